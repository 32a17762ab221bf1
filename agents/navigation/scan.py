"""A laser's scan as drivers send it, and its rays in the world's frame.

A point of the plane is a complex number x + iy here.
"""

import cmath
import contextlib
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.arrays import BoolArray, FloatArray, Observation
from crowdmpc.common.checks import checked_array
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.envs import Scenario

LEAST_MEASURED_SHARE = 0.05  # of the rays. A laser with fewer measurements is blind.
FLOAT32_ERROR = 1e-6  # the share by which a range in single precision may miss the laser's limits
SHORTEST_RAY = 1e-6  # m. A ray that hits something too near to be measured gets at least this.

Fan = tuple[complex, float, float]  # the laser's position, its first ray's bearing, the increment


@dataclass(frozen=True, eq=False)
class LaserScan:
    """The fields of ROS's `sensor_msgs/LaserScan`, with the meanings of REP 117.

    | a range of                         | means                                             |
    |------------------------------------|---------------------------------------------------|
    | +inf, or exactly `range_max`       | no return: free that far, and unknown beyond      |
    | -inf                               | something nearer than `range_min`                 |
    | NaN, 0, or else outside the limits | no measurement: it neither marks nor clears       |

    No ray says anything of the space within `range_min`, since many drivers send +inf for something
    that is too near.

    Attributes:
        ranges: (rays,) The measured ranges, in metres.
        angle_min: The direction of the first ray in the laser's frame, in radians.
        angle_increment: The radians from one ray to the next. It is negative if they go clockwise.
        range_min: The least range that the laser can measure, in metres.
        range_max: The greatest range that it can measure.
        pose: The laser's x, y and heading in the robot's frame, in which x points ahead.
        measured_at: When the scan was taken, in seconds. None means now.
        shows_bodies: Whether rays stop at people and at parts of the robot, as real ones do. If
            so, hits on a tracked person or within the robot's disc are not taken for obstacles.
        name: The laser's name, such as its topic. Lasers without names are told apart by `pose`.
        zero_is_no_return: Whether the driver sends 0 in place of +inf, as a TurtleBot3's LDS-01
            does. Without this, such a laser shows no free space in a large room.

    Raises:
        ValueError: If a field makes no sense.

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
    zero_is_no_return: bool = False

    def __post_init__(self) -> None:
        ranges = checked_array("ranges", self.ranges, ("rays",), finite=False)
        if not len(ranges):
            raise ValueError("ranges must have shape (rays,) with at least one ray, not (0,)")
        ranges.flags.writeable = False
        object.__setattr__(self, "ranges", ranges)
        object.__setattr__(self, "pose", tuple(checked_array("pose", self.pose, (3,)).tolist()))

        finite = ["angle_min", "angle_increment", "range_min"]
        if self.range_max != math.inf:
            finite.append("range_max")
        if self.measured_at is not None:
            finite.append("measured_at")
        for name in finite:
            object.__setattr__(self, name, finite_number(name, getattr(self, name)))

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
        """The `ranges` in REP 117's form: every error code is NaN, and no return is +inf."""
        readings = np.array(self.ranges, np.float64)
        if self.zero_is_no_return:
            readings[readings == 0] = math.inf
        is_below = readings < max(self.range_min * (1 - FLOAT32_ERROR), 1e-12)
        is_above = readings > self.range_max * (1 + FLOAT32_ERROR)
        readings[(is_below | is_above) & np.isfinite(readings)] = math.nan
        readings[readings >= self.range_max * (1 - FLOAT32_ERROR)] = math.inf
        return readings

    @cached_property
    def is_blind(self) -> bool:
        """Whether almost no ray shows any free space, as when a laser is covered or has failed."""
        measured = np.count_nonzero(self.readings > 0)
        return bool(measured < LEAST_MEASURED_SHARE * len(self.readings))


