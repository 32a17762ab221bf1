"""The fast solver: sequential quadratic programming on the condensed problem, with DAQP."""

import time

import casadi as ca
import daqp
import numpy as np

from crowdmpc.agents.mpc.compiled import InPlace, dense_function
from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.solvers.condensing import condense, lagrange_weights
from crowdmpc.agents.mpc.solvers.subproblem import Subproblem, pose, room_to_move
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel

MOST_ITERATIONS, ROUGH_ITERATIONS = 25, 4
# Move blocking: in a longer plan, neighbouring steps change their inputs together. So the
# subproblem has a bounded number of variables, and its work grows only linearly with the horizon.
MOST_BLOCKS, ROUGH_BLOCKS = 60, 30
COST_TOLERANCE = 3e-4  # relative


class SqpSolver:
    """Exact Hessians, and one slack on all limits so that every subproblem has a solution.

    A guess that is still optimal costs a single subproblem.
    """

    def __init__(self) -> None:
        self._derivatives: dict[Model, _Derivatives] = {}

    def prepare(self, program: Program) -> None:
        """Build the derivatives of the program's model, and load the kernels."""
        SqpSolver.solve(self, program)

    def solve(self, program: Program) -> FloatArray:
        """The inputs (steps, m) of a local minimum near the program's guess."""
        if program.model not in self._derivatives:
            self._derivatives[program.model] = _Derivatives(program.model)
        return _minimise(_Shooting(program, self._derivatives[program.model]), program)


