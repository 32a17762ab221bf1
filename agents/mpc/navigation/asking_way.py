"""Asking for way: coming slowly up to someone who stands on the only good route.

People make way for a robot that approaches, and not for one that waits far off or backs away. If
they don't, it waits at a safe distance, and in time the route goes round.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length

SAME_PLACE = 0.4  # m
ASKING_RANGE = 2.5  # m from the robot
STILL_SPEED = 0.05  # m/s under which someone is first asked
YIELDING_SPEED = 0.5  # m/s; someone faster isn't making way, but walking
YIELDED = 0.03  # m, besides the sensor's error, that show someone to be making way
PATIENCE = 3.0  # s for which someone is still asked after they last stood on the route
HEEDED_SECONDS = 0.5  # Later steps of a plan may count on their having moved.
CREEP, SPEED_PER_GAP = 0.1, 1.0  # m/s of approach at no gap, and more for each metre
SPEEDING_COST = 50.0  # for each metre gained by going faster than that


class Asked(NamedTuple):
    who: BoolArray  # (N,)
    are_yielding: bool  # Some of them have moved since they were first asked.


class Asking:
    """Keeps asking the same people while they yield. Otherwise the robot would take their first
    step for a walk, back off, and let them return."""

    def __init__(self, dt: float, sensor_error: float) -> None:
        self._dt, self._sensor_error, self._yielded = dt, sensor_error, YIELDED + 2 * sensor_error
        self._seconds_left, self._stood_at = np.zeros(0), np.zeros((0, 2))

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
        strides = length(now - positions[-1 - back], 2) - 2 * self._sensor_error
        speeds = strides / (back * self._dt)
        blocks = (length(now[:, None] - blockers, 2) < SAME_PLACE).any(axis=1)
        left[blocks & ((left > 0) | (speeds < STILL_SPEED))] = PATIENCE

        # Someone who comes nearer than where they stood isn't making way, and may not see it.
        distances = length(now - robot, 2)
        advances = length(stood_at - robot, 2) - distances > self._yielded
        who = (left > 0) & (speeds < YIELDING_SPEED) & (distances < ASKING_RANGE) & ~advances
        who &= visible[-1] & visible[-1 - back]
        self._seconds_left, self._stood_at = left * who, stood_at
        if not who.any():
            return None
        return Asked(who, bool((length(now - stood_at, 2)[who] > self._yielded).any()))


@dataclass(frozen=True, eq=False)
class Approach:
    """A soft cost on nearing those who are asked too fast. It stands in for their risk.

    Attributes:
        places: (k, 2) where they are.
        clearances: (k,) the metres between centres at which the robot would touch each.
    """

    places: FloatArray
    clearances: FloatArray
    dt: float

    def costs(self, states: FloatArray) -> FloatArray:
        """(steps, plans), for states (steps + 1, n, plans)."""
        steps = min(max(round(HEEDED_SECONDS / self.dt), 2), len(states) - 1)
        offsets = states[: steps + 1, None, :2] - self.places[:, :, None]
        gaps = np.hypot(offsets[:, :, 0], offsets[:, :, 1]) - self.clearances[:, None]
        allowed = self.dt * (CREEP + SPEED_PER_GAP * gaps[1:].clip(0))
        costs = np.zeros((len(states) - 1, states.shape[2]))
        costs[:steps] = SPEEDING_COST * (gaps[:-1] - gaps[1:] - allowed).clip(0).sum(axis=1)
        return costs
