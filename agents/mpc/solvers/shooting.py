"""Single shooting: a program's cost, limits and derivatives as functions of its inputs alone.

A stage has *rows*: the n entries of the successor, the cost, the limits, and the terminal set.
Their Jacobians are (steps, rows, n + m), with a column for each entry of the stage's state and
input. Condensing eliminates the states from these, so that only the inputs remain.
"""

import functools
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.model.tape import Tape
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel

# Move blocking: in a longer plan, neighbouring steps change their inputs together. So the
# subproblem has a bounded number of variables, and its work grows only linearly with the horizon.
MOST_BLOCKS = 60
MOST_REAL_TIME_BLOCKS = 12
# In a real-time iteration, a step's block goes by its share of the plan to this power. So the
# blocks are finest at the start, whose inputs are the ones that get applied.
REAL_TIME_BLOCK_POWER = 0.7


class Derivatives:
    """The rows of a model's stage and their derivatives, as tapes that take all steps at once.

    Attributes:
        dynamics: Rolls the states out.
        first: Gives each row's value, followed by its derivatives.
        second: Gives the Hessian of a weighted sum of the rows.
        backup: Gives the same as `first` for the limits of the backup.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        x, u, stage = model.symbols()
        successor, stage_cost, limits, terminal_cost, arrival = model.stage()
        is_last = ca.SX.sym("is_last")
        cost = stage_cost + ca.if_else(is_last, terminal_cost, 0)
        rows = ca.vertcat(successor, cost, limits, arrival)
        weights = ca.SX.sym("weights", rows.numel())
        variables = ca.vertcat(x, u)
        arguments = ca.vertcat(variables, stage, is_last, weights)

        self.state_size, self.input_size = x.numel(), u.numel()
        self.rows, self.arguments = rows.numel(), arguments.numel()
        self.dynamics = Tape([x, u, ca.SX(0, 1)], successor, ca.SX(0, 1))
        self.first = Tape.of(arguments, _with_jacobian(rows, variables))
        self.second = Tape.of(arguments, ca.vec(ca.hessian(ca.dot(weights, rows), variables)[0]))
        if model.backup_steps:
            slots, limits = model.backup_limits()
            self.backup = Tape.of(ca.vertcat(variables, slots), _with_jacobian(limits, variables))


def _with_jacobian(rows: Any, variables: Any) -> Any:
    return ca.vec(ca.horzcat(rows, ca.jacobian(rows, variables)).T)


class Shooting:
    """A program as a function of its inputs alone. Its arrays serve all programs of one shape.

    The limits of the backup count as further rows of the stage whose input the backup follows.

    Attributes:
        shape: The arguments that it was made with.
        blocks: (steps,) the block of each step.
        block_means: (steps, steps) the matrix that replaces each input by the mean of its block.
    """

    def __init__(
        self, derivatives: Derivatives, steps: int, delay: int, is_real_time: bool
    ) -> None:
        self.shape = derivatives, steps, delay, is_real_time
        self.blocks = _blocks(steps, delay, is_real_time)
        shares_a_block = self.blocks[:, None] == self.blocks
        self.block_means = shares_a_block / shares_a_block.sum(axis=1, keepdims=True)
        self._n = derivatives.state_size
        self._backup_step = min(delay, steps - 1)
        self._has_backup = False
        self._bind_tapes(derivatives, steps)

        # Which rows are limits in force. `load` fills in those that differ between programs.
        model = derivatives.model
        first_limit = self._n + 1
        first_slot = first_limit + model.own_limits
        self._slots = slice(first_slot, first_slot + model.slots)
        self._in_force = np.zeros(self._rows.shape[:2], bool)
        self._in_force[:, first_limit:first_slot] = True
        # Within a block, speeds change evenly. So it is only at its end that they would saturate.
        ends_a_block = self.blocks[1:] != self.blocks[:-1]
        self._in_force[:-1, first_limit : first_limit + model.saturations] = ends_a_block[:, None]
        # Inputs that were sent already may lie right on a limit, where no step could gain a margin.
        self._in_force[:delay, first_limit:first_slot] = False
        # The limits are tightened by the problem's margin, but a half-space's offset already is.
        self._margins = np.full(self._rows.shape[1], model.problem.margin)
        self._margins[self._slots] = 0.0
        self._margins[derivatives.rows :] = 0.0

    def _bind_tapes(self, derivatives: Derivatives, steps: int) -> None:
        """Make the arrays that the tapes read and write, so that an iteration allocates none."""
        n, m, rows = derivatives.state_size, derivatives.input_size, derivatives.rows
        no_state, nothing_shared = np.empty((0, 1)), np.empty((1, 0))

        inputs = np.zeros((steps, m, 1))
        self._roll_out, states, _ = derivatives.dynamics.bound(
            np.zeros((n, 1)), inputs, np.empty((steps, 0))
        )
        self._inputs, self._states = inputs[..., 0], states[..., 0]

        # The other tapes take the steps of the plan in place of a row of plans.
        arguments = np.zeros((1, derivatives.arguments, steps))
        self._arguments = arguments[0]
        self._arguments[-rows - 1, -1] = 1.0  # `is_last`
        self._first, _, first = derivatives.first.bound(no_state, arguments, nothing_shared)
        self._second, _, second = derivatives.second.bound(no_state, arguments, nothing_shared)
        self._stage_rows = first.reshape(rows, 1 + n + m, steps)
        self._hessians = second[:, 0].T.reshape(steps, n + m, n + m)

        model = derivatives.model
        backup_rows = model.backup_steps * model.slots
        self._backup_arguments = np.zeros((1, n + m + backup_rows * model.slot_width, 1))
        self._backup_rows = np.zeros((0, 1 + n + m))
        if backup_rows:
            self._backup, _, results = derivatives.backup.bound(
                no_state, self._backup_arguments, nothing_shared
            )
            self._backup_rows = results.reshape(backup_rows, -1)
        # Each row's value, followed by its derivatives.
        self._rows = np.zeros((steps, rows + backup_rows, 1 + n + m))

    def load(self, program: Program) -> None:
        """Take a program's numbers."""
        stage_rows = len(self._stage_rows)
        first_parameter = self._n + self._inputs.shape[1]
        self._states[0] = program.state
        self._arguments[first_parameter : -stage_rows - 1] = program.parameters.T

        in_force = self._in_force
        in_force[:, self._slots] = program.model.slots_of(program.parameters)[..., -1]
        in_force[-1, self._slots.stop : stage_rows] = program.must_arrive
        self._has_backup = program.backup is not None
        if program.backup is None:
            in_force[self._backup_step, stage_rows:] = False
            self._backup_rows[:] = 0.0
        else:
            in_force[self._backup_step, stage_rows:] = program.backup[..., -1].ravel()
            self._backup_arguments[0, first_parameter:, 0] = program.backup.ravel()
        # The step and the row of each limit that is in force.
        self._limits = np.divmod(in_force.ravel().nonzero()[0], in_force.shape[1])

    def evaluate(self, inputs: FloatArray) -> tuple[float, FloatArray, float]:
        """Return the cost of inputs (steps, m), the limits' values, and the largest violation."""
        self._inputs[:] = inputs
        self._roll_out()
        _scatter(
            self._states, self._inputs, self._backup_step, self._arguments, self._backup_arguments
        )
        self._first()
        if self._has_backup:
            self._backup()
        _gather(self._stage_rows, self._backup_rows, self._backup_step, self._rows)
        values = np.empty(len(self._limits[0]))
        cost, violation = _read_values(self._rows, self._n, *self._limits, self._margins, values)
        return cost, values, violation

    def linearise(
        self, multipliers: FloatArray, scale: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the results of `condense` at the inputs that were evaluated last.

        Args:
            multipliers: Those of the limits, for the Hessian of the Lagrangian.
            scale: (steps, m) the unit of each input's change.
        """
        jacobians = self._rows[..., 1:]
        stage_rows = len(self._stage_rows)
        weights = lagrange_weights(jacobians, self._n, *self._limits, multipliers)
        self._arguments[-stage_rows:] = weights.T[:stage_rows]
        self._second()
        # Numba would compile anew for each layout of this array in memory.
        hessians = np.ascontiguousarray(self._hessians)
        return condense(jacobians, hessians, scale, self.blocks, *self._limits)


@functools.lru_cache(maxsize=256)
def _blocks(steps: int, delay: int, is_real_time: bool) -> IntArray:
    """Return the block (steps,) of each step. A step whose input is pinned has one of its own."""
    most = MOST_REAL_TIME_BLOCKS if is_real_time else MOST_BLOCKS
    free_steps = steps - delay
    if free_steps <= most:
        return np.arange(steps)
    shares = (np.arange(free_steps) / free_steps) ** (
        REAL_TIME_BLOCK_POWER if is_real_time else 1.0
    )
    _, blocks = np.unique((most * shares).astype(int), return_inverse=True)
    return np.concatenate((np.arange(delay), delay + blocks))


@kernel
def _scatter(
    states: FloatArray,
    inputs: FloatArray,
    backup_step: int,
    arguments: FloatArray,
    backup_arguments: FloatArray,
) -> None:
    """Write each step's state and input into its column of the tapes' arguments."""
    n = states.shape[1]
    for entry in range(n + inputs.shape[1]):
        for step in range(len(inputs)):
            arguments[entry, step] = states[step, entry] if entry < n else inputs[step, entry - n]
        backup_arguments[0, entry, 0] = arguments[entry, backup_step]


@kernel
def _gather(stages: FloatArray, backup: FloatArray, backup_step: int, rows: FloatArray) -> None:
    """Write the tapes' results, (rows, width, steps) and (rows, width), into one array of rows."""
    for entry in range(rows.shape[2]):
        for row in range(len(stages)):
            for step in range(len(rows)):
                rows[step, row, entry] = stages[row, entry, step]
        for row in range(len(backup)):
            rows[backup_step, len(stages) + row, entry] = backup[row, entry]


@kernel
def _read_values(
    rows: FloatArray,
    cost_row: int,
    limit_steps: IntArray,
    limit_rows: IntArray,
    margins: FloatArray,
    values: FloatArray,
) -> tuple[float, float]:
    """Write the limits' tightened `values`, and return the cost and the largest violation."""
    violation = 0.0
    for limit in range(len(values)):
        values[limit] = rows[limit_steps[limit], limit_rows[limit], 0] - margins[limit_rows[limit]]
        if not -values[limit] <= violation:
            violation = -values[limit]
    cost = 0.0
    for step in range(len(rows)):
        cost += rows[step, cost_row, 0]
    return cost, violation


@kernel
def lagrange_weights(
    jacobians: FloatArray,
    n: int,
    limit_steps: IntArray,
    limit_rows: IntArray,
    multipliers: FloatArray,
) -> FloatArray:
    """Return each row's weight (steps, rows) in the Lagrangian, for the limits' `multipliers`.

    The weights of the dynamics are the costates, which follow from the last step backwards.
    """
    weights = np.zeros(jacobians.shape[:2])
    weights[:, n] = 1.0
    for limit in range(len(multipliers)):
        weights[limit_steps[limit], limit_rows[limit]] = -multipliers[limit]
    for step in range(len(jacobians) - 1, 0, -1):
        for row in range(jacobians.shape[1]):
            if weights[step, row] != 0.0:  # Few limits bind.
                for entry in range(n):
                    weights[step - 1, entry] += weights[step, row] * jacobians[step, row, entry]
    return weights


def condense(
    jacobians: FloatArray,
    hessians: FloatArray,
    scale: FloatArray,
    blocks: IntArray,
    limit_steps: IntArray,
    limit_rows: IntArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the Hessian, the gradient and the limits' matrix in the changes of the inputs.

    Each has one more column, of zeros, for the caller's slack variable.

    Args:
        jacobians: (steps, rows, n + m).
        hessians: (steps, n + m, n + m) those of each stage's Lagrangian.
        scale: (steps, m) the unit of each change.
        blocks: (steps,) rising from 0. The steps of a block share their change.
        limit_steps: The step of each limit that is in force.
        limit_rows: The row of each.
    """
    size = (blocks[-1] + 1) * scale.shape[1] + 1
    results = np.zeros((size, size)), np.zeros(size), np.zeros((len(limit_steps), size))
    _condense(jacobians, hessians, scale, blocks, limit_steps, limit_rows, *results)
    return results


@kernel
def _condense(
    jacobians: FloatArray,
    hessians: FloatArray,
    scale: FloatArray,
    blocks: IntArray,
    limit_steps: IntArray,
    limit_rows: IntArray,
    hessian: FloatArray,
    gradient: FloatArray,
    limits: FloatArray,
) -> None:
    steps, m = scale.shape
    width = jacobians.shape[2]
    n = width - m
    size = len(gradient)

    # The sensitivities of each stage's state and input to all changes. Later changes have no
    # effect, so only the first `past` entries of a row are ever touched.
    effects = np.zeros((steps + 1, width, size))
    for step in range(steps):
        past = (blocks[step] + 1) * m
        for entry in range(m):
            effects[step, n + entry, past - m + entry] = scale[step, entry]
        for entry in range(width):
            effect = effects[step, entry]
            add_multiple(gradient, jacobians[step, n, entry], effect, past)
            for row in range(n):
                add_multiple(effects[step + 1, row], jacobians[step, row, entry], effect, past)

    for limit in range(len(limits)):
        step = limit_steps[limit]
        past = (blocks[step] + 1) * m
        for entry in range(width):
            slope = jacobians[step, limit_rows[limit], entry]
            add_multiple(limits[limit], slope, effects[step, entry], past)

    # The Hessian is summed backwards, as a gradient is. That is quadratic in the number of steps,
    # where the plain sum is cubic.
    here, later = np.zeros((width, size)), np.zeros((width, size))
    for step in range(steps - 1, -1, -1):
        past = (blocks[step] + 1) * m
        here[:] = 0.0
        for entry in range(width):
            for other in range(width):
                add_multiple(here[entry], hessians[step, entry, other], effects[step, other], past)
            for row in range(n):
                add_multiple(here[entry], jacobians[step, row, entry], later[row], past)
        for entry in range(m):
            own = past - m + entry
            for other in range(own + 1):
                hessian[own, other] += scale[step, entry] * here[n + entry, other]
                hessian[other, own] = hessian[own, other]
        later, here = here, later


@inlined
def add_multiple(total: FloatArray, factor: float, row: FloatArray, count: int) -> None:
    """Add `factor` times the first `count` entries of `row` to `total`, in a kernel."""
    if factor != 0.0:
        for index in range(count):
            total[index] += factor * row[index]
