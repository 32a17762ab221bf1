"""The do-mpc model of a problem. Both solvers minimise it, and the guesses are ranked by it."""

import itertools
import warnings
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.model.objective import Along, Motion, terms_of
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.imports import collector_paused
from crowdmpc.common.symbolic import dense_function, traced

with warnings.catch_warnings(), collector_paused():
    warnings.simplefilter("ignore", UserWarning)  # about extras that aren't used here
    import do_mpc as do_mpc

WITHIN_REACH = 0.4  # m of gap, beyond which the objective doesn't hear of an obstacle


class Model:
    """One stage of a problem as a do-mpc model.

    Its stage cost is the problem's own plus the terms of `objective.py`. Its limits are the
    problem's input and state sets, and `slots` half-spaces that stand for keep-out sets and
    obstacles. All limits are margins: they must be ≥ 0. do-mpc leaves the last state of a horizon
    unconstrained, so every limit on the state is put on the successor.

    Args:
        problem: gives the dynamics, costs and sets.
        slots: how many half-spaces a solver can be told of at each step.
        backup_steps: for how many states of a backup it can be told of as many.

    Attributes:
        do_mpc: the model. Its one time-varying parameter is a row of `parameters_along`. Its
            state is the problem's, and then the last step's velocity if the objective needs that.
        own_limits: how many limits come from the dynamics and the sets. The slots' follow them.
        saturations: how many of those, the first, only keep the true dynamics from saturating.
        arrival_size: how many numbers describe the terminal set.
        slot_width: a slot has a half-space's parameters, its offset, and its constraint's number
            from 1.
    """

    def __init__(self, problem: Problem, slots: int, backup_steps: int = 0) -> None:
        self.problem, self.slots, self.backup_steps = problem, slots, backup_steps
        self._terms = terms_of(problem)
        self._remembers_velocity = "roughness" in self._terms
        self.slot_width = max(each.side_size for each in problem.constraints) + 2
        widths = {
            "time": 1,
            "pull": 1,
            "goal": problem.goal_size,
            "nominal_input": problem.input_size,
            "is_first": 1,
            "is_under_way": 1,
            **{name: term.width for name, term in self._terms.items()},
            "slots": slots * self.slot_width,
        }
        ends = list(itertools.accumulate(widths.values(), initial=0))
        self._columns = dict(zip(widths, map(slice, ends, ends[1:]), strict=True))

        self.do_mpc = model = do_mpc.model.Model("discrete", "SX")
        state = model.set_variable("_x", "x", problem.state_size + 2 * self._remembers_velocity)
        u = model.set_variable("_u", "u", problem.input_size)
        stage = model.set_variable("_tvp", "stage", ends[-1])
        if backup_steps:
            model.set_variable("_p", "backup", backup_steps * widths["slots"])
        given = dict(zip(widths, ca.vertsplit(stage, ends), strict=True))
        x, time, goal = state[: problem.state_size], given["time"], given["goal"]
        successor, dynamics_limits = problem.smooth_dynamics(x, u)

        terms = {}
        if self._terms:
            speed = problem.robot.forward_speed(x, u) if isinstance(problem, Task) else 0.0
            motion = Motion(successor, successor[:2] - x[:2], state[-2:], speed)
            terms = {name: term.cost(motion, given[name]) for name, term in self._terms.items()}
        own_cost = traced("stage_cost", problem.stage_cost, x, u, time, goal, size=1)
        nominal = given["nominal_input"], given["is_first"]
        arrival = traced("terminal_set", problem.terminal_set, x, goal)
        own_limits = ca.vertcat(
            dynamics_limits,
            traced("input_set", problem.input_set, u, time),
            traced("state_set", problem.state_set, successor, time + 1),
        )
        is_under_way = given["is_under_way"]
        expressions = {
            "stage_cost": is_under_way * (own_cost + sum(terms.values()))
            + traced("nominal_cost", problem.nominal_cost, u, *nominal, size=1),
            "terminal_cost": is_under_way
            * traced("terminal_cost", problem.terminal_cost, x, goal, size=1)
            + given["pull"] * ca.sumsqr(ca.fmin(arrival, 0)),
            "risk": is_under_way * terms.get("risk", 0),
            "limits": ca.vertcat(own_limits, self._margins(successor, given["slots"])),
            "arrival": arrival,
        }
        self.saturations = dynamics_limits.numel()
        self.own_limits, self.arrival_size = own_limits.numel(), arrival.numel()
        if self._remembers_velocity:
            successor = ca.vertcat(successor, successor[:2] - x[:2])
        model.set_rhs("x", successor)
        for name, expression in expressions.items():
            if expression.numel():
                model.set_expression(name, ca.SX(expression))
        model.setup()

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.problem, self.slots, self.backup_steps)

    def _margins(self, state: Any, slots: Any) -> Any:
        """How far a state is inside each slot's half-space; 1 if the slot is empty."""
        margins = []
        for slot in ca.vertsplit(slots, self.slot_width) if self.slots else []:
            offset, number, margin = slot[-2], slot[-1], 1
            for kind, constraint in enumerate(self.problem.constraints):
                inside = constraint.side(state, slot[: constraint.side_size]) - offset
                margin = ca.if_else(number == kind + 1, inside, margin)
            margins.append(margin)
        return ca.vertcat(*margins)

    def expression(self, name: str) -> Any:
        """`stage_cost`, `terminal_cost`, `risk`, `limits` or `arrival`, on the model's symbols."""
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

    def backup_limits(self) -> tuple[Any, Any]:
        """The half-spaces of a backup as a symbol, and the margins to them.

        The margins are those of the stage's successor, and of the states that braking leads to.
        """
        problem, slots, margins = self.problem, self.do_mpc.p["backup"], []
        assert problem.brake is not None
        state = self.do_mpc._rhs.cat[: problem.state_size]
        low, high = (each[0] for each in problem.bounds(0, 1))
        for each in ca.vertsplit(slots, self.slots * self.slot_width):
            margins.append(self._margins(state, each))
            braking = ca.fmin(ca.fmax(traced("brake", problem.brake, state), low), high)
            state = problem.smooth_dynamics(state, braking)[0]
        return slots, ca.vertcat(*margins)

    def states_of(self, states: FloatArray, velocity: FloatArray) -> FloatArray:
        """The model's states, from the problem's (steps + 1, n, plans) and the last `velocity`."""
        if not self._remembers_velocity:
            return states
        extended = np.empty((len(states), states.shape[1] + 2, states.shape[2]))
        extended[:, :-2], extended[0, -2:] = states, velocity[:, None]
        np.subtract(states[1:, :2], states[:-1, :2], out=extended[1:, -2:])
        return extended

    def parameters_along(
        self, states: FloatArray, misses: FloatArray, instance: Instance, pull: float
    ) -> FloatArray:
        """(steps, size, plans), with the objective's local forms along each plan.

        Args:
            states: (steps + 1, n, plans).
            misses: (steps, plans) how far outside the terminal set each step ends.
            instance: the step's problem.
            pull: the weight of the terminal set's squared miss.
        """
        (steps, plans), columns, nominal = misses.shape, self._columns, instance.nominal
        shared = np.zeros((steps, columns["slots"].stop))
        shared[:, columns["time"].start] = np.arange(instance.time, instance.time + steps)
        shared[:, columns["pull"]], shared[:, columns["goal"]] = pull, instance.goal
        shared[:, columns["is_under_way"]] = 1.0
        if nominal is not None and instance.delay < steps:
            shared[instance.delay, columns["nominal_input"]] = nominal.input
            shared[instance.delay, columns["is_first"]] = 1.0
        if not self.problem.moving and not self._terms:
            return np.broadcast_to(shared[..., None], (*shared.shape, plans))
        table = shared[..., None].repeat(plans, axis=2)
        free, walls = instance.obstacles.along(states, WITHIN_REACH)
        is_there = np.zeros((steps + 1, plans), bool)
        if self.problem.moving and self.arrival_size:  # A trip is over once it has arrived.
            is_there[:-1] = (misses == 0.0) & (free[1:, 0] == states[1:, 0])
            if isinstance(self.problem, Task) and self.problem.stops_at_goal:
                is_there[:-2] = False  # It must stay, and not only pass through.
        is_there[-1] = True
        along = Along(free, walls, arrivals=is_there.argmax(axis=0))
        table[:, self._columns["is_under_way"].start] = np.arange(steps)[:, None] <= along.arrivals
        for name, term in self._terms.items():
            table[:, self._columns[name]] = term.parameters(along, instance)
        return table

    def with_slots(self, parameters: FloatArray, slots: FloatArray, pull: float) -> FloatArray:
        """The parameters (steps, size) of a model without slots, with these and another pull."""
        table = np.concatenate((parameters, slots.reshape(len(slots), -1)), axis=1)
        table[:, self._columns["pull"]] = pull
        return table

    def slots_of(self, table: FloatArray) -> FloatArray:
        """A view (steps, slots, side_size + 2) of the table. An empty slot's last entry is 0."""
        return table[:, self._columns["slots"]].reshape(len(table), self.slots, self.slot_width)
