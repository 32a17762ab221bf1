"""Training examples: true tracks, varied, and seen through trackers of every quality."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import kernel
from crowdmpc.predictors.general.features import (
    INPUTS,
    STRIDES,
    inputs_of,
    motion_of,
    usual_spread,
)
from crowdmpc.predictors.general.footage import Footage
from crowdmpc.predictors.general.predictor import KNOTS, knot_times
from crowdmpc.predictors.layers import Floats

HISTORY = STRIDES + 1
RESIZING = 0.16  # the deviation of the logarithm of a scene's size, and so of its speeds

# The shares of the scenes that get each fault, and its sizes in metres.
NOISY, LEAST_NOISE, MOST_NOISE = 0.5, 0.004, 0.15
SMOOTHED = 0.2  # of the noisy ones: the tracker's own filter makes its errors persist
ROUNDED = 0.08  # to centimetres, as many files are
SWAYING, SWAY = 0.1, 0.04
MISSING, MOST_MISSED = 0.25, 0.35
JUMPING, JUMP = 0.002, 0.7  # of the people in noisy scenes: part of the track is someone else's
LATE = 0.08  # of the people: their tracks began only just now


class Examples(NamedTuple):
    """One row for each person at a moment. Vectors are in the world's frame."""

    inputs: Floats  # (rows, INPUTS)
    deviations: NDArray[np.complex64]  # (rows, STRIDES): of the velocities from the base velocity
    heading: NDArray[np.complex64]  # (rows,)
    usual_spread: Floats  # (rows,)
    knots: Floats  # (rows, KNOTS) seconds
    wanted: NDArray[np.complex64]  # (rows, KNOTS): true mean velocity less the base; NaN if unknown


def examples_of(
    footage: Footage, people: int, dt: float, pace: float, random: np.random.Generator
) -> Examples:
    """About `people` examples at the control period `dt`, with the footage played at `pace`."""
    knots = knot_times(dt)
    times = np.concatenate([dt * np.arange(-STRIDES, 1), knots], dtype=np.float64)
    true = _varied(footage.windows(people, pace * times, random), times, random)
    past, future = true[:, :HISTORY], true[:, HISTORY:]
    visible = ~np.isnan(past) & _detected(past.shape, random)
    measured = past + _sensor_errors(past.shape, random)
    is_rounded = random.random(len(past)) < ROUNDED
    measured[is_rounded] = measured[is_rounded].round(2)
    return Examples(*_rows(measured, visible, future.copy(), dt, knots))


def _varied(true: ComplexArray, times: FloatArray, random: np.random.Generator) -> ComplexArray:
    """Mirrored, somewhat larger or smaller, and some with the sway of a walker's head."""
    scenes, _, slots = true.shape
    true = np.where(random.random((scenes, 1, 1)) < 0.5, true.conj(), true)
    true *= np.exp(random.normal(0, RESIZING, (scenes, 1, 1)))
    sways = np.flatnonzero(random.random(scenes) < SWAYING)
    each = (len(sways), 1, slots)
    stride = np.nan_to_num(true[sways, STRIDES] - true[sways, STRIDES - 1])[:, None]
    sideways = 1j * stride / (np.abs(stride) + 0.1 * (times[1] - times[0]))
    cycles = random.uniform(0.6, 1.1, each) * times[:, None] + random.random(each)
    true[sways] += random.uniform(0, SWAY, each) * sideways * np.sin(2 * np.pi * cycles)
    return true


def _detected(shape: tuple[int, ...], random: np.random.Generator) -> BoolArray:
    """Histories of all lengths, most often the env's 8 or all 12, and missed detections."""
    scenes, _, slots = shape
    age = np.arange(HISTORY)[::-1, None]
    any_length = random.integers(1, HISTORY + 1, scenes)
    kept = np.choose(random.choice(3, scenes, p=[0.5, 0.4, 0.1]), [8, HISTORY, any_length])
    each = (scenes, 1, slots)
    own = np.where(random.random(each) < LATE, random.integers(1, 7, each), HISTORY)
    missed = (random.random(scenes) < MISSING) * random.uniform(0, MOST_MISSED, scenes)
    is_seen = (random.random(shape, np.float32) >= missed[:, None, None]) | (age == 0)
    return np.asarray(is_seen & (age < kept[:, None, None]) & (age < own))


def _sensor_errors(shape: tuple[int, ...], random: np.random.Generator) -> ComplexArray:
    noisy = np.flatnonzero(random.random(shape[0]) < NOISY)
    scenes, slots = len(noisy), shape[2]
    noise = random.standard_normal((scenes, HISTORY, slots, 2)).view(np.complex128)[..., 0]
    memory = (random.random((scenes, 1)) < SMOOTHED) * random.uniform(0, 0.8, (scenes, 1))
    for step in range(1, HISTORY):
        noise[:, step] = memory * noise[:, step - 1] + np.sqrt(1 - memory**2) * noise[:, step]
    # Evenly in the square root: between even in the size and even in its logarithm.
    noise *= random.uniform(np.sqrt(LEAST_NOISE), np.sqrt(MOST_NOISE), (scenes, 1, 1)) ** 2
    for scene, slot in np.argwhere(random.random((scenes, slots)) < JUMPING):
        noise[scene, : random.integers(1, HISTORY), slot] += complex(*random.normal(0, JUMP, 2))
    errors = np.zeros(shape, np.complex128)
    errors[noisy] = noise
    return errors


@kernel
def _rows(
    points: ComplexArray, visible: BoolArray, future: ComplexArray, dt: float, knots: FloatArray
) -> tuple[Any, ...]:
    """The fields of `Examples`."""
    count = visible[:, -1].sum()
    rows = Examples(
        inputs=np.empty((count, INPUTS), np.float32),
        deviations=np.empty((count, STRIDES), np.complex64),
        heading=np.empty(count, np.complex64),
        usual_spread=np.empty(count, np.float32),
        knots=np.empty((count, KNOTS), np.float32),
        wanted=np.empty((count, KNOTS), np.complex64),
    )
    at = 0
    for scene in range(len(points)):
        motion = motion_of(points[scene], visible[scene], dt)
        inputs = inputs_of(motion, dt)
        for row, slot in enumerate(motion.slots):
            base = motion.base[row]
            rows.heading[at], rows.usual_spread[at] = motion.heading[row], usual_spread(motion, row)
            for column in range(INPUTS):
                rows.inputs[at, column] = inputs[row, column]
            for stride in range(STRIDES):
                rows.deviations[at, stride] = motion.velocities[row, stride] - base
            for knot in range(KNOTS):
                way = future[scene, knot, slot] - motion.position[row]
                rows.knots[at, knot] = knots[knot]
                rows.wanted[at, knot] = way * (1 / knots[knot]) - base
            at += 1
    return rows[:]
