"""What a robot's drivers report. Each reading names its frame, and most have a stamp in seconds."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.navigation import LaserScan
from crowdmpc.envs import FloorMap

Pose = tuple[float, float, float]  # x, y and heading
Speeds = tuple[float, float]  # the speed and the turn rate


class Odometry(NamedTuple):
    """The robot's pose in `frame`, and its speeds in `child_frame`."""

    stamp: float
    frame: str
    child_frame: str
    pose: Pose
    speeds: Speeds


class Place(NamedTuple):
    """Where a localiser finds the robot; or a goal, which needs no stamp."""

    stamp: float | None
    frame: str
    pose: Pose


class Person(NamedTuple):
    """Someone who is tracked. A `radius` of 0 is unknown."""

    id: Hashable
    stamp: float | None
    frame: str
    position: tuple[float, float]
    radius: float


class People(NamedTuple):
    """All who are tracked. With none, the tracker says that nobody is there."""

    tracked: list[Person]

    @property
    def stamp(self) -> float | None:
        """The newest."""
        return max((each.stamp for each in self.tracked if each.stamp is not None), default=None)


class Scan(NamedTuple):
    """A scan whose `pose` is yet to be looked up by its frame."""

    stamp: float
    frame: str
    scan: LaserScan


class Command(NamedTuple):
    """What a safety filter is asked to pass on. The frame may be empty."""

    stamp: float | None
    frame: str
    speeds: Speeds


class Grid(NamedTuple):
    """An occupancy grid, as `FloorMap.from_occupancy` describes it. Equal ones compare equal."""

    frame: str
    cells: bytes  # signed, row after row
    shape: tuple[int, int]
    resolution: float
    origin: Pose
    stamp: None = None  # A map may be of any age.

    def floor(self) -> FloorMap:
        """Raises `ValueError` if the grid is malformed."""
        cells = np.frombuffer(self.cells, np.int8)
        if len(cells) != self.shape[0] * self.shape[1]:
            raise ValueError(f"the map has {len(cells)} cells, but the shape {self.shape}")
        return FloorMap.from_occupancy(cells.reshape(self.shape), self.resolution, self.origin)


Reading = Odometry | Place | People | Scan | Command | Grid
