"""Running a CasADi function over many plans at once.

CasADi interprets its instructions for one argument at a time. Here each instruction is applied to
a row of plans, with the processor's vector units. Nothing is compiled for a new problem.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numba
import numpy as np

from crowdmpc.common import simd
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels
from crowdmpc.common.simd import LANES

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

    `own` differs between plans, and `shared` only between steps. A function with a rarer operation
    than those above, such as a lookup table, is left to CasADi and gives the same, more slowly.
    """

    def __init__(self, arguments: list[Any], successor: Any, results: Any) -> None:
        outputs = ca.densify(ca.vertcat(ca.SX(successor), ca.SX(results)))
        self._function = ca.Function("step", arguments, [outputs], {"cse": True})
        self._outputs = outputs.numel()
        self._program = None if numba.config.DISABLE_JIT else _recorded(self._function)

    @classmethod
    def of(cls, arguments: Any, results: Any) -> "Tape":
        """A plain function of one column of symbols, for `evaluate`."""
        return cls([ca.SX(0, 1), arguments, ca.SX(0, 1)], ca.SX(0, 1), results)

    def evaluate(self, arguments: FloatArray) -> FloatArray:
        """The results (size, steps, plans) of a plain function, for (steps, size, plans)."""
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
        """A `roll_out` to repeat: its function, and the states and results that this writes to.

        Each call reads the first of those states, and the contiguous `own` and `shared`, anew.
        """
        (steps, _, plans), size = own.shape, len(start)
        states = np.empty((steps + 1, size, plans))
        results = np.empty((self._outputs - size, steps, plans))
        states[0], arrays = start, (states, own, shared, results)
        if self._program is None:
            return functools.partial(self._interpret, *arrays), states, results
        return functools.partial(_roll_out, *self._program, *arrays), states, results

    def _interpret(
        self, states: FloatArray, own: FloatArray, shared: FloatArray, results: FloatArray
    ) -> None:
        for step in range(len(own)):
            outputs = self._function(states[step], own[step], shared[step]).full()
            states[step + 1], results[:, step] = np.split(outputs, [states.shape[1]])


def _recorded(function: Any) -> tuple[IntArray, FloatArray, IntArray, int] | None:
    """Instructions, constants, the registers of the outputs, and the number of registers.

    The registers hold the arguments, then the constants, then the results. An instruction is an
    operation, its two operands and its result. Registers are used again, to stay in the cache.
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
            register, count = (spare.pop(), count) if spare else (count, count + 1)
            operands = register_of[reads[0]], register_of[reads[-1]]
            instructions.append((_OPERATIONS[operation], *operands, register))
        # CasADi overwrites a work slot only when its value is no longer needed.
        if (dead := register_of.get(writes[0], -1)) >= first_result and dead not in kept:
            spare.append(dead)
        register_of[writes[0]] = register
    return (
        np.array(instructions, np.int64).reshape(-1, 4),
        np.array(constants, float),
        np.array([outputs[index] for index in range(len(outputs))], np.int64),
        count,
    )


@kernel
def _roll_out(
    instructions: IntArray,
    constants: FloatArray,
    outputs: IntArray,
    count: int,
    states: FloatArray,
    own: FloatArray,
    shared: FloatArray,
    results: FloatArray,
) -> None:
    (steps, own_size, plans), size = own.shape, states.shape[1]
    first_shared = size + own_size
    first_constant = first_shared + shared.shape[1]
    registers = np.zeros((count, LANES))
    for index in range(len(constants)):
        for lane in range(LANES):
            registers[first_constant + index, lane] = constants[index]
    for first in range(0, plans, LANES):
        lanes = min(LANES, plans - first)
        for step in range(steps):
            for lane in range(lanes):
                for index in range(size):
                    registers[index, lane] = states[step, index, first + lane]
                for index in range(own_size):
                    registers[size + index, lane] = own[step, index, first + lane]
                for index in range(shared.shape[1]):
                    registers[first_shared + index, lane] = shared[step, index]
            for index in range(len(instructions)):
                a, b, out = instructions[index, 1], instructions[index, 2], instructions[index, 3]
                _execute(instructions[index, 0], registers, out, a, b, lanes)
            for index in range(size):
                for lane in range(lanes):
                    states[step + 1, index, first + lane] = registers[outputs[index], lane]
            for index in range(len(results)):
                for lane in range(lanes):
                    results[index, step, first + lane] = registers[outputs[size + index], lane]


@inlined
def _execute(operation: int, rows: FloatArray, out: int, a: int, b: int, lanes: int) -> None:
    if operation == MUL:
        simd.multiply(rows, out, a, b)
    elif operation == ADD:
        simd.add(rows, out, a, b)
    elif operation == SUB:
        simd.subtract(rows, out, a, b)
    elif operation == DIV:
        simd.divide(rows, out, a, b)
    elif operation == SQRT:
        simd.sqrt(rows, out, a, b)
    elif operation == FABS:
        simd.absolute(rows, out, a, b)
    elif operation == FMIN:
        simd.fmin(rows, out, a, b)
    elif operation == FMAX:
        simd.fmax(rows, out, a, b)
    elif operation == LT:
        simd.less(rows, out, a, b)
    elif operation == LE:
        simd.less_equal(rows, out, a, b)
    elif operation == NEG:
        simd.negative(rows, out, a, b)
    elif operation == IF_ELSE_ZERO:
        simd.where(rows, out, a, b)
    elif operation == EQ:
        simd.equal(rows, out, a, b)
    elif operation == NOT:
        simd.is_zero(rows, out, a, b)
    else:
        for lane in range(lanes):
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
