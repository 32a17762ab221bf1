"""What the networks' kernels share: the dense layer, and checks of what they will index blindly."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.common.jit import kernel

Floats = NDArray[np.float32]
Weights = dict[str, Floats]  # by torch's names, such as "head.bias"


def scenes_of(positions: FloatArray, visible: BoolArray) -> tuple[ComplexArray, BoolArray]:
    """The arguments of `predict` as a kernel takes them."""
    seen = np.ascontiguousarray(visible, np.bool_)
    if seen.ndim != 3 or not seen.shape[1] or np.shape(positions) != (*seen.shape, 2):
        raise ValueError(
            "positions must be (scenes, history, N, 2) and visible (scenes, history, N), with a "
            f"history of at least 1, not {np.shape(positions)} and {seen.shape}"
        )
    return as_complex(positions), seen


def check_shapes(weights: Weights, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Raise `ValueError` unless there are exactly these weights, of these shapes."""
    for name in sorted(weights.keys() | shapes.keys()):
        found = weights[name].shape if name in weights else None
        if found != shapes.get(name):
            raise ValueError(f"the weights {name} must have shape {shapes.get(name)}, not {found}")


def as_layer(weight: Floats, bias: Floats) -> Floats:
    """From torch's (outputs, inputs) and (outputs,) to (inputs + 1, outputs), the bias last."""
    return np.ascontiguousarray(np.vstack([weight.T, bias]), np.float32)


@kernel
def linear(inputs: Floats, layer: Floats) -> Floats:
    """Inputs (rows, size) through a layer from `as_layer`. Missing inputs count as zero."""
    count, size = inputs.shape
    outputs = np.empty((count, layer.shape[1]), np.float32)
    for row in range(count):
        for unit in range(layer.shape[1]):
            outputs[row, unit] = layer[-1, unit]
    # The weights are read once for all rows, and four at a time, which halves the traffic.
    for i in range(0, size - 3, 4):
        for row in range(count):
            a, b, c, d = inputs[row, i], inputs[row, i + 1], inputs[row, i + 2], inputs[row, i + 3]
            for unit in range(layer.shape[1]):
                first = a * layer[i, unit] + b * layer[i + 1, unit]
                outputs[row, unit] += first + (c * layer[i + 2, unit] + d * layer[i + 3, unit])
    for i in range(size - size % 4, size):
        for row in range(count):
            for unit in range(layer.shape[1]):
                outputs[row, unit] += inputs[row, i] * layer[i, unit]
    return outputs
