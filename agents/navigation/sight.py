"""What the robot's lasers have lately seen to be free, and whether they still work."""

import math
from collections.abc import Sequence

import numpy as np

from crowdmpc.agents.navigation.rays import Fan, Rays
from crowdmpc.agents.navigation.scan import LaserScan
from crowdmpc.agents.navigation.tuning import RouteTuning
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel

# Each laser's newest scan is kept for so many poses of the robot, in cells of metres and radians.
POSES, CELL, TURN = 80, 0.2, 0.15
BRIDGED = 0.05  # m across, to either side, in which a ray stands in for those that measured nothing
SAME_MOUNT = 0.03  # m and radians
PAST_A_HIT = 0.15  # m that count as seen. The obstacle itself keeps the robot out of them.


class Sight:
    """Keeps recent scans, and tells from them where a ray has been.

    Attributes:
        is_relied_on: there has been a `LaserScan`, in this task or an earlier one.
        now: the seconds of the present control period.
        place: the robot's then, as x + iy.
    """

    def __init__(self, tuning: RouteTuning) -> None:
        self._tuning, self.is_relied_on, self.now = tuning, False, -math.inf
        self.place = 0j
        self.reset()

    def reset(self) -> None:
        """Forget the scans, and which lasers there are."""
        self._scans: dict[tuple[object, ...], Rays] = {}  # the newest last
        self._known: list[tuple[tuple[str | None, int], LaserScan]] = []
        # By laser: the stamp of its last measurement, and when that came.
        self._lasers: dict[int, tuple[float, float]] = {}

    def lasers_of(self, scans: Sequence[LaserScan]) -> list[int]:
        """For each of one period's scans, the number of its laser."""
        numbers: list[int] = []
        for index, scan in enumerate(scans):
            # No laser takes two scans at once, so those are from lasers at one pose.
            twins = [s for s in scans[:index] if s.measured_at == scan.measured_at]
            key = scan.name, sum(_is_mounted_alike(each, scan) for each in twins)
            fits = [key == k and _is_mounted_alike(s, scan) for k, s in self._known]
            numbers.append([*fits, True].index(True))
            if not any(fits):
                self._known.append((key, scan))
        return numbers

    def add(self, laser: int, rays: Rays | None) -> None:
        """Take in a laser's scan as placed `rays`, or as None if it is blind or too old."""
        self.is_relied_on = True
        stamp, _ = self._lasers.setdefault(laser, (-math.inf, -math.inf))
        if rays is None or rays.seconds == stamp:
            return
        if rays.seconds > stamp:
            self._lasers[laser] = rays.seconds, self.now
        x, y, bearing = rays.place.real, rays.place.imag, rays.fan[1] % math.tau
        pose = laser, x // CELL, y // CELL, bearing // TURN
        self._scans.pop(pose, None)
        self._scans[pose] = rays
        if len(self._scans) > POSES * len(self._lasers):
            del self._scans[next(iter(self._scans))]

    @property
    def is_working(self) -> bool:
        """Whether there are lasers, and each has measured something within `scan_timeout`."""
        oldest = min((heard_at for _, heard_at in self._lasers.values()), default=-math.inf)
        return self.now - oldest <= self._tuning.scan_timeout + 1e-9

    @property
    def has_failed(self) -> bool:
        """Whether the robot relies on lasers that aren't all working."""
        return self.is_relied_on and not self.is_working

    def of(self, places: ComplexArray) -> tuple[BoolArray, BoolArray]:
        """Which places, as x + iy, a ray has lately crossed; and which were faced from here."""
        flat = places.ravel()
        is_seen, is_faced, from_afar = np.zeros((3, len(flat)), bool)
        for rays in reversed(self._scans.values()):
            if is_seen.all() or self.now - rays.seconds > self._tuning.fade_seconds:
                break
            is_here = abs(rays.place - self.place) < CELL
            _look(rays.fan, rays.lengths, flat, is_seen, is_faced if is_here else from_afar)
        return is_seen.reshape(places.shape), is_faced.reshape(places.shape)


def _is_mounted_alike(one: LaserScan, other: LaserScan) -> bool:
    if one.name is not None or other.name is not None:
        return one.name == other.name
    return math.dist(one.pose, other.pose) < SAME_MOUNT


@kernel
def _look(
    fan: Fan, lengths: FloatArray, places: ComplexArray, is_seen: BoolArray, is_faced: BoolArray
) -> None:
    """Note in the last two which of the places one scan shows, and which it faces."""
    origin, first, increment = fan
    # Filters narrow a field of view by blanking its outer rays.
    measured = np.flatnonzero(~np.isnan(lengths))
    is_all_round = (len(lengths) + 0.5) * increment > math.tau
    for index in range(len(places)):
        if is_seen[index]:
            continue
        offset = places[index] - origin
        bearing, distance = math.atan2(offset.imag, offset.real), abs(offset)
        ray = ((bearing - first) % math.tau) / increment
        is_faced[index] |= measured[0] <= ray <= measured[-1]
        count = 1 + int(BRIDGED / (increment * max(distance, 2 * BRIDGED)))
        right = _first_measured(lengths, int(ray), -1, count, is_all_round)
        left = _first_measured(lengths, int(ray) + 1, 1, count, is_all_round)
        is_seen[index] = right > distance - PAST_A_HIT and left > distance - PAST_A_HIT


@inlined
def _first_measured(lengths: FloatArray, ray: int, way: int, count: int, wraps: bool) -> float:
    """The length of the first of `count` rays that measured something; NaN if none did."""
    for step in range(count):
        index = (ray + way * step) % len(lengths) if wraps else ray + way * step
        if 0 <= index < len(lengths) and not math.isnan(lengths[index]):
            return float(lengths[index])
    return math.nan
