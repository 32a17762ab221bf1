"""The fast solver: sequential quadratic programming (SQP) on the condensed problem, with DAQP.

The variables of each quadratic subproblem are the scaled changes of the inputs in each block,
followed by one slack on all limits, so that every subproblem has a solution. Bounds and multipliers
list the variables first, and the limits after them.
"""

import math
import time
from typing import Any, NamedTuple

import daqp
import numpy as np

from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.solvers.shooting import Derivatives, Shooting, add_multiple
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels

MOST_ITERATIONS = 25
MOST_REAL_TIME_ITERATIONS = 4
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)  # that the line search tries
LEAST_REPAIR = 0.03  # A step that mends a smaller share of the violation shows a dead end.

# These three are relative to the size of the cost.
COST_TOLERANCE = 3e-4  # A step that promises to gain less is not taken.
DAMPING = 1e-6  # It is needed because some inputs, such as a bicycle's last, have no effect at all.
SLACK_PENALTY = 100.0  # That is far above what any limit is worth.

AT_BOUND = 1e-4  # A variable or a limit that is this near to its bound is expected to stay there.
NO_BOUND = 1e30  # DAQP's infinity
LIMIT_TOLERANCE = 1e-6  # DAQP's tolerance on a limit
NEAREST_LIMITS = 128  # DAQP is first given so many. That changes its time, and not its result.


class SqpSolver:
    """SQP with exact Hessians. A guess that is still optimal costs a single subproblem."""

    def __init__(self) -> None:
        self._derivatives: dict[Model, Derivatives] = {}
        self._shooting: Shooting | None = None  # The last is kept, as a trip's all have one shape.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_derivatives": {}, "_shooting": None}  # A copy builds its own.

    def prepare(self, program: Program) -> None:
        """Build the derivatives of the program's model, and load the kernels."""
        SqpSolver.solve(self, program)

    def solve(self, program: Program) -> FloatArray:
        """Return the inputs (steps, m) of a local minimum near the program's guess."""
        if program.model not in self._derivatives:
            self._derivatives[program.model] = Derivatives(program.model)
        derivatives = self._derivatives[program.model]
        shape = derivatives, len(program.low), program.delay, program.is_real_time_iteration
        if self._shooting is None or self._shooting.shape != shape:
            self._shooting = Shooting(*shape)
        self._shooting.load(program)
        return _minimise(self._shooting, program)


class Subproblem(NamedTuple):
    """A quadratic program, with its parts in the order in which DAQP takes them."""

    hessian: FloatArray
    gradient: FloatArray
    limits: FloatArray
    upper: FloatArray
    lower: FloatArray


def _minimise(shooting: Shooting, program: Program) -> FloatArray:
    inputs = program.guess_inputs
    blocks = shooting.blocks
    scale = (program.high - program.low) / 2
    changes = (blocks[-1] + 1) * inputs.shape[1]
    if changes < inputs.size:  # No change could even out inputs that differ within a block.
        inputs = np.minimum(np.maximum(shooting.block_means @ inputs, program.low), program.high)
    cost, values, violation = shooting.evaluate(inputs)
    earlier_cost, earlier_violation = cost, violation
    cost_size = 1.0 + abs(cost)
    # The limits are tightened by the margin, so a small share of it may be violated.
    tolerance = 0.02 * program.model.problem.margin + 1e-9

    lower, upper, multipliers = np.zeros((3, changes + 1 + len(values)))
    iterations = MOST_REAL_TIME_ITERATIONS if program.is_real_time_iteration else MOST_ITERATIONS
    for iteration in range(iterations):
        linearised = shooting.linearise(-multipliers[changes + 1 :], scale)
        subproblem = Subproblem(*linearised, upper, lower)
        slope = subproblem.gradient.copy()
        room = _room_to_move(inputs, program.low, program.high, scale, blocks)
        if not _complete(*subproblem, room, values, multipliers, iteration == 0, cost_size):
            break
        if (found := solved(subproblem, multipliers)) is None:
            break
        solution, multipliers = found

        move = solution[:-1].reshape(-1, inputs.shape[1]).take(blocks, axis=0) * scale
        slack = float(solution[-1])
        gain = -float(slope @ solution)  # by how much the cost falls, to first order
        repair = violation - slack
        if violation <= tolerance and gain <= COST_TOLERANCE * cost_size:
            break
        if slack > tolerance and repair < LEAST_REPAIR * violation:
            break  # Within these half-spaces there is no plan nearby.

        # The merit function weighs a violation by more than the limits are worth. A good step along
        # a curved limit can raise it, so the worse of the last two points is the one to beat.
        price = -float(multipliers[changes + 1 :].sum())
        penalty = 1e-3 * cost_size + 1.5 * price
        merit = max(cost + penalty * violation, earlier_cost + penalty * earlier_violation)
        earlier_cost, earlier_violation = cost, violation
        for share in STEP_LENGTHS:
            moved = inputs + share * move
            cost, values, violation = shooting.evaluate(moved)
            if cost + penalty * violation <= merit - 0.01 * share * (gain + penalty * repair):
                break
        else:
            break
        inputs = moved
        if time.perf_counter() > program.deadline:
            break
    return inputs


