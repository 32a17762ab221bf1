"""The route that an agent gets in each control period, and the cost-to-go from which it is read."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import ClassVar

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel

GridFrame = tuple[float, float, float]  # x and y of the first cell's centre, and a cell's side
Position = tuple[float, float]

# A descent ends after this many steps without a lower cost. It then circles the open place that is
# nearest to a goal within an obstacle's margin.
FUTILE_STEPS = 4


class Way(StrEnum):
    """What lies between the robot and its goal, as far as the robot knows."""

    OPEN = "open"
    BLOCKED = "blocked"  # People stand on the route. The robot waits, or asks them for way.
    NONE = "none"  # Obstacles shut the goal off. The robot stays, or goes to look at them again.


@dataclass(frozen=True, eq=False)
class CostToGo:
    """The cost of the best route from each place to the goal, in metres.

    The cost is interpolated on a grid. Beyond the grid, or without one, routes are straight.

    Attributes:
        goal: The goal's x and y.
        costs: (rows, columns) The finite cost at the centre of each cell.
        frame: Where the grid lies.
    """

    goal: Position
    costs: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    frame: GridFrame = (0.0, 0.0, 1.0)

    def at(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the cost at points, and x and y of the unit direction in which it falls."""
        x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
        if x.shape != y.shape:
            raise ValueError(f"x and y must have one shape, not {x.shape} and {y.shape}")
        samples = _sample(self.costs, self.frame, self.goal, x.ravel(), y.ravel())
        cost, downhill_x, downhill_y = samples.reshape(3, *x.shape)
        return cost, downhill_x, downhill_y

    def cost_from(self, point: FloatArray) -> float:
        """Return the cost at one point (2,)."""
        x, y = np.array(point, np.float64).reshape(2, 1)
        return float(_sample(self.costs, self.frame, self.goal, x, y)[0, 0])

    def path_from(self, point: FloatArray, metres: float) -> FloatArray:
        """Return points (k, 2) downhill from `point`, `Route.SPACING` apart, for up to `metres`."""
        spacing = Route.SPACING
        count = round(metres / spacing) + 1
        return _descend(self.costs, self.frame, self.goal, point[0], point[1], spacing, count)


