"""The fast solver: sequential quadratic programming on the condensed problem, with DAQP."""

import time
from typing import Any

import numpy as np

from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.solvers.shooting import Derivatives, Shooting
from crowdmpc.agents.mpc.solvers.subproblem import Subproblem, pose, read, room_to_move, solved
from crowdmpc.common.arrays import FloatArray, IntArray

MOST_ITERATIONS, ROUGH_ITERATIONS = 25, 4
COST_TOLERANCE = 3e-4  # relative


class SqpSolver:
    """Exact Hessians, and one slack on all limits so that every subproblem has a solution.

    A guess that is still optimal costs a single subproblem.
    """

    def __init__(self) -> None:
        self._derivatives: dict[Model, Derivatives] = {}
        self._shooting: Shooting | None = None  # A trip's programs all have one shape.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_derivatives": {}, "_shooting": None}  # A copy builds its own.

    def prepare(self, program: Program) -> None:
        """Build the derivatives of the program's model, and load the kernels."""
        SqpSolver.solve(self, program)

    def solve(self, program: Program) -> FloatArray:
        """The inputs (steps, m) of a local minimum near the program's guess."""
        if program.model not in self._derivatives:
            self._derivatives[program.model] = Derivatives(program.model)
        shooting, derivatives = self._shooting, self._derivatives[program.model]
        shape = derivatives, len(program.low), program.delay, program.is_rough
        if shooting is None or shooting.shape != shape:
            shooting = self._shooting = Shooting(*shape)
        shooting.load(program)
        return _minimise(shooting, program)


def _block_means(inputs: FloatArray, blocks: IntArray) -> FloatArray:
    """Inputs (steps, m), each replaced by the mean of its block."""
    sums = np.column_stack([np.bincount(blocks, column) for column in inputs.T])
    return np.asarray(sums / np.bincount(blocks)[:, None])[blocks]


def _minimise(shooting: Shooting, program: Program) -> FloatArray:
    inputs, scale, blocks = program.guess_inputs, (program.high - program.low) / 2, shooting.blocks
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
        problem = Subproblem(*shooting.linearise(-duals[size + 1 :], scale), upper, lower)
        slope = problem.gradient.copy()
        room = room_to_move(inputs, program.low, program.high, scale, blocks)
        if not pose(problem, room, values, duals, iteration == 0, magnitude):
            break
        if (found := solved(problem, duals)) is None:
            break
        step, duals = found

        move, gain, slack, price = read(step, duals, slope, scale, blocks)
        penalty, repair = 1e-3 * magnitude + 1.5 * price, violation - slack
        if violation <= tolerance and gain <= COST_TOLERANCE * magnitude:
            break
        if slack > tolerance and repair < 0.03 * violation:
            break  # Within these half-spaces there is no plan nearby.

        # A good step along a curved limit can raise the merit, so the last two points both count.
        merit = max(cost + penalty * violation, before[0] + penalty * before[1])
        before = cost, violation
        for share in (1.0, 0.5, 0.2, 0.05, 0.01):
            cost, values, violation = shooting.evaluate(moved := inputs + share * move)
            if cost + penalty * violation <= merit - 0.01 * share * (gain + penalty * repair):
                break
        else:
            break
        inputs = moved
        if time.perf_counter() > program.deadline:
            break
    return inputs
