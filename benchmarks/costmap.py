"""The global costmap and planner of the MPPI peer, after Nav2's.

Its layers are the fixed map, the scan's hits, people who stand, and inflation. The planner's
result is the whole navigation function: the cost of the best route from every cell.
"""

import numpy as np
import torch

from crowdmpc.common.arrays import FloatArray, Observation
from crowdmpc.envs.maps.grid import UNREACHED, Grid, grid_of
from crowdmpc.envs.scenario import Scenario

FAR = 1.0  # m; greater clearances aren't told apart
INFLATION = 0.15  # m beyond the robot's radius, within which a route costs double
OPEN_GROUND = 8.0  # m that the costmap of an empty plane reaches beyond the trip


class Costmap:
    """One episode's costmap.

    Args:
        scenario: Gives the robot's radius and the fixed map.
        start: The robot's position, (2,) in metres.
        goal: (2,) in metres.
    """

    def __init__(self, scenario: Scenario, start: FloatArray, goal: FloatArray) -> None:
        self._scenario, self.goal = scenario, goal.copy()
        ends, cell = np.array([start, goal]), max(0.4 * scenario.robot_radius, 0.05)
        fixed = (
            _open_ground(ends) if scenario.floor is None else grid_of(scenario.floor, cell, ends)
        )
        self._grid = Grid(fixed.first, fixed.cell, np.minimum(fixed.clearance, FAR))
        self._origin = np.array([fixed.first.real, fixed.first.imag])
        self._tolls = np.empty(0)
        self._routes = torch.empty(0)

    def mark(self, seen: Observation) -> None:
        """Add the scan's hits that the costmap doesn't explain yet. They stay for good."""
        state, scan = seen["robot"], seen["scan"]
        heading = state[2] if self._scenario.dynamics.has_heading else 0.0
        angles = heading + 2 * np.pi * np.arange(len(scan)) / len(scan)
        hits = state[:2] + scan[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        hits = hits[scan < self._scenario.scan_range]
        for hit in hits[self.clearance(hits) > 0.55 * self._grid.cell]:
            window, distances = self._around(hit, FAR)
            np.minimum(self._grid.clearance[window], distances, out=self._grid.clearance[window])

    def plan(self, standing: FloatArray, radii: FloatArray, toll: int) -> None:
        """Find the routes anew.

        Args:
            standing: The positions (n, 2) of people who stand.
            radii: Theirs, (n,).
            toll: The factor on the length of a route through them, or 0 to allow none.
        """
        grid, radius = self._grid, self._scenario.robot_radius
        tolls = 1 + (grid.clearance < radius + INFLATION).astype(np.uint8)
        for person, own_radius in zip(standing, radii, strict=True):
            reach = own_radius + radius + (INFLATION if toll else 0.0)
            window, distances = self._around(person, reach)
            tolls[window][distances < reach] = toll
        tolls *= grid.passable(radius)
        if np.array_equal(tolls, self._tolls):
            return
        self._tolls = tolls
        cells = np.flatnonzero(tolls)
        source = cells[np.abs(grid.centres(cells) - complex(*self.goal)).argmin()]
        costs = grid.flood(tolls, source)[0].reshape(tolls.shape)
        is_reached = costs != UNREACHED
        metres = costs * is_reached * (1000 / grid.cost_of(1000))
        self._routes = torch.from_numpy(np.stack([metres, is_reached]))

    def clearance(self, points: FloatArray) -> FloatArray:
        """The metres (...) from points (..., 2) to the nearest known obstacle, up to `FAR`."""
        return self._interpolated(torch.from_numpy(self._grid.clearance[None]), points)[0]

    def cost_to_go(self, points: FloatArray) -> FloatArray:
        """The cost (...) in metres of the route from each of points (..., 2); NaN with no route."""
        metres, reached = self._interpolated(self._routes, points)
        # Only the neighbouring cells that have a route count.
        return metres / np.where(reached > 1e-6, reached, np.nan)

    def _interpolated(self, layers: torch.Tensor, points: FloatArray) -> FloatArray:
        rows, columns = self._grid.clearance.shape
        scale = 2 / (self._grid.cell * np.array([columns - 1, rows - 1]))
        places = torch.from_numpy((points - self._origin) * scale - 1).reshape(1, 1, -1, 2)
        values = torch.nn.functional.grid_sample(layers[None], places, align_corners=True)
        return values.numpy().reshape(len(layers), *points.shape[:-1])

    def _around(self, point: FloatArray, reach: float) -> tuple[tuple[slice, slice], FloatArray]:
        """The window of the cells within `reach` of a point, and their distances from it."""
        cell, size = self._grid.cell, self._grid.clearance.shape[::-1]
        x, y = offset = point - self._origin
        left, bottom = np.floor((offset - reach) / cell).astype(int).clip(0, size)
        right, top = np.ceil((offset + reach) / cell + 1).astype(int).clip(0, size)
        xs, ys = cell * np.arange(left, right) - x, cell * np.arange(bottom, top)[:, None] - y
        return (slice(bottom, top), slice(left, right)), np.sqrt(xs**2 + ys**2)


def _open_ground(ends: FloatArray, cell: float = 0.2) -> Grid:
    corner = ends.min(axis=0) - OPEN_GROUND
    columns, rows = np.ceil((ends.max(axis=0) + OPEN_GROUND - corner) / cell).astype(int)
    return Grid(complex(*corner), cell, np.pad(np.full((rows, columns), FAR), 2))
