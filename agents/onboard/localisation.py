"""The transform between the odometry's frame and the map's, without TF."""

import bisect
import cmath
import math
from collections import deque

from crowdmpc.agents.onboard.readings import Odometry, Pose

KEPT = 2.0  # s of odometry, for poses that come late
STANDS = 0.02  # m and radians, within which the robot hasn't moved
JUMP = 0.5  # m and radians beyond what twice the top speeds explain


def composed(frame: Pose, pose: Pose) -> Pose:
    """A `pose` that is relative to the pose `frame`, in the coordinates of the latter."""
    place = complex(*frame[:2]) + complex(*pose[:2]) * cmath.rect(1.0, frame[2])
    return place.real, place.imag, math.remainder(frame[2] + pose[2], math.tau)


def inverted(pose: Pose) -> Pose:
    """The origin, relative to `pose`."""
    return composed((0.0, 0.0, -pose[2]), (-pose[0], -pose[1], 0.0))


class Localisation:
    """A localiser's pose and the odometry of the same stamp give the transform between the frames.

    Args:
        max_speed: the robot's, in m/s.
        max_turn_rate: likewise, in rad/s.

    Attributes:
        transform: the pose of the odometry's origin in the map; None while that is unknown.
    """

    def __init__(self, max_speed: float, max_turn_rate: float) -> None:
        self._top = max_speed, max_turn_rate
        self._waiting: deque[tuple[float, Pose]] = deque(maxlen=100)  # newer than the odometry
        self._forget()

    def _forget(self) -> None:
        self.transform: Pose | None = None
        self._track: list[Odometry] = []
        self._located_at: Pose = (0.0, 0.0, 0.0)  # by the odometry, for the last pose
        self._first: Pose | None = None
        self._has_moved = False

    @property
    def interval(self) -> float:
        """The usual seconds from one odometry to the next."""
        recent = self._track[-10:]
        return (recent[-1].stamp - recent[0].stamp) / max(len(recent) - 1, 1)

    @property
    def unconfirmed(self) -> float:
        """The metres between the robot and where it was last localised."""
        return math.dist(self._track[-1].pose[:2], self._located_at[:2])

    def add_odometry(self, odometry: Odometry) -> bool:
        """Whether it follows on from the last. If not, as after a reset, the transform is lost."""
        follows = not self._track or self._follows(odometry, self._track[-1])
        if not follows:
            self._forget()
        oldest, newest = odometry.stamp - KEPT, odometry.stamp
        self._track = [*(each for each in self._track if oldest < each.stamp < newest), odometry]
        self._first = self._first or odometry.pose
        self._has_moved |= max(_apart(odometry.pose, self._first)) > STANDS
        self._locate()
        return follows

    def add_pose(self, stamp: float, pose: Pose) -> None:
        """One from before the kept odometry counts only if the robot has yet to move.

        A localiser is silent while the robot stands, so its last pose may be of any age.
        """
        self._waiting.append((stamp, pose))
        self._locate()

    def _follows(self, odometry: Odometry, last: Odometry) -> bool:
        seconds, changes = abs(odometry.stamp - last.stamp), _apart(odometry.pose, last.pose)
        if seconds > KEPT:  # The robot was braked, and its driver may have started again from 0.
            seconds = 0.0
        return odometry.frame == last.frame and all(
            change <= JUMP + 2 * top * seconds
            for change, top in zip(changes, self._top, strict=True)
        )

    def _locate(self) -> None:
        while self._track and self._waiting and self._waiting[0][0] <= self._track[-1].stamp:
            stamp, pose = self._waiting.popleft()
            if stamp >= self._track[0].stamp or not self._has_moved:
                self._located_at = self._odometry_at(stamp)
                self.transform = composed(pose, inverted(self._located_at))

    def _odometry_at(self, stamp: float) -> Pose:
        index = bisect.bisect_left(self._track, stamp, key=lambda each: each.stamp)
        if index == 0:
            return self._track[0].pose
        before, after = self._track[index - 1 : index + 1]
        share = (stamp - before.stamp) / (after.stamp - before.stamp)
        x, y, turn = composed(inverted(before.pose), after.pose)
        return composed(before.pose, (share * x, share * y, share * turn))


def _apart(one: Pose, other: Pose) -> tuple[float, float]:
    """In metres, and in radians."""
    return math.dist(one[:2], other[:2]), abs(math.remainder(one[2] - other[2], math.tau))
