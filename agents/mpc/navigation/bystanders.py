"""People who stand, and what it should cost a route to pass through one.

A detour pays best if it is begun at once, so the toll starts high and grows slowly: with the time
that they have stood, and that the robot has waited beside them. A toll that grew fast would have
the robot first wait, and then go the long way after all.
"""

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length

STANDING_SPEED = 0.2  # m/s
SAME_PLACE = 0.3  # m
IN_PLAIN_SIGHT = 2.0  # m; if nobody is seen at a place this near, it is empty
BESIDE = 2.0  # m; a robot that stalls this near to someone is waiting for them
FIRST_TOLL, TOLL_PER_SECOND_STOOD, TOLL_PER_SECOND_WAITED = 12.0, 0.2, 0.3  # s of detour
WITHOUT_FOLLOWING = 2.0  # a factor on those
LONGEST_CREDIT = 20.0  # s of standing that count
FIRST_BERTH, BERTH_PER_SECOND_WAITED, WIDEST_BERTH = 0.25, 0.1, 0.7  # m

BYSTANDER = np.dtype(
    [
        ("place", np.float64, 2),
        *((name, np.float64) for name in ("radius", "stood", "waited", "unseen")),
    ]
)


class Bystanders:
    """Remembers them for a while when they are out of view, or the robot would turn to and fro.

    Args:
        speed: the robot's top speed, in m/s.
        may_follow: the robot may closely follow someone who yields. If not, a detour pays sooner.
    """

    def __init__(self, dt: float, speed: float, may_follow: bool) -> None:
        self._dt, self._toll_factor = dt, speed * (1.0 if may_follow else WITHOUT_FOLLOWING)
        self.people = np.zeros(0, BYSTANDER)

    @property
    def tolls(self) -> FloatArray:
        """(people,) the metres of detour that passing through each is worth."""
        stood = np.minimum(self.people["stood"], LONGEST_CREDIT)
        waited = self.people["waited"]
        tolls = FIRST_TOLL + TOLL_PER_SECOND_STOOD * stood + TOLL_PER_SECOND_WAITED * waited
        return np.asarray(self._toll_factor * tolls)

    @property
    def berths(self) -> FloatArray:
        """(people,) the gap in metres under which passing each costs a part of the toll."""
        berths: FloatArray = np.minimum(
            FIRST_BERTH + BERTH_PER_SECOND_WAITED * self.people["waited"], WIDEST_BERTH
        )
        return berths

    def summary(self) -> FloatArray:
        """(people, 3) in which a change of 1 matters: a move of 0.2 m, or a toll grown by half."""
        return np.column_stack([self.people["place"] / 0.2, np.log(self.tolls) / 0.4])

    def update(
        self,
        positions: FloatArray,
        visible: BoolArray,
        radii: FloatArray,
        robot: FloatArray,
        seconds: float,
        is_stalled: bool,
    ) -> None:
        """Take in histories (history, N, 2) and (history, N), `seconds` after the last update."""
        stands, places = self._who_stands(positions, visible)
        known, now = self.people, np.zeros(stands.sum(), BYSTANDER)
        if not len(now) and not len(known):
            return
        now["place"], now["radius"] = places[stands], radii[stands]
        is_same = length(now["place"][:, None] - known["place"], 2) < SAME_PLACE
        for name in ("stood", "waited"):
            now[name] = (is_same * known[name]).max(axis=1, initial=0.0)
        now["stood"] += seconds
        now["waited"] += seconds * is_stalled * (length(now["place"] - robot, 2) < BESIDE)

        known["unseen"] += seconds
        in_view = positions[-1, visible[-1]]
        has_walked = (length(in_view[:, None] - known["place"], 2) < 3 * SAME_PLACE).any(axis=0)
        is_kept = ~has_walked & (length(known["place"] - robot, 2) > IN_PLAIN_SIGHT)
        is_kept &= known["unseen"] < 2 * known["stood"] + 10 * known["waited"]
        self.people = np.concatenate([now, known[is_kept]])

    def _who_stands(
        self, positions: FloatArray, visible: BoolArray
    ) -> tuple[BoolArray, FloatArray]:
        """Comparing the means of a track's two halves evens out a sensor's noise."""
        half = min(len(positions) // 2, max(round(0.5 / self._dt), 1))
        if half == 0:
            return np.zeros(visible.shape[1], bool), positions[-1]
        seen = visible[-2 * half :].reshape(2, half, -1, 1)
        counts = seen.sum(axis=1)
        earlier, later = (positions[-2 * half :].reshape(2, half, -1, 2) * seen).sum(
            axis=1
        ) / np.maximum(counts, 1)
        is_slow = length(later - earlier, 2) < STANDING_SPEED * half * self._dt
        return is_slow & counts.all(axis=(0, 2)), later
