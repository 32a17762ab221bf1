"""One step's instance of the problem: the numbers that the model's symbols stand for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import PlanConstraint
from crowdmpc.agents.mpc.constraints.obstacles import Obstacles
from crowdmpc.agents.mpc.forecast.keep_out import KeepOut
from crowdmpc.agents.navigation import Route
from crowdmpc.common.arrays import FloatArray


class Nominal(NamedTuple):
    """An input that is asked for, and the cost that it is worth to apply it as it is."""

    input: FloatArray
    worth: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Instance:
    """All that a plan is made for.

    Attributes:
        time: in steps since the task began.
        state: (n,) where plans start.
        velocity: (2,) metres that the robot moved in the last step.
        goal: the numbers for the problem's costs and terminal set.
        low: (steps, m) the least inputs.
        high: (steps, m) the greatest.
        reach: (steps,) metres that no plan gets farther than.
        constraints: what the exact check tests: the keep-out sets, and the obstacles.
        predictions: the nearby people, whose risk and comfort the objective weighs.
        obstacles: those that the objective keeps a margin from. The check's also hold whoever is
            asked for way.
        route: the way to the goal, if the task has one.
        delay: the inputs of so many steps were sent earlier, and their bounds pin them.
        stopping_steps: in which a backup may move, the delay included; 0 if there are no backups.
        safety_weight: the cost that a safe plan is worth.
        nominal: the input that a policy or parking asks for, if any.
        deadline: when the step's time is up, on `time.perf_counter`'s clock.
    """

    time: int
    state: FloatArray
    velocity: FloatArray
    goal: FloatArray
    low: FloatArray
    high: FloatArray
    reach: FloatArray
    constraints: tuple[PlanConstraint, ...]
    predictions: KeepOut
    obstacles: Obstacles
    route: Route | None = None
    delay: int = 0
    stopping_steps: int = 0
    safety_weight: float = np.inf
    nominal: Nominal | None = None
    deadline: float = math.inf

    @property
    def steps(self) -> int:
        """The length of a plan."""
        return len(self.low)

    @property
    def committed(self) -> int:
        """The steps whose inputs can't be taken back once this decision is made."""
        return self.delay + 1

    @property
    def backup_steps(self) -> int:
        """A backup is followed for two steps more than it may move, to see that it is at rest."""
        return self.stopping_steps + 2

    @cached_property
    def table(self) -> FloatArray:
        """A row for each step: the bounds, the time and the goal."""
        times = np.arange(self.time, self.time + self.steps)[:, None]
        return np.concatenate(
            (self.low, self.high, times, self.goal[None].repeat(self.steps, 0)), 1
        )
