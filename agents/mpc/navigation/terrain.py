"""What the robot knows of the obstacles, as a grid of clearances: the map, and its scans."""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import as_complex
from crowdmpc.common.jit import kernel
from crowdmpc.envs.maps.grid import Grid

FELT = 0.4  # m beyond the robot's radius, up to which a scanned obstacle lowers the clearance
DISTINCT = 0.03  # m; a hit this near to what is known adds nothing
SURE_RANGE = 3.0  # m within which rays are dense enough to show that an obstacle has gone
SEEN_THROUGH = 0.15  # m that the rays on both sides must pass it by


class Terrain:
    """A scanned obstacle is remembered until the scan sees through the place where it was.

    Attributes:
        grid: the map's own clearances. They are shared, and never written to.
        clearance: (rows, columns) metres, with the scanned obstacles.
        frame: x and y of the first cell's centre, and the side of a cell.
        has_changed: set whenever `clearance` changes, for the reader to clear.
    """

    def __init__(self, grid: Grid, robot_radius: float, hits: FloatArray | None = None) -> None:
        self.grid, self.clearance, self.has_changed = grid, grid.clearance, True
        self.frame = grid.first.real, grid.first.imag, float(grid.cell)
        self._felt = robot_radius + FELT
        self.hits = np.empty((0, 2))
        if hits is not None:
            self.add(hits)

    def covers(self, point: FloatArray, margin: float) -> bool:
        """Whether a point lies at least `margin` metres inside the grid."""
        offset = complex(point[0], point[1]) - self.grid.first
        height, width = (self.grid.cell * size for size in self.clearance.shape)
        return margin < offset.real < width - margin and margin < offset.imag < height - margin

    def clearance_at(self, points: FloatArray) -> FloatArray:
        """(k,) metres, of the cells nearest to points (k, 2)."""
        columns, rows = self._cells(points).round().astype(int).T
        cells = rows * self.clearance.shape[1] + columns
        return np.asarray(self.clearance.take(cells, mode="clip"))

    def add(self, hits: FloatArray) -> None:
        """Remember a scan's hits (k, 2)."""
        if not len(hits):
            return
        if self.clearance is self.grid.clearance:
            self.clearance = self.clearance.copy()
        new = _stamp(self.clearance, self._cells(hits), self.grid.cell, self._felt, DISTINCT)
        if len(new):
            self.hits, self.has_changed = np.concatenate([self.hits, hits[new]]), True

    def forget_what_has_gone(self, scan: FloatArray, position: FloatArray, heading: float) -> None:
        """Drop the remembered hits that a scan (rays,) from this pose shows to be free now."""
        offsets = as_complex(self.hits - position)
        rays = np.floor((np.angle(offsets) - heading) / math.tau * len(scan)).astype(int)
        ranges = np.minimum(scan.take(rays, mode="wrap"), scan.take(rays + 1, mode="wrap"))
        distances = np.abs(offsets)
        is_gone = (distances < SURE_RANGE) & (ranges > distances + SEEN_THROUGH)
        # A corner can hide between two rays, so one or two missing hits prove nothing.
        if is_gone.sum() > 4:
            kept, self.hits = self.hits[~is_gone], self.hits[:0]
            self.clearance, self.has_changed = self.grid.clearance, True
            self.add(kept)

    def _cells(self, points: FloatArray) -> FloatArray:
        return np.asarray((points - self.frame[:2]) / self.grid.cell)


@kernel
def _stamp(
    clearance: FloatArray, points: FloatArray, cell: float, felt: float, distinct: float
) -> IntArray:
    """Lower the clearance round points (k, 2), given in cells. Returns those that were news."""
    (rows, columns), reach = clearance.shape, math.ceil(felt / cell)
    is_new = np.zeros(len(points), np.bool_)
    for index in range(len(points)):
        x, y = points[index]
        if not (0 <= x < columns - 1 and 0 <= y < rows - 1):
            continue
        for row in range(int(y), int(y) + 2):
            for column in range(int(x), int(x) + 2):
                distance = cell * math.hypot(column - x, row - y)
                is_new[index] |= distance < clearance[row, column] - distinct
        for row in range(max(int(y) - reach, 0), min(int(y) + reach + 2, rows) * is_new[index]):
            for column in range(max(int(x) - reach, 0), min(int(x) + reach + 2, columns)):
                distance = cell * math.sqrt((column - x) ** 2 + (row - y) ** 2)
                clearance[row, column] = min(clearance[row, column], distance)
    return np.flatnonzero(is_new)
