"""The exact check, on which all safety rests. No solver's word counts in its place."""

from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.plan import Situation
from crowdmpc.agents.mpc.rollout import Dynamics, Rollouts
from crowdmpc.common.arrays import BoolArray, FloatArray


class Checked(NamedTuple):
    inputs: FloatArray  # (plans, steps, m), as the robot will receive them
    rollouts: Rollouts
    margins: tuple[FloatArray, ...]  # (plans, steps, sets) for each constraint
    is_safe: BoolArray  # (plans,)


def check_exactly(inputs: FloatArray, situation: Situation, dynamics: Dynamics) -> Checked:
    """Round inputs (plans, steps, m) as the robot will, roll them out, and test every constraint.

    There is no tolerance, and a NaN fails every test.
    """
    inputs = np.minimum(np.maximum(inputs, situation.low), situation.high)
    inputs = dynamics.problem.received(inputs)
    rollouts = dynamics.roll_out(inputs, situation)
    margins = tuple(each.margins(rollouts.states) for each in situation.constraints)

    is_safe = np.isfinite(rollouts.states.sum(axis=(1, 2)))
    is_safe &= rollouts.limit_violations.sum(axis=1) == 0
    for constraint, margin in zip(situation.constraints, margins, strict=True):
        is_safe &= margin[:, : constraint.guarded].min(axis=(1, 2), initial=np.inf) >= 0
    return Checked(inputs, rollouts, margins, is_safe)
