"""Collision avoidance: the constraint of the paper's case study."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.common.names import check_name


@dataclass(frozen=True)
class Avoid:
    """Keep the robot's position, the first two entries of its state, clear of every pedestrian.

    Attributes:
        robot_radius: metres.
        norm: of the distance between centres: 2, or infinity for boxes.
        closing: where collisions count between steps too, the most metres that the robot and a
            pedestrian can move relative to each other in one step. Otherwise 0.
    """

    robot_radius: float = 0.3
    norm: float = 2.0
    closing: float = 0.0
    side_size = 2

    def __post_init__(self) -> None:
        check_name("norm", self.norm, (2.0, math.inf))
        if not (0 <= self.robot_radius < math.inf and 0 <= self.closing < math.inf):
            raise ValueError("robot_radius and closing must be finite and not negative")

    def clearances(self, radii: FloatArray) -> FloatArray:
        """(N,) the metres to keep from the centres of pedestrians with these radii (N,)."""
        # A chord of length c whose ends are this far from a point stays the two radii from it.
        return np.hypot(self.robot_radius + radii, self.closing / 2)

    def side(self, state: Any, normal: Any) -> Any:
        """The left side of a half-space, normal · position ≥ offset, on CasADi symbols."""
        return normal[0] * state[0] + normal[1] * state[1]

    def margins(self, states: FloatArray, sets: KeepOut) -> FloatArray:
        """(plans, steps, N) for states (plans, steps, n); infinite where there is no set."""
        states = np.ascontiguousarray(states)
        return _margins(states, sets.centres, sets.radii, sets.clearances, sets.norm == 2)

    def sides(self, guide: FloatArray, sets: KeepOut) -> FloatArray:
        """(steps, N, 3): normal and offset of the free half-space nearest to states (steps, n)."""
        return _half_spaces(guide, sets.centres, sets.radii, sets.clearances, sets.norm == 2)

    def widths(self, sets: KeepOut) -> FloatArray:
        """(steps, N): how much of a margin the newest regions take."""
        return np.asarray(sets.radii[-1])


@inlined
def _best_layer(
    x: float, y: float, centres: FloatArray, radii: FloatArray, step: int, slot: int, is_disc: bool
) -> tuple[float, int]:
    """The largest distance from (x, y) to any of a pedestrian's regions, and that one's layer."""
    best, best_layer = -math.inf, -1
    for layer in range(len(radii)):
        if not math.isnan(radii[layer, step, slot]):
            dx, dy = x - centres[layer, step, slot, 0], y - centres[layer, step, slot, 1]
            distance = math.sqrt(dx * dx + dy * dy) if is_disc else max(abs(dx), abs(dy))
            if best_layer < 0 or distance - radii[layer, step, slot] > best:
                best, best_layer = distance - radii[layer, step, slot], layer
    return best, best_layer


@kernel
def _margins(
    states: FloatArray,
    centres: FloatArray,
    radii: FloatArray,
    clearances: FloatArray,
    is_disc: bool,
) -> FloatArray:
    margins = np.empty((len(states), radii.shape[1], radii.shape[2]))
    for plan in range(len(states)):
        for step in range(radii.shape[1]):
            x, y = states[plan, step, 0], states[plan, step, 1]
            for slot in range(radii.shape[2]):
                best, layer = _best_layer(x, y, centres, radii, step, slot, is_disc)
                margins[plan, step, slot] = best - clearances[slot] if layer >= 0 else math.inf
    return margins


@kernel
def _half_spaces(
    guide: FloatArray, centres: FloatArray, radii: FloatArray, clearances: FloatArray, is_disc: bool
) -> FloatArray:
    planes = np.zeros((radii.shape[1], radii.shape[2], 3))
    for step in range(radii.shape[1]):
        x, y = guide[step, 0], guide[step, 1]
        for slot in range(radii.shape[2]):
            _, layer = _best_layer(x, y, centres, radii, step, slot, is_disc)
            if layer < 0:
                continue
            centre_x, centre_y = centres[layer, step, slot, 0], centres[layer, step, slot, 1]
            dx, dy = x - centre_x, y - centre_y
            if is_disc and (dx != 0.0 or dy != 0.0):
                nx, ny = dx / math.hypot(dx, dy), dy / math.hypot(dx, dy)
            elif abs(dx) >= abs(dy):
                nx, ny = math.copysign(1.0, dx), 0.0
            else:
                nx, ny = 0.0, math.copysign(1.0, dy)
            offset = nx * centre_x + ny * centre_y + radii[layer, step, slot] + clearances[slot]
            planes[step, slot, 0], planes[step, slot, 1], planes[step, slot, 2] = nx, ny, offset
    return planes
