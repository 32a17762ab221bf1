"""Obstacles on a grid: how far each cell is from them, and whether the robot fits into it.

A cell is open if the robot fits at any of 4 × 4 spots in it. So a door that is wide enough is open
however it lies on the grid, at the cost of one bit for each spot. The robot must fit with a little
to spare: so much that two spots on either side of too narrow a gap never lie in adjacent cells.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.maps.plane import squared_to_segment

ALL_SPOTS = 0xFFFF
MOST_CELLS = 16e6  # A map that would need more gets larger cells.


@dataclass(frozen=True, eq=False)
class Costmap:
    """A box of an endless grid, whose cell (column, row) has its centre at `cell` times that.

    Attributes:
        first: (2,) the column and row of the box's lower left cell.
        cell: a cell's side in metres.
        robot_radius: metres.
        needed: the metres of clearance that a spot needs.
        farthest: the metres beyond which clearances aren't told apart.
        clearance: (rows, columns) metres from a cell's centre to the nearest outline or mark.
        taken: (rows, columns) a bit for each spot at which the robot doesn't fit.
    """

    first: IntArray
    cell: float
    robot_radius: float
    needed: float
    farthest: float
    clearance: NDArray[np.float32]
    taken: NDArray[np.uint16]

    @property
    def is_open(self) -> BoolArray:
        """(rows, columns)"""
        return np.asarray(self.taken != ALL_SPOTS)

    @property
    def frame(self) -> tuple[float, float, float]:
        """x and y of the first cell's centre, and the side of a cell."""
        left, bottom = (self.cell * self.first).tolist()
        return left, bottom, self.cell

    def box(self, low: FloatArray, high: FloatArray) -> "Costmap":
        """A copy of the cells between two corners (x, y). Those beyond this one's are empty."""
        first = np.floor(low / self.cell).astype(np.int64)
        return self._cells(first, np.ceil(high / self.cell).astype(np.int64) + 1 - first)

    def cells_like(self, other: "Costmap") -> "Costmap":
        """A copy of the same cells as `other` has."""
        return self._cells(other.first, np.array(other.taken.shape[::-1]))

    def _cells(self, first: IntArray, size: IntArray) -> "Costmap":
        clearance = np.full(size[::-1], self.farthest, np.float32)
        taken = np.zeros(size[::-1], np.uint16)
        start = np.maximum(first, self.first)
        stop = np.minimum(first + size, self.first + self.taken.shape[::-1])
        if (start < stop).all():
            to, of = (
                tuple(map(slice, (start - corner)[::-1], (stop - corner)[::-1]))
                for corner in (first, self.first)
            )
            clearance[to], taken[to] = self.clearance[of], self.taken[of]
        return replace(self, first=first, clearance=clearance, taken=taken)

    def add(self, segments: FloatArray) -> None:
        """Draw segments (s, 4) in, or points (k, 2)."""
        ends = np.hstack([segments[:, :2], segments[:, -2:]]) / self.cell - np.tile(self.first, 2)
        needed, farthest = self.needed / self.cell, self.farthest / self.cell
        _draw(self.clearance, self.taken, ends, self.cell, needed, farthest)

    def around(self, x: float, y: float, reach: float) -> tuple[tuple[slice, slice], FloatArray]:
        """The square of cells that holds all within `reach` of (x, y), and their distances."""
        (left, bottom, cell), (rows, columns) = self.frame, self.taken.shape
        u, v = (x - left) / cell, (y - bottom) / cell
        up, across = _span(v, v, reach / cell, rows), _span(u, u, reach / cell, columns)
        distances = cell * np.hypot(np.arange(*across) - u, np.arange(*up)[:, None] - v)
        return (slice(*up), slice(*across)), distances

    def cells_of(self, points: FloatArray) -> tuple[IntArray, IntArray]:
        """The rows and columns of the cells that are nearest to points (k, 2)."""
        cells = np.rint(points / self.cell).astype(np.int64) - self.first
        columns, rows = np.clip(cells, 0, np.array(self.taken.shape[::-1]) - 1).T
        return rows, columns


@functools.lru_cache(maxsize=4)
def costmap_of(floor: FloorMap | None, robot_radius: float, gap: float, margin: float) -> Costmap:
    """A map's own, for a robot that keeps a `gap` and minds a `margin`. Don't write to it."""
    cell = min(max(robot_radius / 2.5, 0.05), 0.1)
    if floor is not None:
        corners = np.reshape(floor.bounds, (2, 2))
        cell = max(cell, math.sqrt(np.ptp(corners, axis=0).prod() / MOST_CELLS))
    needed = max(math.hypot(robot_radius, math.sqrt(5) / 2 * cell), robot_radius + gap)
    farthest = robot_radius + max(margin, 3 * cell, gap + cell)
    nothing = np.empty((0, 0), np.float32), np.empty((0, 0), np.uint16)
    costmap = Costmap(np.zeros(2, np.int64), cell, robot_radius, needed, farthest, *nothing)
    if floor is not None:
        costmap = costmap.box(corners[0] - farthest, corners[1] + farthest)
        costmap.add(floor.segments)
    return costmap


@kernel
def _draw(
    clearance: NDArray[np.float32],
    taken: NDArray[np.uint16],
    segments: FloatArray,
    cell: float,
    needed: float,
    farthest: float,
) -> None:
    """All lengths but `cell` are in cells."""
    rows, columns = clearance.shape
    for index in range(len(segments)):
        x1, y1, x2, y2 = segments[index]
        start, end = complex(x1, y1), complex(x2, y2)
        bottom, top = _span(y1, y2, farthest, rows)
        left, right = _span(x1, x2, farthest, columns)
        for row in range(bottom, top):
            for column in range(left, right):
                centre = complex(column, row)
                distance = math.sqrt(squared_to_segment(centre, start, end))
                clearance[row, column] = min(clearance[row, column], cell * distance)
                if distance < needed - 0.54:  # No spot is that far from the centre.
                    taken[row, column] = ALL_SPOTS
                elif distance < needed + 0.54 and taken[row, column] != ALL_SPOTS:
                    for bit in range(16):
                        spot = centre + complex(bit % 4 / 4 - 0.375, bit // 4 / 4 - 0.375)
                        is_taken = squared_to_segment(spot, start, end) < needed * needed
                        taken[row, column] |= is_taken << bit


@also_in_kernels
def _span(one: float, other: float, reach: float, size: int) -> tuple[int, int]:
    """The range of the cells along one axis that are within `reach` of an interval."""
    low, high = math.ceil(min(one, other) - reach), math.floor(max(one, other) + reach)
    return min(max(low, 0), size), max(min(high + 1, size), 0)
