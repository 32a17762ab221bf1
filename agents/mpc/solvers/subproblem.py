"""The quadratic subproblem of one SQP iteration, in the form that DAQP takes.

Its variables are the scaled changes of the inputs in each block, and then one slack on all limits.
Bounds and multipliers list the variables first, and the limits after them.
"""

import math
from typing import NamedTuple

import daqp
import numpy as np

from crowdmpc.agents.mpc.solvers.condensing import convexify
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel

DAMPING = 1e-6  # relative; some inputs, such as a bicycle's last, have no effect at all
SLACK_PENALTY = 100.0  # relative; far above what any limit is worth
AT_BOUND = 1e-4
NO_BOUND, BROKEN = 1e30, 1e-6  # DAQP's infinity, and its tolerance on a limit
NEAREST_LIMITS = 128  # It changes the time of a solve, and not its result.


class Subproblem(NamedTuple):
    hessian: FloatArray
    gradient: FloatArray
    limits: FloatArray
    upper: FloatArray
    lower: FloatArray


@kernel
def room_to_move(
    inputs: FloatArray, low: FloatArray, high: FloatArray, scale: FloatArray, blocks: IntArray
) -> FloatArray:
    """(2, variables): how far down and up each may go. All but `blocks` are (steps, m)."""
    steps, m = inputs.shape
    room = np.empty((2, (blocks[-1] + 1) * m))
    room[0], room[1] = -2.0, 2.0
    for step in range(steps):
        for entry in range(m):
            if scale[step, entry] > 0.0:  # An input that is pinned doesn't hold its block back.
                at, now = blocks[step] * m + entry, inputs[step, entry]
                room[0, at] = max(room[0, at], (low[step, entry] - now) / scale[step, entry])
                room[1, at] = min(room[1, at], (high[step, entry] - now) / scale[step, entry])
    return room


@kernel
def pose(
    problem: Subproblem,
    room: FloatArray,
    values: FloatArray,
    multipliers: FloatArray,
    is_first: bool,
    magnitude: float,
) -> bool:
    """Turn a linearisation into a convex subproblem, in place. False if it isn't finite.

    Args:
        room: from `room_to_move`.
        values: the limits' present values.
        multipliers: of the last subproblem. In the first, they are guessed from what is at a bound.
        magnitude: the size of the cost.
    """
    hessian, gradient, limits, upper, lower = problem
    size = room.shape[1]
    binds = np.empty(len(lower), np.bool_)
    for index in range(len(lower)):
        lower[index], upper[index] = 0.0, NO_BOUND
        if index < size:
            lower[index], upper[index] = room[0, index], room[1, index]
        elif index > size:
            lower[index] = -values[index - size - 1]
        at_lower, at_upper = lower[index] > -AT_BOUND, upper[index] < AT_BOUND
        binds[index] = (at_lower or at_upper) and (is_first or multipliers[index] != 0.0)
        if is_first and index <= size:
            multipliers[index] = 1.0 * at_upper - 1.0 * at_lower
    convexify(hessian, gradient, limits, values, binds, DAMPING * magnitude)
    hessian[size, size] = gradient[size] = SLACK_PENALTY * magnitude
    for limit in range(len(limits)):
        limits[limit, size] = 1.0
    total = 0.0
    for index in range(len(gradient)):
        total += gradient[index]
        for other in range(index + 1):
            total += hessian[index, other]
    return math.isfinite(total)


def solved(problem: Subproblem, multipliers: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The solution and its multipliers, from a guess of those. None if DAQP fails.

    DAQP's set-up takes time for each limit, and of a long plan's hundreds only a few bind. So it
    hears of the nearest, and then of any others that its solution breaks.
    """
    hessian, gradient, limits, upper, lower = problem
    if len(limits) <= NEAREST_LIMITS:
        return _by_daqp(problem, multipliers)
    size, is_told = len(gradient), multipliers != 0.0
    is_told[:size] = is_told[size + lower[size:].argsort()[-NEAREST_LIMITS:]] = True
    while True:
        told = Subproblem(hessian, gradient, limits[is_told[size:]], upper[is_told], lower[is_told])
        if (found := _by_daqp(told, multipliers[is_told])) is None:
            return None
        multipliers = np.zeros(len(is_told))
        solution, multipliers[is_told] = found
        is_missing = (limits @ solution < lower[size:] - BROKEN) & ~is_told[size:]
        if not is_missing.any():
            return solution, multipliers
        is_told[size:] |= is_missing


def _by_daqp(problem: Subproblem, multipliers: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    solution, _, exit_flag, info = daqp.solve(*problem, dual_start=multipliers)
    return (solution, info["lam"]) if exit_flag >= 1 else None


@kernel
def read(
    solution: FloatArray,
    multipliers: FloatArray,
    slope: FloatArray,
    scale: FloatArray,
    blocks: IntArray,
) -> tuple[FloatArray, float, float, float]:
    """The inputs' change (steps, m), its gain on the `slope`, the slack, and the limits' price."""
    steps, m = scale.shape
    change, gain, price = np.empty((steps, m)), 0.0, 0.0
    for step in range(steps):
        for entry in range(m):
            change[step, entry] = solution[blocks[step] * m + entry] * scale[step, entry]
    for index in range(len(solution)):
        gain -= slope[index] * solution[index]
    for index in range(len(solution), len(multipliers)):
        price -= multipliers[index]
    return change, gain, solution[-1], price
