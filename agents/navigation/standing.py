"""People who stand: who they are, and where they were when they went out of view."""

import math

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.common.jit import kernel

WINDOW, LEAST_WINDOW = 1.5, 0.5  # s of a track that are looked at, and that must have been seen
STANDING_SPEED, NOISY_STANDING_SPEED = 0.2, 0.3  # m/s; the second is for a short track
NOISE = 0.15  # m; three standard deviations of a tracker's error
SAME_PLACE, WALKED_OFF = 0.3, 1.0  # m from where someone stood
IN_PLAIN_SIGHT = 2.0  # m; if nobody is tracked at a place this near, it is empty


def standing_people(positions: FloatArray, visible: BoolArray, dt: float) -> BoolArray:
    """(N,) who is in view and stands. A line is fitted to each track, which evens out noise.

    Args:
        positions: (history, N, 2) metres, the newest last.
        visible: (history, N) which of them were measured.
        dt: the seconds between two.
    """
    steps = max(round(WINDOW / dt), 1) + 1
    seen = np.array(visible[-steps:], bool)
    needed = max(min(round(LEAST_WINDOW / dt) + 1, len(seen)), 2)
    return _are_slow(np.array(positions[-steps:], np.float64), seen, float(dt), needed)


@kernel
def _are_slow(tracks: FloatArray, seen: BoolArray, dt: float, needed: int) -> BoolArray:
    are_slow = np.zeros(seen.shape[1], np.bool_)
    for slot in range(len(are_slow)):
        count, middle, spread, x, y = 0, 0.0, 0.0, 0.0, 0.0
        for step in range(len(seen)):
            count, middle = count + seen[step, slot], middle + dt * step * seen[step, slot]
        if count < needed or not seen[-1, slot]:
            continue
        for step in range(len(seen)):
            if seen[step, slot]:
                offset = dt * step - middle / count
                spread += offset * offset
                x, y = x + offset * tracks[step, slot, 0], y + offset * tracks[step, slot, 1]
        limit = min(max(NOISE / math.sqrt(spread), STANDING_SPEED), NOISY_STANDING_SPEED)
        are_slow[slot] = math.hypot(x, y) / spread < limit
    return are_slow


class StandingMemory:
    """Keeps those who stood when they were last seen, or a route would turn to and fro.

    Args:
        fade_seconds: for how long.
    """

    def __init__(self, fade_seconds: float) -> None:
        self._fade_seconds = fade_seconds
        self._known = np.empty((0, 4))  # x, y, radius, and the seconds when they last stood

    def update(
        self, seconds: float, robot: FloatArray, standing: FloatArray, tracked: FloatArray
    ) -> FloatArray:
        """(k, 3) x, y and radius of those who are `standing` (k, 3), and of those remembered.

        Args:
            seconds: now.
            robot: its position (2,).
            standing: those who are seen to stand now.
            tracked: (n, 3) everyone in view.
        """
        known = self._known
        if len(known):
            to_standing, to_anyone = (
                length(known[:, None, :2] - others[:, :2], 2).min(axis=1, initial=np.inf)
                for others in (standing, np.concatenate([standing, tracked]))
            )
            is_hidden = (to_anyone > WALKED_OFF) & (
                length(known[:, :2] - robot, 2) > IN_PLAIN_SIGHT
            )
            # Noise can make someone seem to walk for a moment, but they are still there.
            is_there = (to_anyone < SAME_PLACE) & (to_standing >= SAME_PLACE)
            age = seconds - known[:, 3]
            known = known[(is_hidden | is_there) & (age >= 0) & (age < self._fade_seconds)]
        now = np.column_stack([standing, np.full(len(standing), seconds)])
        self._known = np.concatenate([now, known])
        return self._known[:, :3]