class BareScan(LaserScan):
    """A plain array of ranges all round the robot, as the envs give it.

    Unlike a real laser, it is trusted to show every obstacle. So it can't fail, and the robot need
    not keep to the space that it has seen.
    """

    def __post_init__(self) -> None:
        """Check nothing, since `of` has checked the ranges and has set the other fields itself."""

    @cached_property
    def readings(self) -> FloatArray:
        """The `ranges` in REP 117's form. They hold no error codes."""
        ranges = np.asarray(self.ranges)
        return np.where(ranges < self.range_max * (1 - FLOAT32_ERROR), ranges, math.inf)

    @classmethod
    def of(cls, ranges: ArrayLike, scan_range: float) -> "BareScan":
        """Return the scan for an array of ranges.

        Ray i starts at the robot's centre, points at the heading + 2πi / rays, and passes through
        people. NaN, or a range of `scan_range` or more, means that the ray hit nothing.
        """
        metres = checked_array("scan", ranges, ("rays",), finite=False)
        if len(metres) < 8 or np.count_nonzero(metres < 0):
            raise ValueError("scan must hold 8 or more ranges all round, none of them negative")
        return cls(
            # A range of 0 is a hit here, but would be an error code in a `LaserScan`.
            np.where(metres < scan_range, np.maximum(metres, 1e-9), math.inf),
            angle_min=0.0,
            angle_increment=math.tau / len(metres),
            range_min=0.0,
            range_max=float(scan_range),
            shows_bodies=False,
        )


Scans = LaserScan | Sequence[LaserScan] | ArrayLike  # what a controller accepts as its `scan`


def observed_scans(observation: Observation, scenario: Scenario) -> list[LaserScan]:
    """Return the scan of an env's checked observation in a list, which is empty if it has none."""
    if "scan" not in observation:
        return []
    if not scenario.scan_is_faulty:
        return [BareScan.of(observation["scan"], scenario.scan_range)]
    scan = LaserScan(
        observation["scan"],
        angle_min=0.0,
        angle_increment=math.tau / scenario.scan_rays,
        range_min=0.0,
        range_max=scenario.scan_range,
        measured_at=float(observation["step"][0]) * scenario.dt - scenario.scan_latency,
        shows_bodies=False,
    )
    return [scan]


class Rays:
    """The rays of a scan in the world's frame, in anticlockwise order.

    Args:
        scan: The scan.
        seconds: When it was taken.
        pose: The robot's x, y and heading at that time.
        robot_radius: In metres.

    Attributes:
        seconds: When the scan was taken.
        robot: The robot's position at that time.
        fan: Where the rays start, and how they spread.
        lengths: (rays,) The metres for which each ray is free, or NaN if it measured nothing.
        readings: (rays,) As in `LaserScan`.
    """

    def __init__(
        self, scan: LaserScan, seconds: float, pose: Sequence[float], robot_radius: float
    ) -> None:
        x, y, heading = pose
        readings = scan.readings
        first = heading + scan.pose[2] + scan.angle_min
        increment = abs(scan.angle_increment)
        if scan.angle_increment < 0:
            first -= (len(readings) - 1) * increment
            readings = readings[::-1]
        mount = complex(*scan.pose[:2]) * cmath.rect(1, heading)

        self.seconds = seconds
        self.robot = complex(x, y)
        self.fan: Fan = self.robot + mount, first, increment
        self.readings = readings
        self.lengths = np.minimum(readings, scan.range_max)

        # What is too near to be measured may be as near as the robot's edge, so the ray ends there.
        too_near = (readings < 0).nonzero()[0]
        if len(too_near):
            offsets = mount * np.exp(-1j * (first + increment * too_near))  # in each ray's frame
            to_edge = np.sqrt(np.maximum(robot_radius**2 - offsets.imag**2, 0)) - offsets.real
            lengths = np.minimum(to_edge + SHORTEST_RAY, scan.range_min)
            self.lengths[too_near] = np.maximum(lengths, SHORTEST_RAY)

    def crossing(self, centres: ComplexArray, radii: FloatArray) -> BoolArray:
        """Return (k, rays) which rays point at each of the discs with these centres and radii."""
        origin, first, increment = self.fan
        bearings = first + increment * np.arange(len(self.lengths))
        offsets = (centres - origin)[:, None] * np.exp(-1j * bearings)  # in each ray's frame
        return np.asarray((offsets.real > 0) & (np.abs(offsets.imag) < radii[:, None]))


def finite_number(name: str, value: float) -> float:
    """Return a number as a float, or raise a ValueError that names it."""
    with contextlib.suppress(TypeError):
        if math.isfinite(value):
            return float(value)
    raise ValueError(f"{name} must be a finite number, not {value!r}")
