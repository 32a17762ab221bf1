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
TILE_ROWS = 6  # The sums of so many rows still fit a processor's registers.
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
    row = operands[0].type
    kind, suffix = ir.FunctionType(row, [row] * len(operands)), row.element.intrinsic_name
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}{suffix}")
    return builder.call(function, operands)


add = _on_rows(lambda code, a, b: code.fadd(a, b))
subtract = _on_rows(lambda code, a, b: code.fsub(a, b))
multiply = _on_rows(lambda code, a, b: code.fmul(a, b))
divide = _on_rows(lambda code, a, b: code.fdiv(a, b))
fmin = _on_rows(lambda code, a, b: _call(code, "minnum", a, b))
fmax = _on_rows(lambda code, a, b: _call(code, "maxnum", a, b))
less = _on_rows(lambda code, a, b: code.uitofp(code.fcmp_ordered("<", a, b), _ROW))
less_equal = _on_rows(lambda code, a, b: code.uitofp(code.fcmp_ordered("<=", a, b), _ROW))
equal = _on_rows(lambda code, a, b: code.uitofp(code.fcmp_ordered("==", a, b), _ROW))
# b where a isn't 0, and elsewhere 0
where = _on_rows(lambda code, a, b: code.select(code.fcmp_unordered("!=", a, _ZEROS), b, _ZEROS))
# These pass over b.
negative = _on_rows(lambda code, a, b: code.fneg(a))
is_zero = _on_rows(lambda code, a, b: code.uitofp(code.fcmp_ordered("==", a, _ZEROS), _ROW))
absolute = _on_rows(lambda code, a, b: _call(code, "fabs", a))
sqrt = _on_rows(lambda code, a, b: _call(code, "sqrt", a))


def _tile(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
    inputs, panels, outputs = (
        context.make_array(kind)(context, code, value)
        for kind, value in zip(signature.args[:3], arguments, strict=False)
    )
    (first, panel), (count, size) = arguments[3:], cgutils.unpack_tuple(code, inputs.shape)
    across, depth, _ = cgutils.unpack_tuple(code, panels.shape)
    vector, number = ir.VectorType(ir.FloatType(), LANES), count.type

    def at(array: Any, element: Any, row: Any, width: Any, column: Any) -> Any:
        start = code.bitcast(array.data, element.as_pointer())
        return code.gep(start, [code.add(code.mul(row, width), column)])

    # Rows past the end repeat the last one.
    rows, last = [code.add(first, number(k)) for k in range(TILE_ROWS)], code.sub(count, number(1))
    rows = [code.select(code.icmp_signed("<", row, count), row, last) for row in rows]
    bias = code.load(at(panels, vector, panel, depth, code.sub(depth, number(1))), align=4)
    sums = [cgutils.alloca_once_value(code, bias) for _ in rows]
    with cgutils.for_range(code, size) as loop:
        weights = code.load(at(panels, vector, panel, depth, loop.index), align=4)
        for row, total in zip(rows, sums, strict=True):
            value = code.load(at(inputs, vector.element, row, size, loop.index))
            value = code.insert_element(vector(None), value, number(0))
            value = code.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), LANES)(None))
            code.store(_call(code, "fmuladd", value, weights, code.load(total)), total)
    for row, total in zip(rows, sums, strict=True):
        code.store(code.load(total), at(outputs, vector, row, across, panel), align=4)
    return context.get_dummy_value()


@intrinsic  # type: ignore[untyped-decorator]
def multiply_tile(
    context: Any, inputs: Any, panels: Any, outputs: Any, row: Any, panel: Any
) -> Any:
    """Fill `TILE_ROWS` rows and one panel's `LANES` columns of a dense layer's outputs.

    `predictors.layers.linear` shows the shapes. No index is checked.
    """
    matrix = types.float32[:, ::1]
    return types.none(matrix, types.float32[:, :, ::1], matrix, types.intp, types.intp), _tile
