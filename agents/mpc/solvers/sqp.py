"""The fast solver: sequential quadratic programming on the condensed problem, with DAQP."""

import functools
import time
from typing import Any

import casadi as ca
import daqp
import numpy as np

from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.model.tape import Tape
from crowdmpc.agents.mpc.solvers.condensing import condense, lagrange_weights
from crowdmpc.agents.mpc.solvers.subproblem import Subproblem, pose, room_to_move
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel

MOST_ITERATIONS, ROUGH_ITERATIONS = 25, 4
# Move blocking: in a longer plan, neighbouring steps change their inputs together. So the
# subproblem has a bounded number of variables, and its work grows only linearly with the horizon.
MOST_BLOCKS, ROUGH_BLOCKS = 60, 12
COST_TOLERANCE = 3e-4  # relative


class SqpSolver:
    """Exact Hessians, and one slack on all limits so that every subproblem has a solution.

    A guess that is still optimal costs a single subproblem.
    """

    def __init__(self) -> None:
        self._derivatives: dict[Model, _Derivatives] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_derivatives": {}}  # A copy builds its own.

    def prepare(self, program: Program) -> None:
        """Build the derivatives of the program's model, and load the kernels."""
        SqpSolver.solve(self, program)

    def solve(self, program: Program) -> FloatArray:
        """The inputs (steps, m) of a local minimum near the program's guess."""
        if program.model not in self._derivatives:
            self._derivatives[program.model] = _Derivatives(program.model)
        blocks = _blocks(len(program.low), program.delay, program.is_rough)
        shooting = _Shooting(program, self._derivatives[program.model], blocks)
        return _minimise(shooting, program, blocks)


class _Derivatives:
    """The model's stage and its derivatives, as tapes that take all steps of a plan at once.

    The stage's rows are the successor, the cost, the limits and the terminal set.
    """

    def __init__(self, model: Model) -> None:
        x, u, stage = model.symbols()
        successor, stage_cost, limits, terminal_cost, arrival = model.stage()
        is_last, both = ca.SX.sym("is_last"), ca.vertcat(x, u)
        cost = stage_cost + ca.if_else(is_last, terminal_cost, 0)
        rows = ca.vertcat(successor, cost, limits, arrival)
        weights = ca.SX.sym("weights", rows.numel())
        arguments = ca.vertcat(both, stage, is_last, weights)
        self.rows, self.arguments = rows.numel(), arguments.numel()
        self.dynamics = Tape([x, u, ca.SX(0, 1)], successor, ca.SX(0, 1))
        self.first = Tape.of(arguments, _with_jacobian(rows, both))
        self.second = Tape.of(arguments, ca.vec(ca.hessian(ca.dot(weights, rows), both)[0]))
        if model.backup_steps:
            slots, limits = model.backup_limits()
            self.backup = Tape.of(ca.vertcat(both, slots), _with_jacobian(limits, both))


def _with_jacobian(rows: Any, variables: Any) -> Any:
    """Row by row: its value, and then its derivatives."""
    return ca.vec(ca.horzcat(rows, ca.jacobian(rows, variables)).T)


