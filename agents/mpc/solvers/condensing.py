"""Eliminating the states from a linearised problem, so that only the inputs remain.

`jacobians` is (steps, rows, n + m). Its rows are the n dynamics, the cost, then the limits; its
columns are the stage's state and input. The limits in force are given by `steps` and `rows`.
"""

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels


@kernel
def lagrange_weights(
    jacobians: FloatArray, n: int, steps: IntArray, rows: IntArray, multipliers: FloatArray
) -> FloatArray:
    """(steps, rows): each row's multiplier in the Lagrangian, given the limits' `multipliers`."""
    weights = np.zeros(jacobians.shape[:2])
    weights[:, n] = 1.0
    for limit in range(len(steps)):
        weights[steps[limit], rows[limit]] = -multipliers[limit]
    for step in range(len(jacobians) - 1, 0, -1):
        for row in range(jacobians.shape[1]):
            for entry in range(n if weights[step, row] != 0.0 else 0):  # Few limits bind.
                weights[step - 1, entry] += weights[step, row] * jacobians[step, row, entry]
    return weights


@kernel
def condense(
    jacobians: FloatArray,
    hessians: FloatArray,
    scale: FloatArray,
    blocks: IntArray,
    steps: IntArray,
    rows: IntArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Hessian, gradient and limit matrix in the changes of the inputs.

    Each has one more column, of zeros, for the caller's slack.

    Args:
        scale: (steps, m) the unit of each change.
        blocks: (steps,) rising from 0. The steps of a block share their change.
    """
    horizon, m = scale.shape
    width = jacobians.shape[2]
    n, size = width - m, (blocks[-1] + 1) * m + 1

    # How each stage's state and input answer to all inputs. Later inputs have no effect.
    effects = np.zeros((horizon + 1, width, size))
    gradient = np.zeros(size)
    for step in range(horizon):
        past = (blocks[step] + 1) * m
        for entry in range(m):
            effects[step, n + entry, past - m + entry] = scale[step, entry]
        for entry in range(width):
            _add(gradient, jacobians[step, n, entry], effects[step, entry], past)
            for row in range(n):
                _add(
                    effects[step + 1, row], jacobians[step, row, entry], effects[step, entry], past
                )

    limits = np.zeros((len(steps), size))
    for limit in range(len(steps)):
        step = steps[limit]
        for entry in range(width):
            _add(
                limits[limit],
                jacobians[step, rows[limit], entry],
                effects[step, entry],
                (blocks[step] + 1) * m,
            )

    # Backwards, as for a gradient: quadratic in the horizon, where the plain sum is cubic.
    hessian, later, here = np.zeros((size, size)), np.zeros((width, size)), np.zeros((width, size))
    for step in range(horizon - 1, -1, -1):
        past = (blocks[step] + 1) * m
        here[:] = 0.0
        for entry in range(width):
            for other in range(width):
                _add(here[entry], hessians[step, entry, other], effects[step, other], past)
            for row in range(n):
                _add(here[entry], jacobians[step, row, entry], later[row], past)
        for entry in range(m):
            own = past - m + entry
            for other in range(own + 1):
                hessian[own, other] += scale[step, entry] * here[n + entry, other]
                hessian[other, own] = hessian[own, other]
        later, here = here, later
    return hessian, gradient, limits


@inlined
def _add(total: FloatArray, factor: float, row: FloatArray, count: int) -> None:
    if factor != 0.0:
        for index in range(count):
            total[index] += factor * row[index]


@inlined
def convexify(
    hessian: FloatArray,
    gradient: FloatArray,
    limits: FloatArray,
    values: FloatArray,
    binds: BoolArray,
    damping: float,
) -> None:
    """Make the Hessian positive definite, in place, with as little change to the step as can be.

    `binds` marks the variables, then the limits, that are expected to stay at their bounds.
    Stiffening those directions leaves the step as it is; only the rest is damped.
    """
    size = len(hessian)
    for index in range(size):
        hessian[index, index] += damping
    if _is_positive(hessian, 0.0):
        return
    stiffness = 0.0  # Loops, since NumPy's reductions take Numba seconds to compile.
    for entry in hessian.flat:
        stiffness = max(stiffness, abs(entry))
    for index in range(size):
        hessian[index, index] += stiffness * binds[index]
    for limit in range(len(limits)):
        if not binds[size + limit]:
            continue
        row, squared_length = limits[limit], 0.0
        for entry in row:
            squared_length += entry * entry
        weight = stiffness / max(squared_length, 1e-6)
        _add(gradient, weight * values[limit], row, size)
        for index in range(size):
            _add(hessian[index], weight * row[index], row, size)
    extra = 0.0
    while not _is_positive(hessian, extra / 2) and extra < 1e3 * stiffness:
        extra = max(8 * extra, 8 * damping)
    for index in range(size):
        hessian[index, index] += extra


@part_of_kernels
def _is_positive(matrix: FloatArray, shift: float) -> bool:
    """Whether Cholesky's elimination of `matrix` + shift·I meets only positive pivots."""
    rest = matrix.copy()
    for last in range(len(rest) - 1, -1, -1):
        pivot = rest[last, last] + shift
        if not pivot > 1e-9:
            return False
        for row in range(last):
            _add(rest[row], -rest[last, row] / pivot, rest[last], row + 1)
    return True
