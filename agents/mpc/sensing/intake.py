"""From what a caller hands to the controller to a checked `Measurement`."""

import math
import warnings
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.mpc.forecast.prediction import COASTING_STEPS
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.sensing.measurement import Measurement
from crowdmpc.agents.mpc.sensing.tracker import TrackHistory
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.navigation.scan import BareScan, LaserScan, Scans
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.predictors.association import Associator

CLOCK_SKEW = 1.0  # s by which a scan's stamp may lie after `now`


class Intake:
    """Keeps the people's tracks through a task, and refuses malformed measurements.

    Args:
        problem: says what sizes things have.
        period: the control period in seconds, if it is known.
        mending_period: the one for which switched ids and jumps are judged.
        history: how many observations the predictor is given.
        coasting_steps: as for `Controller`.

    Attributes:
        tracks: the histories of those who are reported one period at a time.
        kept_steps: how many periods those span.
    """

    def __init__(
        self,
        problem: Problem,
        period: float | None,
        mending_period: float | None,
        history: int,
        coasting_steps: int | None,
    ) -> None:
        if history < 1:
            raise ValueError(f"history must be at least 1, not {history}")
        if coasting_steps is None:
            coasting_steps = min(COASTING_STEPS, max(history - 2, 0))
        if not coasting_steps >= 0:
            raise ValueError("coasting_steps must not be negative")
        self._problem, self.period, self._mending_period = problem, period, mending_period
        self.coasting_steps = int(coasting_steps)
        # It takes two observations to be remembered, and they must not fall out of the histories.
        self.kept_steps = max(history, self.coasting_steps + 2 * (coasting_steps > 0))
        self.reset()

    def reset(self) -> None:
        """Begin a new task."""
        self.tracks = TrackHistory(self.kept_steps, self.period, self.coasting_steps)
        self._associator = Associator(self._mending_period)

    def seconds(self, time: int, now: float | None) -> float:
        """The clock of the scans' stamps. Without `now`, it counts the steps."""
        return time * (self.period or 1.0) if now is None else now

    def scans(self, given: Scans | None, seconds: float, is_needed: bool) -> tuple[LaserScan, ...]:
        """A bare array is of ranges all round. A scenario may need one, if `is_needed`."""
        problem, listed = self._problem, [given] if isinstance(given, LaserScan) else given
        scans: tuple[LaserScan, ...] = ()
        if isinstance(listed, list | tuple) and all(isinstance(s, LaserScan) for s in listed):
            scans = tuple(listed)
        elif given is not None:
            scans = (BareScan.of(given, problem.scan_range),)  # type: ignore[arg-type]
        if not scans and is_needed and isinstance(problem, Task) and problem.needs_scan:
            raise ValueError("this scenario has obstacles that are not on its map: give `scan`")
        for scan in scans:
            if scan.measured_at is not None and scan.measured_at > seconds + CLOCK_SKEW:
                raise ValueError(
                    f"a scan's measured_at={scan.measured_at} lies after now={seconds}: "
                    "give `now`, in seconds on the same clock"
                )
        return scans

    def command(self, name: str, given: ArrayLike | None) -> FloatArray | None:
        """A base's command, if there is one."""
        return None if given is None else vector(name, given, self._problem.input_size)

    def heading(self, given: float | None) -> float | None:
        """A goal's heading, if there is one."""
        if given is None:
            return None
        if not (isinstance(given, Real) and math.isfinite(given)):
            raise ValueError(f"goal_heading must be a finite number of radians, not {given!r}")
        task = self._problem
        if not (isinstance(task, Task) and task.parks):
            raise ValueError("goal_heading needs the task of a trip that stops at its goal")
        if not (task.robot.has_heading and task.robot.turns_on_the_spot):
            raise ValueError(f"a {task.robot.kind} robot can't turn on the spot to a goal_heading")
        return float(given)

    def mended(self, measured: Measurement) -> tuple[Measurement, IntArray]:
        """With switched ids put right; and the row of each history after its last jump."""
        steps = len(measured.visible)
        if steps < self.kept_steps and self.coasting_steps > max(steps - 2, 0):
            warnings.warn(
                f"coasting_steps={self.coasting_steps} needs histories of "
                f"{self.coasting_steps + 2} steps, so those of {steps} cut it short",
                stacklevel=2,
            )
        people = self._associator.update(measured.time, measured.positions, measured.visible)
        radii = measured.radii[people.slots]
        mended = measured._replace(positions=people.positions, visible=people.visible, radii=radii)
        return mended, people.starts


def vector(name: str, values: ArrayLike, size: int) -> FloatArray:
    """A copy of `size` finite numbers, or an error that names them."""
    try:
        numbers = np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be {size} finite numbers, not {values!r}") from error
    if numbers.shape != (size,) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {numbers.tolist()}")
    return numbers
