"""The cost-to-go: the length of the best route to the goal, from every place near the way."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crowdmpc.agents.mpc.navigation.bystanders import Bystanders
from crowdmpc.agents.mpc.navigation.fast_marching import march
from crowdmpc.agents.mpc.navigation.terrain import Terrain
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel

SURROUNDINGS = 5.0  # m round the robot and the goal in which a route is sought first
LEAST_GAP = 0.01  # m to spare, under which a cell is blocked
WALL_BERTH, WALL_TOLL = 0.25, 1.5  # m of gap under which a route's metre costs more, and how much


@dataclass(frozen=True, eq=False)
class CostToGo:
    """On a part of the terrain's grid.

    Attributes:
        costs: (rows, columns) metres; infinite where there is no route, or none was computed.
        frame: x and y of the first cell's centre, and the side of a cell.
        at_start: the cost from where the robot was; infinite if there is no way.
    """

    costs: FloatArray
    frame: tuple[float, float, float]
    at_start: float

    def at(self, point: FloatArray) -> float:
        """The cost-to-go from (x, y)."""
        return float(_cost_at(self.costs, self.frame, point[0], point[1]))

    def route_from(self, point: FloatArray, spacing: float, most: int) -> FloatArray:
        """Up to `most` points (k, 2) down the slope from (x, y), `spacing` metres apart."""
        return _descend(self.costs, self.frame, point[0], point[1], spacing, most)

    def downhill(self, points: FloatArray, metres: float) -> FloatArray:
        """(k, 2): from each point (k, 2), so far down the slope there, or as far as is left."""
        return _downhill(self.costs, self.frame, np.ascontiguousarray(points), metres)


class Trip(NamedTuple):
    """What a cost-to-go is wanted for. Metres."""

    start: FloatArray
    goal: FloatArray
    tolerance: float  # round the goal
    radius: float  # of the robot
    beyond: float  # of cost-to-go above the start's, up to which it is computed


def cost_to_go(terrain: Terrain, bystanders: Bystanders, trip: Trip) -> CostToGo:
    """March over a box round the start and the goal, and over a wider one if that might pay.

    So the work depends on the trip, and not on the size of the map.
    """
    surroundings, straight = SURROUNDINGS, math.dist(trip.start, trip.goal)
    while True:
        field = _within(surroundings, terrain, bystanders, trip)
        is_whole = field.costs.shape == terrain.clearance.shape
        if is_whole or field.at_start <= straight + 2 * surroundings:
            return field
        surroundings *= 2


def _within(surroundings: float, terrain: Terrain, bystanders: Bystanders, trip: Trip) -> CostToGo:
    (left, bottom, cell), start, goal = terrain.frame, trip.start, trip.goal
    first, size = np.array([left, bottom]), np.array(terrain.clearance.shape[::-1])
    low = np.clip((np.minimum(start, goal) - surroundings - first) // cell, 0, size - 3)
    high = np.clip((np.maximum(start, goal) + surroundings - first) // cell, low + 3, size)
    clearance = terrain.clearance[int(low[1]) : int(high[1]), int(low[0]) : int(high[0])]
    x, y = (first + cell * low).tolist()
    frame, people = (x, y, cell), bystanders.people

    tolls = _tolls(clearance.copy(), trip.radius, cell)
    reaches = people["radius"] + trip.radius
    _add_people(tolls, frame, people["place"].copy(), reaches, bystanders.berths, bystanders.tolls)
    costs = _goal_cells(tolls, frame, goal[0], goal[1], max(trip.tolerance, cell))
    march(tolls, costs, round((start[1] - y) / cell), round((start[0] - x) / cell), trip.beyond)
    return CostToGo(costs, frame, float(_cost_at(costs, frame, start[0], start[1])))


@kernel
def _tolls(clearance: FloatArray, radius: float, cell: float) -> FloatArray:
    tolls: FloatArray = np.full(clearance.shape, math.inf)
    for row in range(1, len(tolls) - 1):
        for column in range(1, tolls.shape[1] - 1):
            gap = clearance[row, column] - radius
            if gap >= LEAST_GAP:
                tolls[row, column] = cell * (1 + WALL_TOLL * max(1 - gap / WALL_BERTH, 0.0) ** 2)
    return tolls


@kernel
def _add_people(
    tolls: FloatArray,
    frame: Any,
    places: FloatArray,
    reaches: FloatArray,
    berths: FloatArray,
    their_tolls: FloatArray,
) -> None:
    (left, bottom, cell), (rows, columns) = frame, tolls.shape
    for index in range(len(places)):
        x, y = (places[index, 0] - left) / cell, (places[index, 1] - bottom) / cell
        outer = reaches[index] + berths[index]
        span, per_cell = outer / cell + 1, cell * their_tolls[index] / (2 * reaches[index])
        for row in range(max(int(y - span), 0), min(int(y + span) + 1, rows)):
            for column in range(max(int(x - span), 0), min(int(x + span) + 1, columns)):
                depth = (outer - cell * math.hypot(column - x, row - y)) / berths[index]
                tolls[row, column] += per_cell * min(max(depth, 0.0), 1.0) ** 2


@kernel
def _goal_cells(tolls: FloatArray, frame: Any, x: float, y: float, tolerance: float) -> FloatArray:
    """The free cells within the tolerance start at their distance from the goal."""
    (left, bottom, cell), (rows, columns) = frame, tolls.shape
    costs, span = np.full(tolls.shape, math.inf), tolerance / cell + 1
    x, y = (x - left) / cell, (y - bottom) / cell
    for row in range(max(int(y - span), 0), min(int(y + span) + 1, rows)):
        for column in range(max(int(x - span), 0), min(int(x + span) + 1, columns)):
            distance = cell * math.hypot(column - x, row - y)
            if distance <= tolerance and tolls[row, column] < math.inf:
                costs[row, column] = distance
    return costs


@inlined
def slope_at(costs: FloatArray, frame: Any, x: float, y: float) -> tuple[float, float, float]:
    """The cost at (x, y), and its rise over a cell along x and y. Infinite among blocked cells."""
    left, bottom, cell = frame
    x, y = (x - left) / cell, (y - bottom) / cell
    if not (0 <= x < costs.shape[1] - 1 and 0 <= y < costs.shape[0] - 1):
        return math.inf, 0.0, 0.0
    column, row = int(x), int(y)
    a, b = costs[row, column], costs[row, column + 1]
    c, d = costs[row + 1, column], costs[row + 1, column + 1]
    if a + b + c + d == math.inf:
        lowest = min(a, b, c, d)
        if lowest == math.inf:
            return math.inf, 0.0, 0.0
        # A blocked corner counts as a little above its free neighbours.
        a, b, c, d = (
            _or_above(a, b, c, d, cell),
            _or_above(b, a, d, c, cell),
            _or_above(c, a, d, b, cell),
            _or_above(d, b, c, a, cell),
        )
    u, v = x - column, y - row
    below, above = a + u * (b - a), c + u * (d - c)
    return below + v * (above - below), (b - a) + v * (d - c - b + a), above - below


@inlined
def _or_above(own: float, beside: float, other: float, opposite: float, cell: float) -> float:
    if own < math.inf:
        return own
    return min(beside, other) + cell if min(beside, other) < math.inf else opposite + 2 * cell


@kernel
def nearest_slope(costs: FloatArray, frame: Any, x: float, y: float) -> tuple[float, float, float]:
    """`slope_at`, but among blocked cells it leads to the best free one within two cells."""
    best, rise_x, rise_y = slope_at(costs, frame, x, y)
    if best < math.inf:
        return best, rise_x, rise_y
    for across in range(-1, 2):
        for along in range(-1, 2):
            cost = slope_at(costs, frame, x + across * frame[2], y + along * frame[2])[0]
            if cost + frame[2] * math.hypot(across, along) < best:
                best, rise_x, rise_y = cost + frame[2] * math.hypot(across, along), -across, -along
    return best, rise_x, rise_y


@kernel
def _cost_at(costs: FloatArray, frame: Any, x: float, y: float) -> float:
    return nearest_slope(costs, frame, x, y)[0]


@kernel
def _descend(
    costs: FloatArray, frame: Any, x: float, y: float, spacing: float, most: int
) -> FloatArray:
    points = np.empty((most, 2))
    for index in range(most):
        points[index, 0], points[index, 1] = x, y
        cost, rise_x, rise_y = nearest_slope(costs, frame, x, y)
        steepness = math.hypot(rise_x, rise_y)
        if cost < 2 * frame[2] or steepness == 0.0:
            return points[: index + 1]
        x, y = x - spacing * rise_x / steepness, y - spacing * rise_y / steepness
    return points


@kernel
def _downhill(costs: FloatArray, frame: Any, points: FloatArray, metres: float) -> FloatArray:
    targets = points.copy()
    for index in range(len(points)):
        cost, rise_x, rise_y = nearest_slope(costs, frame, points[index, 0], points[index, 1])
        steepness = math.hypot(rise_x, rise_y)
        if steepness > 0.0:
            targets[index, 0] -= min(metres, cost) * rise_x / steepness
            targets[index, 1] -= min(metres, cost) * rise_y / steepness
    return targets
