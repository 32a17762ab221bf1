"""Rolling plans through the problem's model. In every array here, the last axis is the plan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.compiled import traced
from crowdmpc.agents.mpc.model import Model
from crowdmpc.agents.mpc.plan import Situation
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tape import Tape
from crowdmpc.common.arrays import FloatArray


class Rollouts(NamedTuple):
    """Where inputs lead. The last four are (steps, plans), and speak of each step's end."""

    inputs: FloatArray  # (steps, m, plans)
    states: FloatArray  # (steps + 1, n, plans), from the present on
    stage_costs: FloatArray
    terminal_costs: FloatArray
    limit_violations: FloatArray  # how far outside the input and state sets; exactly 0 inside
    terminal_misses: FloatArray  # how far outside the terminal set; exactly 0 inside


class Backups(NamedTuple):
    """Those fields of `Rollouts` by which a backup is checked."""

    inputs: FloatArray
    states: FloatArray
    limit_violations: FloatArray


class Dynamics:
    """The same do-mpc model that the solvers get, evaluated on numbers."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, Model(problem, 0)
        self._given = self._tape(lambda state, given, low, high: given)
        self._commanded = self._tape(problem.input_of)
        self._braking: Tape | None = None
        if brake := problem.brake:
            size = problem.input_size
            self._braking = self._tape(lambda state, *_: traced("brake", brake, state, size=size))

    def under_inputs(self, inputs: FloatArray, situation: Situation) -> Rollouts:
        """Apply inputs (steps, m, plans) from the situation's state."""
        return self._roll_out(self._given, situation.state[:, None], inputs, situation)

    def under_commands(self, commands: FloatArray, situation: Situation) -> Rollouts:
        """Obey commands (steps, m, plans), as `Problem.input_of` says how."""
        return self._roll_out(self._commanded, situation.state[:, None], commands, situation)

    def braking(self, starts: FloatArray, first: int, last: int, situation: Situation) -> Rollouts:
        """Brake from states (n, plans), over the plan's steps from `first` to before `last`."""
        if self._braking is None:  # The problem brakes by a method, on numbers.
            inputs = np.stack([self.problem.braking(x, last - first) for x in starts.T], axis=-1)
            return self._roll_out(self._given, starts, inputs, situation, first)
        unused = np.empty((last - first, self.problem.input_size, starts.shape[1]))
        return self._roll_out(self._braking, starts, unused, situation, first)

    def then_braking(self, plans: Rollouts, situation: Situation) -> Backups:
        """The plans' committed steps, followed by braking for as long as a backup is checked."""
        first = situation.committed
        rest = self.braking(plans.states[first], first, situation.backup_steps, situation)
        return Backups(
            np.concatenate((plans.inputs[:first], rest.inputs)),
            np.concatenate((plans.states[:first], rest.states)),
            np.concatenate((plans.limit_violations[:first], rest.limit_violations)),
        )

    def _roll_out(
        self, tape: Tape, start: FloatArray, own: FloatArray, situation: Situation, first: int = 0
    ) -> Rollouts:
        if self.model not in situation.tables:
            stages = self.model.parameters(
                situation.time, situation.steps, situation.goal, 0.0, situation.nominal
            )
            situation.tables[self.model] = np.concatenate(
                (situation.low, situation.high, stages), 1
            )
        shared = situation.tables[self.model][first : first + len(own)]
        states, results = tape.roll_out(start, own, shared)
        return Rollouts(
            results[4:].swapaxes(0, 1), states, results[0], results[1], results[2], results[3]
        )

    def _tape(self, law: Callable[[Any, Any, Any, Any], Any]) -> Tape:
        """A step whose input is `law(state, own, low, high)`, held within the bounds."""
        x, u, stage = self.model.symbols()
        own, low, high = (ca.SX.sym(name, u.numel()) for name in ("own", "low", "high"))
        applied = ca.fmin(ca.fmax(traced("input_of", law, x, own, low, high), low), high)
        successor, stage_cost, limits, terminal_cost, arrival = self.model.stage()
        # Sums, not minima: CasADi's minimum would pass over a NaN.
        shortfalls = [ca.sum1(ca.fabs(rows) - rows) / 2 for rows in (limits, arrival)]
        results = ca.vertcat(stage_cost, terminal_cost, *shortfalls, u)
        successor, results = ca.substitute([successor, results], [u], [applied])
        return Tape([x, own, ca.vertcat(low, high, stage)], successor, results)
