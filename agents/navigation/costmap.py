"""Obstacles on a grid: how far each cell is from them, and whether the robot fits into it.

A cell is open if the robot fits at any of 4 × 4 spots in it. So a door that is wide enough is open
however it lies on the grid, at the cost of one bit for each spot. The robot must fit with a little
to spare, so that two spots on either side of too narrow a gap never lie in adjacent cells.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from crowdmpc.agents.navigation.route import GridFrame
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray, squared_to_segment
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs import FloorMap

ALL_SPOTS = 0xFFFF  # one bit for each of a cell's 16 spots
SPOT_REACH = 0.54  # cells. No spot is this far from its cell's centre.
MOST_CELLS = 16e6  # A map that would need more cells gets larger ones.


@dataclass(frozen=True, eq=False)
class Costmap:
    """A box cut from an endless grid, whose cell (i, j) has its centre at `cell` times (i, j).

    Attributes:
        first: (2,) The column and the row, in the endless grid, of the box's lower left cell.
        cell: The side of a cell, in metres.
        robot_radius: In metres.
        needed: The clearance that the robot needs at a spot, in metres.
        farthest: Clearances are capped at this many metres.
        clearance: (rows, columns) The metres from each cell's centre to the nearest obstacle.
        blocked: (rows, columns) A bit for each spot at which the robot doesn't fit.
    """

    first: IntArray
    cell: float
    robot_radius: float
    needed: float
    farthest: float
    clearance: NDArray[np.float32]
    blocked: NDArray[np.uint16]

    @classmethod
    def empty(cls, cell: float, robot_radius: float, needed: float, farthest: float) -> "Costmap":
        """Return a costmap of no cells, from which a `box` of free ones can be cut."""
        clearance, blocked = np.empty((0, 0), np.float32), np.empty((0, 0), np.uint16)
        return cls(np.zeros(2, np.int64), cell, robot_radius, needed, farthest, clearance, blocked)

    @property
    def is_open(self) -> BoolArray:
        """(rows, columns) Whether the robot fits somewhere in each cell."""
        return np.asarray(self.blocked != ALL_SPOTS)

    @property
    def size(self) -> IntArray:
        """(2,) The numbers of columns and of rows."""
        return np.array(self.blocked.shape[::-1])

    @property
    def frame(self) -> GridFrame:
        """The x and y of the first cell's centre, and the side of a cell."""
        left, bottom = (self.cell * self.first).tolist()
        return left, bottom, self.cell

    def box(self, low: FloatArray, high: FloatArray) -> "Costmap":
        """Return a copy of the cells between two corners (x, y)."""
        first = np.floor(low / self.cell).astype(np.int64)
        last = np.ceil(high / self.cell).astype(np.int64)
        return self.cells(first, last + 1 - first)

    def cells(self, first: IntArray, size: IntArray) -> "Costmap":
        """Return a copy of `size` columns and rows from `first` on. Cells off this box are free."""
        clearance = np.full(size[::-1], self.farthest, np.float32)
        blocked = np.zeros(size[::-1], np.uint16)
        start = np.maximum(first, self.first)
        stop = np.minimum(first + size, self.first + self.size)
        if (start < stop).all():
            target = _slices(start - first, stop - first)
            source = _slices(start - self.first, stop - self.first)
            clearance[target] = self.clearance[source]
            blocked[target] = self.blocked[source]
        return replace(self, first=first, clearance=clearance, blocked=blocked)

    def add(self, obstacles: FloatArray) -> None:
        """Draw segments (s, 4) or points (k, 2) into the grid."""
        segments = np.concatenate([obstacles[:, :2], obstacles[:, -2:]], axis=1)
        in_cells = segments / self.cell - np.concatenate([self.first, self.first])
        needed, farthest = self.needed / self.cell, self.farthest / self.cell
        _draw(self.clearance, self.blocked, in_cells, self.cell, needed, farthest)

    def around(self, x: float, y: float, reach: float) -> tuple[tuple[slice, slice], FloatArray]:
        """Return the square of cells within `reach` of (x, y), and their distances from it."""
        left, bottom, cell = self.frame
        rows, columns = self.blocked.shape
        u, v = (x - left) / cell, (y - bottom) / cell
        up, across = _span(v, v, reach / cell, rows), _span(u, u, reach / cell, columns)
        distances = cell * np.hypot(np.arange(*across) - u, np.arange(*up)[:, None] - v)
        return (slice(*up), slice(*across)), distances

    def centres(self, cells: tuple[slice, slice]) -> ComplexArray:
        """Return the centres, as x + iy, of the cells that `around` has given."""
        left, bottom, cell = self.frame
        rows, columns = (np.arange(each.start, each.stop) for each in cells)
        return np.asarray(left + cell * columns + 1j * (bottom + cell * rows[:, None]))

    def cells_of(self, points: FloatArray) -> tuple[IntArray, IntArray]:
        """Return the rows and the columns of the cells that are nearest to points (k, 2)."""
        cells = np.rint(points / self.cell).astype(np.int64) - self.first
        columns, rows = np.clip(cells, 0, self.size - 1).T
        return rows, columns


@functools.lru_cache(maxsize=4)
def costmap_of(floor: FloorMap | None, robot_radius: float, gap: float, margin: float) -> Costmap:
    """Return the costmap of a floor's walls. It is shared between callers, so don't write to it.

    Args:
        floor: The map. Without one, the costmap has no cells.
        robot_radius: In metres.
        gap: The metres that the robot must keep from obstacles.
        margin: The gap in metres up to which clearances must be known.
    """
    cell = min(max(robot_radius / 2.5, 0.05), 0.1)
    if floor is not None:
        low, high = np.reshape(floor.bounds, (2, 2))
        cell = max(cell, math.sqrt((high - low).prod() / MOST_CELLS))
    # The best place in a door may lie between two spots, which are a quarter of a cell apart.
    needed = max(math.hypot(robot_radius, math.sqrt(5) / 2 * cell), robot_radius + gap - cell / 8)
    farthest = robot_radius + max(margin, 3 * cell, gap + cell)
    costmap = Costmap.empty(cell, robot_radius, needed, farthest)
    if floor is not None:
        costmap = costmap.box(low - costmap.farthest, high + costmap.farthest)
        costmap.add(floor.segments)
    return costmap


def _slices(start: IntArray, stop: IntArray) -> tuple[slice, slice]:
    """Return the slices of rows and of columns between two cells (column, row)."""
    return slice(start[1], stop[1]), slice(start[0], stop[0])


@kernel
def _draw(
    clearance: NDArray[np.float32],
    blocked: NDArray[np.uint16],
    segments: FloatArray,
    cell: float,
    needed: float,
    farthest: float,
) -> None:
    """Update `clearance` and `blocked` round each segment. All lengths but `cell` are in cells."""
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
                if distance < needed - SPOT_REACH:
                    blocked[row, column] = ALL_SPOTS
                elif distance < needed + SPOT_REACH and blocked[row, column] != ALL_SPOTS:
                    for bit in range(16):
                        spot = centre + complex(bit % 4 / 4 - 0.375, bit // 4 / 4 - 0.375)
                        is_blocked = squared_to_segment(spot, start, end) < needed * needed
                        blocked[row, column] |= is_blocked << bit


@also_in_kernels
def _span(one: float, other: float, reach: float, size: int) -> tuple[int, int]:
    """Return the range of the cells along one axis that are within `reach` of an interval."""
    low, high = math.ceil(min(one, other) - reach), math.floor(max(one, other) + reach)
    return min(max(low, 0), size), max(min(high + 1, size), 0)
