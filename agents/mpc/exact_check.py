"""The exact check, on which all safety rests. No solver's word counts in its place.

There is no tolerance on a margin, and a NaN fails every test.
"""

from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.plan import Situation
from crowdmpc.agents.mpc.rollout import Dynamics, Rollouts
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.jit import kernel

AT_REST = 5e-7  # m in a step; braking by float32 actions leaves less than a fifth of this


class Verdicts(NamedTuple):
    """(plans,) each. Every one implies those above it."""

    clears_obstacles: BoolArray  # and can go on doing so, if there are backups
    has_backup: BoolArray  # which ends at rest, and is clear of everything while it moves
    is_safe: BoolArray  # within all limits, and clear of everything over the guarded steps


def as_applied(inputs: FloatArray, situation: Situation, dynamics: Dynamics) -> Rollouts:
    """Round one plan's inputs (steps, m) as the robot will, and roll them through its dynamics."""
    steps = len(inputs)
    bounded = np.minimum(np.maximum(inputs, situation.low[:steps]), situation.high[:steps])
    return dynamics.under_inputs(dynamics.problem.received(bounded)[..., None], situation)


def check_exactly(plans: Rollouts, backups: Rollouts | None, situation: Situation) -> Verdicts:
    """Test every constraint on the plans, and on the backups that begin as they do."""
    is_safe = _is_within_limits(plans.states, plans.limit_violations)
    clears_obstacles, has_backup = np.ones((2, len(is_safe)), bool)
    if backups is not None:
        stands = _stands_still(backups.states)
        stops = stands[situation.stopping_steps :].all(axis=0)
        has_backup = stops & _is_within_limits(backups.states, backups.limit_violations)

    for constraint in situation.constraints:
        holds = (constraint.margins(plans.states, constraint.guarded) >= 0).all(axis=0)
        is_safe &= holds
        if backups is not None:
            # Passive safety: whoever walks into a robot that stands is not its collision.
            is_clear = constraint.margins(backups.states, situation.stopping_steps) >= 0
            holds = stops & (is_clear | stands[: situation.stopping_steps]).all(axis=0)
            has_backup &= holds
        if constraint.is_obstacle:
            clears_obstacles &= holds
    return Verdicts(clears_obstacles, has_backup, is_safe & has_backup)


@kernel
def _is_within_limits(states: FloatArray, violations: FloatArray) -> BoolArray:
    holds = np.ones(states.shape[2], np.bool_)
    for step in range(len(violations)):
        for plan in range(len(holds)):
            holds[plan] &= violations[step, plan] == 0.0
        for entry in range(states.shape[1]):
            for plan in range(len(holds)):
                holds[plan] &= abs(states[step + 1, entry, plan]) < np.inf
    return holds


def _stands_still(states: FloatArray) -> BoolArray:
    """(steps, plans): whether the position, a state's first two entries, stays as it is."""
    return np.asarray(np.abs(states[1:, :2] - states[:-1, :2]).sum(axis=1) <= AT_REST)
