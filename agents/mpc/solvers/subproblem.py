"""The quadratic subproblem of one SQP iteration, in the form that DAQP takes.

Its variables are the scaled steps of all inputs, and then one slack on all limits. Bounds and
multipliers list the variables first, and the limits after them.
"""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.solvers.condensing import convexify
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import kernel

DAMPING = 1e-6  # relative; some inputs, such as a bicycle's last, have no effect at all
SLACK_PENALTY = 100.0  # relative; far above what any limit is worth
AT_BOUND = 1e-4
NO_BOUND = 1e30  # DAQP's infinity


class Subproblem(NamedTuple):
    hessian: FloatArray
    gradient: FloatArray
    limits: FloatArray
    upper: FloatArray
    lower: FloatArray


@kernel
def pose(
    problem: Subproblem,
    room_below: FloatArray,
    room_above: FloatArray,
    values: FloatArray,
    multipliers: FloatArray,
    is_first: bool,
    magnitude: float,
) -> bool:
    """Turn a linearisation into a convex subproblem, in place. False if it isn't finite.

    Args:
        room_below, room_above: (size,) how far each scaled input may move.
        values: the limits' present values.
        multipliers: of the last subproblem. In the first, they are guessed from what is at a bound.
        magnitude: the size of the cost.
    """
    hessian, gradient, limits, upper, lower = problem
    size = len(room_below)
    binds = np.empty(len(lower), np.bool_)
    for index in range(len(lower)):
        lower[index], upper[index] = 0.0, NO_BOUND
        if index < size:
            lower[index], upper[index] = room_below[index], room_above[index]
        elif index > size:
            lower[index] = -values[index - size - 1]
        at_lower, at_upper = lower[index] > -AT_BOUND, upper[index] < AT_BOUND
        binds[index] = (at_lower or at_upper) and (is_first or multipliers[index] != 0.0)
        if is_first and index <= size:
            multipliers[index] = 1.0 * at_upper - 1.0 * at_lower
    convexify(hessian, gradient, limits, values, binds, DAMPING * magnitude)
    hessian[size, size] = gradient[size] = SLACK_PENALTY * magnitude
    limits[:, size] = 1.0
    return math.isfinite(hessian.sum() + gradient.sum())
