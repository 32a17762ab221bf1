"""Computing the cost-to-go on a costmap: what each cell costs, and how far to search."""

import math
from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.navigation.berth import BLOCKING_GAP, Berth
from crowdmpc.agents.navigation.costmap import Costmap
from crowdmpc.agents.navigation.marching import march, with_border
from crowdmpc.agents.navigation.route import CostToGo
from crowdmpc.agents.navigation.tuning import RouteTuning
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs import FloorMap

FIRST_PADDING = 5.0  # m round the robot and the goal, within which a route is sought first
MARCH_BEYOND = 7.0  # m of cost-to-go above the robot's own, at which marching stops
MARGIN_SLOPE = 2.0  # m of cost for each metre into an obstacle's margin
COST_THROUGH_MARKS = 50.0  # m of cost for each metre through scanned obstacles, if that is allowed


@dataclass(frozen=True, eq=False)
class RouteSearch:
    """The inputs of one search. The navigator keeps them, to tell what has changed since.

    Attributes:
        floor: The map, if there is one.
        mapped: The map's costmap.
        marks: (k, 2) The positions of scanned obstacles.
        people: (n, 3) The x, y and radius of those who stand. They cost the `standing_penalty`.
        stalls: (m, 3) The places where the robot has stalled, which cost the same.
        berth: The room that the robot needs from those people.
        goes_round: Whether the route may not pass through them at any cost.
        start: (2,) The robot's position.
        max_speed: The robot's top speed, which turns seconds of penalty into metres.
        tuning: The margins and the penalties.
    """

    floor: FloorMap | None
    mapped: Costmap
    marks: FloatArray
    people: FloatArray
    stalls: FloatArray
    berth: Berth
    goes_round: bool
    start: FloatArray
    max_speed: float
    tuning: RouteTuning

    @property
    def avoided(self) -> FloatArray:
        """(n + m, 3) The discs that cost the `standing_penalty`."""
        return np.concatenate([self.people, self.stalls])

    def towards(
        self, goal: FloatArray, tolerance: float, through_marks: bool = False
    ) -> tuple[CostToGo | None, Costmap]:
        """Return the cost-to-go, or None if there is no way, and the costmap that was searched.

        The search covers a box round the start and the goal. It widens the box only if a route
        outside might be cheaper, so the work depends on the trip and not on the size of the map.

        Args:
            goal: (2,) The goal's position.
            tolerance: The metres within which the goal counts as reached.
            through_marks: Whether a route may pass through scanned obstacles, at a high cost.
        """
        padding = FIRST_PADDING
        while True:
            corners = self._corners(goal, padding)
            costmap = self.mapped.box(*corners)
            is_open_on_map = costmap.is_open
            costmap.add(self.marks)
            crossings = self._crossing_costs(costmap)
            if through_marks:
                crossings[is_open_on_map & ~costmap.is_open] = COST_THROUGH_MARKS * costmap.cell
            cost_to_go = self._cost_to_go(costmap, crossings, goal, tolerance)

            shortest_outside = math.dist(self.start, goal) + 2 * padding
            if cost_to_go and cost_to_go.cost_from(self.start) <= shortest_outside:
                return cost_to_go, costmap
            if np.array_equal(corners, self._corners(goal, math.inf)):
                return cost_to_go, costmap
            padding *= 2

    def fits(self, goal: FloatArray, costmap: Costmap) -> bool:
        """Return whether an earlier search's costmap still covers enough of this search's box."""
        low, high = self._corners(goal, FIRST_PADDING) / costmap.cell - costmap.first
        overhang = max(-low.min(), (high - costmap.size).max())
        return bool(overhang * costmap.cell < FIRST_PADDING / 2)

    def _corners(self, goal: FloatArray, padding: float) -> FloatArray:
        """Return the corners (2, 2) of a box round the trip, cut off beyond all obstacles."""
        bounds = np.reshape(self.floor.bounds if self.floor else (), (-1, 2))
        if self.floor and self.floor.is_enclosed:
            places = np.concatenate([bounds, self.start[None]])
            border = 3 * self.mapped.cell
        else:
            avoided = self.avoided
            places = np.concatenate([bounds, self.start[None], self.marks, avoided[:, :2]])
            widest = avoided[:, 2].max(initial=0.0) + self.berth.ample
            border = self.mapped.farthest + widest + FIRST_PADDING / 2
        low = np.maximum(np.minimum(self.start, goal) - padding, places.min(axis=0) - border)
        high = np.minimum(np.maximum(self.start, goal) + padding, places.max(axis=0) + border)
        return np.array([low, high])

    def _crossing_costs(self, costmap: Costmap) -> FloatArray:
        """Return (rows, columns) the cost of crossing each cell, which is infinite if it's shut."""
        tuning = self.tuning
        gaps = costmap.clearance.astype(np.float64) - costmap.robot_radius
        for_walls = 1 + tuning.wall_penalty * _nearness(gaps, tuning.wall_margin)
        per_metre = for_walls.copy()
        for x, y, radius in self.stalls:
            touching = max(radius + costmap.robot_radius, costmap.cell)
            cells, distances = costmap.around(x, y, touching + tuning.standing_margin)
            per_metre[cells] += self._penalties(distances, touching, tuning.standing_margin)
        # A berth gives the room that the margin is for. Both would press the route against walls.
        margin = max(tuning.standing_margin - self.berth.least, min(self.berth.least, BLOCKING_GAP))
        for x, y, radius in self.people:
            touching = max(radius + costmap.robot_radius, costmap.cell)
            reach = touching + self.berth.ample + max(margin, BLOCKING_GAP)
            cells, _ = costmap.around(x, y, reach)
            gaps = self.berth.gaps(self.floor, complex(x, y), costmap.centres(cells), touching)
            extra = self._penalties(gaps + touching, touching + self.berth.least, margin)
            # A metre at a fraction of the top speed takes as long as several at that speed.
            extra += for_walls[cells] * (self.berth.slowness(gaps) - 1)
            if self.goes_round:
                extra[gaps < self.berth.least + BLOCKING_GAP] = math.inf
            per_metre[cells] += extra
        per_metre[~costmap.is_open] = math.inf
        return costmap.cell * per_metre

    def _penalties(self, distances: FloatArray, radius: float, margin: float) -> FloatArray:
        """Return the cost per metre at `distances` from the centre of a disc that is avoided."""
        # A route straight through the disc pays the whole penalty along its diameter.
        penalty = self.tuning.standing_penalty * self.max_speed / (2 * radius)
        return penalty * _nearness(distances - radius, margin)

    def _cost_to_go(
        self, costmap: Costmap, crossings: FloatArray, goal: FloatArray, tolerance: float
    ) -> CostToGo | None:
        """March from the goal over one costmap. Return None if the front never meets the robot."""
        # A robot within an obstacle's margin sets out from the nearest open cell.
        x, y = self.start
        (rows, columns), distances = costmap.around(x, y, costmap.needed + costmap.cell)
        distances[crossings[rows, columns] == math.inf] = math.inf
        if distances.min() == math.inf:
            return None
        nearest = np.unravel_index(distances.argmin(), distances.shape)
        row, column = rows.start + nearest[0], columns.start + nearest[1]

        costs = _goal_costs(costmap, goal, max(tolerance, costmap.cell))
        costs[crossings == math.inf] = math.inf
        costs = with_border(costs)
        march(with_border(crossings), costs, row + 1, column + 1, MARCH_BEYOND)
        costs = costs[1:-1, 1:-1].copy()
        if costs[row, column] == math.inf:
            return None
        _fill_unreached(costs, MARGIN_SLOPE * costmap.cell)
        return CostToGo((float(goal[0]), float(goal[1])), costs, costmap.frame)