@dataclass(frozen=True, eq=False)
class Route:
    """The best path from the robot to its goal, or else to the place where it should wait.

    Attributes:
        way: Whether the route leads to the goal, and whether people block it.
        blockers: (k, 2) The positions of the people who stand on the route.
        start: (2,) The robot's position.
        cost_to_go: The field from which `at` and `points` are read.
    """

    SPACING: ClassVar[float] = 0.05  # m between `points`
    LENGTH: ClassVar[float] = 6.0  # m that `points` cover, which is farther than any plan gets
    AHEAD: ClassVar[int] = 4  # the index in `points` of the one that is `just_ahead`

    way: Way
    blockers: FloatArray
    start: FloatArray
    cost_to_go: CostToGo

    @cached_property
    def points(self) -> FloatArray:
        """(k, 2) Points from the robot on, `SPACING` apart, for `LENGTH` metres or to the end."""
        return self.cost_to_go.path_from(self.start, self.LENGTH)

    @property
    def just_ahead(self) -> FloatArray:
        """(2,) The point for which a robot steers if it simply follows the route."""
        return np.asarray(self.points[: self.AHEAD + 1][-1])

    def at(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the cost-to-go in metres, and x and y of the unit direction in which it falls.

        The cost is finite and continuous. Within an obstacle's margin it rises towards the
        obstacle, but it doesn't reveal whether a path has crossed one.

        Args:
            x, y: The points' coordinates, in two arrays of one shape. The results have that shape.
        """
        return self.cost_to_go.at(x, y)


@inlined
def _cost_and_direction(
    costs: FloatArray, frame: GridFrame, goal: Position, x: float, y: float
) -> tuple[float, float, float]:
    """Return the cost at a point, and x and y of the unit direction in which it falls."""
    left, bottom, cell = frame
    rows, columns = costs.shape
    to_x, to_y = goal[0] - x, goal[1] - y
    cost = straight = math.sqrt(to_x * to_x + to_y * to_y)
    if rows and straight < math.inf:
        # Interpolate bilinearly at (u, v), the nearest point of the grid, which is given in cells.
        across, up = (x - left) * (1 / cell), (y - bottom) * (1 / cell)
        u, v = min(max(across, 0.0), columns - 1.0), min(max(up, 0.0), rows - 1.0)
        column, row = min(int(u), columns - 2), min(int(v), rows - 2)
        a, b = costs[row, column], costs[row, column + 1]
        c, d = costs[row + 1, column], costs[row + 1, column + 1]
        below, above = a + (u - column) * (b - a), c + (u - column) * (d - c)
        cost = below + (v - row) * (above - below)
        fall_x, fall_y = (a - b) + (v - row) * (c - d + b - a), below - above  # over one cell
        if u != across or v != up:
            # Beyond the grid, add the change in the straight distance from the grid's edge.
            edge_x, edge_y = goal[0] - left - cell * u, goal[1] - bottom - cell * v
            edge = math.sqrt(edge_x * edge_x + edge_y * edge_y) + 1e-12
            cost += straight - edge
            if u == across:
                to_x += straight * (fall_x / cell - edge_x / edge)
            if v == up:
                to_y += straight * (fall_y / cell - edge_y / edge)
        elif straight < 2 * cell:
            # Blend into the straight distance, so the minimum is the goal and not a cell's centre.
            cost += (straight - cost) * min(2 - straight / cell, 1.0)
        else:
            to_x, to_y = fall_x, fall_y
    size = math.sqrt(to_x * to_x + to_y * to_y)
    if size > 0.0:
        return cost, to_x * (1 / size), to_y * (1 / size)
    return cost, 1.0, 0.0


@kernel
def _sample(
    costs: FloatArray, frame: GridFrame, goal: Position, x: FloatArray, y: FloatArray
) -> FloatArray:
    """Return (3, n) the cost and its downhill direction at n points."""
    samples = np.empty((3, len(x)))
    for i in range(len(x)):
        cost, downhill_x, downhill_y = _cost_and_direction(costs, frame, goal, x[i], y[i])
        samples[0, i], samples[1, i], samples[2, i] = cost, downhill_x, downhill_y
    return samples


@kernel
def _descend(
    costs: FloatArray,
    frame: GridFrame,
    goal: Position,
    x: float,
    y: float,
    spacing: float,
    count: int,
) -> FloatArray:
    """Follow the slope from (x, y) for up to `count` points, and then add the goal if it is near.

    Heun's method runs along a narrow valley, where plain gradient descent would zigzag.
    """
    points = np.empty((count + 1, 2))
    lowest_cost, lowest_index = math.inf, 0
    for index in range(count):
        points[index, 0], points[index, 1] = x, y
        cost, dx, dy = _cost_and_direction(costs, frame, goal, x, y)
        if cost < lowest_cost - 1e-9:
            lowest_cost, lowest_index = cost, index
        elif index > lowest_index + FUTILE_STEPS:
            break
        if math.hypot(goal[0] - x, goal[1] - y) <= spacing:
            points[index + 1, 0], points[index + 1, 1] = goal
            return points[: index + 2] if cost > 0.0 else points[: index + 1]
        ahead_x, ahead_y = x + spacing * dx, y + spacing * dy
        _, next_dx, next_dy = _cost_and_direction(costs, frame, goal, ahead_x, ahead_y)
        size = math.hypot(dx + next_dx, dy + next_dy)
        if size > 1e-9:
            dx, dy = (dx + next_dx) / size, (dy + next_dy) / size
        else:  # On a saddle the two directions cancel, and the ways down lie to the sides.
            dx, dy = -dy, dx
        x, y = x + spacing * dx, y + spacing * dy
    return points[: lowest_index + 1]
