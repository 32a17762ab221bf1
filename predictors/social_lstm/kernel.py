"""A trained social LSTM as one kernel, for single scenes inside the control loop.

For a few pedestrians, torch spends ten times longer on dispatching than on arithmetic.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.predictors import Prediction

if TYPE_CHECKING:
    from crowdmpc.predictors.social_lstm.network import SocialLSTM

Floats = NDArray[np.float32]
_LAYERS = ("place", "roles", "pair", "message", "merge", "middle", "head")


class CompiledLSTM:
    """Predicts as `network` does, up to float32 rounding. Batches are left to torch."""

    def __init__(self, network: "SocialLSTM") -> None:
        self.network, self.fingerprint = network, network.fingerprint
        self.control_period = network.control_period
        weights = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
        gates = (
            np.hstack([weights["lstm.weight_ih_l0"], weights["lstm.weight_hh_l0"]]),
            weights["lstm.bias_ih_l0"] + weights["lstm.bias_hh_l0"],
        )
        layers = [gates] + [
            (weights[f"{name}.weight"], weights[f"{name}.bias"]) for name in _LAYERS
        ]
        # Each layer is one matrix (inputs + 1, outputs), whose last row is the bias.
        self._layers = tuple(
            np.ascontiguousarray(np.vstack([matrix.T, bias])) for matrix, bias in layers
        )
        self._read_size = network.lstm.input_size
        self._phases = weights["phase.weight"]

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        network = self.network
        if len(positions) != 1 or not visible[0, -1].any():
            return network.predict(positions, visible, steps, times)
        seen = network.features(positions, visible)
        reads = seen.tracks.reshape(len(seen.slots), -1, self._read_size)
        phase = self._phases[times[0] % len(self._phases)]
        rates = _rates(reads, seen.places, seen.pairs, seen.neighbors, phase, self._layers)
        return network.prediction(seen, rates.reshape(len(rates), -1, 3), positions.shape, steps)


@kernel
def _rates(
    reads: Floats,
    places: Floats,
    pairs: Floats,
    neighbors: IntArray,
    phase: Floats,
    layers: tuple[Floats, ...],
) -> Floats:
    """`SocialLSTM.rates`, line for line."""
    gates, place, roles, pair, message, merge, middle, head = layers
    count, size, width = len(reads), place.shape[1], pair.shape[1]
    hidden, cell = np.zeros((count, size), np.float32), np.zeros((count, size), np.float32)
    for read in range(reads.shape[1]):
        opened = _linear(np.hstack((reads[:, read].copy(), hidden)), gates)
        for row in range(count):
            write, keep, new, show = opened[row].reshape(4, size)
            for unit in range(size):
                cell[row, unit] = _sigmoid(keep[unit]) * cell[row, unit] + _sigmoid(
                    write[unit]
                ) * _tanh(new[unit])
            for unit in range(size):
                hidden[row, unit] = _sigmoid(show[unit]) * _tanh(cell[row, unit])
    hidden += _linear(places, place)

    both_roles, pooled = _linear(hidden, roles), np.zeros((count, width), np.float32)
    for row in range(count):
        meeting = _linear(pairs[row], pair)
        for rank, neighbor in enumerate(neighbors[row]):
            for unit in range(width):
                meeting[rank, unit] += both_roles[row, unit] + both_roles[neighbor, width + unit]
        messages = _linear(_silu(meeting), message)
        for rank in range(len(messages)):
            for unit in range(width):
                pooled[row, unit] = max(
                    pooled[row, unit], messages[rank, unit] * pairs[row, rank, -1]
                )

    decoded = _silu(_linear(np.hstack((hidden, pooled)), merge) + phase)
    return _linear(decoded + _silu(_linear(decoded, middle)), head)


@kernel
def _linear(inputs: Floats, layer: Floats) -> Floats:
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


@kernel
def _silu(values: Floats) -> Floats:
    flat = values.reshape(-1)
    for index in range(len(flat)):
        flat[index] *= _sigmoid(flat[index])
    return values


@inlined
def _sigmoid(x: float) -> float:
    return 0.5 + 0.5 * _tanh(0.5 * x)


@inlined
def _tanh(x: float) -> float:
    """Lambert's continued fraction at x/4, then two doublings. Unlike libm's, this vectorises."""
    x = 0.25 * min(max(x, -10.0), 10.0)
    s = x * x
    top, bottom = (
        x * (135135 + s * (17325 + s * (378 + s))),
        135135 + s * (62370 + s * (3150 + s * 28)),
    )
    top, bottom = 2 * top * bottom, top * top + bottom * bottom
    return 2 * top * bottom / (top * top + bottom * bottom)