class _Derivatives:
    """The model's stage over a few lengths of horizon. A shorter one ignores the tail."""

    def __init__(self, model: Model) -> None:
        x, u, stage = model.symbols()
        successor, stage_cost, limits, terminal_cost, arrival = model.stage()
        is_last, both = ca.SX.sym("is_last"), ca.vertcat(x, u)
        cost = stage_cost + ca.if_else(is_last, terminal_cost, 0)
        rows = ca.vertcat(successor, cost, limits, arrival)
        weights = ca.SX.sym("weights", rows.numel())
        hessian = ca.hessian(ca.dot(weights, rows), both)[0]
        first = dense_function(
            "first", [x, u, stage, is_last], [successor, rows, ca.jacobian(rows, both).T]
        )
        second = dense_function("second", [x, u, stage, is_last, weights], [hessian])
        longest = model.problem.steps
        self._by_length = {
            steps: (
                InPlace(first.mapaccum("first", steps, 1, {"base": -1})),
                InPlace(second.map(steps)),
            )
            for steps in sorted({-(-longest * tenths // 10) for tenths in range(1, 11)})
        }

    def over(self, horizon: int) -> tuple[InPlace, InPlace]:
        """The functions for first and for second derivatives."""
        return next(pair for steps, pair in self._by_length.items() if steps >= horizon)


class _Shooting:
    """A program as a function of its inputs alone."""

    def __init__(self, program: Program, derivatives: _Derivatives) -> None:
        model, horizon = program.model, len(program.low)
        self._first, self._second = derivatives.over(horizon)
        self._horizon, self._n = horizon, len(program.state)
        for function in (self._first, self._second):
            function.inputs[0][0] = program.state
            function.inputs[2][:horizon] = program.parameters
            function.inputs[3][:] = 0.0
            function.inputs[3][horizon - 1] = 1.0
        self._rows = self._first.outputs[1][:horizon]
        width = self._n + program.low.shape[1]
        self._jacobians = self._first.outputs[2].reshape(-1, self._rows.shape[1], width)[:horizon]
        self._hessians = self._second.outputs[0].reshape(-1, width, width)[:horizon]

        half_spaces = slice(
            self._n + 1 + model.own_limits, self._n + 1 + model.own_limits + model.slots
        )
        in_force = np.zeros(self._rows.shape, bool)
        in_force[:, self._n + 1 : half_spaces.start] = True
        in_force[:, half_spaces] = model.slots_of(program.parameters)[..., -1]
        in_force[-1, half_spaces.stop :] = program.must_arrive
        self._where = np.divmod(in_force.ravel().nonzero()[0], len(in_force[0]))
        is_half_space = (half_spaces.start <= self._where[1]) & (self._where[1] < half_spaces.stop)
        # A half-space's offset is tightened already.
        self._margins = np.where(is_half_space, 0.0, model.problem.margin)

    def evaluate(self, inputs: FloatArray) -> tuple[float, FloatArray, float]:
        """The cost, the limits' values, and the largest violation."""
        self._first.inputs[1][: self._horizon] = inputs
        self._first.run()
        return _cost_and_limits(self._rows, self._n, *self._where, self._margins)

    def linearise(
        self, multipliers: FloatArray, scale: FloatArray, blocks: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At the inputs that were evaluated last."""
        first, second, (steps, rows) = self._first, self._second, self._where
        second.inputs[0][1:], second.inputs[1][:] = first.outputs[0][:-1], first.inputs[1]
        second.inputs[4][: self._horizon] = lagrange_weights(
            self._jacobians, self._n, steps, rows, multipliers
        )
        second.run()
        return condense(self._jacobians, self._hessians, scale, blocks, steps, rows)


@kernel
def _cost_and_limits(
    rows: FloatArray, cost_row: int, steps: IntArray, limit_rows: IntArray, margins: FloatArray
) -> tuple[float, FloatArray, float]:
    values, violation = np.empty(len(steps)), 0.0
    for limit in range(len(steps)):
        values[limit] = rows[steps[limit], limit_rows[limit]] - margins[limit]
        if not -values[limit] <= violation:
            violation = -values[limit]
    return rows[:, cost_row].sum(), values, violation


def _block_means(inputs: FloatArray, blocks: IntArray) -> FloatArray:
    """Inputs (steps, m), each replaced by the mean of its block."""
    sums = np.column_stack([np.bincount(blocks, column) for column in inputs.T])
    return np.asarray(sums / np.bincount(blocks)[:, None])[blocks]


def _minimise(shooting: _Shooting, program: Program) -> FloatArray:
    inputs, scale = program.guess_inputs, (program.high - program.low) / 2
    steps, m = inputs.shape
    block_count = min(steps, ROUGH_BLOCKS if program.is_rough else MOST_BLOCKS)
    blocks, size = np.arange(steps) * block_count // steps, block_count * m
    if block_count < steps and not program.is_rough:
        # No change could even out what differs within a block.
        inputs = _block_means(inputs, blocks).clip(program.low, program.high)
    cost, values, violation = shooting.evaluate(inputs)
    tolerance = 0.02 * program.model.problem.margin + 1e-9
    magnitude = 1.0 + abs(cost)

    lower, upper, duals = np.zeros((3, size + 1 + len(values)))
    before = (cost, violation)
    for iteration in range(ROUGH_ITERATIONS if program.is_rough else MOST_ITERATIONS):
        problem = Subproblem(*shooting.linearise(-duals[size + 1 :], scale, blocks), upper, lower)
        slope = problem.gradient.copy()
        room = room_to_move(inputs, program.low, program.high, scale, blocks)
        if not pose(problem, room, values, duals, iteration == 0, magnitude):
            break
        step, _, exit_flag, info = daqp.solve(*problem, dual_start=duals)
        if exit_flag < 1:
            break
        duals = info["lam"]

        penalty = 1e-3 * magnitude - 1.5 * duals[size + 1 :].sum()
        gain, repair = -float(slope @ step), violation - step[size]
        if violation <= tolerance and gain <= COST_TOLERANCE * magnitude:
            break
        if step[size] > tolerance and repair < 0.03 * violation:
            break  # Within these half-spaces there is no plan nearby.

        # A good step along a curved limit can raise the merit, so the last two points both count.
        merit = max(cost + penalty * violation, before[0] + penalty * before[1])
        before, move = (cost, violation), step[:size].reshape(-1, m)[blocks] * scale
        for share in (1.0, 0.5, 0.2, 0.05, 0.01):
            cost, values, violation = shooting.evaluate(inputs + share * move)
            if cost + penalty * violation <= merit - 0.01 * share * (gain + penalty * repair):
                break
        else:
            break
        inputs = inputs + share * move
        if time.perf_counter() > program.deadline:
            break
    return inputs
