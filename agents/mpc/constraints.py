"""The constraint c(x, Y) ≥ 0 between the robot and the pedestrians.

Against keep-out sets it is a disjunction: max over layers of c(x, centre) - L·radius ≥ 0. The
exact check evaluates that maximum, the margin. The solver is given one smooth side of it,
`side(x, parameters) ≥ offset`, chosen from a guiding trajectory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.compiled import InPlace, dense_function, traced
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.common.names import check_name


@dataclass(frozen=True)
class Avoid:
    """Keep the first two entries of the state clear of every pedestrian.

    Where collisions are swept, `closing` is the most that the robot and a pedestrian can move
    relative to each other in one step.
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
        # A chord of length c whose ends are this far from a point stays the two radii from it.
        return np.hypot(self.robot_radius + radii, self.closing / 2)

    def side(self, state: Any, normal: Any) -> Any:
        return normal[0] * state[0] + normal[1] * state[1]

    def margins(self, states: FloatArray, sets: KeepOut) -> FloatArray:
        """(plans, steps, N) for states (plans, steps, n); infinite where there is no set."""
        return _margins(states, sets.centres, sets.radii, sets.clearances, sets.norm == 2)

    def sides(self, guide: FloatArray, sets: KeepOut) -> FloatArray:
        """(steps, N, 3): normal and offset of the half-plane that the guide is deepest in."""
        return _half_planes(guide, sets.centres, sets.radii, sets.clearances, sets.norm == 2)

    def widths(self, sets: KeepOut) -> FloatArray:
        """(steps, N): how much of a margin the newest regions take."""
        return np.asarray(sets.radii[-1])


@inlined
def _best_layer(
    x: float, y: float, centres: FloatArray, radii: FloatArray, step: int, slot: int, is_disc: bool
) -> tuple[float, int]:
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
def _half_planes(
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


@dataclass(frozen=True)
class Constraint:
    """Your own `function(x, y) ≥ 0`, written with CasADi's operations and smooth where it binds.

    It must hold for each pedestrian's position y and be `lipschitz` in y under `norm` (2 or
    infinity). With `jointly=N` it holds once, y is the (N, 2) matrix of all N pedestrians, and
    the norm is the largest of theirs.
    """

    function: Callable[[Any, Any], Any]
    lipschitz: float = 1.0
    norm: float = 2.0
    jointly: int = 1

    def __post_init__(self) -> None:
        check_name("norm", self.norm, (2.0, math.inf))
        if not 0 < self.lipschitz < math.inf:
            raise ValueError(f"lipschitz must be positive and finite, not {self.lipschitz}")
        if self.jointly < 1:
            raise ValueError(f"jointly must be at least 1, not {self.jointly}")

    @property
    def side_size(self) -> int:
        return 2 * self.jointly

    def clearances(self, radii: FloatArray) -> FloatArray:
        return np.zeros_like(radii)

    def side(self, state: Any, centres: Any) -> Any:
        people = centres if self.jointly == 1 else centres.reshape((2, -1)).T
        return traced("the constraint", self.function, state, people, size=1)

    def margins(self, states: FloatArray, sets: KeepOut) -> FloatArray:
        centres, radii = self._grouped(sets)
        best = np.stack([self._by_layer(plan, centres, radii).max(axis=0) for plan in states])
        return np.where(np.isnan(radii).all(axis=0), np.inf, best)

    def sides(self, guide: FloatArray, sets: KeepOut) -> FloatArray:
        centres, radii = self._grouped(sets)
        best = self._by_layer(guide, centres, radii).argmax(axis=0)
        sides = np.concatenate([centres, self.lipschitz * radii[..., None]], axis=-1)
        return np.take_along_axis(sides, best[None, ..., None], axis=0).squeeze(axis=0)

    def widths(self, sets: KeepOut) -> FloatArray:
        return np.asarray(self.lipschitz * self._grouped(sets)[1][-1])

    def _grouped(self, sets: KeepOut) -> tuple[FloatArray, FloatArray]:
        layers, steps, count = sets.radii.shape
        if self.jointly > 1 and (count != self.jointly or np.isnan(sets.radii[-1]).any()):
            raise ValueError(f"the constraint needs exactly {self.jointly} pedestrians in view")
        shape = (layers, steps, count // self.jointly)
        radii = sets.radii.reshape(*shape, self.jointly).max(axis=-1)
        return sets.centres.reshape(*shape, self.side_size), radii

    def _by_layer(self, states: FloatArray, centres: FloatArray, radii: FloatArray) -> FloatArray:
        """c - L·radius for one plan; minus infinity where it has no value."""
        count = 1 << radii.size.bit_length()  # Few sizes, so few functions to build.
        if (key := (count, states.shape[1])) not in self._batches:
            x, y = ca.SX.sym("x", states.shape[1]), ca.SX.sym("y", self.side_size)
            self._batches[key] = InPlace(dense_function("c", [x, y], [self.side(x, y)]).map(count))
        batch = self._batches[key]
        batch.inputs[0][: radii.size].reshape(*radii.shape, states.shape[1])[:] = states[:, None]
        batch.inputs[1][: radii.size] = centres.reshape(-1, self.side_size)
        batch.run()
        values = batch.outputs[0][: radii.size].reshape(radii.shape) - self.lipschitz * radii
        return np.where(np.isnan(values), -np.inf, values)

    @cached_property
    def _batches(self) -> dict[tuple[int, int], InPlace]:
        return {}
