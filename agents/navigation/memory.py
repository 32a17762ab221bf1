"""What the robot's lasers have shown that its map doesn't."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.navigation.checks import checked_array
from crowdmpc.agents.navigation.rays import RADIUS, SEEN_AT, Rays
from crowdmpc.agents.navigation.scan import BareScan, LaserScan
from crowdmpc.agents.navigation.sight import Sight
from crowdmpc.agents.navigation.tuning import DEFAULT_TUNING, RouteTuning
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.sizes import checked_size
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.maps.walls import wall_tree

OLDEST_SCAN = 2.0  # s for which poses are kept; an older scan can't be placed, and is left out
STANDS_WITHIN = 0.05  # m
MOST_MARKS = 4000  # Beyond this many, the oldest are forgotten.


class ObstacleMemory:
    """Unmapped obstacles, as marks that rays make and clear.

    A ray marks where it ends, and clears the marks that it passes through. So a false return, a
    late scan or a jump of the pose leaves a phantom only until that place is seen again. A mark
    that isn't seen again fades after `tuning.fade_seconds`. It then no longer holds the robot back,
    but routes avoid it until `forget_faded`, or a long detour would be given up half way.

    Args:
        floor: the map, if there is one.
        robot_radius: metres.
        tuning: what is remembered, and for how long.

    Attributes:
        sight: the space that has been seen, and whether the lasers work.
        people: (k, 3) as last given.
        set_off_at: where the robot began, or last stood for long, as x + iy.
    """

    def __init__(
        self, floor: FloorMap | None, robot_radius: float, tuning: RouteTuning = DEFAULT_TUNING
    ) -> None:
        self._walls = wall_tree(np.empty((0, 4))) if floor is None else floor.walls
        self._tuning, self.sight = tuning, Sight(tuning)
        self._robot_radius = checked_size("robot_radius", robot_radius)
        self.reset()

    def reset(self) -> None:
        """Forget everything, but that the robot relies on a laser."""
        self.sight.reset()
        self._marks = np.empty((0, 5))
        self._poses: list[tuple[float, float, float, float]] = []  # seconds, x, y and heading
        self._now, self.set_off_at = -math.inf, 0j
        self._stands = complex(math.inf), math.inf  # where, and since when
        self._newest_scan, self.people = -math.inf, np.empty((0, 3))

    def update(
        self, seconds: float, pose: ArrayLike, scans: Sequence[LaserScan], people: ArrayLike
    ) -> None:
        """Take in a control period's measurements. Call it in every one, with or without scans.

        Args:
            seconds: now, on the clock of `LaserScan.measured_at`. If it goes back, as when a
                recording starts again, everything is forgotten.
            pose: the robot's x, y and heading now.
            scans: each is placed where the robot was at its stamp.
            people: (k, 3) x, y and radius of those who are tracked.

        Raises:
            ValueError: if an argument is malformed.
        """
        seconds = float(checked_array("seconds", seconds, ()))
        x, y, heading = checked_array("pose", pose, (3,)).tolist()
        people = checked_array("people", people, (-1, 3))
        if not (isinstance(scans, Sequence) and all(isinstance(s, LaserScan) for s in scans)):
            raise ValueError("scans must be a list of LaserScan")
        if seconds < self._now:
            self.reset()
        self._note_place(complex(x, y), seconds)
        self._now = self.sight.now = seconds
        self.people, self.sight.place = people, complex(x, y)
        self._add_pose(x, y, heading)
        marks = self._marks[self._distances(x, y) >= self._robot_radius]  # Nothing is where it is.
        new = []
        for scan, laser in zip(scans, self.sight.lasers_of(scans), strict=True):
            stamp = seconds if scan.measured_at is None else min(scan.measured_at, seconds)
            rays = None
            if stamp >= seconds - OLDEST_SCAN:
                rays = Rays(scan, stamp, self._pose_at(stamp), self._robot_radius, laser)
                marks = rays.clear(marks)
                new.append(rays.mark(self._walls, people, self._tuning))
            if not scan.is_blind:
                self._newest_scan = max(self._newest_scan, stamp)
            if not isinstance(scan, BareScan):
                self.sight.add(laser, None if scan.is_blind else rays)
        self._marks = np.concatenate([marks, *new])[-MOST_MARKS:]

    def discs_near(self, position: ArrayLike, reach: float) -> FloatArray:
        """(k, 3) x, y and radius of the marks that come within `reach` metres of (x, y).

        A robot whose disc keeps off them keeps off the unmapped obstacles that have been seen.
        """
        x, y = checked_array("position", position, (2,))
        is_near = self._distances(x, y) - self._marks[:, RADIUS] <= reach
        return self._marks[is_near & self._is_fresh(self._marks[:, SEEN_AT]), :3]

    def mark(self, places: ComplexArray) -> None:
        """Take the places (k,), which are x + iy, for obstacles that have just been seen."""
        marks = np.zeros((len(places), 5))
        marks[:, 0], marks[:, 1], marks[:, SEEN_AT] = places.real, places.imag, self._now
        self._marks = np.concatenate([self._marks, marks])

    @property
    def points(self) -> FloatArray:
        """(k, 2) the places of all marks, with those that have faded."""
        return self._marks[:, :2]

    def forget_faded(self) -> bool:
        """Drop the marks that have faded, and say whether there were any."""
        is_fresh = self._is_fresh(self._marks[:, SEEN_AT])
        self._marks = self._marks[is_fresh]
        return not is_fresh.all()

    def _is_fresh(self, times: FloatArray) -> BoolArray:
        """What the newest scan showed always is, if it could be placed."""
        newest = max(self._newest_scan, self._now - OLDEST_SCAN)
        return times >= min(self._now - self._tuning.fade_seconds, newest)

    def _distances(self, x: float, y: float) -> FloatArray:
        return np.asarray(np.hypot(self._marks[:, 0] - x, self._marks[:, 1] - y))

    def _note_place(self, place: complex, seconds: float) -> None:
        if not abs(place - self._stands[0]) < STANDS_WITHIN:
            self._stands = place, seconds
        # What it saw on its way here fades, or is pushed out, while it stands.
        if not self._poses or seconds - self._stands[1] > self._tuning.fade_seconds / 3:
            self.set_off_at = place

    def _add_pose(self, x: float, y: float, heading: float) -> None:
        poses = self._poses
        if poses and poses[-1][0] == self._now:
            poses.pop()
        if poses:  # Headings are unwrapped, so that they can be interpolated.
            heading = poses[-1][3] + math.remainder(heading - poses[-1][3], math.tau)
        poses.append((self._now, x, y, heading))
        while len(poses) > 1 and poses[1][0] < self._now - OLDEST_SCAN:
            del poses[0]

    def _pose_at(self, seconds: float) -> Sequence[float]:
        if seconds == self._now:
            return self._poses[-1][1:]
        times, *columns = np.transpose(self._poses)
        return [float(np.interp(seconds, times, column)) for column in columns]
