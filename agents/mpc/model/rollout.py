"""Rolling many plans out at once. In every array here, the last axis is the plan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.model.model import Model
from crowdmpc.agents.mpc.model.tape import Tape
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.symbolic import traced


class Rollouts(NamedTuple):
    """Where inputs lead. The last two are (steps, plans), and speak of each step's end."""

    inputs: FloatArray  # (steps, m, plans)
    states: FloatArray  # (steps + 1, n, plans), from the present on
    limit_violations: FloatArray  # how far outside the input and state sets; exactly 0 inside
    terminal_misses: FloatArray  # how far outside the terminal set; exactly 0 inside


class ControlLaw:
    """The problem's true dynamics, under inputs that a law chooses from the state.

    Args:
        problem: gives the dynamics and the sets.
        law: `(state, own, low, high) -> input`, on symbols. The input is held within the bounds.
        own_size: how many numbers each plan gives the law at each step.
    """

    def __init__(self, problem: Problem, law: Callable[..., Any], own_size: int) -> None:
        x, own = ca.SX.sym("x", problem.state_size), ca.SX.sym("own", own_size)
        low, high = ca.SX.sym("low", problem.input_size), ca.SX.sym("high", problem.input_size)
        time, goal = ca.SX.sym("time"), ca.SX.sym("goal", problem.goal_size)
        u = ca.fmin(ca.fmax(law(x, own, low, high), low), high)
        successor = traced("dynamics", problem.dynamics, x, u, size=problem.state_size)
        limits = ca.vertcat(
            traced("input_set", problem.input_set, u, time),
            traced("state_set", problem.state_set, successor, time + 1),
        )
        arrival = traced("terminal_set", problem.terminal_set, successor, goal)
        # Sums, not minima: CasADi's minimum would pass over a NaN.
        shortfalls = [ca.sum1(ca.fabs(rows) - rows) / 2 for rows in (limits, arrival)]
        shared = ca.vertcat(low, high, time, goal)
        self._tape = Tape([x, own, shared], successor, ca.vertcat(*shortfalls, u))

    def roll_out(
        self, own: FloatArray, instance: Instance, starts: FloatArray | None = None, first: int = 0
    ) -> Rollouts:
        """For `own` (steps, own_size, plans), from now on or from `starts` at the step `first`."""
        starts = instance.state[:, None] if starts is None else starts
        states, results = self._tape.roll_out(starts, own, instance.table[first : first + len(own)])
        return Rollouts(results[2:].swapaxes(0, 1), states, results[0], results[1])


class Dynamics:
    """Applies inputs as the robot will, and brakes behind them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, size = problem, problem.input_size
        self._given = ControlLaw(problem, lambda state, given, low, high: given, size)
        self._braking: ControlLaw | None = None
        if brake := problem.brake:
            self._braking = ControlLaw(
                problem, lambda x, *_: traced("brake", brake, x, size=size), 0
            )

    def as_applied(self, inputs: FloatArray, instance: Instance) -> Rollouts:
        """Round inputs (steps, m, plans) as the robot will, and roll them through its dynamics."""
        low, high = instance.low[: len(inputs)], instance.high[: len(inputs)]
        bounded = np.minimum(np.maximum(inputs.transpose(2, 0, 1), low), high)
        return self._given.roll_out(self._problem.received(bounded).transpose(1, 2, 0), instance)

    def then_braking(self, plans: Rollouts, first: int, last: int, instance: Instance) -> Rollouts:
        """The plans until the step `first`, and braking from there to the step `last`."""
        starts = plans.states[first]
        if self._braking is None:  # The problem brakes by a method, on numbers.
            inputs = np.stack([self._problem.braking(x, last - first) for x in starts.T], axis=-1)
            rest = self._given.roll_out(inputs, instance, starts, first)
        else:
            nothing = np.empty((last - first, 0, starts.shape[1]))
            rest = self._braking.roll_out(nothing, instance, starts, first)
        return Rollouts(*(np.concatenate((a[:first], b)) for a, b in zip(plans, rest, strict=True)))


class Objective:
    """The model's objective, evaluated on numbers."""

    def __init__(self, problem: Problem) -> None:
        self.model = model = Model(problem, slots=0)
        _, stage_cost, _, terminal_cost, _ = model.stage()
        results = ca.vertcat(stage_cost, terminal_cost, model.expression("risk"))
        self._tape = Tape.of(ca.vertcat(*model.symbols()), results)

    def of(
        self, plans: Rollouts, instance: Instance, pull: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each plan's cost (plans,), the part of it that is risk, and the parameters along it."""
        states = self.model.states_of(plans.states, instance.velocity)
        stages = self.model.parameters_along(plans.states, plans.terminal_misses, instance, pull)
        stage_costs, terminal_costs, risks = self._tape.evaluate(
            np.concatenate((states[:-1], plans.inputs, stages), axis=1)
        )
        return stage_costs.sum(axis=0) + terminal_costs[-1], risks.sum(axis=0), stages
