"""What the simulator asks of a layout's crowd."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.envs.bodies import Records
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.scenario import Scenario

# What a kernel that places bodies returns.
PLACED, NO_TRIP, NO_ROOM, NO_OBSTACLES = range(4)


@dataclass(frozen=True)
class Obstacles:
    """Trees of wall segments (trees, nodes): one for each scene, or one that all scenes share.

    Attributes:
        for_robots: What robots collide with and see.
        for_pedestrians: What pedestrians keep off.
    """

    for_robots: Records
    for_pedestrians: Records

    @classmethod
    def of(cls, floor: FloorMap) -> "Obstacles":
        """The walls of one floor, for everybody in every scene."""
        walls = floor.walls[None]
        return cls(walls, walls)


class Crowd(ABC):
    """Sets up the episodes of a layout, and moves their pedestrians.

    All that changes during an episode is in the bodies and the clocks, so copies of those can walk
    ahead. No scene reads or writes what belongs to another.

    Attributes:
        scenario: The settings.
        head_start: The steps that the crowd walks before the robots start.
        options: The names of the options that `place` takes.
        obstacles: Those of the running episodes, or None on an empty plane.
    """

    options: tuple[str, ...] = ("start", "goal")

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.head_start = scenario.head_start
        self.obstacles = None if scenario.floor is None else Obstacles.of(scenario.floor)

    @abstractmethod
    def place(
        self, bodies: Records, clocks: Records, scenes: IntArray, options: Mapping[str, Any]
    ) -> None:
        """Give the robots and pedestrians of `scenes` their starts and goals.

        Raises:
            ValueError: If an option is wrong, or the bodies don't fit.
        """

    @abstractmethod
    def walk(self, bodies: Records, clocks: Records, scenes: IntArray) -> None:
        """Move the pedestrians of `scenes` by one step."""

    def floor_of(self, scene: int) -> FloorMap | None:
        """All the obstacles of a scene's episode."""
        return self.scenario.floor

    def _check_start(self, start: Any) -> None:
        """Refuse a start at which the robot would touch the fixed map. A goal may be anywhere."""
        floor, radius = self.scenario.floor, self.scenario.robot_radius
        if floor is not None and (clearance := float(floor.clearance(start))) < radius:
            where = "is blocked" if clearance <= 0 else f"is {clearance:.2f} m from an obstacle"
            raise ValueError(
                f"the start ({start[0]:g}, {start[1]:g}) {where}; the robot needs {radius:g} m"
            )


class SimulatedCrowd(Crowd):
    """A crowd whose people are drawn at random, and follow a model.

    Args:
        scenario: The settings.
        scenes: The number of scenes.
        robots: The number of robots in each.
    """

    def __init__(self, scenario: Scenario, scenes: int, robots: int) -> None:
        super().__init__(scenario)
        self._rules = scenario.rules()
        self._robots = robots
        self._trips = self._given_trips(scenario)

    def place(
        self, bodies: Records, clocks: Records, scenes: IntArray, options: Mapping[str, Any]
    ) -> None:
        trips = self._trips
        if options:
            trips = self._given_trips(self.scenario.changed_quietly(**options))
        self._place(bodies, clocks, scenes, trips)

    @abstractmethod
    def _place(self, bodies: Records, clocks: Records, scenes: IntArray, trips: FloatArray) -> None:
        """`trips` (robots, 4) holds starts and goals. It has no rows if they are to be drawn."""

    def _given_trips(self, scenario: Scenario) -> FloatArray:
        """The scenario's trip, turned about the origin for each robot."""
        if scenario.start is None or scenario.goal is None:
            return np.empty((0, 4))
        turns = np.exp(2j * np.pi * np.arange(self._robots) / self._robots)
        ends = np.outer(turns, [complex(*scenario.start), complex(*scenario.goal)])
        if self._robots > 1 and abs(ends[0, 0] - ends[1, 0]) < 2 * scenario.robot_radius:
            raise ValueError(f"can't place {self._robots} robots: their starts would overlap")
        for start in ends[:, 0]:
            self._check_start((start.real, start.imag))
        return ends.view(np.float64)
