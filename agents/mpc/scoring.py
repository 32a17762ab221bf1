"""Ranking plans: by tiers that the exact check decides, and within a tier by a score."""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.exact_check import Verdicts, as_applied, check_exactly
from crowdmpc.agents.mpc.plan import Backup, Plan, Situation
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.rollout import Backups, Dynamics, Rollouts
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import kernel

LIMIT_RISK = 100.0  # A step outside the input or state set counts as this many collisions.
FEASIBLE, SAFE, UNSAFE, WITHOUT_BACKUP, INTO_OBSTACLE = range(5)  # the tiers


class Proposals(NamedTuple):
    """Guides' proposals from the best on. They were not rounded, so they aren't checked plans."""

    order: IntArray
    inputs: FloatArray  # (steps, m, plans)
    states: FloatArray  # (steps + 1, n, plans)


class Scorer:
    """Turns inputs into plans: checked exactly, and ranked.

    Args:
        needs_backup: no plan without a valid backup is allowed.
    """

    def __init__(self, problem: Problem, needs_backup: bool) -> None:
        self._problem, self.dynamics = problem, Dynamics(problem)
        has_terminal_set = self.dynamics.model.arrival_size > 0
        self.must_arrive = has_terminal_set and problem.horizon.has_deadline
        self._ends_on_arrival = has_terminal_set and not problem.horizon.has_deadline
        self._worst_allowed = UNSAFE if needs_backup else WITHOUT_BACKUP
        self._needs_backup = needs_backup
        self._imminence = problem.imminence(problem.steps)

    def plan(self, inputs: FloatArray, situation: Situation, is_backup: bool = False) -> Plan:
        """For inputs (steps, m). If they are a backup themselves, they need no other."""
        rollouts, backup = as_applied(inputs, situation, self.dynamics), None
        backups: Backups | Rollouts | None = None
        if situation.stopping_steps:
            backups = rollouts if is_backup else self.dynamics.then_braking(rollouts, situation)
            braking = backups.inputs[: situation.backup_steps, :, 0]
            if is_backup or braking[situation.committed :].any():  # Zeros need no rounding.
                backups = as_applied(braking, situation, self.dynamics)
        verdicts = check_exactly(rollouts, backups, situation)
        if backups is not None:
            is_valid = verdicts.has_backup.item()
            backup = Backup(backups.inputs[..., 0], backups.states[..., 0], is_valid)
        tier, score, cost, risk = self._ranks(rollouts, verdicts, situation)
        return Plan(
            inputs=rollouts.inputs[..., 0].copy(),
            states=rollouts.states[..., 0],
            backup=backup,
            clears_obstacles=verdicts.clears_obstacles.item(),
            is_allowed=tier.item() <= self._worst_allowed,
            is_safe=verdicts.is_safe.item(),
            arrives=self.must_arrive and rollouts.terminal_misses.item(-1) == 0.0,
            cost=cost.item(),
            risk=risk.item(),
            tier=tier.item(),
            score=score.item(),
        )

    def proposals(self, commands: FloatArray, situation: Situation) -> Proposals:
        """For commands (steps, m, plans)."""
        rollouts, backups = self.dynamics.under_commands(commands, situation), None
        # For a robot that stops at once, a backup adds nothing to a safe step.
        if situation.stopping_steps > (0 if self._needs_backup else situation.committed):
            backups = self.dynamics.then_braking(rollouts, situation)
        verdicts = check_exactly(rollouts, backups, situation)
        tier, score, _, _ = self._ranks(rollouts, verdicts, situation)
        return Proposals(np.lexsort((score, tier)), rollouts.inputs, rollouts.states)

    def _ranks(
        self, rollouts: Rollouts, verdicts: Verdicts, situation: Situation
    ) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """Each plan's tier, score, cost and risk."""
        problem, states = self._problem, rollouts.states
        risks, soft_costs = np.zeros((2, *rollouts.stage_costs.shape))
        # A safe mission's plan is out of every region that a risk could be measured by.
        if problem.cautious or not (problem.horizon.has_deadline and verdicts.is_safe.all()):
            for constraint in situation.constraints:
                constraint.add_risks(states, risks, problem.cautious)
        for each in situation.soft_costs:
            soft_costs += each.costs(states)
        cost, soft_cost, risk = _totals(
            rollouts.stage_costs,
            rollouts.terminal_costs,
            soft_costs,
            risks,
            self._imminence,
            rollouts.limit_violations,
            rollouts.terminal_misses,
            self._ends_on_arrival,
        )
        score, misses = cost + soft_cost + problem.risk_weight * risk, rollouts.terminal_misses[-1]
        if self.must_arrive:
            score += problem.arrival_weight * misses**2
        tier = _tiers(
            *verdicts, misses, self.must_arrive, self._needs_backup, situation.safety_weight, score
        )
        return tier, score, cost, risk


@kernel
def _totals(
    stage_costs: FloatArray,
    terminal_costs: FloatArray,
    soft_costs: FloatArray,
    risks: FloatArray,
    imminence: FloatArray,
    limit_violations: FloatArray,
    terminal_misses: FloatArray,
    ends_on_arrival: bool,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each plan's cost, soft cost and risk, summed over the steps until its task ends."""
    steps, plans = stage_costs.shape
    cost, soft_cost, risk = np.zeros(plans), np.zeros(plans), np.zeros(plans)
    is_over = np.zeros(plans, np.bool_)
    for step in range(steps):
        for plan in range(plans):
            if limit_violations[step, plan] != 0.0:
                risk[plan] += LIMIT_RISK * (1.0 + limit_violations[step, plan])
            if not is_over[plan]:
                cost[plan] += stage_costs[step, plan]
                cost[plan] += terminal_costs[step, plan] if step == steps - 1 else 0.0
                soft_cost[plan] += soft_costs[step, plan]
                risk[plan] += imminence[step] * risks[step, plan]
            is_over[plan] |= ends_on_arrival and terminal_misses[step, plan] == 0.0
    return cost, soft_cost, risk


@kernel
def _tiers(
    clears_obstacles: BoolArray,
    has_backup: BoolArray,
    is_safe: BoolArray,
    misses: FloatArray,
    must_arrive: bool,
    needs_backup: bool,
    safety_weight: float,
    score: FloatArray,
) -> IntArray:
    """Where safety has a finite weight, that is added to `score` in place of a tier."""
    tiers = np.full(len(score), SAFE)
    for plan in range(len(score)):
        if math.isnan(score[plan]):
            score[plan] = math.inf
        if not clears_obstacles[plan]:
            tiers[plan] = INTO_OBSTACLE
        elif needs_backup and not has_backup[plan]:
            tiers[plan] = WITHOUT_BACKUP
        elif not is_safe[plan] and safety_weight == math.inf:
            tiers[plan] = UNSAFE
        elif not is_safe[plan]:
            score[plan] += safety_weight
        elif must_arrive and misses[plan] == 0.0:
            tiers[plan] = FEASIBLE
    return tiers
