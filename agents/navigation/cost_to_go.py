"""The cost-to-go: what the best route to the goal costs from each place, in metres."""

import math
from dataclasses import dataclass, field

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel

Frame = tuple[float, float, float]  # x and y of the first cell's centre, and the side of a cell
Point = tuple[float, float]


@dataclass(frozen=True, eq=False)
class CostToGo:
    """Interpolates a grid. Beyond the grid, or with none, the way to the goal is straight.

    Attributes:
        goal: x and y.
        costs: (rows, columns) finite metres.
        frame: where the grid lies.
    """

    goal: Point
    costs: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    frame: Frame = (0.0, 0.0, 1.0)

    def at(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The cost at points, and x and y of the unit direction in which it falls."""
        x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
        if x.shape != y.shape:
            raise ValueError(f"x and y must have one shape, not {x.shape} and {y.shape}")
        found = _sample(self.costs, self.frame, self.goal, x.ravel(), y.ravel())
        cost, downhill_x, downhill_y = found.reshape(3, *x.shape)
        return cost, downhill_x, downhill_y

    def cost_from(self, point: FloatArray) -> float:
        """The cost at one point (2,)."""
        return float(self.at(point[:1], point[1:])[0][0])

    def path_from(self, point: FloatArray, spacing: float, metres: float) -> FloatArray:
        """Points (k, 2) down the slope from (x, y), `spacing` apart, for at most `metres`."""
        most = round(metres / spacing) + 1
        return _descend(self.costs, self.frame, self.goal, point[0], point[1], spacing, most)


@inlined
def _value(
    costs: FloatArray, frame: Frame, goal: Point, x: float, y: float
) -> tuple[float, float, float]:
    """The cost, and the unit direction in which it falls."""
    (left, bottom, cell), (rows, columns) = frame, costs.shape
    to_x, to_y = goal[0] - x, goal[1] - y
    cost = straight = math.sqrt(to_x * to_x + to_y * to_y)
    if rows and straight < math.inf:
        across, up = (x - left) * (1 / cell), (y - bottom) * (1 / cell)
        u, v = min(max(across, 0.0), columns - 1.0), min(max(up, 0.0), rows - 1.0)
        column, row = min(int(u), columns - 2), min(int(v), rows - 2)
        a, b = costs[row, column], costs[row, column + 1]
        c, d = costs[row + 1, column], costs[row + 1, column + 1]
        below, above = a + (u - column) * (b - a), c + (u - column) * (d - c)
        cost = below + (v - row) * (above - below)
        fall_x, fall_y = (a - b) + (v - row) * (c - d + b - a), below - above  # over a cell
        if u != across or v != up:  # As at the grid's edge, plus the change in straight distance.
            edge_x, edge_y = goal[0] - left - cell * u, goal[1] - bottom - cell * v
            edge = math.sqrt(edge_x * edge_x + edge_y * edge_y) + 1e-12
            cost += straight - edge
            to_x += straight * (fall_x / cell - edge_x / edge) * (u == across)
            to_y += straight * (fall_y / cell - edge_y / edge) * (v == up)
        elif straight < 2 * cell:  # The lowest point is to be the goal, and not a cell's centre.
            cost += (straight - cost) * min(2 - straight / cell, 1.0)
        else:
            to_x, to_y = fall_x, fall_y
    size = math.sqrt(to_x * to_x + to_y * to_y)
    return (cost, to_x * (1 / size), to_y * (1 / size)) if size > 0.0 else (cost, 1.0, 0.0)


@kernel
def _sample(
    costs: FloatArray, frame: Frame, goal: Point, x: FloatArray, y: FloatArray
) -> FloatArray:
    found = np.empty((3, len(x)))
    for i in range(len(x)):
        found[0, i], found[1, i], found[2, i] = _value(costs, frame, goal, x[i], y[i])
    return found


@kernel
def _descend(
    costs: FloatArray, frame: Frame, goal: Point, x: float, y: float, spacing: float, most: int
) -> FloatArray:
    """Heun's method, which runs along a narrow valley where plain descent would zigzag."""
    points, lowest, last = np.empty((most + 1, 2)), math.inf, 0
    for index in range(most):
        points[index, 0], points[index, 1] = x, y
        cost, dx, dy = _value(costs, frame, goal, x, y)
        if cost < lowest - 1e-9:
            lowest, last = cost, index
        elif index > last + 4:  # It circles the nearest place to a goal that lies in a margin.
            break
        if math.hypot(goal[0] - x, goal[1] - y) <= spacing:
            points[index + 1, 0], points[index + 1, 1] = goal
            return points[: index + 1 + (cost > 0.0)]
        _, next_dx, next_dy = _value(costs, frame, goal, x + spacing * dx, y + spacing * dy)
        size = math.hypot(dx + next_dx, dy + next_dy)
        # On a saddle the two cancel, and the ways down lie to the sides.
        dx, dy = ((dx + next_dx) / size, (dy + next_dy) / size) if size > 1e-9 else (-dy, dx)
        x, y = x + spacing * dx, y + spacing * dy
    return points[: last + 1]