class _Shooting:
    """A program as a function of its inputs alone.

    The limits of the backup count as further rows of the stage whose input the backup follows.
    """

    def __init__(self, program: Program, derivatives: _Derivatives, blocks: IntArray) -> None:
        model, (steps, m), n = program.model, program.low.shape, len(program.state)
        self._program, self._derivatives, self._n = program, derivatives, n
        self._arguments = np.zeros((1, derivatives.arguments, steps))
        self._inputs, self._weights = (
            self._arguments[0, n : n + m],
            self._arguments[0, -derivatives.rows :],
        )
        self._arguments[0, n + m : -derivatives.rows - 1] = program.parameters.T
        self._arguments[0, -derivatives.rows - 1, -1] = 1.0

        backup = np.zeros(0) if program.backup is None else program.backup[..., -1].ravel()
        self._rows = np.zeros((steps, derivatives.rows + len(backup), 1 + n + m))
        slots = slice(n + 1 + model.own_limits, n + 1 + model.own_limits + model.slots)
        in_force = np.zeros(self._rows.shape[:2], bool)
        in_force[:, n + 1 : slots.start] = True
        # Within a block, speeds change evenly. So it is at its end that they would saturate.
        in_force[:-1, n + 1 : n + 1 + model.saturations] = (blocks[1:] != blocks[:-1])[:, None]
        # Inputs that were sent already may lie right on a limit, where no step could gain a margin.
        in_force[: program.delay, n + 1 : slots.start] = False
        in_force[:, slots] = model.slots_of(program.parameters)[..., -1]
        in_force[-1, slots.stop : derivatives.rows] = program.must_arrive
        in_force[min(program.delay, steps - 1), derivatives.rows :] = backup
        self._where = np.divmod(in_force.ravel().nonzero()[0], in_force.shape[1])
        # A half-space's offset is tightened already.
        margins = np.full(in_force.shape[1], model.problem.margin)
        margins[slots] = margins[derivatives.rows :] = 0.0
        self._margins = margins[self._where[1]]

    def evaluate(self, inputs: FloatArray) -> tuple[float, FloatArray, float]:
        """The cost, the limits' values, and the largest violation."""
        program, derivatives, rows = self._program, self._derivatives, self._rows
        nothing = np.empty((len(inputs), 0))
        states = derivatives.dynamics.roll_out(program.state[:, None], inputs[..., None], nothing)[
            0
        ]
        self._arguments[0, : self._n], self._inputs[:] = states[:-1, :, 0].T, inputs.T
        results = derivatives.first.evaluate(self._arguments)[:, 0]
        rows[:, : derivatives.rows] = results.T.reshape(len(rows), derivatives.rows, -1)
        if program.backup is not None:
            step = program.delay
            arguments = np.concatenate((states[step, :, 0], inputs[step], program.backup.ravel()))
            results = derivatives.backup.evaluate(arguments[None, :, None])
            rows[step, derivatives.rows :] = results.reshape(-1, rows.shape[2])
        return _cost_and_limits(rows, self._n, *self._where, self._margins)

    def linearise(
        self, multipliers: FloatArray, scale: FloatArray, blocks: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At the inputs that were evaluated last."""
        jacobians, (steps, rows) = self._rows[..., 1:], self._where
        weights = lagrange_weights(jacobians, self._n, steps, rows, multipliers)
        self._weights[:] = weights.T[: self._derivatives.rows]
        hessians = self._derivatives.second.evaluate(self._arguments)[:, 0].T
        width = jacobians.shape[2]
        return condense(jacobians, hessians.reshape(-1, width, width), scale, blocks, steps, rows)


@kernel
def _cost_and_limits(
    rows: FloatArray, cost_row: int, steps: IntArray, limit_rows: IntArray, margins: FloatArray
) -> tuple[float, FloatArray, float]:
    values, violation = np.empty(len(steps)), 0.0
    for limit in range(len(steps)):
        values[limit] = rows[steps[limit], limit_rows[limit], 0] - margins[limit]
        if not -values[limit] <= violation:
            violation = -values[limit]
    return rows[:, cost_row, 0].sum(), values, violation


@functools.lru_cache(maxsize=256)
def _blocks(steps: int, delay: int, is_rough: bool) -> IntArray:
    """(steps,) the block of each step. A receding plan's are finest at its start."""
    free, most = np.arange(steps - delay), ROUGH_BLOCKS if is_rough else MOST_BLOCKS
    if len(free) <= most:
        return np.arange(steps)
    blocks = (most * (free / len(free)) ** (0.7 if is_rough else 1.0)).astype(int)
    return np.concatenate((np.arange(delay), delay + np.unique(blocks, return_inverse=True)[1]))


def _block_means(inputs: FloatArray, blocks: IntArray) -> FloatArray:
    """Inputs (steps, m), each replaced by the mean of its block."""
    sums = np.column_stack([np.bincount(blocks, column) for column in inputs.T])
    return np.asarray(sums / np.bincount(blocks)[:, None])[blocks]


def _minimise(shooting: _Shooting, program: Program, blocks: IntArray) -> FloatArray:
    inputs, scale = program.guess_inputs, (program.high - program.low) / 2
    steps, m = inputs.shape
    size = (blocks[-1] + 1) * m
    if size < steps * m:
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
