"""Asking for way: coming up to someone who stands on the only good route.

People make way for a robot that approaches, and not for one that waits far off or backs away. If
they don't, it waits at a safe distance.
"""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.navigation.tuning import RouteTuning
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length

SAME_PLACE = 0.4  # m
STILL_SPEED = 0.05  # m/s under which someone is first asked
YIELDING_SPEED = 0.5  # m/s; someone faster isn't making way, but walking
# m, besides the sensor's error, that show someone to be making way, or to be coming nearer
YIELDED, ADVANCED = 0.005, 0.03
NOTICE = 2.0  # s of being asked. Whoever moves sooner may only have paused in their walk.
PATIENCE = 3.0  # s for which someone is still asked after they last stood on the route


class Asked(NamedTuple):
    who: BoolArray  # (N,)
    are_yielding: bool  # Some of them have moved since they were first asked.


class Asking:
    """Keeps asking the same people while they yield. Otherwise the robot would take their first
    step for a walk, back off, and let them return."""

    def __init__(self, dt: float, sensor_error: float, tuning: RouteTuning) -> None:
        self._range = tuning.asking_range
        self._dt, self._noise = dt, 2 * sensor_error
        self._seconds_left, self._stood_at = np.zeros(0), np.zeros((0, 2))
        self._seconds_asked = 0.0

    def update(
        self, blockers: FloatArray, robot: FloatArray, positions: FloatArray, visible: BoolArray
    ) -> Asked | None:
        """From the places (k, 2) that block the route, and the people's histories."""
        if len(visible) < 2 or not (len(blockers) or self._seconds_left.any()):
            return None
        now, known = positions[-1], len(self._seconds_left)
        left, stood_at = np.zeros(len(now)), now.copy()
        if known <= len(now):
            left[:known] = self._seconds_left - self._dt
            stood_at[left > 0] = self._stood_at[left[:known] > 0]
        back = min(math.ceil(0.25 / self._dt), len(visible) - 1)
        strides = length(now - positions[-1 - back], 2) - self._noise
        speeds = strides / (back * self._dt)
        blocks = (length(now[:, None] - blockers, 2) < SAME_PLACE).any(axis=1)
        left[blocks & ((left > 0) | (speeds < STILL_SPEED))] = PATIENCE

        # Someone who comes nearer than where they stood isn't making way, and may not see it.
        distances = length(now - robot, 2)
        advances = length(stood_at - robot, 2) - distances > ADVANCED + self._noise
        who = (left > 0) & (speeds < YIELDING_SPEED) & (distances < self._range) & ~advances
        who &= visible[-1] & visible[-1 - back]
        self._seconds_left, self._stood_at = left * who, stood_at
        self._seconds_asked = (self._seconds_asked + self._dt) * who.any()
        if not who.any():
            return None
        have_moved = (length(now - stood_at, 2)[who] > YIELDED + self._noise).any()
        return Asked(who, bool(have_moved and self._seconds_asked > NOTICE))
