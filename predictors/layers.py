"""The dense layer that the networks' kernels share."""

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.jit import kernel

Floats = NDArray[np.float32]


def as_layer(weight: Floats, bias: Floats) -> Floats:
    """From torch's (outputs, inputs) and (outputs,) to (inputs + 1, outputs), the bias last."""
    return np.ascontiguousarray(np.vstack([weight.T, bias]), np.float32)


@kernel
def linear(inputs: Floats, layer: Floats) -> Floats:
    """Inputs (rows, size) through a layer from `as_layer`."""
    count, size = inputs.shape
    outputs = np.empty((count, layer.shape[1]), np.float32)
    for row in range(count):
        for unit in range(layer.shape[1]):
            outputs[row, unit] = layer[size, unit]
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
