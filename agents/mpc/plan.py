"""Plans, and the situation that they are made for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import PlanConstraint
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Situation:
    """All that a plan is made for."""

    time: int
    state: FloatArray  # (n,)
    goal: FloatArray
    constraints: tuple[PlanConstraint, ...]
    low: FloatArray  # (steps, m): the bounds on the inputs
    high: FloatArray
    deadline: float = np.inf  # on `time.perf_counter`'s clock
    nominal_input: FloatArray | None = None  # (m,): what a shielded policy asks for

    @property
    def steps(self) -> int:
        return len(self.low)


class Plan(NamedTuple):
    """Inputs that were rolled through the dynamics, checked exactly, and scored."""

    inputs: FloatArray  # (steps, m), as the robot will receive them
    states: FloatArray  # (steps + 1, n), from the present on
    margins: tuple[FloatArray, ...]  # (steps, sets) for each constraint
    is_safe: bool  # within all limits, and out of all sets over their guarded steps
    arrives: bool  # in the terminal set at the deadline
    cost: float
    score: float  # the cost, plus the penalties for risks and for missing the terminal set

    @property
    def is_feasible(self) -> bool:
        """Whether it meets every constraint of the paper's MPC problem."""
        return self.is_safe and self.arrives


class Plans(NamedTuple):
    """The fields of `Plan`, stacked along a first axis."""

    inputs: FloatArray
    states: FloatArray
    margins: tuple[FloatArray, ...]
    is_safe: BoolArray
    arrives: BoolArray
    cost: FloatArray
    score: FloatArray

    def first(self) -> Plan:
        return Plan(
            inputs=self.inputs[0],
            states=self.states[0],
            margins=tuple(margins[0] for margins in self.margins),
            is_safe=self.is_safe.item(0),
            arrives=self.arrives.item(0),
            cost=self.cost.item(0),
            score=self.score.item(0),
        )

    def ranked(self) -> IntArray:
        """Their indices from the best on: the safe ones first, each kind by score."""
        return np.lexsort((self.score, ~self.is_safe))


def better(held: Plan, new: Plan) -> Plan:
    """Safety comes first, then arrival, then the score. In a tie the `held` plan stays."""

    def rank(plan: Plan) -> tuple[bool, bool, float]:
        return not plan.is_safe, not plan.is_feasible, plan.score

    return new if rank(new) < rank(held) else held
