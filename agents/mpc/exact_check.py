"""The exact check, on which all safety rests. No solver's word counts in its place.

There is no tolerance on a margin, and a NaN fails every test.
"""

from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import AT_REST
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.model.rollout import Rollouts
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.jit import kernel


class Verdicts(NamedTuple):
    """What the check finds, (plans,) each.

    Attributes:
        clears_obstacles: the plan does, and can go on doing so if there are backups.
        has_backup: which ends at rest, and is clear of everything while it moves. True if the
            problem has no backups.
        is_within_limits: the plan keeps the input and state sets.
        is_safe: all of those hold, and it is clear of everything over the guarded steps.
        shortfall: by how much it misses the limits and the constraints, summed over those steps.
    """

    clears_obstacles: BoolArray
    has_backup: BoolArray
    is_within_limits: BoolArray
    is_safe: BoolArray
    shortfall: FloatArray


def check_exactly(plans: Rollouts, backups: Rollouts | None, instance: Instance) -> Verdicts:
    """Test every constraint on the plans, and on the backups that begin as they do."""
    is_within_limits = _is_within_limits(plans.states, plans.limit_violations)
    is_safe, shortfall = is_within_limits.copy(), plans.limit_violations.sum(axis=0)
    clears_obstacles, has_backup = np.ones((2, len(is_safe)), bool)
    if backups is not None:
        has_backup = _is_within_limits(backups.states, backups.limit_violations)

    for constraint in instance.constraints:
        holds = _are_clear(constraint.margins(plans.states, constraint.guarded), shortfall)
        is_safe &= holds
        if backups is not None:
            margins = constraint.margins(backups.states, instance.stopping_steps)
            holds = _stops_clear(margins, backups.states)
            has_backup &= holds
        if constraint.is_obstacle:
            clears_obstacles &= holds
    return Verdicts(clears_obstacles, has_backup, is_within_limits, is_safe & has_backup, shortfall)


@kernel
def _are_clear(margins: FloatArray, shortfall: FloatArray) -> BoolArray:
    """Whether no margin (steps, plans) is under 0. Those that are, add to the `shortfall`."""
    holds = np.ones(margins.shape[1], np.bool_)
    for step in range(len(margins)):
        for plan in range(len(holds)):
            if not margins[step, plan] >= 0.0:
                holds[plan] = False
                shortfall[plan] -= margins[step, plan]
    return holds


@kernel
def _stops_clear(margins: FloatArray, states: FloatArray) -> BoolArray:
    """Whether it moves only in steps that have a margin, and one of at least 0.

    That is passive safety: whoever walks into a robot that stands is not its collision. The
    position is a state's first two entries.
    """
    holds = np.ones(states.shape[2], np.bool_)
    for step in range(len(states) - 1):
        for plan in range(len(holds)):
            moved = 0.0
            for axis in range(min(states.shape[1], 2)):
                moved += abs(states[step + 1, axis, plan] - states[step, axis, plan])
            holds[plan] &= moved <= AT_REST or (step < len(margins) and margins[step, plan] >= 0.0)
    return holds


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