def solved(problem: Subproblem, multipliers: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """Return the solution and its multipliers, from a guess of those; None if DAQP fails.

    DAQP's set-up takes time for each limit, and of a long plan's hundreds only a few bind. So it is
    given the nearest limits, and then any others that its solution breaks.
    """
    hessian, gradient, limits, upper, lower = problem
    if len(limits) <= NEAREST_LIMITS:
        return _by_daqp(problem, multipliers)
    size = len(gradient)
    is_given = multipliers != 0.0
    is_given[:size] = True
    is_given[size + lower[size:].argsort()[-NEAREST_LIMITS:]] = True
    while True:
        part = Subproblem(
            hessian, gradient, limits[is_given[size:]], upper[is_given], lower[is_given]
        )
        if (found := _by_daqp(part, multipliers[is_given])) is None:
            return None
        multipliers = np.zeros(len(is_given))
        solution, multipliers[is_given] = found
        is_broken = (limits @ solution < lower[size:] - LIMIT_TOLERANCE) & ~is_given[size:]
        if not is_broken.any():
            return solution, multipliers
        is_given[size:] |= is_broken


def _by_daqp(problem: Subproblem, multipliers: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    solution, _, exit_flag, info = daqp.solve(*problem, dual_start=multipliers)
    return (solution, info["lam"]) if exit_flag >= 1 else None


@kernel
def _room_to_move(
    inputs: FloatArray, low: FloatArray, high: FloatArray, scale: FloatArray, blocks: IntArray
) -> FloatArray:
    """Return how far down and up (2, changes) each scaled change may go within the bounds."""
    steps, m = inputs.shape
    room = np.empty((2, (blocks[-1] + 1) * m))
    room[0], room[1] = -2.0, 2.0  # That is from one bound to the other.
    for step in range(steps):
        for entry in range(m):
            unit = scale[step, entry]
            if unit > 0.0:  # An input that is pinned doesn't hold its block back.
                change = blocks[step] * m + entry
                now = inputs[step, entry]
                room[0, change] = max(room[0, change], (low[step, entry] - now) / unit)
                room[1, change] = min(room[1, change], (high[step, entry] - now) / unit)
    return room


@kernel
def _complete(
    hessian: FloatArray,
    gradient: FloatArray,
    limits: FloatArray,
    upper: FloatArray,
    lower: FloatArray,
    room: FloatArray,
    values: FloatArray,
    multipliers: FloatArray,
    is_first: bool,
    cost_size: float,
) -> bool:
    """Give a linearisation its bounds and its slack, and make it convex, all in place.

    Args:
        hessian: As in `Subproblem`.
        gradient: As in `Subproblem`.
        limits: As in `Subproblem`.
        upper: As in `Subproblem`.
        lower: As in `Subproblem`.
        room: From `_room_to_move`.
        values: The limits' present values.
        multipliers: Those of the last subproblem. In the first, they are guessed here.
        is_first: Whether this is the first subproblem.
        cost_size: The size of the cost, to which the damping and the slack's penalty are relative.

    Returns:
        Whether the subproblem is finite.
    """
    slack = room.shape[1]  # its index
    binds = np.empty(len(lower), np.bool_)
    for index in range(len(lower)):
        lower[index], upper[index] = 0.0, NO_BOUND
        if index < slack:
            lower[index], upper[index] = room[0, index], room[1, index]
        elif index > slack:
            lower[index] = -values[index - slack - 1]
        at_lower, at_upper = lower[index] > -AT_BOUND, upper[index] < AT_BOUND
        binds[index] = (at_lower or at_upper) and (is_first or multipliers[index] != 0.0)
        if is_first and index <= slack:
            multipliers[index] = int(at_upper) - int(at_lower)
    _convexify(hessian, gradient, limits, values, binds, DAMPING * cost_size)
    hessian[slack, slack] = gradient[slack] = SLACK_PENALTY * cost_size
    for limit in range(len(limits)):
        limits[limit, slack] = 1.0

    total = 0.0
    for index in range(len(gradient)):
        total += gradient[index]
        for other in range(index + 1):
            total += hessian[index, other]
    return math.isfinite(total)


@inlined
def _convexify(
    hessian: FloatArray,
    gradient: FloatArray,
    limits: FloatArray,
    values: FloatArray,
    binds: BoolArray,
    damping: float,
) -> None:
    """Make the Hessian positive definite, in place, with as little change to the step as can be.

    `binds` marks the variables, and then the limits, that are expected to stay at their bounds.
    Stiffening those directions leaves the step as it is, so only the rest is damped.
    """
    size = len(hessian)
    for index in range(size):
        hessian[index, index] += damping
    if _is_positive_definite(hessian, 0.0):
        return

    stiffness = 0.0  # These are loops, since NumPy's reductions take Numba seconds to compile.
    for entry in hessian.flat:
        stiffness = max(stiffness, abs(entry))
    for index in range(size):
        if binds[index]:
            hessian[index, index] += stiffness
    for limit in range(len(limits)):
        if not binds[size + limit]:
            continue
        row = limits[limit]
        squared_length = 0.0
        for entry in row:
            squared_length += entry * entry
        weight = stiffness / max(squared_length, 1e-6)
        add_multiple(gradient, weight * values[limit], row, size)
        for index in range(size):
            add_multiple(hessian[index], weight * row[index], row, size)

    extra = 0.0
    while not _is_positive_definite(hessian, extra / 2) and extra < 1e3 * stiffness:
        extra = max(8 * extra, 8 * damping)
    for index in range(size):
        hessian[index, index] += extra


@part_of_kernels
def _is_positive_definite(matrix: FloatArray, shift: float) -> bool:
    """Return whether Cholesky's elimination of `matrix` + shift·I meets only positive pivots."""
    rest = matrix.copy()
    for last in range(len(rest) - 1, -1, -1):
        pivot = rest[last, last] + shift
        if not pivot > 1e-9:
            return False
        for row in range(last):
            add_multiple(rest[row], -rest[last, row] / pivot, rest[last], row + 1)
    return True
