"""Searching a costmap for the best routes to a goal."""

import math
from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.navigation.cost_to_go import CostToGo
from crowdmpc.agents.navigation.costmap import Costmap
from crowdmpc.agents.navigation.fast_marching import extend, march
from crowdmpc.agents.navigation.tuning import RouteTuning
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.maps.floor import FloorMap

SURROUNDINGS = 5.0  # m round the robot and the goal in which a route is sought first
BEYOND = 7.0  # m of cost-to-go above the robot's own, up to which it is marched
MARGIN_SLOPE = 2.0  # m of cost for each metre into an obstacle's margin
THROUGH_MARKS = 50.0  # m of cost for each metre through them, where that is allowed


@dataclass(frozen=True, eq=False)
class Search:
    """One search, with all that it depends on.

    Attributes:
        floor: the map, if there is one.
        mapped: its costmap.
        marks: (k, 2) the places of scanned obstacles.
        people: (n, 3) x, y and radius of those who stand, and of where the robot has stalled.
        start: (2,) the robot's position.
        max_speed: the robot's, which turns seconds of penalty into metres.
        tuning: the penalties.
    """

    floor: FloorMap | None
    mapped: Costmap
    marks: FloatArray
    people: FloatArray
    start: FloatArray
    max_speed: float
    tuning: RouteTuning

    def towards(
        self, goal: FloatArray, tolerance: float, through_marks: bool = False
    ) -> tuple[CostToGo | None, Costmap]:
        """The cost-to-go, or None if there is no way; and the costmap that was searched.

        It marches over a box round the start and the goal, and over a wider one only if that might
        pay. So the work depends on the trip, and not on the size of the map.
        """
        surroundings = SURROUNDINGS
        while True:
            low, high = corners = self._corners(goal, surroundings)
            costmap = self.mapped.box(low, high)
            is_off_the_walls = costmap.is_open
            costmap.add(self.marks)
            crossings = self._crossings(costmap)
            if through_marks:
                crossings[is_off_the_walls & ~costmap.is_open] = THROUGH_MARKS * costmap.cell
            found = self._march(costmap, crossings, goal, tolerance)
            shortest_outside = math.dist(self.start, goal) + 2 * surroundings
            is_whole = np.array_equal(corners, self._corners(goal, math.inf))
            if is_whole or (found and found.cost_from(self.start) <= shortest_outside):
                return found, costmap
            surroundings *= 2

    def fits(self, goal: FloatArray, costmap: Costmap) -> bool:
        """Whether an earlier search's costmap still takes in this one's robot and obstacles."""
        low, high = self._corners(goal, SURROUNDINGS) / costmap.cell - costmap.first
        excess = max(-low.min(), (high - costmap.taken.shape[::-1]).max())
        return bool(excess * costmap.cell < SURROUNDINGS / 2)

    def _corners(self, goal: FloatArray, surroundings: float) -> FloatArray:
        """(2, 2) of a box round the trip, without the empty plane beyond all obstacles."""
        walls = np.reshape(self.floor.bounds if self.floor else (), (-1, 2))
        if self.floor and self.floor.is_enclosed:
            places, border = np.vstack([walls, self.start]), 3 * self.mapped.cell
        else:
            places = np.vstack([walls, self.start, self.marks, self.people[:, :2]])
            border = self.mapped.farthest + self.people[:, 2].max(initial=0.0) + SURROUNDINGS / 2
        low = np.maximum(np.minimum(self.start, goal) - surroundings, places.min(axis=0) - border)
        high = np.minimum(np.maximum(self.start, goal) + surroundings, places.max(axis=0) + border)
        return np.array([low, high])

    def _crossings(self, costmap: Costmap) -> FloatArray:
        """(rows, columns) what it costs to cross each cell; infinite if it is shut."""
        tuning, radius = self.tuning, costmap.robot_radius
        nearness = _nearness(costmap.clearance.astype(np.float64) - radius, tuning.wall_margin)
        crossings = 1 + tuning.wall_penalty * nearness
        for x, y, own_radius in self.people:
            reach = max(own_radius + radius, costmap.cell)
            cells, distances = costmap.around(x, y, reach + tuning.standing_margin)
            per_metre = tuning.standing_penalty * self.max_speed / (2 * reach)
            crossings[cells] += per_metre * _nearness(distances - reach, tuning.standing_margin)
        crossings[~costmap.is_open] = math.inf
        return costmap.cell * crossings

    def _march(
        self, costmap: Costmap, crossings: FloatArray, goal: FloatArray, tolerance: float
    ) -> CostToGo | None:
        # A robot within a margin sets out from the nearest open cell.
        x, y = self.start
        cells, distances = costmap.around(x, y, costmap.needed + costmap.cell)
        distances[crossings[cells] == math.inf] = math.inf
        if distances.min() == math.inf:
            return None
        row, column = np.unravel_index(distances.argmin(), distances.shape)
        row, column = row + cells[0].start + 1, column + cells[1].start + 1
        costs = _goal_costs(costmap, goal, max(tolerance, costmap.cell))
        costs[crossings == math.inf] = math.inf
        costs = _walled(costs)
        march(_walled(crossings), costs, row, column, BEYOND)
        if costs[row, column] == math.inf:
            return None
        costs = costs[1:-1, 1:-1].copy()
        extend(costs, MARGIN_SLOPE * costmap.cell)
        return CostToGo((float(goal[0]), float(goal[1])), costs, costmap.frame)


def _nearness(gaps: FloatArray, margin: float) -> FloatArray:
    """1 at a gap of 0 or less, and falling smoothly to 0 at `margin`."""
    return np.asarray(np.clip(1 - gaps / max(margin, 1e-9), 0.0, 1.0) ** 2)


def _goal_costs(costmap: Costmap, goal: FloatArray, tolerance: float) -> FloatArray:
    """The distance to the goal from where marching starts, and infinity elsewhere.

    That is within the tolerance, and along the sides of the box that face a goal beyond it.
    """
    (left, bottom, cell), (rows, columns) = costmap.frame, costmap.taken.shape
    costs = np.full((rows, columns), math.inf)
    cells, distances = costmap.around(goal[0], goal[1], tolerance)
    costs[cells] = np.where(distances <= tolerance, distances, math.inf)
    xs, ys = left + cell * np.arange(columns) - goal[0], bottom + cell * np.arange(rows) - goal[1]
    for side, outwards in ((0, -1), (-1, 1)):
        if xs[side] * outwards < 0:
            costs[:, side] = np.hypot(xs[side], ys)
        if ys[side] * outwards < 0:
            costs[side] = np.hypot(xs, ys[side])
    return costs


def _walled(grid: FloatArray) -> FloatArray:
    """With a border of infinity, which marching needs."""
    walled = np.full((len(grid) + 2, grid.shape[1] + 2), math.inf)
    walled[1:-1, 1:-1] = grid
    return walled
