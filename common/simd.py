"""Arithmetic on a fixed number of values at once, for kernels.

Numba vectorises a loop only behind tests of its length and of overlap. For a dozen values, those
cost several times more than the arithmetic.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
_ROW = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_ROW, None)


def _on_rows(build: Callable[[Any, Any, Any], Any]) -> Any:
    """`operation(rows, out, a, b)` in a kernel, for a contiguous float64 array (k, `LANES`).

    It writes to the row `out` what `build` makes of the rows `a` and `b`. No index is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        rows = builder.bitcast(array.data, _ROW.as_pointer())
        out, *operands = (builder.gep(rows, [index]) for index in arguments[1:])
        a, b = (builder.load(each, align=8) for each in operands)
        builder.store(build(builder, a, b), out, align=8)
        return context.get_dummy_value()

    def typed(context: Any, rows: Any, out: Any, a: Any, b: Any) -> Any:
        return types.none(types.float64[:, ::1], types.intp, types.intp, types.intp), generate

    return intrinsic(typed)


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_ROW, [_ROW] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, operands)


add = _on_rows(lambda code, a, b: code.fadd(a, b))
subtract = _on_rows(lambda code, a, b: code.fsub(a, b))
multiply = _on_rows(lambda code, a, b: code.fmul(a, b))
divide = _on_rows(lambda code, a, b: code.fdiv(a, b))
fmin = _on_rows(lambda code, a, b: _call(code, "minnum", a, b))
fmax = _on_rows(lambda code, a, b: _call(code, "maxnum", a, b))
less = _on_rows(lambda code, a, b: code.uitofp(code.fcmp_ordered("<", a, b), _ROW))
less_equal = _on_rows(lambda code, a, b: code.uitofp(code.fcmp_ordered("<=", a, b), _ROW))
# b where a isn't 0, and elsewhere 0
where = _on_rows(lambda code, a, b: code.select(code.fcmp_unordered("!=", a, _ZEROS), b, _ZEROS))
# These pass over b.
negative = _on_rows(lambda code, a, b: code.fneg(a))
absolute = _on_rows(lambda code, a, b: _call(code, "fabs", a))
sqrt = _on_rows(lambda code, a, b: _call(code, "sqrt", a))
