"""The do-mpc model of a problem, from which both solvers and the exact check are built."""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.compiled import dense_function, traced
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.imports import collector_paused

with warnings.catch_warnings(), collector_paused():
    warnings.simplefilter("ignore", UserWarning)  # about extras that aren't used here
    import do_mpc

__all__ = ["Model", "Program", "Solver", "do_mpc"]


class Nominal(NamedTuple):
    """The input that a shielded policy asks for, and the plan's step at which it would apply."""

    input: FloatArray
    step: int


class Model:
    """One stage of a problem as a do-mpc model, with room for `slots` half-spaces.

    do-mpc leaves the last state of a horizon unconstrained, so every limit on the state is put
    on the successor. All limits are margins: they must be ≥ 0.

    Attributes:
        do_mpc: the model. Its one time-varying parameter is a row of `parameters`.
        own_limits: how many limits come from the input and state sets. The slots' follow them.
        arrival_size: how many numbers describe the terminal set.
    """

    def __init__(self, problem: Problem, slots: int) -> None:
        self.problem, self.slots = problem, slots
        # A slot holds a half-space's parameters, its offset, and its constraint's number from 1.
        self._slot_width = max(each.side_size for each in problem.constraints) + 2
        widths = {
            "time": 1,
            "pull": 1,
            "goal": problem.goal_size,
            "nominal_input": problem.input_size,
            "is_first": 1,
            "slots": slots * self._slot_width,
        }
        ends = list(itertools.accumulate(widths.values(), initial=0))
        self._columns = dict(zip(widths, map(slice, ends, ends[1:]), strict=True))

        self.do_mpc = model = do_mpc.model.Model("discrete", "SX")
        x = model.set_variable("_x", "x", problem.state_size)
        u = model.set_variable("_u", "u", problem.input_size)
        stage = model.set_variable("_tvp", "stage", ends[-1])
        time, pull, goal, nominal_input, is_first, all_slots = ca.vertsplit(stage, ends)

        successor = traced("dynamics", problem.dynamics, x, u, size=problem.state_size)
        arrival = traced("terminal_set", problem.terminal_set, x, goal)
        own_limits = ca.vertcat(
            traced("input_set", problem.input_set, u, time),
            traced("state_set", problem.state_set, successor, time + 1),
        )
        each_slot = ca.vertsplit(all_slots, self._slot_width) if slots else []
        expressions = {
            "stage_cost": traced("stage_cost", problem.stage_cost, x, u, time, goal, size=1)
            + traced("nominal_cost", problem.nominal_cost, u, nominal_input, is_first, size=1),
            "terminal_cost": traced("terminal_cost", problem.terminal_cost, x, goal, size=1)
            + pull * ca.sumsqr(ca.fmin(arrival, 0)),
            "limits": ca.vertcat(own_limits, *(self._margin(successor, s) for s in each_slot)),
            "arrival": arrival,
        }
        self.own_limits, self.arrival_size = own_limits.numel(), arrival.numel()
        model.set_rhs("x", successor)
        for name, expression in expressions.items():
            if expression.numel():
                model.set_expression(name, ca.SX(expression))
        model.setup()

    def _margin(self, state: Any, slot: Any) -> Any:
        """How far a state is inside a slot's half-space; 1 if the slot is empty."""
        offset, number, margin = slot[-2], slot[-1], 1
        for kind, constraint in enumerate(self.problem.constraints):
            inside = constraint.side(state, slot[: constraint.side_size]) - offset
            margin = ca.if_else(number == kind + 1, inside, margin)
        return margin

    def expression(self, name: str) -> Any:
        """`stage_cost`, `terminal_cost`, `limits` or `arrival`, on the model's symbols."""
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

    def parameters(
        self,
        time: int,
        steps: int,
        goal: FloatArray,
        pull: float,
        nominal: Nominal | None = None,
    ) -> FloatArray:
        """(steps, parameters) from step `time` on, with every slot empty.

        `goal` is one for all steps, or a row for each. `pull` weighs the squared miss of the
        terminal set.
        """
        columns = self._columns
        table = np.zeros((steps, columns["slots"].stop))
        table[:, columns["time"]] = np.arange(time, time + steps)[:, None]
        table[:, columns["pull"]], table[:, columns["goal"]] = pull, goal
        if nominal is not None and nominal.step < steps:
            table[nominal.step, columns["nominal_input"]] = nominal.input
            table[nominal.step, columns["is_first"]] = 1.0
        return table

    def fill_slots(
        self, table: FloatArray, sides: FloatArray, wanted: BoolArray, kind: int = 0
    ) -> None:
        """Write the `wanted` (steps, N) of the half-spaces `sides` into the table's empty slots.

        `sides` is (steps, N, side_size + 1), of the problem's constraint number `kind`.
        """
        slots = self.slots_of(table)
        taken = (slots[..., -1] != 0).sum(axis=1, keepdims=True)
        steps, sets = wanted.nonzero()
        places = (taken + wanted.cumsum(axis=1))[steps, sets] - 1
        chosen = sides[steps, sets]
        slots[steps, places, : sides.shape[2] - 1] = chosen[:, :-1]
        slots[steps, places, -2], slots[steps, places, -1] = chosen[:, -1], kind + 1

    def slots_of(self, table: FloatArray) -> FloatArray:
        """A view (steps, slots, side_size + 2) of the table. An empty slot's last entry is 0."""
        return table[:, self._columns["slots"]].reshape(len(table), self.slots, self._slot_width)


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
    is_rough: bool = False  # A step towards the minimum will do.


@runtime_checkable
class Solver(Protocol):
    """Solves programs. If it also has `prepare(program)`, a controller with a time budget calls
    that beforehand, for each model and length of plan that it will use."""

    def solve(self, program: Program) -> FloatArray:
        """Inputs (steps, m). They are checked exactly, so a wrong answer only wastes time."""
