"""A user's own constraint between the robot and the pedestrians."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.forecast.keep_out import KeepOut
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.names import check_name
from crowdmpc.common.symbolic import InPlace, dense_function, traced

BATCH = 64  # One size for all, so that a larger crowd has nothing new to build.


@dataclass(frozen=True)
class Constraint:
    """Your own `function(x, y) ≥ 0`, written with CasADi's operations and smooth where it binds.

    It must hold for each pedestrian's position y and be `lipschitz` in y under `norm` (2 or
    infinity). With `jointly=N` it holds once, y is the (N, 2) matrix of all N pedestrians, and
    the norm is the largest of theirs.

    Example:
        Stay within 2 m of a person:

        >>> near = Constraint(lambda x, y: 2 - ca.sqrt(ca.sumsqr(x[:2] - y) + 1e-6))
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
        """The number of parameters of `side`."""
        return 2 * self.jointly

    def clearances(self, radii: FloatArray) -> FloatArray:
        """(N,) zeros: the function itself must allow for the pedestrians' size."""
        return np.zeros_like(radii)

    def side(self, state: Any, centres: Any) -> Any:
        """The function at a region's centre, on CasADi symbols."""
        people = centres if self.jointly == 1 else centres.reshape((2, -1)).T
        return traced("the constraint", self.function, state, people, size=1)

    def margins(self, states: FloatArray, sets: KeepOut) -> FloatArray:
        """(plans, steps, N / jointly) for states (plans, steps, n); infinite without a set."""
        centres, radii = (each[:, : states.shape[1]] for each in self._grouped(sets))
        best = np.stack([self._by_layer(plan, centres, radii).max(axis=0) for plan in states])
        return np.where(np.isnan(radii).all(axis=0), np.inf, best)

    def sides(self, guess: FloatArray, sets: KeepOut) -> FloatArray:
        """For states (steps, n): the centre of the least binding region, then L × its radius."""
        centres, radii = (each[:, : len(guess)] for each in self._grouped(sets))
        best = self._by_layer(guess, centres, radii).argmax(axis=0)
        sides = np.concatenate([centres, self.lipschitz * radii[..., None]], axis=-1)
        return np.take_along_axis(sides, best[None, ..., None], axis=0).squeeze(axis=0)

    def widths(self, sets: KeepOut) -> FloatArray:
        """(steps, N / jointly): how much of a margin the newest regions take."""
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
        size = states.shape[1]
        if size not in self._batches:
            x, y = ca.SX.sym("x", size), ca.SX.sym("y", self.side_size)
            self._batches[size] = InPlace(dense_function("c", [x, y], [self.side(x, y)]).map(BATCH))
        batch, values = self._batches[size], np.empty(radii.size)
        robots = np.broadcast_to(states[:, None], (*radii.shape, size)).reshape(-1, size)
        people = centres.reshape(-1, self.side_size)
        for first in range(0, radii.size, BATCH):
            part, count = slice(first, first + BATCH), min(BATCH, radii.size - first)
            batch.inputs[0][:count], batch.inputs[1][:count] = robots[part], people[part]
            batch.run()
            values[part] = batch.outputs[0][:count, 0]
        values = values.reshape(radii.shape) - self.lipschitz * radii
        return np.where(np.isnan(values), -np.inf, values)

    @cached_property
    def _batches(self) -> dict[int, InPlace]:
        return {}
