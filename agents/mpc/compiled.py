"""CasADi functions that read and write NumPy arrays in place."""

from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.envs.arrays import FloatArray


class InPlace:
    """Fill `inputs`, call `run()`, read `outputs`. A normal call spends far longer on conversion.

    CasADi stores by column, so an (r, c) matrix appears as an array of shape (c, r).
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self.run = function.buffer()
        self.inputs: list[FloatArray] = []
        self.outputs: list[FloatArray] = []
        for index in range(function.n_in()):
            self.inputs.append(np.zeros(function.size_in(index)[::-1]))
            self._buffer.set_arg(index, self.inputs[-1].reshape(-1).data)
        for index in range(function.n_out()):
            self.outputs.append(np.zeros(function.size_out(index)[::-1]))
            self._buffer.set_res(index, self.outputs[-1].reshape(-1).data)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        # A copy must get buffers of its own.
        return InPlace, (self._function,)


def dense_function(name: str, inputs: list[Any], outputs: list[Any]) -> Any:
    """Buffers hold nonzeros only, so the outputs are made dense."""
    return ca.Function(name, inputs, [ca.densify(ca.SX(out)) for out in outputs], {"cse": True})


def column(expression: Any) -> Any:
    """A number, a symbol or a list of them as one CasADi column."""
    is_list = isinstance(expression, list | tuple | np.ndarray)
    return ca.vec(ca.SX(ca.vertcat(*expression) if is_list else expression))
