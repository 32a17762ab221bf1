"""What the social LSTM reads: each pedestrian's track and neighbours, seen from its own heading.

Points of the plane are complex numbers here, so that turning one is a product.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray, as_complex

TRACK_FEATURES, PLACE_FEATURES, PAIR_FEATURES = 5, 3, 10
NEIGHBORS = 6


class Features(NamedTuple):
    """One row for each of the P pedestrians who are visible now, over all scenes."""

    scenes: NDArray[np.intp]  # (P,)
    slots: NDArray[np.intp]  # (P,)
    position: ComplexArray  # (P,)
    stride: ComplexArray  # (P,): the last step's displacement
    heading: ComplexArray  # (P,): of length one
    tracks: NDArray[np.float32]  # (P, history, TRACK_FEATURES)
    places: NDArray[np.float32]  # (P, PLACE_FEATURES): where the origin lies
    pairs: NDArray[np.float32]  # (P, K, PAIR_FEATURES); the last is 0 if there is no neighbour
    neighbors: NDArray[np.intp]  # (P, K): rows


def features_of(positions: FloatArray, visible: BoolArray, dt: float, uses_place: bool) -> Features:
    points, present = as_complex(positions), visible[:, -1]
    scenes, slots = present.nonzero()
    track, known = points[scenes, :, slots], visible[scenes, :, slots]
    position = track[:, -1]

    has_velocity = known[:, 1:] & known[:, :-1]
    velocities = np.zeros(track.shape, np.complex128)
    velocities[:, 1:] = (track[:, 1:] - track[:, :-1]) * has_velocity / dt
    changes = np.zeros(track.shape, complex)
    changes[:, 2:] = (velocities[:, 2:] - velocities[:, 1:-1]) * (
        has_velocity[:, 1:] & known[:, :-2]
    )
    velocity: Any = velocities[:, -1]
    # One who hasn't moved yet is taken to face the origin.
    course = velocities[:, -4:].sum(axis=1) - 1e-6 * position
    heading = np.exp(1j * np.arctan2(course.imag, course.real))
    turn = heading.conj()[:, None]

    # The smallest swerves already tell of an encounter, so they are magnified.
    own, swerve = velocities * turn, 50 * changes * turn
    tracks = _stack(
        own.real, own.imag, np.arcsinh(swerve.real) / 2, np.arcsinh(swerve.imag) / 2, known
    )
    origin = -position * turn[:, 0] * (uses_place / 4)
    places = _stack(origin.real, origin.imag, np.abs(origin))

    distances = np.where(present[scenes], np.abs(points[scenes, -1] - position[:, None]), np.inf)
    each = np.arange(len(slots))
    distances[each, slots] = np.inf
    nearest = distances.argsort(axis=1)[:, : max(min(NEIGHBORS, present.shape[1] - 1), 1)]
    is_real = np.isfinite(distances[each[:, None], nearest])
    rows = np.zeros(present.shape, np.intp)
    rows[scenes, slots] = each
    neighbors = rows[scenes[:, None], nearest]

    offset = (position[neighbors] - position[:, None]) * turn * is_real
    closing = (velocity[neighbors] - velocity[:, None]) * turn
    facing, distance = heading[neighbors] * turn, np.abs(offset)
    # Its parts tell when the two will be nearest, and on which side they will pass.
    approach = offset * closing.conj() / (np.abs(closing) + 0.05)
    pairs = _stack(
        *(np.arcsinh(offset.real), np.arcsinh(offset.imag), np.exp(1 - distance)),
        *(closing.real, closing.imag, facing.real, facing.imag),
        *(np.arcsinh(approach.real), np.tanh(2 * approach.imag), is_real),
    )
    return Features(
        scenes, slots, position, velocity * dt, heading, tracks, places, pairs, neighbors
    )


def _stack(*columns: NDArray[Any]) -> NDArray[np.float32]:
    stacked = np.empty((*columns[0].shape, len(columns)), np.float32)
    for index, column in enumerate(columns):
        stacked[..., index] = column
    return stacked
