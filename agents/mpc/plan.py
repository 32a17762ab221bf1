"""Plans, and the situation that they are made for."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import PlanConstraint
from crowdmpc.agents.mpc.model import Nominal
from crowdmpc.common.arrays import FloatArray


class SoftCost(Protocol):
    """A cost beside the problem's own. It ranks plans, and no guarantee rests on it."""

    def costs(self, states: FloatArray) -> FloatArray:
        """(steps, plans), for states (steps + 1, n, plans)."""


class Route(Protocol):
    """The way to a goal that can't be approached in a straight line."""

    @property
    def points(self) -> FloatArray:
        """(k, 2) from the robot on, evenly spaced."""

    def waypoints(self, states: FloatArray) -> FloatArray:
        """(steps, 2): for each of the states (steps, n), a point that it should head for."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Situation:
    """All that a plan is made for."""

    time: int
    state: FloatArray  # (n,)
    goal: FloatArray
    constraints: tuple[PlanConstraint, ...]
    low: FloatArray  # (steps, m): the bounds on the inputs
    high: FloatArray
    delay: int = 0  # The inputs of so many steps were sent earlier, and their bounds pin them.
    stopping_steps: int = 0  # in which a backup may move, the delay included; 0 if none is needed
    soft_costs: tuple[SoftCost, ...] = ()
    is_as_planned: bool = False  # The state and the goal are those that the last plan expected.
    safety_weight: float = np.inf  # what it costs not to be safe
    route: Route | None = None
    nominal: Nominal | None = None
    deadline: float = np.inf  # on `time.perf_counter`'s clock
    tables: dict[object, FloatArray] = field(default_factory=dict, init=False)  # a model's, cached

    @property
    def steps(self) -> int:
        return len(self.low)

    @property
    def committed(self) -> int:
        """The steps whose inputs can't be taken back once this decision is made."""
        return self.delay + 1

    @property
    def backup_steps(self) -> int:
        """A backup is followed for two steps more than it may move, to see that it is at rest."""
        return self.stopping_steps + 2


class Backup(NamedTuple):
    """How the robot comes to rest if it never finds another plan.

    Attributes:
        inputs: (k, m), which begin as the plan's do.
        states: (k + 1, n) from the present on.
        is_valid: it keeps out of the obstacles and, while it moves, out of the keep-out sets.
    """

    inputs: FloatArray
    states: FloatArray
    is_valid: bool


class Plan(NamedTuple):
    """Inputs that were rolled through the dynamics, checked exactly, and scored."""

    inputs: FloatArray  # (steps, m), as the robot will receive them
    states: FloatArray  # (steps + 1, n), from the present on
    backup: Backup | None
    clears_obstacles: bool
    is_allowed: bool  # It clears them, and has a backup if the fallback demands one.
    is_safe: bool
    arrives: bool  # in the terminal set at the deadline
    cost: float
    risk: float
    tier: int  # A plan of a lower tier is better, whatever the scores.
    score: float  # the cost, plus the soft costs and the penalties for risk and for a miss

    @property
    def is_feasible(self) -> bool:
        """Whether it meets every constraint of the paper's MPC problem."""
        return self.is_safe and self.arrives


def better(held: Plan, new: Plan) -> Plan:
    """The one of the lower tier, or else of the lower score. In a tie the `held` plan stays."""
    return new if (new.tier, new.score) < (held.tier, held.score) else held
