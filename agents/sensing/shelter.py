"""Nobody comes through a mapped wall, so someone behind one can't reach the robot for a while."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.navigation.walls import WALKING_CELL, walking_distances
from crowdmpc.agents.sensing.tracker import People
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import as_complex
from crowdmpc.envs import FloorMap


class Shelter(NamedTuple):
    """The mapped walls, as a shelter from people who have a top speed.

    Attributes:
        floor: The map.
        stride: The most metres that anyone walks in a control period.
        sensor_error: The most metres by which a measured position is off.
        robot_radius: In metres, with the tracking error.
        stopping_steps: The most steps in which a backup moves.
        reach: Gives the metres (steps,) that the robot can drive from a state.
    """

    floor: FloorMap
    stride: float
    sensor_error: float
    robot_radius: float
    stopping_steps: int
    reach: Callable[[FloatArray, int], FloatArray]

    def steps(self, people: People, state: FloatArray, start: FloatArray) -> IntArray:
        """Return (N,) for how many steps nobody can get round the walls to touch the robot.

        Args:
            people: Only those who are in view can be kept off by a wall.
            state: The robot's measured state.
            start: The state from which its plans start.
        """
        steps = np.zeros(len(people.radii), np.int64)
        in_view = people.visible[-1]
        if not in_view.any():
            return steps
        reach = self.reach(start, self.stopping_steps + 1)[1:]  # A step more, for an overshoot.
        reach = reach + math.dist(state[:2], start[:2]) + self.robot_radius

        places, ages = people.positions[-1], np.zeros(len(people.radii))
        if people.sightings is not None:
            places, ages = people.sightings[:, :2], people.sightings[:, 2]
        periods = np.arange(1, len(reach) + 1)[:, None] + ages + people.head_starts
        needed = (self.stride * periods + reach[:, None] + people.radii)[:, in_view]
        distances = walking_distances(
            self.floor,
            complex(*state[:2]),
            as_complex(places[in_view]),
            needed.max() + WALKING_CELL,
            self.sensor_error,
        )
        steps[in_view] = (distances > needed).sum(axis=0)
        return steps
