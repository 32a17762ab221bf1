"""Running a CasADi function over many plans at once.

CasADi interprets a function's instructions for one argument at a time, also under its `map` and
`mapaccum`. With those, a step of the controller takes more than half as long again. Here each
instruction is applied to a whole row of plans, and nothing is compiled for a new problem.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numba
import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels

Instructions = NDArray[np.uint32]  # Unsigned indices spare a test for counting from the end.

PLANS_AT_ONCE = 64  # With so many, the registers still fit in the processor's cache.
VECTOR = 8  # A processor takes up to so many numbers in one operation, and any rest one by one.

# The operations that a tape can run, by CasADi's names.
_NAMES = (
    *("ADD", "SUB", "MUL", "DIV", "NEG", "SQRT", "FMIN", "FMAX", "FABS", "LT", "LE"),
    *("IF_ELSE_ZERO", "SIN", "COS", "TAN", "ATAN", "ATAN2", "EXP", "LOG", "TANH", "POW"),
    *("CONSTPOW", "INV", "SIGN", "EQ", "NE", "NOT", "AND", "OR"),
)
(
    ADD, SUB, MUL, DIV, NEG, SQRT, FMIN, FMAX, FABS, LT, LE,
    IF_ELSE_ZERO, SIN, COS, TAN, ATAN, ATAN2, EXP, LOG, TANH, POW,
    CONSTPOW, INV, SIGN, EQ, NE, NOT, AND, OR,
) = range(len(_NAMES))  # fmt: skip
_OPERATIONS = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(_NAMES)}
_OPERATIONS |= {ca.OP_SQ: MUL, ca.OP_TWICE: ADD}  # A single operand is read twice.


class Tape:
    """A step `(state, own, shared) -> (next state, results)` of CasADi symbols, ready to repeat.

    The argument `own` differs between plans, and `shared` only between steps. A function with a
    rarer operation than those above, such as a lookup table, is left to CasADi, which gives the
    same results more slowly.
    """

    def __init__(self, arguments: list[Any], successor: Any, results: Any) -> None:
        outputs = ca.densify(ca.vertcat(ca.SX(successor), ca.SX(results)))
        self._function = ca.Function("step", arguments, [outputs], {"cse": True})
        self._outputs = outputs.numel()
        self._program = None if numba.config.DISABLE_JIT else _recorded(self._function)

    @classmethod
    def of(cls, arguments: Any, results: Any) -> "Tape":
        """Return the tape of a plain function of one column of symbols, for `evaluate`."""
        return cls([ca.SX(0, 1), arguments, ca.SX(0, 1)], ca.SX(0, 1), results)

    def evaluate(self, arguments: FloatArray) -> FloatArray:
        """Return a plain function's results (size, steps, plans), for (steps, size, plans)."""
        return self.roll_out(np.empty((0, 1)), arguments, np.empty((len(arguments), 0)))[1]

    def roll_out(
        self, start: FloatArray, own: FloatArray, shared: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Repeat the step.

        Args:
            start: (n, plans), or (n, 1) for all.
            own: (steps, size, plans).
            shared: (steps, size).

        Returns:
            The states (steps + 1, n, plans), and the results (size, steps, plans).
        """
        own, shared = np.ascontiguousarray(own), np.ascontiguousarray(shared)
        run, states, results = self.bound(start, own, shared)
        run()
        return states, results

    def bound(
        self, start: FloatArray, own: FloatArray, shared: FloatArray
    ) -> tuple[Callable[[], None], FloatArray, FloatArray]:
        """Return a function that repeats a `roll_out`, and the states and results that it writes.

        Each call reads the first of those states anew, and also `own` and `shared`, which must be
        contiguous.
        """
        steps, _, plans = own.shape
        size = len(start)
        states = np.empty((steps + 1, size, plans))
        results = np.empty((self._outputs - size, steps, plans))
        states[0] = start
        arrays = states, own, shared, results
        if self._program is None:
            return functools.partial(self._interpret, *arrays), states, results
        return functools.partial(_roll_out, *self._program, *arrays), states, results

    def _interpret(
        self, states: FloatArray, own: FloatArray, shared: FloatArray, results: FloatArray
    ) -> None:
        for step in range(len(own)):
            outputs = self._function(states[step], own[step], shared[step]).full()
            states[step + 1], results[:, step] = np.split(outputs, [states.shape[1]])


def _recorded(function: Any) -> tuple[Instructions, FloatArray, IntArray, int] | None:
    """Return the instructions, the constants, the outputs' registers and the number of registers.

    The registers hold the arguments, then the constants, then the results. An instruction is an
    operation, its two operands and its result. Registers are used again, to stay in the cache.
    The result is None if the function has an operation that a tape can't run.
    """
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if not set(operations) <= {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, *_OPERATIONS}:
        return None
    firsts = np.cumsum([0, *(function.nnz_in(k) for k in range(function.n_in()))]).tolist()
    count = first_result = firsts[-1] + operations.count(ca.OP_CONST)
    register_of: dict[int, int] = {}  # for each of CasADi's work slots
    instructions: list[tuple[int, int, int, int]] = []
    constants: list[float] = []
    spare: list[int] = []
    outputs: dict[int, int] = {}
    kept: set[int] = set()
    for k, operation in enumerate(operations):
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            outputs[writes[1]] = register_of[reads[0]]
            kept.add(register_of[reads[0]])
            continue
        if operation == ca.OP_INPUT:
            register = firsts[reads[0]] + reads[1]
        elif operation == ca.OP_CONST:
            register = firsts[-1] + len(constants)
            constants.append(function.instruction_constant(k))
        else:
            if not spare:
                spare.append(count)
                count += 1
            register = spare.pop()
            operands = register_of[reads[0]], register_of[reads[-1]]
            instructions.append((_OPERATIONS[operation], *operands, register))
        # CasADi overwrites a work slot only when its value is no longer needed.
        if (dead := register_of.get(writes[0], -1)) >= first_result and dead not in kept:
            spare.append(dead)
        register_of[writes[0]] = register
    return (
        np.array(instructions, np.uint32).reshape(-1, 4),
        np.array(constants, float),
        np.array([outputs[index] for index in range(len(outputs))], np.int64),
        count,
    )


@kernel
def _roll_out(
    instructions: Instructions,
    constants: FloatArray,
    outputs: IntArray,
    count: int,
    states: FloatArray,
    own: FloatArray,
    shared: FloatArray,
    results: FloatArray,
) -> None:
    steps, own_size, plans = own.shape
    size = states.shape[1]
    width = 1 if plans <= 1 else min(VECTOR * math.ceil(plans / VECTOR), PLANS_AT_ONCE)
    first_shared = size + own_size
    first_constant = first_shared + shared.shape[1]
    registers = np.zeros((count, width))
    for index in range(len(constants)):
        for lane in range(width):
            registers[first_constant + index, lane] = constants[index]
    for first in range(0, plans, width):
        # An unsigned index can't count from the end, which lets the copies be vectorised.
        offset, used = np.uint64(first), min(width, plans - first)
        for step in range(steps):
            for index in range(size):
                for lane in range(used):
                    registers[index, lane] = states[step, index, offset + np.uint64(lane)]
            for index in range(own_size):
                for lane in range(used):
                    registers[size + index, lane] = own[step, index, offset + np.uint64(lane)]
            for index in range(shared.shape[1]):
                for lane in range(used):
                    registers[first_shared + index, lane] = shared[step, index]
            for index in range(len(instructions)):
                a, b, out = instructions[index, 1], instructions[index, 2], instructions[index, 3]
                _execute(instructions[index, 0], registers, out, a, b, width, used)
            for index in range(size):
                output = outputs[index]
                for lane in range(used):
                    states[step + 1, index, offset + np.uint64(lane)] = registers[output, lane]
            for index in range(len(results)):
                output = outputs[size + index]
                for lane in range(used):
                    results[index, step, offset + np.uint64(lane)] = registers[output, lane]


@inlined
def _execute(
    operation: int, rows: FloatArray, out: int, a: int, b: int, lanes: int, used: int
) -> None:
    """Apply one instruction.

    Each common operation has a loop of its own, which is vectorised over all the `lanes`. The
    others take one number at a time, so they leave out the lanes that aren't `used`.
    """
    if operation == MUL:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] * rows[b, lane]
    elif operation == ADD:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] + rows[b, lane]
    elif operation == SUB:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] - rows[b, lane]
    elif operation == DIV:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] / rows[b, lane]
    elif operation == SQRT:
        for lane in range(lanes):
            rows[out, lane] = math.sqrt(rows[a, lane])
    elif operation == FABS:
        for lane in range(lanes):
            rows[out, lane] = abs(rows[a, lane])
    elif operation == FMIN:
        for lane in range(lanes):
            rows[out, lane] = np.fmin(rows[a, lane], rows[b, lane])
    elif operation == FMAX:
        for lane in range(lanes):
            rows[out, lane] = np.fmax(rows[a, lane], rows[b, lane])
    elif operation == LT:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] < rows[b, lane]
    elif operation == LE:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] <= rows[b, lane]
    elif operation == NEG:
        for lane in range(lanes):
            rows[out, lane] = -rows[a, lane]
    elif operation == IF_ELSE_ZERO:
        for lane in range(lanes):
            rows[out, lane] = rows[b, lane] if rows[a, lane] != 0.0 else 0.0
    elif operation == EQ:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] == rows[b, lane]
    elif operation == NOT:
        for lane in range(lanes):
            rows[out, lane] = rows[a, lane] == 0.0
    else:
        for lane in range(used):
            rows[out, lane] = _rarer(operation, rows[a, lane], rows[b, lane])


@part_of_kernels
def _rarer(operation: int, a: float, b: float) -> float:
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == ATAN:
        return math.atan(a)
    if operation == ATAN2:
        return math.atan2(a, b)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == TANH:
        return math.tanh(a)
    if operation in (POW, CONSTPOW):
        return math.pow(a, b)
    if operation == INV:
        return 1.0 / a
    if operation == SIGN:
        return float(np.sign(a))
    if operation == NE:
        return 1.0 if a != b else 0.0
    if operation == AND:
        return 1.0 if a != 0.0 and b != 0.0 else 0.0
    return 1.0 if a != 0.0 or b != 0.0 else 0.0  # OR
