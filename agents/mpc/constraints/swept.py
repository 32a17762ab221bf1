"""Keeping clear of people all through a step, and not only at its ends.

Both move straight. If a pedestrian is in one prediction's regions at both ends of a step, then in
between they are in a region whose centre and radius go linearly from the one to the other. The
robot clears it if, and only if, one direction separates the two at both ends of the step.
"""

import math

import numpy as np

from crowdmpc.agents.mpc.forecast.keep_out import KeepOut, length_of
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel

ROUNDING = 1e-9  # m


def swept_margins(states: FloatArray, steps: int, sets: KeepOut) -> FloatArray:
    """(steps, plans): the least margin to anyone within each of the first steps of the states."""
    return _margins(states, steps, *sets.from_the_present, sets.clearances, sets.norm == 2)


def swept_half_spaces(
    guess: FloatArray, first: int, sets: KeepOut
) -> tuple[FloatArray, FloatArray]:
    """Half-spaces (steps + 1, 2N, 3) for the states of a guess, and its margins to them.

    A state has two for each person: as the end of one step, and as the start of the next.
    """
    guess, is_disc = np.ascontiguousarray(guess), sets.norm == 2
    return _half_spaces(guess, first, *sets.from_the_present, sets.clearances, is_disc)


@inlined
def _past_a_disc(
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


@inlined
def _past_a_box(
    x: float, y: float, dx: float, dy: float, radius: float, growth: float
) -> tuple[float, float, float]:
    """The same in the ∞-norm, with the direction that separates best. Its 1-norm is 1.

    That is the normal of a face or, past a corner, the one in which both ends are equally clear.
    """
    best, normal_x, normal_y = -math.inf, 1.0, 0.0
    for sign_x, sign_y in ((1.0, 1.0), (-1.0, -1.0), (1.0, -1.0), (-1.0, 1.0)):
        slope = sign_x * dx - sign_y * dy
        level = (growth - sign_y * dy) / slope if slope != 0.0 else 0.0
        for share in (1.0 if sign_x == sign_y else 0.0, min(max(level, 0.0), 1.0)):
            nx, ny = sign_x * share, sign_y * (1.0 - share)
            margin = nx * x + ny * y - radius + min(nx * dx + ny * dy - growth, 0.0)
            if not margin <= best:
                best, normal_x, normal_y = margin, nx, ny
    return best, normal_x, normal_y


@inlined
def _is_outdone(
    centres: FloatArray, radii: FloatArray, layer: int, step: int, slot: int, is_disc: bool
) -> bool:
    """Whether the newest region lies inside this one all through the step.

    Every plan then has a greater margin to the newest. In a long mission, that is mostly so.
    """
    is_inside = True
    for end in range(step, step + 2):
        dx = centres[layer, end, slot, 0] - centres[-1, end, slot, 0]
        dy = centres[layer, end, slot, 1] - centres[-1, end, slot, 1]
        room = radii[layer, end, slot] - radii[-1, end, slot]
        is_inside &= length_of(dx, dy, is_disc) < room - ROUNDING
    return is_inside


@kernel
def _margins(
    states: FloatArray,
    steps: int,
    centres: FloatArray,
    radii: FloatArray,
    clearances: FloatArray,
    is_disc: bool,
) -> FloatArray:
    plans = states.shape[2]
    least, best = np.full((steps, plans), math.inf), np.empty(plans)
    for step in range(steps):
        for slot in range(len(clearances)):
            is_first = True
            for layer in range(len(radii)):
                radius = radii[layer, step, slot] + clearances[slot]
                growth = radii[layer, step + 1, slot] - radii[layer, step, slot]
                if math.isnan(growth) or _is_outdone(centres, radii, layer, step, slot, is_disc):
                    continue
                x0, y0 = centres[layer, step, slot, 0], centres[layer, step, slot, 1]
                x1, y1 = centres[layer, step + 1, slot, 0], centres[layer, step + 1, slot, 1]
                for plan in range(plans):
                    x, y = states[step, 0, plan] - x0, states[step, 1, plan] - y0
                    dx, dy = states[step + 1, 0, plan] - x1 - x, states[step + 1, 1, plan] - y1 - y
                    if is_disc:
                        margin = _past_a_disc(x, y, dx, dy, radius, growth)[0]
                    else:
                        margin = _past_a_box(x, y, dx, dy, radius, growth)[0]
                    margin = -math.inf if math.isnan(margin) else margin
                    best[plan] = margin if is_first or margin > best[plan] else best[plan]
                is_first = False
            for plan in range(0 if is_first else plans):
                least[step, plan] = min(least[step, plan], best[plan])
    return least


@kernel
def _half_spaces(
    guess: FloatArray,
    first: int,
    centres: FloatArray,
    radii: FloatArray,
    clearances: FloatArray,
    is_disc: bool,
) -> tuple[FloatArray, FloatArray]:
    count = len(clearances)
    sides = np.zeros((len(guess), 2 * count, 3))
    margins = np.full((len(guess), 2 * count), math.inf)
    for step in range(first, len(guess) - 1):
        for slot in range(count):
            best = -math.inf
            for layer in range(len(radii)):
                if _is_outdone(centres, radii, layer, step, slot, is_disc):
                    continue
                radius = radii[layer, step, slot]
                growth = radii[layer, step + 1, slot] - radius
                x = guess[step, 0] - centres[layer, step, slot, 0]
                y = guess[step, 1] - centres[layer, step, slot, 1]
                dx = guess[step + 1, 0] - centres[layer, step + 1, slot, 0] - x
                dy = guess[step + 1, 1] - centres[layer, step + 1, slot, 1] - y
                if is_disc:
                    margin, nx, ny = _past_a_disc(x, y, dx, dy, radius, growth)
                    length = math.hypot(nx, ny)
                    nx, ny = (nx / length, ny / length) if length > 0.0 else (1.0, 0.0)
                else:
                    margin, nx, ny = _past_a_box(x, y, dx, dy, radius, growth)
                if not margin > best:
                    continue
                best = margin
                for row, column in ((step + 1, slot), (step, count + slot)):
                    offset = nx * centres[layer, row, slot, 0] + ny * centres[layer, row, slot, 1]
                    offset += radii[layer, row, slot] + clearances[slot]
                    sides[row, column, 0], sides[row, column, 1] = nx, ny
                    sides[row, column, 2] = offset
                    margins[row, column] = nx * guess[row, 0] + ny * guess[row, 1] - offset
    return sides, margins
