"""Ranking plans: by what the exact check finds, and then by the model's objective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crowdmpc.agents.mpc.exact_check import Verdicts, check_exactly
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.model.rollout import Dynamics, Objective, Rollouts
from crowdmpc.agents.mpc.planning.plan import Backup, Plan, Tier
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import kernel

DISTINCT = 0.1  # Plans differ if at some step they are apart by this share of how far any gets.


@dataclass(frozen=True, eq=False)
class Ranked:
    """A number of plans, with all that `Plan` says of each."""

    plans: Rollouts
    backups: Rollouts | None
    verdicts: Verdicts
    arrive: BoolArray
    tiers: IntArray
    scores: FloatArray
    risks: FloatArray
    parameters: FloatArray
    order: IntArray  # from the best on; in a tie the earlier plan is the better
    is_optimal: bool = False  # The best is a local optimum, with no constraint of a step active.

    def plan(self, index: int) -> Plan:
        """One of them."""
        plans, backups, backup = self.plans, self.backups, None
        if backups is not None:
            is_valid = bool(self.verdicts.has_backup[index])
            backup = Backup(backups.inputs[..., index], backups.states[..., index], is_valid)
        return Plan(
            inputs=plans.inputs[..., index].copy(),
            states=plans.states[..., index].copy(),
            parameters=self.parameters[..., index],
            backup=backup,
            is_safe=bool(self.verdicts.is_safe[index]),
            arrives=bool(self.arrive[index]),
            tier=self.tier(index),
            score=float(self.scores[index]),
            risk=float(self.risks[index]),
        )

    def tier(self, index: int) -> Tier:
        """That of one of them."""
        return Tier(int(self.tiers[index]))  # NumPy takes long to compare its numbers with an enum.

    @cached_property
    def best(self) -> Plan:
        """The first in the order."""
        return self.plan(self.order[0])

    def inputs_of_the_best(self) -> list[FloatArray]:
        """Of the first plan and, if that isn't safe, of the first that is."""
        safe = self.order[self.verdicts.is_safe[self.order]]
        return [
            self.plans.inputs[..., index] for index in dict.fromkeys([self.order[0], *safe[:1]])
        ]

    def distinct(self) -> Iterator[Plan]:
        """From the best on, without those that run close to a better one."""
        order, paths = self.order, self.plans.states[:, :2]
        yield self.best
        apart = DISTINCT * np.abs(paths[-1] - paths[0]).max()
        while True:
            is_far = np.abs(paths - paths[..., order[0], None]).max(axis=(0, 1)) > apart
            if not len(order := order[is_far[order]]):
                return
            yield self.plan(order[0])


class Ranking:
    """Checks plans exactly, and evaluates the model on them.

    Args:
        problem: what the plans are for.
        needs_backup: a plan without a valid backup ranks below all that have one.

    Attributes:
        must_arrive: a feasible plan ends in the terminal set.
    """

    def __init__(self, problem: Problem, needs_backup: bool) -> None:
        self._problem, self._needs_backup = problem, needs_backup
        self.dynamics, self._objective = Dynamics(problem), Objective(problem)
        self.must_arrive = self._objective.model.arrival_size > 0 and problem.horizon.has_deadline

    def checked(self, inputs: list[FloatArray], instance: Instance) -> Ranked:
        """For plans' inputs, (steps, m) each. They and their backups are rounded first."""
        plans = self.dynamics.as_applied(np.array(inputs).transpose(1, 2, 0), instance)
        backups = self._backups(plans, instance)
        if backups is not None and backups.inputs[instance.committed :].any():
            backups = self.dynamics.as_applied(backups.inputs, instance)
        return self._ranked(plans, backups, instance)

    def checked_as_backups(self, inputs: list[FloatArray], instance: Instance) -> Ranked:
        """The same for plans that come to rest themselves, and need no other backup."""
        plans, backups = (
            self.dynamics.as_applied(np.array(inputs).transpose(1, 2, 0), instance),
            None,
        )
        if instance.stopping_steps:
            backups = self.dynamics.as_applied(plans.inputs[: instance.backup_steps], instance)
        return self._ranked(plans, backups, instance)

    def guesses(self, plans: Rollouts, instance: Instance) -> Ranked:
        """For initial guesses. They aren't rounded, so the verdicts only rank them."""
        return self._ranked(plans, self._backups(plans, instance), instance)

    def _backups(self, plans: Rollouts, instance: Instance) -> Rollouts | None:
        if not instance.stopping_steps:
            return None
        return self.dynamics.then_braking(
            plans, instance.committed, instance.backup_steps, instance
        )

    def _ranked(self, plans: Rollouts, backups: Rollouts | None, instance: Instance) -> Ranked:
        problem, verdicts = self._problem, check_exactly(plans, backups, instance)
        scores, risks, parameters = self._objective.of(
            plans, instance, problem.arrival_weight * self.must_arrive
        )
        arrive = (plans.terminal_misses[-1] == 0.0) & self.must_arrive
        tiers = _tiers(
            verdicts,
            arrive == self.must_arrive,
            self._needs_backup,
            instance.safety_weight,
            problem.risk_weight,
            scores,
        )
        order = np.lexsort((scores, tiers))
        return Ranked(plans, backups, verdicts, arrive, tiers, scores, risks, parameters, order)


@kernel
def _tiers(
    verdicts: Verdicts,
    ends_well: BoolArray,
    needs_backup: bool,
    safety_weight: float,
    shortfall_weight: float,
    scores: FloatArray,
) -> IntArray:
    """Each plan's tier. Its penalty is added to `scores` in place."""
    tiers = np.empty(len(scores), np.int64)
    for plan in range(len(scores)):
        if not verdicts.clears_obstacles[plan]:
            tier = Tier.INTO_OBSTACLE
        elif needs_backup and not verdicts.has_backup[plan]:
            tier = Tier.WITHOUT_BACKUP
        elif not verdicts.is_within_limits[plan]:
            tier = Tier.BEYOND_LIMITS
        elif not verdicts.is_safe[plan] and safety_weight == math.inf:
            tier = Tier.UNSAFE
        else:
            tier = Tier.FEASIBLE if ends_well[plan] else Tier.SAFE
        tiers[plan] = tier.value
        if tier.value > Tier.SAFE.value:
            scores[plan] += shortfall_weight * verdicts.shortfall[plan]
        elif not verdicts.is_safe[plan]:
            scores[plan] += safety_weight
        if math.isnan(scores[plan]):
            scores[plan] = math.inf
    return tiers
