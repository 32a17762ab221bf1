"""A laser's scan, as drivers send it."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.arrays import FloatArray, Observation
from crowdmpc.envs.scenario import Scenario

LEAST_MEASURED = 0.05  # the share of rays with a measurement, under which a laser is blind
ROUNDING = 1e-6  # the share by which single precision may miss `range_max`


@dataclass(frozen=True, eq=False)
class LaserScan:
    """The fields of ROS's `sensor_msgs/LaserScan`, with the meanings of REP 117.

    | a range of                         | means                                             |
    |------------------------------------|---------------------------------------------------|
    | +inf, or exactly `range_max`       | no return: free that far, and unknown beyond      |
    | -inf                               | something nearer than `range_min`                 |
    | NaN, 0, or else outside the limits | no measurement: it neither marks nor clears       |

    Attributes:
        ranges: (rays,) metres.
        angle_min: the direction of the first ray in the laser's frame, in radians.
        angle_increment: radians from one ray to the next; negative if they go clockwise.
        range_min: the least range that the laser can measure, in metres.
        range_max: the greatest.
        pose: x, y and heading of the laser in the robot's frame, in which x points ahead.
        measured_at: when the scan was taken, in seconds. None means now.
        shows_bodies: whether rays stop at people and at parts of the robot, as real ones do. If
            so, hits on someone tracked and within the robot's disc are no obstacles.
        name: of the laser, such as its topic. Without one, lasers are told apart by their poses.

    Raises:
        ValueError: if a field makes no sense.

    Example:
        >>> scan = LaserScan([2.0, 0.0, 5.6], angle_min=-0.1, angle_increment=0.1,
        ...                  range_min=0.03, range_max=5.6)
        >>> scan.readings.tolist(), scan.is_blind
        ([2.0, nan, inf], False)
    """

    ranges: ArrayLike
    _: KW_ONLY
    angle_min: float
    angle_increment: float
    range_min: float
    range_max: float
    pose: tuple[float, float, float] = (0.0, 0.0, 0.0)
    measured_at: float | None = None
    shows_bodies: bool = True
    name: str | None = None

    def __post_init__(self) -> None:
        ranges = _numbers(self.ranges, "ranges must be an array of metres")
        if ranges.ndim != 1 or not len(ranges):
            raise ValueError(f"ranges must have shape (rays,), not {ranges.shape}")
        ranges.flags.writeable = False
        pose = _numbers(self.pose, "pose must be the laser's x, y and heading")
        if pose.shape != (3,) or not np.isfinite(pose).all():
            raise ValueError(f"pose must be the laser's finite x, y and heading, not {self.pose}")
        object.__setattr__(self, "ranges", ranges)
        object.__setattr__(self, "pose", tuple(pose.tolist()))
        for name in ("angle_min", "angle_increment", "range_min", "range_max", "measured_at"):
            if name != "measured_at" or self.measured_at is not None:
                object.__setattr__(self, name, _number(name, getattr(self, name)))
        if not 0 <= self.range_min < self.range_max:
            limits = f"{self.range_min} and {self.range_max}"
            raise ValueError(f"need 0 <= range_min < range_max, not {limits}")
        if self.angle_increment == 0:
            raise ValueError("angle_increment must not be 0")
        if abs(self.angle_increment) * (len(ranges) - 1) > 1.1 * math.tau:
            rays = f"{len(ranges)} rays that are {self.angle_increment} apart"
            raise ValueError(f"{rays} span more than a turn: is angle_increment in radians?")

    @cached_property
    def readings(self) -> FloatArray:
        """`ranges` as REP 117 wants them: every error code is NaN, and no return is +inf."""
        readings = np.array(self.ranges, np.float64)
        is_code = (readings < max(self.range_min * (1 - ROUNDING), 1e-12)) | (
            readings > self.range_max * (1 + ROUNDING)
        )
        readings[is_code & np.isfinite(readings)] = math.nan
        readings[readings >= self.range_max * (1 - ROUNDING)] = math.inf
        return readings

    @cached_property
    def is_blind(self) -> bool:
        """Whether next to no ray shows any free space, as from a covered or failed laser."""
        return bool(np.count_nonzero(self.readings > 0) < LEAST_MEASURED * len(self.readings))


class BareScan(LaserScan):
    """A bare array of ranges, as the envs give it. It vouches for all that it doesn't hit."""

    @classmethod
    def of(cls, ranges: ArrayLike, scan_range: float) -> "BareScan":
        """Ray i starts at the robot's centre, points at the heading + 2πi / rays, and passes
        through people. NaN, or a range of `scan_range` or more, is no hit."""
        metres = _numbers(ranges, "scan must be an array of ranges in metres")
        if metres.ndim != 1 or len(metres) < 8 or (metres < 0).any():
            raise ValueError("scan must hold 8 or more ranges all round, none of them negative")
        return cls(
            np.where(metres < scan_range, np.maximum(metres, 1e-9), math.inf),  # 0 is a hit here.
            angle_min=0.0,
            angle_increment=math.tau / len(metres),
            range_min=0.0,
            range_max=scan_range,
            shows_bodies=False,
        )


Scans = LaserScan | Sequence[LaserScan] | ArrayLike  # what a controller takes


def observed_scans(seen: Observation, scenario: Scenario) -> list[LaserScan]:
    """The scan of an env's checked observation, if it has one."""
    if "scan" not in seen:
        return []
    if not scenario.scan_is_faulty:
        return [BareScan.of(seen["scan"], scenario.scan_range)]
    scan = LaserScan(
        seen["scan"],
        angle_min=0.0,
        angle_increment=math.tau / scenario.scan_rays,
        range_min=0.0,
        range_max=scenario.scan_range,
        measured_at=float(seen["step"][0]) * scenario.dt - scenario.scan_latency,
        shows_bodies=False,
    )
    return [scan]


def _numbers(values: ArrayLike, complaint: str) -> FloatArray:
    try:
        return np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(complaint) from error


def _number(name: str, value: float) -> float:
    try:
        if math.isfinite(value) or (name == "range_max" and value == math.inf):
            return float(value)
    except TypeError:
        pass
    raise ValueError(f"{name} must be a finite number, not {value!r}")
