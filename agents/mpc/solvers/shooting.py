"""Single shooting: a program's cost, limits and derivatives as functions of its inputs alone."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.model.tape import Tape
from crowdmpc.agents.mpc.solvers.condensing import condense, lagrange_weights
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel

# Move blocking: in a longer plan, neighbouring steps change their inputs together. So the
# subproblem has a bounded number of variables, and its work grows only linearly with the horizon.
MOST_BLOCKS, ROUGH_BLOCKS = 60, 12


class Derivatives:
    """The model's stage and its derivatives, as tapes that take all steps of a plan at once.

    The stage's rows are the successor, the cost, the limits and the terminal set.
    """

    def __init__(self, model: Model) -> None:
        self.model, (x, u, stage) = model, model.symbols()
        successor, stage_cost, limits, terminal_cost, arrival = model.stage()
        is_last, both = ca.SX.sym("is_last"), ca.vertcat(x, u)
        cost = stage_cost + ca.if_else(is_last, terminal_cost, 0)
        rows = ca.vertcat(successor, cost, limits, arrival)
        weights = ca.SX.sym("weights", rows.numel())
        arguments = ca.vertcat(both, stage, is_last, weights)
        self.sizes = x.numel(), u.numel()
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


class Shooting:
    """A program as a function of its inputs alone. Its arrays serve all programs of one shape.

    The limits of the backup count as further rows of the stage whose input the backup follows.

    Attributes:
        blocks: (steps,) the block of each step.
    """

    def __init__(self, derivatives: Derivatives, steps: int, delay: int, is_rough: bool) -> None:
        self.shape = derivatives, steps, delay, is_rough
        self.blocks = blocks = _blocks(steps, delay, is_rough)
        model, count = derivatives.model, derivatives.rows
        n, m = derivatives.sizes
        self._n, self._has_backup = n, False
        inputs, arguments = np.zeros((steps, m, 1)), np.zeros((1, derivatives.arguments, steps))
        arguments[0, -count - 1, -1] = 1.0
        self._inputs, self._stages = inputs[..., 0], arguments[0]
        no_state, nothing = np.empty((0, 1)), np.empty((1, 0))
        self._roll_out, states, _ = derivatives.dynamics.bound(
            np.zeros((n, 1)), inputs, np.empty((steps, 0))
        )
        self._states = states[..., 0]
        self._first, _, first = derivatives.first.bound(no_state, arguments, nothing)
        self._second, _, second = derivatives.second.bound(no_state, arguments, nothing)
        self._hessians = second[:, 0].T.reshape(steps, n + m, n + m)

        extra, self._step = model.backup_steps * model.slots, min(delay, steps - 1)
        self._backup_arguments = np.zeros((1, n + m + extra * model.slot_width, 1))
        self._backup_rows = np.zeros((0, 1 + n + m))
        if extra:
            self._backup, _, rows = derivatives.backup.bound(
                no_state, self._backup_arguments, nothing
            )
            self._backup_rows = rows.reshape(extra, -1)
        self._stage_rows = first.reshape(count, 1 + n + m, steps)
        self._rows = np.zeros((steps, count + extra, 1 + n + m))

        self._slots = slice(n + 1 + model.own_limits, n + 1 + model.own_limits + model.slots)
        self._in_force = in_force = np.zeros(self._rows.shape[:2], bool)
        in_force[:, n + 1 : self._slots.start] = True
        # Within a block, speeds change evenly. So it is at its end that they would saturate.
        in_force[:-1, n + 1 : n + 1 + model.saturations] = (blocks[1:] != blocks[:-1])[:, None]
        # Inputs that were sent already may lie right on a limit, where no step could gain a margin.
        in_force[:delay, n + 1 : self._slots.start] = False
        # A half-space's offset is tightened already.
        self._margins = np.full(count + extra, model.problem.margin)
        self._margins[self._slots] = self._margins[count:] = 0.0

    def load(self, program: Program) -> None:
        """Take a program's numbers."""
        count, in_force = len(self._stage_rows), self._in_force
        first = self._n + self._inputs.shape[1]
        self._states[0], self._stages[first : -count - 1] = program.state, program.parameters.T
        in_force[:, self._slots] = program.model.slots_of(program.parameters)[..., -1]
        in_force[-1, self._slots.stop : count] = program.must_arrive
        self._has_backup = program.backup is not None
        if program.backup is None:
            in_force[self._step, count:] = self._backup_rows[:] = False
        else:
            in_force[self._step, count:] = program.backup[..., -1].ravel()
            self._backup_arguments[0, first:, 0] = program.backup.ravel()
        self._where = np.divmod(in_force.ravel().nonzero()[0], in_force.shape[1])

    def evaluate(self, inputs: FloatArray) -> tuple[float, FloatArray, float]:
        """The cost, the limits' values, and the largest violation."""
        self._inputs[:] = inputs
        self._roll_out()
        _scatter(self._states, self._inputs, self._step, self._stages, self._backup_arguments)
        self._first()
        if self._has_backup:
            self._backup()
        _gather(self._stage_rows, self._backup_rows, self._step, self._rows)
        return _cost_and_limits(self._rows, self._n, *self._where, self._margins)

    def linearise(
        self, multipliers: FloatArray, scale: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At the inputs that were evaluated last."""
        jacobians, count = self._rows[..., 1:], len(self._stage_rows)
        weights = lagrange_weights(jacobians, self._n, *self._where, multipliers)
        self._stages[-count:] = weights.T[:count]
        self._second()
        # Only a single step's are contiguous as they are, and Numba compiles anew for each layout.
        hessians = np.ascontiguousarray(self._hessians)
        return condense(jacobians, hessians, scale, self.blocks, *self._where)


@kernel
def _scatter(
    states: FloatArray, inputs: FloatArray, backup_step: int, stages: FloatArray, backup: FloatArray
) -> None:
    """Each step's state and input begin its column of the `stages`, and one step's the `backup`."""
    n = states.shape[1]
    for entry in range(n + inputs.shape[1]):
        for step in range(len(inputs)):
            stages[entry, step] = states[step, entry] if entry < n else inputs[step, entry - n]
        backup[0, entry, 0] = stages[entry, backup_step]


@kernel
def _gather(stages: FloatArray, backup: FloatArray, backup_step: int, rows: FloatArray) -> None:
    """The tapes' results (rows, width, steps) and (rows, width), as (steps, all rows, width)."""
    for entry in range(rows.shape[2]):
        for row in range(len(stages)):
            for step in range(len(rows)):
                rows[step, row, entry] = stages[row, entry, step]
        for row in range(len(backup)):
            rows[backup_step, len(stages) + row, entry] = backup[row, entry]


@kernel
def _cost_and_limits(
    rows: FloatArray, cost_row: int, steps: IntArray, limit_rows: IntArray, margins: FloatArray
) -> tuple[float, FloatArray, float]:
    values, violation, cost = np.empty(len(steps)), 0.0, 0.0
    for limit in range(len(steps)):
        values[limit] = rows[steps[limit], limit_rows[limit], 0] - margins[limit_rows[limit]]
        if not -values[limit] <= violation:
            violation = -values[limit]
    for step in range(len(rows)):
        cost += rows[step, cost_row, 0]
    return cost, values, violation


@functools.lru_cache(maxsize=256)
def _blocks(steps: int, delay: int, is_rough: bool) -> IntArray:
    """(steps,) the block of each step. A receding plan's are finest at its start."""
    free, most = np.arange(steps - delay), ROUGH_BLOCKS if is_rough else MOST_BLOCKS
    if len(free) <= most:
        return np.arange(steps)
    blocks = (most * (free / len(free)) ** (0.7 if is_rough else 1.0)).astype(int)
    return np.concatenate((np.arange(delay), delay + np.unique(blocks, return_inverse=True)[1]))
