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


def _recorded(function: Any) -> tuple[IntArray, FloatArray, IntArray] | None:
    """Instructions (operation, first operand, second operand), constants, and output registers.

    The registers hold the arguments, then the constants, then one result for each instruction.
    """
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if not set(operations) <= {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, *_OPERATIONS}:
        return None
    firsts = np.cumsum([0, *(function.nnz_in(k) for k in range(function.n_in()))]).tolist()
    first_result = firsts[-1] + operations.count(ca.OP_CONST)
    register_of: dict[int, int] = {}  # for each of CasADi's work slots, which it reuses
    instructions: list[tuple[int, int, int]] = []
    constants: list[float] = []
    outputs = np.zeros(function.nnz_out(0), np.int64)
    for k, operation in enumerate(operations):
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_INPUT:
            register_of[writes[0]] = firsts[reads[0]] + reads[1]
        elif operation == ca.OP_OUTPUT:
            outputs[writes[1]] = register_of[reads[0]]
        elif operation == ca.OP_CONST:
            register_of[writes[0]] = firsts[-1] + len(constants)
            constants.append(function.instruction_constant(k))
        else:
            instruction = _OPERATIONS[operation], register_of[reads[0]], register_of[reads[-1]]
            register_of[writes[0]] = first_result + len(instructions)
            instructions.append(instruction)
    return np.array(instructions, np.int64).reshape(-1, 3), np.array(constants, float), outputs


@kernel
def _roll_out(
    instructions: IntArray,
    constants: FloatArray,
    outputs: IntArray,
    states: FloatArray,
    own: FloatArray,
    shared: FloatArray,
    results: FloatArray,
) -> None:
    (steps, own_size, plans), size = own.shape, states.shape[1]
    first_shared = size + own_size
    first_constant = first_shared + shared.shape[1]
    first_result = first_constant + len(constants)
    registers = np.empty((first_result + len(instructions), plans))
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
            a, b = instructions[index, 1], instructions[index, 2]
            _execute(instructions[index, 0], registers, first_result + index, a, b)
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
    else:
        for k in range(plans):
            r[out, k] = _rarer(operation, r[a, k], r[b, k])


@kernel
def _rarer(operation: int, a: float, b: float) -> float:
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == IF_ELSE_ZERO:
        return b if a != 0.0 else 0.0
    if operation == TWICE:
        return 2.0 * a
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