def _nearness(gaps: FloatArray, margin: float) -> FloatArray:
    """Return 1 for a gap of 0 or less, and a value that falls smoothly to 0 at `margin`."""
    return np.asarray((1 - gaps / max(margin, 1e-9)).clip(0.0, 1.0) ** 2)


def _goal_costs(costmap: Costmap, goal: FloatArray, tolerance: float) -> FloatArray:
    """Return the distance to the goal in the cells where marching starts, and infinity elsewhere.

    Marching starts within the goal's tolerance, and along the sides that face a goal off the grid.
    """
    left, bottom, cell = costmap.frame
    rows, columns = costmap.blocked.shape
    costs = np.full((rows, columns), math.inf)
    cells, distances = costmap.around(goal[0], goal[1], tolerance)
    costs[cells] = np.where(distances <= tolerance, distances, math.inf)
    xs = left + cell * np.arange(columns) - goal[0]
    ys = bottom + cell * np.arange(rows) - goal[1]
    for side, outwards in ((0, -1), (-1, 1)):
        if xs[side] * outwards < 0:
            costs[:, side] = np.hypot(xs[side], ys)
        if ys[side] * outwards < 0:
            costs[side] = np.hypot(xs, ys[side])
    return costs


@kernel
def _fill_unreached(costs: FloatArray, rise: float) -> None:
    """Fill the infinite `costs` in place, layer by layer, each `rise` above the layer before it.

    So a wall's margin takes its costs from its own side of the wall, even if the other is cheaper.
    """
    rows, columns = costs.shape
    cost = costs.reshape(-1)
    layers = np.full(len(cost), -1)
    queue = np.empty(len(cost), np.int64)
    head = tail = 0
    for cell in range(len(cost)):
        if cost[cell] < math.inf:
            layers[cell] = 0
            queue[tail] = cell
            tail += 1
    while head < tail:
        cell = queue[head]
        head += 1
        column = cell % columns
        # At the grid's edge, the cell itself stands in for the neighbour that is missing.
        for other in (
            cell - 1 if column > 0 else cell,
            cell + 1 if column < columns - 1 else cell,
            cell - columns if cell >= columns else cell,
            cell + columns if cell < (rows - 1) * columns else cell,
        ):
            if layers[other] < 0:
                layers[other] = layers[cell] + 1
                cost[other] = cost[cell] + rise
                queue[tail] = other
                tail += 1
            elif layers[other] > layers[cell]:
                cost[other] = max(cost[other], cost[cell] + rise)
