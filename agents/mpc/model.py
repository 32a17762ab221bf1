"""The do-mpc model of a problem, from which both solvers and the exact check are built."""

import warnings
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.compiled import dense_function, traced
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import BoolArray, FloatArray

with warnings.catch_warnings():
    warnings.simplefilter("ignore", UserWarning)  # about extras that aren't used here
    import do_mpc

__all__ = ["Model", "Program", "Solver", "do_mpc"]


class Model:
    """One stage, with room for `slots` sides of keep-out sets.

    do-mpc leaves the last state of a horizon unconstrained, so every limit on the state is put
    on the successor. All limits are margins: they must be ≥ 0.
    """

    def __init__(self, problem: Problem, slots: int) -> None:
        self.problem, self.slots = problem, slots
        self.do_mpc = model = do_mpc.model.Model("discrete", "SX")
        side_size = problem.constraint.side_size
        self._side_width = side_size + 2  # with its offset, and whether the slot is in use
        x = model.set_variable("_x", "x", problem.state_size)
        u = model.set_variable("_u", "u", problem.input_size)
        stage = model.set_variable(
            "_tvp", "stage", 2 + problem.goal_size + slots * self._side_width
        )
        time, pull, goal, *sides = ca.vertsplit(
            stage, [0, 1, 2, *range(2 + problem.goal_size, stage.numel() + 1, self._side_width)]
        )

        successor = traced("dynamics", problem.dynamics, x, u, size=problem.state_size)
        arrival = traced("terminal_set", problem.terminal_set, x, goal)
        own_limits = ca.vertcat(
            traced("input_set", problem.input_set, u, time),
            traced("state_set", problem.state_set, successor, time + 1),
        )
        kept_out = [
            ca.if_else(side[-1], problem.constraint.side(successor, side[:side_size]) - side[-2], 1)
            for side in sides
        ]
        expressions = {
            "stage_cost": traced("stage_cost", problem.stage_cost, x, u, time, goal, size=1),
            "terminal_cost": traced("terminal_cost", problem.terminal_cost, x, goal, size=1)
            + pull * ca.sumsqr(ca.fmin(arrival, 0)),
            "limits": ca.vertcat(own_limits, *kept_out),
            "arrival": arrival,
        }
        self.own_limits, self.arrival_size = own_limits.numel(), arrival.numel()
        model.set_rhs("x", successor)
        for name, expression in expressions.items():
            if expression.numel():
                model.set_expression(name, ca.SX(expression))
        model.setup()

    def expression(self, name: str) -> Any:
        return self.do_mpc.aux[name] if name in self.do_mpc.aux.keys() else ca.SX(0, 1)  # noqa: SIM118

    def symbols(self) -> tuple[Any, Any, Any]:
        """The state, the input, and the stage's parameters."""
        return self.do_mpc.x["x"], self.do_mpc.u["u"], self.do_mpc.tvp["stage"]

    def stage(self) -> tuple[Any, Any, Any, Any, Any]:
        """The successor, the stage cost and the limits; the successor's terminal cost and set."""
        x, _, stage = self.symbols()
        successor = self.do_mpc._rhs.cat
        ending = [self.expression("terminal_cost"), self.expression("arrival")]
        terminal_cost, arrival = dense_function("ending", [x, stage], ending)(successor, stage)
        return (
            successor,
            self.expression("stage_cost"),
            self.expression("limits"),
            terminal_cost,
            arrival,
        )

    def parameters(self, time: int, steps: int, goal: FloatArray, pull: float) -> FloatArray:
        """(steps, parameters) with every slot empty. `pull` prices a miss of the terminal set."""
        table = np.zeros((steps, 2 + len(goal) + self.slots * self._side_width))
        table[:, 0], table[:, 1], table[:, 2 : 2 + len(goal)] = (
            np.arange(time, time + steps),
            pull,
            goal,
        )
        return table

    def fill_slots(self, table: FloatArray, sides: FloatArray, wanted: BoolArray) -> None:
        """Write the `wanted` (steps, N) of the `sides` (steps, N, side_size + 1) into the table."""
        steps, sets = wanted.nonzero()
        places = wanted.cumsum(axis=1)[steps, sets] - 1
        slots = self.slots_of(table)
        slots[steps, places, :-1], slots[steps, places, -1] = sides[steps, sets], 1.0

    def slots_of(self, table: FloatArray) -> FloatArray:
        """A view (steps, slots, side_size + 2) of the table."""
        first = 2 + self.problem.goal_size
        return table[:, first:].reshape(len(table), self.slots, self._side_width)


@dataclass(frozen=True, eq=False)
class Program:
    """One smooth problem: a model, and the numbers for each step of the horizon."""

    model: Model
    state: FloatArray
    parameters: FloatArray  # (steps, parameters)
    low: FloatArray  # (steps, m)
    high: FloatArray
    guess_inputs: FloatArray  # (steps, m)
    guess_states: FloatArray  # (steps + 1, n)
    must_arrive: bool
    deadline: float  # on `time.perf_counter`'s clock


@runtime_checkable
class Solver(Protocol):
    def solve(self, program: Program) -> FloatArray:
        """Inputs (steps, m). They are checked exactly, so a wrong answer only wastes time."""
