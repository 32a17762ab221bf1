"""Rolling input sequences through the problem's model."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.compiled import InPlace, dense_function
from crowdmpc.agents.mpc.model import Model
from crowdmpc.agents.mpc.plan import Situation
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import FloatArray


class Rollouts(NamedTuple):
    """Where inputs lead. All but `states` are (plans, steps), and speak of each step's end."""

    states: FloatArray  # (plans, steps + 1, n), from the present on
    stage_costs: FloatArray
    terminal_costs: FloatArray
    limit_violations: FloatArray  # how far outside the input and state sets; exactly 0 inside
    terminal_misses: FloatArray  # how far outside the terminal set; exactly 0 inside


class Dynamics:
    """The same do-mpc model that the solvers get, evaluated on numbers."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, Model(problem, 0)
        successor, stage_cost, limits, terminal_cost, arrival = self.model.stage()
        # Sums, not minima: CasADi's minimum would pass over a NaN.
        shortfalls = [ca.sum1(ca.fabs(rows) - rows) / 2 for rows in (limits, arrival)]
        figures = ca.vertcat(stage_cost, terminal_cost, *shortfalls)
        step = dense_function("step", list(self.model.symbols()), [successor, figures])
        self._rollout = step.mapaccum("rollout", problem.steps, 1, {"base": -1}).expand()
        self._batches: dict[int, InPlace] = {}

    def roll_out(self, inputs: FloatArray, situation: Situation) -> Rollouts:
        """Apply inputs (plans, steps, m) from the situation's state."""
        (count, steps, _), longest = inputs.shape, self.problem.steps
        if count not in self._batches:
            self._batches[count] = InPlace(self._rollout.map("many", "serial", count, [0, 2], []))
        batch = self._batches[count]
        start, controls, parameters = batch.inputs
        start[0] = situation.state
        controls.reshape(count, longest, -1)[:, :steps] = inputs
        parameters[:steps] = self.model.parameters(
            situation.time, steps, situation.goal, 0.0, situation.nominal_input
        )
        batch.run()
        successors, figures = (out.reshape(count, longest, -1)[:, :steps] for out in batch.outputs)
        states = np.empty((count, steps + 1, self.problem.state_size))
        states[:, 0], states[:, 1:] = situation.state, successors
        return Rollouts(states, *figures.transpose(2, 0, 1).copy())
