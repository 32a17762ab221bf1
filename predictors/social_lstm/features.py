"""What the social LSTM reads: each pedestrian's track and neighbours, seen from its own heading.

Points of the plane are complex numbers here, so that turning one is a product.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from crowdmpc.common.arrays import BoolArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels
from crowdmpc.predictors.layers import Floats

TRACK_FEATURES, PLACE_FEATURES, PAIR_FEATURES = 5, 3, 10
NEIGHBORS = 6


class Features(NamedTuple):
    """One row for each of the P pedestrians who are visible now, over all scenes."""

    scenes: IntArray  # (P,)
    slots: IntArray  # (P,)
    position: ComplexArray  # (P,)
    stride: ComplexArray  # (P,): the last step's displacement
    heading: ComplexArray  # (P,): of length one
    tracks: Floats  # (P, length, TRACK_FEATURES)
    places: Floats  # (P, PLACE_FEATURES): where the origin lies
    pairs: Floats  # (P, K, PAIR_FEATURES); all 0 where there is no neighbour
    neighbors: IntArray  # (P, K): rows


@kernel
def feature_arrays(
    points: ComplexArray, visible: BoolArray, length: int, dt: float, uses_place: bool
) -> tuple[Any, ...]:
    """The fields of `features_of`, for a caller in Python."""
    return features_of(points, visible, length, dt, uses_place)[:]


@part_of_kernels
def features_of(
    points: ComplexArray, visible: BoolArray, length: int, dt: float, uses_place: bool
) -> Features:
    """From the last `length` steps of points and visibility, both (scenes, history, N)."""
    count, nearest = visible[:, -1].sum(), max(min(NEIGHBORS, points.shape[2] - 1), 1)
    seen = Features(
        scenes=np.empty(count, np.int64),
        slots=np.empty(count, np.int64),
        position=np.empty(count, np.complex128),
        stride=np.empty(count, np.complex128),
        heading=np.empty(count, np.complex128),
        tracks=np.zeros((count, length, TRACK_FEATURES), np.float32),
        places=np.zeros((count, PLACE_FEATURES), np.float32),
        pairs=np.zeros((count, nearest, PAIR_FEATURES), np.float32),
        neighbors=np.zeros((count, nearest), np.int64),
    )
    row = 0
    for scene in range(len(points)):
        first = row
        for slot in range(points.shape[2]):
            if visible[scene, -1, slot]:
                seen.scenes[row], seen.slots[row] = scene, slot
                _describe_track(seen, row, points[scene, :, slot], visible[scene, :, slot], dt)
                origin = -seen.position[row] * seen.heading[row].conjugate() * (uses_place / 4)
                place = seen.places[row]
                place[0], place[1], place[2] = origin.real, origin.imag, abs(origin)
                row += 1
        for each in range(first, row):
            _describe_neighbors(seen, each, first, row, dt)
    return seen


@inlined
def _describe_track(
    seen: Features, row: int, track: ComplexArray, visible: BoolArray, dt: float
) -> None:
    length = seen.tracks.shape[1]
    older = len(track) - length  # negative for a short history, which is padded as unobserved
    known, velocities = np.zeros(length, np.bool_), np.zeros(length, np.complex128)
    course = 0j
    for step in range(max(-older, 0), length):
        known[step] = visible[older + step]
        if step > 0 and known[step] and known[step - 1]:
            velocities[step] = (track[older + step] - track[older + step - 1]) * (1 / dt)
        if step >= length - 4:
            course += velocities[step]
    course -= 1e-6 * track[-1]  # One who hasn't moved yet is taken to face the origin.
    angle = math.atan2(course.imag, course.real)
    heading = complex(math.cos(angle), math.sin(angle))
    seen.position[row], seen.stride[row] = track[-1], velocities[-1] * dt
    seen.heading[row] = heading

    for step in range(length):
        out, own = seen.tracks[row, step], velocities[step] * heading.conjugate()
        out[0], out[1], out[4] = own.real, own.imag, known[step]
        if step > 1 and known[step] and known[step - 1] and known[step - 2]:
            # The smallest swerves already tell of an encounter, so they are magnified.
            swerve = 50 * (velocities[step] - velocities[step - 1]) * heading.conjugate()
            out[2], out[3] = math.asinh(swerve.real) / 2, math.asinh(swerve.imag) / 2


@inlined
def _describe_neighbors(seen: Features, row: int, first: int, end: int, dt: float) -> None:
    """The nearest of the rows from `first` to `end`, which are those of this one's scene."""
    distances = np.empty(end - first)
    for other in range(first, end):
        offset = seen.position[other] - seen.position[row]
        distances[other - first] = math.sqrt(offset.real**2 + offset.imag**2)
    distances[row - first] = np.inf
    turn = seen.heading[row].conjugate()
    for rank in range(min(seen.pairs.shape[1], end - first - 1)):
        other = first + int(distances.argmin())
        distance, distances[other - first] = distances[other - first], np.inf
        offset = (seen.position[other] - seen.position[row]) * turn
        closing = (seen.stride[other] - seen.stride[row]) * turn * (1 / dt)
        facing = seen.heading[other] * turn
        # Its parts tell when the two will be nearest, and on which side they will pass.
        approach = offset * closing.conjugate() * (1 / (abs(closing) + 0.05))
        seen.neighbors[row, rank], out = other, seen.pairs[row, rank]
        out[0], out[1] = math.asinh(offset.real), math.asinh(offset.imag)
        out[2] = math.exp(1 - distance)
        out[3], out[4], out[5], out[6] = closing.real, closing.imag, facing.real, facing.imag
        out[7], out[8], out[9] = math.asinh(approach.real), math.tanh(2 * approach.imag), 1.0
