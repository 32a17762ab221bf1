"""People who stand: recognising them, remembering them, and asking them to make way."""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.navigation.tuning import RouteTuning
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray, as_complex, length
from crowdmpc.common.jit import kernel

# Recognising who stands.
TRACK_SECONDS = 1.5  # The speed is fitted to this much of a track.
LEAST_TRACK_SECONDS = 0.5  # Someone who was seen for less of that time isn't taken to stand.
STANDING_SPEED = 0.2  # m/s under which someone stands
NOISY_STANDING_SPEED = 0.3  # m/s to which that limit rises for a short track
TRACKER_NOISE = 0.15  # m, which is three standard deviations of a tracker's error

# Remembering them.
STILL_THERE = 0.3  # m from where someone stood, within which a tracked person is the same one
WALKED_OFF = 1.0  # m from there, within which a tracked person may be the same one, walking off
IN_PLAIN_SIGHT = 2.0  # m from the robot. If nobody is tracked at a place this near, it is empty,
MISSED_SECONDS = 1.2  # unless someone stood there within this time, whom the tracker may just miss.

# Asking them for way.
BLOCKER_RADIUS = 0.4  # m from a place that blocks the route, within which a person is the blocker
SPEED_SECONDS = 0.25  # over which a blocker's speed is measured
STILL_SPEED = 0.05  # m/s under which a blocker is first asked
YIELDING_SPEED = 0.5  # m/s. Someone who is faster isn't making way, but walking.
YIELDING_MOVE = 0.005  # m, besides the sensor's error, that show that someone is making way
ADVANCING_MOVE = 0.03  # m, besides the sensor's error, that show that someone is coming nearer
NOTICE_SECONDS = 2.0  # of being asked. Someone who moves sooner may only have paused in their walk.
ASKING_SECONDS = 3.0  # for which someone is still asked after they last stood on the route


def standing_people(positions: FloatArray, visible: BoolArray, dt: float) -> BoolArray:
    """Return (N,) who is in view and stands.

    A person's speed is the slope of a line that is fitted to their track, which evens out noise.

    Args:
        positions: (history, N, 2) The tracks in metres, with the newest position last.
        visible: (history, N) Which of the positions were measured.
        dt: The seconds between two positions.
    """
    steps = max(round(TRACK_SECONDS / dt), 1) + 1
    seen = np.array(visible[-steps:], bool, order="C")
    needed = max(min(round(LEAST_TRACK_SECONDS / dt) + 1, len(seen)), 2)
    return _are_slow(as_complex(positions[-steps:]), seen, needed, float(dt))


@kernel
def _are_slow(tracks: ComplexArray, seen: BoolArray, needed: int, dt: float) -> BoolArray:
    are_slow = np.zeros(seen.shape[1], np.bool_)
    for person in range(len(are_slow)):
        count, total_time = 0, 0.0
        for step in range(len(seen)):
            if seen[step, person]:
                count += 1
                total_time += dt * step
        if count < needed or not seen[-1, person]:
            continue
        spread, moment = 0.0, 0j
        for step in range(len(seen)):
            if seen[step, person]:
                offset = dt * step - total_time / count
                spread += offset * offset
                moment += offset * tracks[step, person]
        speed_error = TRACKER_NOISE / math.sqrt(spread)
        limit = min(max(speed_error, STANDING_SPEED), NOISY_STANDING_SPEED)
        are_slow[person] = abs(moment) / spread < limit
    return are_slow


class StandingMemory:
    """Remembers the people who stood when they were last seen.

    Without it, a route would turn to and fro as someone who stands goes in and out of view.

    Args:
        fade_seconds: For how long a person is remembered.
    """

    def __init__(self, fade_seconds: float) -> None:
        self._fade_seconds = fade_seconds
        self._known = np.empty((0, 4))  # x, y, radius, and the time when they last stood

    def update(
        self, seconds: float, robot: FloatArray, standing: FloatArray, tracked: FloatArray
    ) -> FloatArray:
        """Return (k, 3) the x, y and radius of those who are seen or remembered to stand.

        Args:
            seconds: The present time.
            robot: (2,) The robot's position.
            standing: (m, 3) The people who are seen to stand now.
            tracked: (n, 3) Everyone in view.
        """
        known = self._known
        if len(known):
            to_standing = distances_to_nearest(known, standing)
            to_anyone = np.minimum(to_standing, distances_to_nearest(known, tracked))
            to_robot = length(known[:, :2] - robot, 2)
            age = seconds - known[:, 3]
            may_go_unseen = (to_robot > IN_PLAIN_SIGHT) | (age < MISSED_SECONDS)
            is_hidden = (to_anyone > WALKED_OFF) & may_go_unseen
            # Noise can make someone seem to walk for a moment, although they are still there.
            is_there = (to_anyone < STILL_THERE) & (to_standing >= STILL_THERE)
            known = known[(is_hidden | is_there) & (age >= 0) & (age < self._fade_seconds)]
        new = np.concatenate([standing, np.full((len(standing), 1), seconds)], axis=1)
        self._known = np.concatenate([new, known])
        return self._known[:, :3]


