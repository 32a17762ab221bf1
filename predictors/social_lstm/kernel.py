"""The social LSTM as one kernel, from positions to predictions.

For a few pedestrians, torch spends ten times longer on dispatching than on arithmetic.
"""

import math

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels
from crowdmpc.predictors.layers import Floats, Layer, linear
from crowdmpc.predictors.social_lstm.features import Features, features_of
from crowdmpc.predictors.social_lstm.settings import OUTPUT_GAIN, READ_SIZE, SCALE_FLOOR


@kernel
def predict_scenes(
    points: ComplexArray,
    visible: BoolArray,
    steps: int,
    times: IntArray,
    length: int,
    dt: float,
    uses_place: bool,
    phases: Floats,
    layers: tuple[Layer, ...],
) -> tuple[FloatArray, FloatArray]:
    """`SocialLSTM.predict`."""
    seen = features_of(points, visible, length, dt, uses_place)
    rates = _rates(seen, times, phases, layers)
    return decode(seen, rates, (len(points), steps, points.shape[2]), dt)


@kernel
def decode(
    seen: Features, rates: Floats, shape: tuple[int, int, int], dt: float
) -> tuple[FloatArray, FloatArray]:
    """Means and scales of `shape` (scenes, steps, N): `SocialLSTM.integrated`, in the world's
    frame. Past the network's lookahead, the last rates hold on."""
    scenes, steps, slots = shape
    means, scales = np.zeros((scenes, steps, slots, 2)), np.ones(shape)
    for row in range(len(rates)):
        scene, slot, mean, scale = seen.scenes[row], seen.slots[row], seen.position[row], 0.0
        for step in range(steps):
            along, across, spread = rates[row, min(step, rates.shape[1] - 1)]
            mean += seen.stride[row] + OUTPUT_GAIN * dt * complex(along, across) * seen.heading[row]
            softplus = max(spread, 0.0) + math.log1p(math.exp(-abs(spread)))
            scale += dt * (SCALE_FLOOR + OUTPUT_GAIN * softplus)
            means[scene, step, slot, 0], means[scene, step, slot, 1] = mean.real, mean.imag
            scales[scene, step, slot] = scale
    return means, scales


@inlined
def _rates(seen: Features, times: IntArray, phases: Floats, layers: tuple[Layer, ...]) -> Floats:
    """`SocialLSTM.rates`, line for line."""
    gates, place, roles, pair, message, merge, middle, head = layers
    hidden = _read_tracks(seen.tracks, gates)
    _add(hidden, linear(seen.places, place))
    pooled = _pool(seen, linear(hidden, roles), pair, message)

    decoded = linear(_beside(hidden, pooled), merge)
    for row, scene in enumerate(seen.scenes):
        phase = phases[times[scene] % len(phases)]
        for unit in range(len(phase)):
            decoded[row, unit] += phase[unit]
    _silu(decoded)
    _add(decoded, _silu(linear(decoded, middle)))
    return linear(decoded, head).reshape(len(decoded), head[1] // 3, 3)


@part_of_kernels
def _read_tracks(tracks: Floats, gates: Layer) -> Floats:
    """The LSTM's last hidden state."""
    count, size = len(tracks), gates[1] // 4
    flat = tracks.reshape(count, tracks.shape[1] * tracks.shape[2])
    hidden, cell = np.zeros((count, size), np.float32), np.zeros((count, size), np.float32)
    for first in range(0, flat.shape[1], READ_SIZE):
        # The first hidden state is zero, so its weights needn't be read.
        state = hidden[:, : size if first else 0]
        opened = linear(_beside(flat[:, first : first + READ_SIZE], state), gates)
        for row in range(count):
            write, keep = opened[row, :size], opened[row, size : 2 * size]
            new, show = opened[row, 2 * size : 3 * size], opened[row, 3 * size :]
            for unit in range(size):
                kept = _sigmoid(keep[unit]) * cell[row, unit]
                cell[row, unit] = kept + _sigmoid(write[unit]) * _tanh(new[unit])
            for unit in range(size):
                hidden[row, unit] = _sigmoid(show[unit]) * _tanh(cell[row, unit])
    return hidden


@part_of_kernels
def _pool(seen: Features, both_roles: Floats, pair: Layer, message: Layer) -> Floats:
    """For each pedestrian, the largest of its neighbours' messages in each unit."""
    width = pair[1]
    pooled = np.zeros((len(both_roles), width), np.float32)
    for row in range(len(pooled)):
        real = 0
        while real < seen.pairs.shape[1] and seen.pairs[row, real, -1] > 0:
            real += 1
        meeting, as_self = linear(seen.pairs[row, :real], pair), both_roles[row, :width]
        for rank in range(real):
            as_neighbor = both_roles[seen.neighbors[row, rank], width:]
            for unit in range(width):
                meeting[rank, unit] += as_self[unit] + as_neighbor[unit]
        messages = linear(_silu(meeting), message)
        for rank in range(real):
            for unit in range(width):
                pooled[row, unit] = max(pooled[row, unit], messages[rank, unit])
    return pooled


@inlined
def _beside(left: Floats, right: Floats) -> Floats:
    """`np.hstack`, which is slow in a kernel."""
    both = np.empty((len(left), left.shape[1] + right.shape[1]), np.float32)
    for row in range(len(both)):
        for unit in range(left.shape[1]):
            both[row, unit] = left[row, unit]
        for unit in range(right.shape[1]):
            both[row, left.shape[1] + unit] = right[row, unit]
    return both


@inlined
def _add(total: Floats, values: Floats) -> None:
    for row in range(total.shape[0]):
        for unit in range(total.shape[1]):
            total[row, unit] += values[row, unit]


@part_of_kernels
def _silu(values: Floats) -> Floats:
    flat = values.reshape(-1)
    for index in range(len(flat)):
        flat[index] *= _sigmoid(flat[index])
    return values


@inlined
def _sigmoid(x: np.float32) -> np.float32:
    half = np.float32(0.5)
    return half + half * _tanh(half * x)


@part_of_kernels
def _tanh(x: np.float32) -> np.float32:
    """Lambert's continued fraction at x/4, then two doublings. Unlike libm's, this vectorises."""
    single = np.float32  # A bare number would make it all double precision, at half the speed.
    x = single(0.25) * min(max(x, single(-10)), single(10))
    s = x * x
    top = x * (single(135135) + s * (single(17325) + s * (single(378) + s)))
    bottom = single(135135) + s * (single(62370) + s * (single(3150) + s * single(28)))
    top, bottom = (top + top) * bottom, top * top + bottom * bottom
    return (top + top) * bottom / (top * top + bottom * bottom)
