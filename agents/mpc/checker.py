"""The exact check, on which all safety rests, and the score by which plans are compared."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.compiled import InPlace, dense_function
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.agents.mpc.model import Model
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.jit import kernel

# The risk of a step falls off with the margin, measured in widths of the region. It ranks plans
# where the regions leave a choice or none; no guarantee rests on it. Tuned on the long tasks.
RISK_FALLOFF = 5.0
RISK_WIDTH = 0.1  # m, added to every region's
RISK_SPREAD = 2.0  # m; a region this wide halves the risk at its centre
RISK_DISCOUNT = 0.85  # a step; what is far ahead can still be dodged


@dataclass(frozen=True, eq=False)
class Situation:
    """All that a plan is made for."""

    time: int
    state: FloatArray
    goal: FloatArray
    keep_out: KeepOut
    low: FloatArray  # (steps, m)
    high: FloatArray
    deadline: float


class Plan(NamedTuple):
    inputs: FloatArray  # (steps, m), as the robot will receive them
    states: FloatArray  # (steps + 1, n), from the present on
    margins: FloatArray  # (steps, N)
    is_safe: bool  # within all limits, and out of all guarded keep-out sets
    arrives: bool
    cost: float
    score: float  # the cost, plus the price of risks and of a miss

    @property
    def is_complete(self) -> bool:
        return self.is_safe and self.arrives


class Plans(NamedTuple):
    """The fields of `Plan`, stacked."""

    inputs: FloatArray
    states: FloatArray
    margins: FloatArray
    is_safe: BoolArray
    arrives: BoolArray
    cost: FloatArray
    score: FloatArray

    def pick(self, index: int) -> Plan:
        inputs, states, margins, *verdict = (field[index] for field in self)
        return Plan(inputs.copy(), states.copy(), margins.copy(), *(v.item() for v in verdict))


class Checker:
    """Rounds inputs as the robot will, rolls them through its dynamics, and tests every set."""

    def __init__(self, model: Model) -> None:
        self._model, self._problem = model, model.problem
        x, u, stage = model.symbols()
        successor, stage_cost, limits, terminal_cost, arrival = model.stage()
        # Sums, not minima: CasADi's minimum would pass over a NaN.
        shortfalls = [ca.sum1(ca.fabs(rows) - rows) / 2 for rows in (limits, arrival)]
        figures = ca.vertcat(stage_cost, terminal_cost, *shortfalls)
        step = dense_function("step", [x, u, stage], [successor, figures])
        self._rollout = step.mapaccum("rollout", self._problem.steps, 1, {"base": -1}).expand()
        self._batches: dict[int, InPlace] = {}

    def check(self, inputs: FloatArray, situation: Situation) -> Plan:
        return self.check_many(inputs[None], situation, situation.keep_out).pick(0)

    def check_many(self, inputs: FloatArray, situation: Situation, sets: KeepOut) -> Plans:
        """Plans (count, steps, m) against `sets`."""
        problem, (count, steps, _) = self._problem, inputs.shape
        inputs = problem.received(np.minimum(np.maximum(inputs, situation.low), situation.high))
        if count not in self._batches:
            self._batches[count] = InPlace(self._rollout.map("many", "serial", count, [0, 2], []))
        batch = self._batches[count]
        batch.inputs[0][0] = situation.state
        batch.inputs[1].reshape(count, problem.steps, -1)[:, :steps] = inputs
        batch.inputs[2][:steps] = self._model.parameters(situation.time, steps, situation.goal, 0.0)
        batch.run()
        successors, figures = (
            out.reshape(count, problem.steps, -1)[:, :steps] for out in batch.outputs
        )
        states = np.empty((count, steps + 1, problem.state_size))
        states[:, 0], states[:, 1:] = situation.state, successors

        margins = problem.constraint.margins(np.ascontiguousarray(successors), sets)
        is_safe, cost, miss, risk = _judge(
            np.ascontiguousarray(figures),
            margins,
            problem.constraint.widths(sets),
            sets.guarded,
            problem.moving,
            self._model.arrival_size > 0,
            (RISK_FALLOFF, RISK_WIDTH, RISK_SPREAD, RISK_DISCOUNT),
        )
        is_safe &= np.isfinite(states.sum(axis=(1, 2)))
        risk[is_safe & (not problem.cautious)] = 0.0
        score = cost + problem.arrival_weight * miss**2 + problem.risk_weight * risk
        arrives = (miss == 0.0) & (self._model.arrival_size > 0 and not problem.moving)
        return Plans(inputs, states, margins, is_safe, arrives, cost, np.fmin(score, np.inf))


@kernel
def _judge(
    figures: FloatArray,
    margins: FloatArray,
    widths: FloatArray,
    guarded: int,
    moving: bool,
    has_goal: bool,
    risk_shape: tuple[float, float, float, float],
) -> tuple[BoolArray, FloatArray, FloatArray, FloatArray]:
    """Safety, cost, miss of the terminal set, and risk of each plan."""
    falloff, least_width, spread, discount = risk_shape
    count, steps, sets = margins.shape
    is_safe, cost = np.ones(count, np.bool_), np.zeros(count)
    miss, risk = np.zeros(count), np.zeros(count)
    rates, peaks = falloff / (widths + least_width), 1.0 / (1.0 + (widths / spread) ** 2)
    for plan in range(count):
        weight, is_done = 1.0, False
        for step in range(steps):
            stage_cost, terminal_cost, beyond_limits, outside_goal = figures[plan, step]
            if beyond_limits != 0.0:
                is_safe[plan] = False
                risk[plan] += 100.0 * (1.0 + beyond_limits)
            for slot in range(sets):
                if step < guarded and not margins[plan, step, slot] >= 0.0:
                    is_safe[plan] = False
                depth = -rates[step, slot] * (margins[plan, step, slot] + widths[step, slot])
                if depth > -12.0 and not is_done:
                    shape = math.exp(depth) if depth < 0.0 else 1.0 + math.log1p(depth)
                    risk[plan] += weight * peaks[step, slot] * shape
            if not is_done:
                cost[plan] += stage_cost + (terminal_cost if step == steps - 1 else 0.0)
            # A moving task ends on arrival, and what would follow costs nothing.
            is_done |= moving and has_goal and outside_goal == 0.0
            weight *= discount
        if not moving:
            miss[plan] = figures[plan, -1, 3]
    return is_safe, cost, miss, risk
