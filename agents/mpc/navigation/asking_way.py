"""Asking for way: creeping up to someone who stands on the only good route.

People make way for a robot that comes slowly towards them, and not for one that waits far off or
backs away. If they don't, it stops just short of them, and in time the route goes round.
"""

import math
from dataclasses import dataclass

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length

SAME_PLACE = 0.4  # m
ASKING_RANGE = 2.5  # m from the robot
YIELDING_SPEED = 0.5  # m/s; someone faster isn't making way, but walking
PATIENCE = 3.0  # s for which someone is still asked after they last stood on the route
HEEDED_SECONDS = 0.5  # Later steps of a plan may count on their having moved.
LEAST_GAP = 0.015  # m, besides the sensor's error
CREEP, SPEED_PER_GAP = 0.1, 1.0  # m/s of approach at no gap, and more for each metre
TOUCHING_COST, SPEEDING_COST = 1000.0, 50.0


@dataclass(frozen=True, eq=False)
class Approach:
    """A soft cost, which stands in for the risk of the people who are asked.

    Attributes:
        places: (k, 2) where they are.
        clearances: (k,) the metres between centres at which the robot would touch each.
    """

    places: FloatArray
    clearances: FloatArray
    dt: float

    def costs(self, states: FloatArray) -> FloatArray:
        """(steps, plans), for states (steps + 1, n, plans)."""
        steps = min(max(round(HEEDED_SECONDS / self.dt), 1), len(states) - 1)
        offsets = states[: steps + 1, None, :2] - self.places[:, :, None]
        gaps = np.hypot(offsets[:, :, 0], offsets[:, :, 1]) - self.clearances[:, None]
        speeds = (gaps[:-1] - gaps[1:]) / self.dt
        speeding = np.maximum(speeds - CREEP - SPEED_PER_GAP * gaps[1:].clip(0), 0.0)
        costs = np.zeros((len(states) - 1, states.shape[2]))
        costs[:steps] = self.dt * SPEEDING_COST * speeding.sum(axis=1)
        # The next step must not close the last of the gap. After it, they can have answered.
        costs[0] += TOUCHING_COST * ((gaps[1] < LEAST_GAP) & (speeds[0] > 0)).any(axis=0)
        return costs


class Asking:
    """Keeps asking the same people while they yield. Otherwise the robot would take their first
    step for a walk, back off, and let them return."""

    def __init__(self, dt: float) -> None:
        self._dt, self._seconds_left = dt, np.zeros(0)

    def whom(
        self, blockers: FloatArray, robot: FloatArray, positions: FloatArray, visible: BoolArray
    ) -> BoolArray:
        """(N,) from the places (k, 2) that block the route, and the people's histories."""
        count = visible.shape[1]
        if len(visible) < 2 or not (len(blockers) or self._seconds_left.any()):
            return np.zeros(count, bool)
        left = np.zeros(count)
        left[: len(self._seconds_left)] = self._seconds_left[:count] - self._dt
        left[(length(positions[-1, :, None] - blockers, 2) < SAME_PLACE).any(axis=1)] = PATIENCE
        back = min(math.ceil(0.25 / self._dt), len(visible) - 1)
        is_slow = length(positions[-1] - positions[-1 - back], 2) < YIELDING_SPEED * back * self._dt
        is_near = length(positions[-1] - robot, 2) < ASKING_RANGE
        self._seconds_left = left.clip(0) * (is_slow & is_near & visible[-1] & visible[-1 - back])
        return self._seconds_left > 0
