"""The score by which checked plans are compared."""

import numpy as np

from crowdmpc.agents.mpc.exact_check import check_exactly
from crowdmpc.agents.mpc.plan import Plan, Plans, Situation
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.risk import risk_of
from crowdmpc.agents.mpc.rollout import Dynamics, Rollouts
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel

LIMIT_RISK = 100.0  # A step outside the input or state set counts as this many collisions.


class Scorer:
    """Turns inputs into plans: checked exactly, and with a score to rank them by."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.dynamics = problem, Dynamics(problem)
        has_terminal_set = self.dynamics.model.arrival_size > 0
        self.must_arrive = has_terminal_set and problem.horizon.has_deadline
        self._ends_on_arrival = has_terminal_set and not problem.horizon.has_deadline

    def plan(self, inputs: FloatArray, situation: Situation) -> Plan:
        """For inputs (steps, m)."""
        return self.plans(inputs[None], situation).first()

    def plans(self, inputs: FloatArray, situation: Situation) -> Plans:
        """For inputs (plans, steps, m)."""
        problem = self._problem
        inputs, rollouts, margins, is_safe = check_exactly(inputs, situation, self.dynamics)
        cost, risk, lengths = _totals(rollouts, self._ends_on_arrival)
        for constraint, margin in zip(situation.constraints, margins, strict=True):
            risk += risk_of(margin, constraint.widths(), lengths)
        if not problem.cautious:
            risk[is_safe] = 0.0
        miss = rollouts.terminal_misses[:, -1] * self.must_arrive
        score = cost + problem.arrival_weight * miss**2 + problem.risk_weight * risk
        arrives = (miss == 0.0) & self.must_arrive
        score = np.fmin(score, np.inf)  # A NaN ranks last.
        return Plans(inputs, rollouts.states, margins, is_safe, arrives, cost, score)


@kernel
def _totals(rollouts: Rollouts, ends_on_arrival: bool) -> tuple[FloatArray, FloatArray, IntArray]:
    """Each plan's cost, its risk from broken limits, and its steps until the task ends."""
    count, steps = rollouts.stage_costs.shape
    cost, risk, lengths = np.zeros(count), np.zeros(count), np.full(count, steps)
    for plan in range(count):
        for step in range(steps):
            if rollouts.limit_violations[plan, step] != 0.0:
                risk[plan] += LIMIT_RISK * (1.0 + rollouts.limit_violations[plan, step])
        for step in range(steps):
            ending = rollouts.terminal_costs[plan, step] if step == steps - 1 else 0.0
            cost[plan] += rollouts.stage_costs[plan, step] + ending
            if ends_on_arrival and rollouts.terminal_misses[plan, step] == 0.0:
                lengths[plan] = step + 1
                break
    return cost, risk, lengths
