"""All that the controller is told at one step."""

from typing import NamedTuple

import numpy as np

from crowdmpc.agents.navigation import LaserScan
from crowdmpc.common.arrays import BoolArray, FloatArray


class Measurement(NamedTuple):
    """`Controller.decide` has the shapes. Each column of the histories stays with one person."""

    time: int  # in steps
    seconds: float  # on the clock of the scans' stamps
    state: FloatArray  # where plans start
    goal: FloatArray
    positions: FloatArray
    visible: BoolArray
    radii: FloatArray
    scans: tuple[LaserScan, ...] = ()
    nominal_input: FloatArray | None = None
    nominal: FloatArray | None = None  # a command, which makes the step a safety filter
    applied: FloatArray | None = None  # the command that was really sent last
    goal_heading: float | None = None
    as_measured: FloatArray | None = None  # the robot's state, if plans start from another
    lead: float = 0.0  # the metres by which that other is ahead of it
    age: float = 0.0  # the steps for which the positions were carried on

    @property
    def robot(self) -> FloatArray:
        """The state that was measured."""
        return self.state if self.as_measured is None else self.as_measured

    def people(self, who: BoolArray) -> FloatArray:
        """(k, 3): x, y and radius of those among `who` (N,) that are in view."""
        everyone = np.concatenate((self.positions[-1], self.radii[:, None]), axis=1)
        return everyone.compress(who & self.visible[-1], axis=0)

    def repeats(self, other: "Measurement") -> bool:
        """Whether it is of the same step, and of the same people."""
        return self.time == other.time and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("positions", "visible", "radii")
        )
