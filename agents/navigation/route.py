"""What navigation tells an agent in each control period."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import ClassVar

from crowdmpc.agents.navigation.cost_to_go import CostToGo
from crowdmpc.common.arrays import FloatArray


class Way(StrEnum):
    """What lies between the robot and its goal, as far as it knows."""

    OPEN = "open"
    BLOCKED = "blocked"  # by people who stand; the robot waits, or asks for way
    NONE = "none"  # Obstacles shut the goal off. The robot stays, or goes to look at them again.


@dataclass(frozen=True, eq=False)
class Route:
    """The best way on from the robot. If there is none, it leads to where the robot should wait.

    Attributes:
        way: whether it leads to the goal.
        blockers: (k, 2) the places of the people who stand on it.
        start: (2,) the robot's position.
        cost_to_go: what `at` and `points` are read from.
    """

    SPACING: ClassVar[float] = 0.05  # m between `points`
    LENGTH: ClassVar[float] = 6.0  # m; farther than any plan gets

    way: Way
    blockers: FloatArray
    start: FloatArray
    cost_to_go: CostToGo

    @cached_property
    def points(self) -> FloatArray:
        """(k, 2) from the robot on, `SPACING` apart, for `LENGTH` metres or to the route's end."""
        return self.cost_to_go.path_from(self.start, self.SPACING, self.LENGTH)

    def at(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The cost-to-go in metres, and x and y of the unit direction in which it falls.

        It is finite and continuous. Within an obstacle's margin it rises towards the obstacle, but
        it doesn't tell that a path has crossed one.

        Args:
            x, y: the points' coordinates, in two arrays of one shape, which the results have too.
        """
        return self.cost_to_go.at(x, y)