class Asked(NamedTuple):
    """The people whom the robot asks for way.

    Attributes:
        who: (N,) Whether each person is asked.
        are_yielding: Whether some of them have had time to notice the robot, and have moved.
    """

    who: BoolArray
    are_yielding: bool


class Asking:
    """Chooses whom the robot asks for way, which it does by coming up close to them.

    People make way for a robot that approaches, but not for one that waits far off or backs away.
    If they don't move, the robot waits at a safe distance. It keeps asking the same people while
    they yield. Otherwise it would take their first step for a walk, back off, and let them return.

    Args:
        dt: The control period, in seconds.
        sensor_error: The most metres by which a measured position may be off.
        tuning: Gives the `asking_range`.
    """

    def __init__(self, dt: float, sensor_error: float, tuning: RouteTuning) -> None:
        self._dt = dt
        self._noise = 2 * sensor_error  # of the difference of two positions
        self._range = tuning.asking_range
        self._seconds_left = np.zeros(0)  # for which each person is still to be asked
        self._stood_at = np.zeros((0, 2))  # where each was when first asked
        self._seconds_asked = 0.0  # for which someone has been asked without a break

    def update(
        self, blockers: FloatArray, robot: FloatArray, positions: FloatArray, visible: BoolArray
    ) -> Asked | None:
        """Return who is asked in this control period, or None if nobody is.

        Args:
            blockers: (k, 2) The places at which people block the route.
            robot: (2,) The robot's position.
            positions: (history, N, 2) The people's tracks, with the newest position last.
            visible: (history, N) Which of the positions were measured.
        """
        if len(visible) < 2 or not (len(blockers) or self._seconds_left.any()):
            return None
        present = positions[-1]
        seconds_left = np.zeros(len(present))
        stood_at = present.copy()
        known = len(self._seconds_left)
        if known <= len(present):  # The people who were asked are still in the same slots.
            seconds_left[:known] = self._seconds_left - self._dt
            stood_at[seconds_left > 0] = self._stood_at[seconds_left[:known] > 0]

        steps = min(math.ceil(SPEED_SECONDS / self._dt), len(visible) - 1)
        speeds = (length(present - positions[-1 - steps], 2) - self._noise) / (steps * self._dt)
        blocks = distances_to_nearest(present, blockers) < BLOCKER_RADIUS
        seconds_left[blocks & ((seconds_left > 0) | (speeds < STILL_SPEED))] = ASKING_SECONDS

        # Someone who comes nearer than where they stood isn't yielding, and may not see the robot.
        distances = length(present - robot, 2)
        advances = length(stood_at - robot, 2) - distances > ADVANCING_MOVE + self._noise
        who = (seconds_left > 0) & (speeds < YIELDING_SPEED) & (distances < self._range) & ~advances
        who &= visible[-1] & visible[-1 - steps]
        self._seconds_left = np.where(who, seconds_left, 0.0)
        self._stood_at = stood_at
        if not who.any():
            self._seconds_asked = 0.0
            return None
        self._seconds_asked += self._dt
        have_moved = (length(present - stood_at, 2)[who] > YIELDING_MOVE + self._noise).any()
        return Asked(who, bool(have_moved and self._seconds_asked > NOTICE_SECONDS))


def distances_to_nearest(rows: FloatArray, others: FloatArray) -> FloatArray:
    """Return the distance from each row to the nearest of the others. Rows begin with x and y."""
    return np.asarray(length(rows[:, None, :2] - others[:, :2], 2).min(axis=1, initial=math.inf))
