"""All that the controller is told at one step."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.navigation import LaserScan
from crowdmpc.common.arrays import BoolArray, FloatArray

Scans = LaserScan | Sequence[LaserScan] | ArrayLike


class Measurement(NamedTuple):
    """`Controller.decide` has the shapes. Each column of the histories stays with one person."""

    time: int  # in steps
    seconds: float  # on the clock of the scans' stamps
    state: FloatArray
    goal: FloatArray
    positions: FloatArray
    visible: BoolArray
    radii: FloatArray
    scans: tuple[LaserScan, ...] = ()
    nominal_input: FloatArray | None = None

    def people(self, who: BoolArray) -> FloatArray:
        """(k, 3): x, y and radius of those among `who` (N,) that are in view."""
        who = who & self.visible[-1]
        return np.column_stack([self.positions[-1, who], self.radii[who]])

    def repeats(self, other: "Measurement") -> bool:
        """Whether it is of the same step, and of the same people."""
        return self.time == other.time and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("positions", "visible", "radii")
        )


def as_scans(given: Scans | None, scan_range: float) -> tuple[LaserScan, ...]:
    """The scans of one step. A bare array is of ranges all round, with no hit from `scan_range`."""
    if given is None:
        return ()
    if isinstance(given, LaserScan):
        return (given,)
    if isinstance(given, list | tuple) and all(isinstance(each, LaserScan) for each in given):
        return tuple(given)
    return (LaserScan.all_round(cast(ArrayLike, given), scan_range),)
