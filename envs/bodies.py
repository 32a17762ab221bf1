"""The records that the kernels work on, and the random streams inside them."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import also_in_kernels

Record = Any
Records = NDArray[np.void]
Stream = Literal["test", "training", "calibration"]

ABSENT = -1

# A pedestrian or a robot. In a scene the pedestrians come first. Metres and seconds.
BODY = np.dtype(
    [(name, np.float64) for name in ("x", "y", "last_x", "last_y", "vx", "vy")]
    + [(name, np.float64) for name in ("goal_x", "goal_y", "radius", "speed")]
    + [
        ("identity", np.int64),  # ABSENT in an empty slot
        ("offset", np.complex64),  # in a group, from the leader's goal to its own
        ("steered", np.bool_),  # a pedestrian under outside control
        ("rank", np.int8),  # in a group, how many slots before this one its leader is
        # Only crowds among obstacles use the rest.
        ("sees_robot", np.bool_),
        ("destination", np.int8),  # which of a map's destinations is the goal
        ("stalled_steps", np.int32),  # for how long it has hardly moved
    ],
    align=True,
)

# What a scene keeps besides its bodies. Crowd and sensor draw from generators of their own,
# so that what the robot sees has no effect on what the crowd does.
CLOCK = np.dtype(
    [(name, np.uint64) for name in ("crowd_random", "sensor_random", "stride")]
    + [(name, np.int64) for name in ("step", "frame", "next_identity")]
)

# The generators are SplitMix64. A seed only chooses where one starts; each stream walks with
# a stride of its own, so no test seed leads into training or calibration data.
STRIDES: dict[Stream, int] = {
    "test": 0x9E3779B97F4A7C15,
    "training": 0xD1B54A32D192ED03,
    "calibration": 0x8CB92BA72F3D8DD7,
}


def places_of(bodies: Records) -> FloatArray:
    """The bodies' positions (..., 2); NaN in an empty slot."""
    places: FloatArray = np.stack([bodies["x"], bodies["y"]], axis=-1)
    places[bodies["identity"] == ABSENT] = np.nan
    return places


@also_in_kernels
def position_of(body: Record) -> complex:
    """Where a body is, as x + iy."""
    return complex(body.x, body.y)


@also_in_kernels
def goal_of(body: Record) -> complex:
    """A body's goal, as x + iy."""
    return complex(body.goal_x, body.goal_y)


@also_in_kernels
def _unit_interval(state: np.uint64) -> float:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((state ^ (state >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@also_in_kernels
def uniform(clock: Record, low: float, high: float) -> float:
    """The crowd's next random number."""
    clock.crowd_random += clock.stride
    return low + (high - low) * _unit_interval(clock.crowd_random)


@also_in_kernels
def whole_number(clock: Record, least: int, most: int) -> int:
    """The crowd's next random whole number. Both limits can be drawn."""
    return least + int(uniform(clock, 0.0, float(most - least + 1)))


@also_in_kernels
def normal(clock: Record, mean: float, deviation: float) -> float:
    """The crowd's next normally distributed number."""
    length = deviation * math.sqrt(-2.0 * math.log(1.0 - uniform(clock, 0.0, 1.0)))
    return mean + length * math.cos(uniform(clock, 0.0, 2.0 * math.pi))


@also_in_kernels
def sensor_chance(clock: Record) -> float:
    """The sensor's next random number, from 0 up to 1."""
    clock.sensor_random += clock.stride
    return _unit_interval(clock.sensor_random)


@also_in_kernels
def sensor_error(clock: Record, deviation: float) -> tuple[float, float]:
    """The sensor's next two normal errors."""
    length = deviation * math.sqrt(-2.0 * math.log(1.0 - sensor_chance(clock)))
    angle = 2.0 * math.pi * sensor_chance(clock)
    return length * math.cos(angle), length * math.sin(angle)
