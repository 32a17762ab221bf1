"""Keeping clear of people all through a step, and not only at its ends.

Both move straight. If a pedestrian is in one prediction's regions at both ends of a step, then in
between they are in a disc whose centre and radius go linearly from the one region to the other.
"""

import math

import numpy as np

from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel


def swept_margins(states: FloatArray, steps: int, sets: KeepOut) -> FloatArray:
    """(steps, plans): the least margin to anyone within each of the first steps of the states."""
    return _margins(states, steps, *sets.from_the_present, sets.clearances)


def swept_half_spaces(guide: FloatArray, sets: KeepOut) -> FloatArray:
    """(steps, N, 3): for each step's end, a half-space that faces the guide's closest approach."""
    return _half_spaces(np.ascontiguousarray(guide), *sets.from_the_present, sets.clearances)


@inlined
def _closest(
    x: float, y: float, dx: float, dy: float, radius: float, growth: float
) -> tuple[float, float, float]:
    """The least of |(x, y) + s (dx, dy)| - (radius + s growth) for s in [0, 1], with its vector."""
    travel = dx * dx + dy * dy
    # The derivative is zero here. If the disc grows faster than the two part, it is at an end.
    slant = growth * abs(x * dy - y * dx) / math.sqrt(max(travel - growth * growth, 1e-300))
    share = min(max((slant - x * dx - y * dy) / max(travel, 1e-300), 0.0), 1.0)
    if travel <= growth * growth:
        share = 1.0 if growth > 0.0 else 0.0
    x, y = x + share * dx, y + share * dy
    return math.sqrt(x * x + y * y) - (radius + share * growth), x, y


@kernel
def _margins(
    states: FloatArray, steps: int, centres: FloatArray, radii: FloatArray, clearances: FloatArray
) -> FloatArray:
    plans = states.shape[2]
    least, best = np.full((steps, plans), math.inf), np.empty(plans)
    for step in range(steps):
        for slot in range(len(clearances)):
            is_first = True
            for layer in range(len(radii)):
                radius = radii[layer, step, slot] + clearances[slot]
                growth = radii[layer, step + 1, slot] - radii[layer, step, slot]
                if math.isnan(growth):
                    continue
                x0, y0 = centres[layer, step, slot, 0], centres[layer, step, slot, 1]
                x1, y1 = centres[layer, step + 1, slot, 0], centres[layer, step + 1, slot, 1]
                for plan in range(plans):
                    x, y = states[step, 0, plan] - x0, states[step, 1, plan] - y0
                    dx, dy = states[step + 1, 0, plan] - x1 - x, states[step + 1, 1, plan] - y1 - y
                    margin = _closest(x, y, dx, dy, radius, growth)[0]
                    best[plan] = margin if is_first or margin > best[plan] else best[plan]
                is_first = False
            for plan in range(0 if is_first else plans):
                least[step, plan] = (
                    least[step, plan] if least[step, plan] < best[plan] else best[plan]
                )
    return least


@kernel
def _half_spaces(
    guide: FloatArray, centres: FloatArray, radii: FloatArray, clearances: FloatArray
) -> FloatArray:
    sides = np.zeros((len(guide) - 1, len(clearances), 3))
    for step in range(len(sides)):
        for slot in range(len(clearances)):
            best = -math.inf
            for layer in range(len(radii)):
                radius, end_radius = radii[layer, step, slot], radii[layer, step + 1, slot]
                x1, y1 = centres[layer, step + 1, slot, 0], centres[layer, step + 1, slot, 1]
                x = guide[step, 0] - centres[layer, step, slot, 0]
                y = guide[step, 1] - centres[layer, step, slot, 1]
                dx, dy = guide[step + 1, 0] - x1 - x, guide[step + 1, 1] - y1 - y
                margin, nx, ny = _closest(x, y, dx, dy, radius, end_radius - radius)
                if margin > best:
                    best, length = margin, math.hypot(nx, ny)
                    nx, ny = (nx / length, ny / length) if length > 0.0 else (1.0, 0.0)
                    sides[step, slot, 0], sides[step, slot, 1] = nx, ny
                    sides[step, slot, 2] = nx * x1 + ny * y1 + end_radius + clearances[slot]
    return sides
