"""Running a CasADi function over many plans at once.

CasADi interprets its instructions for one argument at a time. Here each instruction is applied to
a whole row of plans, which the processor vectorises. Nothing is compiled for a new problem.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel

_NAMES = (
    *("ADD", "SUB", "MUL", "DIV", "NEG", "SQ", "SQRT", "FMIN", "FMAX", "FABS", "LT", "LE"),
    *("IF_ELSE_ZERO", "SIN", "COS", "TAN", "ATAN", "ATAN2", "EXP", "LOG", "TANH", "POW"),
    *("CONSTPOW", "TWICE", "INV", "SIGN", "EQ", "NE", "NOT", "AND", "OR"),
)
(
    ADD, SUB, MUL, DIV, NEG, SQ, SQRT, FMIN, FMAX, FABS, LT, LE,
    IF_ELSE_ZERO, SIN, COS, TAN, ATAN, ATAN2, EXP, LOG, TANH, POW,
    CONSTPOW, TWICE, INV, SIGN, EQ, NE, NOT, AND, OR,
) = range(len(_NAMES))  # fmt: skip
_OPERATIONS = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(_NAMES)}


class Tape:
    """A step `(state, own, shared) -> (next state, results)` of CasADi symbols, ready to repeat.

    `own` differs between plans, and `shared` only between steps. A function with a rarer operation
    than those above, such as a lookup table, is left to CasADi and gives the same, more slowly.
    """

    def __init__(self, arguments: list[Any], successor: Any, results: Any) -> None:
        outputs = ca.densify(ca.vertcat(ca.SX(successor), ca.SX(results)))
        self._function = ca.Function("step", arguments, [outputs], {"cse": True})
        self._outputs, self._program = outputs.numel(), _recorded(self._function)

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
        (steps, _, plans), size = own.shape, len(start)
        states = np.empty((steps + 1, size, plans))
        results = np.empty((self._outputs - size, steps, plans))
        states[0] = start
        if self._program is not None:
            own, shared = np.ascontiguousarray(own), np.ascontiguousarray(shared)
            _roll_out(*self._program, states, own, shared, results)
            return states, results
        for step in range(steps):
            outputs = self._function(states[step], own[step], shared[step]).full()
            states[step + 1], results[:, step] = outputs[:size], outputs[size:]
        return states, results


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
    registers = np.empty((count, plans))
    for index in range(len(constants)):
        for plan in range(plans):
            registers[first_constant + index, plan] = constants[index]
    for step in range(steps):
        for index in range(size):
            for plan in range(plans):
                registers[index, plan] = states[step, index, plan]
        for index in range(own_size):
            for plan in range(plans):
                registers[size + index, plan] = own[step, index, plan]
        for index in range(shared.shape[1]):
            for plan in range(plans):
                registers[first_shared + index, plan] = shared[step, index]
        for index in range(len(instructions)):
            a, b, out = instructions[index, 1], instructions[index, 2], instructions[index, 3]
            _execute(instructions[index, 0], registers, out, a, b)
        for index in range(size):
            for plan in range(plans):
                states[step + 1, index, plan] = registers[outputs[index], plan]
        for index in range(len(results)):
            for plan in range(plans):
                results[index, step, plan] = registers[outputs[size + index], plan]


@inlined
def _execute(operation: int, r: FloatArray, out: int, a: int, b: int) -> None:
    """The common operations have a loop each, since only such a loop is vectorised."""
    plans = r.shape[1]
    if operation == MUL:
        for k in range(plans):
            r[out, k] = r[a, k] * r[b, k]
    elif operation == ADD:
        for k in range(plans):
            r[out, k] = r[a, k] + r[b, k]
    elif operation == SUB:
        for k in range(plans):
            r[out, k] = r[a, k] - r[b, k]
    elif operation == DIV:
        for k in range(plans):
            r[out, k] = r[a, k] / r[b, k]
    elif operation == SQ:
        for k in range(plans):
            r[out, k] = r[a, k] * r[a, k]
    elif operation == SQRT:
        for k in range(plans):
            r[out, k] = math.sqrt(r[a, k])
    elif operation == FABS:
        for k in range(plans):
            r[out, k] = abs(r[a, k])
    elif operation == FMIN:
        for k in range(plans):
            r[out, k] = np.fmin(r[a, k], r[b, k])
    elif operation == FMAX:
        for k in range(plans):
            r[out, k] = np.fmax(r[a, k], r[b, k])
    elif operation == LT:
        for k in range(plans):
            r[out, k] = r[a, k] < r[b, k]
    elif operation == LE:
        for k in range(plans):
            r[out, k] = r[a, k] <= r[b, k]
    elif operation == NEG:
        for k in range(plans):
            r[out, k] = -r[a, k]
    elif operation == IF_ELSE_ZERO:
        for k in range(plans):
            r[out, k] = r[b, k] if r[a, k] != 0.0 else 0.0
    elif operation == TWICE:
        for k in range(plans):
            r[out, k] = 2.0 * r[a, k]
    else:
        for k in range(plans):
            r[out, k] = _rarer(operation, r[a, k], r[b, k])


@kernel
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
    if operation in (EQ, NE):
        return 1.0 if (a == b) == (operation == EQ) else 0.0
    if operation == NOT:
        return 1.0 if a == 0.0 else 0.0
    if operation == AND:
        return 1.0 if a != 0.0 and b != 0.0 else 0.0
    return 1.0 if a != 0.0 or b != 0.0 else 0.0  # OR
