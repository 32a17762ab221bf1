"""Exact distances from many points to the walls, by a shortlist of segments for each grid cell.

A predictor reads the map at some hundred points for each person. On a map of ragged pixels, a
search of the whole tree for each of them would be most of a calibration's time. But only a few
segments can be the nearest to any point of one cell. They are listed when the cell is first used.
"""

import math

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import away_from_segment, dot, scaled, squared, unit
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import Record, Records
from crowdmpc.envs.maps.walls import nearest_with, signed_distance, signed_root, squared_to_box

_CELL = 0.15  # m; a large floor gets larger cells
_MOST_CELLS_A_SIDE = 700
_SURROUNDINGS = 4.0  # m beyond the walls that the grid covers, since a predictor looks so far
_LONGEST_LIST = 16  # A cell with so many candidates searches the whole tree.
_SLACK = 1e-6  # m; rounding must not drop a segment that ties with the nearest

# A list holds 1 + the index of each of its leaves in the tree, and then `_END`. Each entry is
# written once, so threads may share the lists: whoever meets `_UNKNOWN` makes the same list again.
_UNKNOWN, _END = 0, -1


class Shortlists:
    """Gives the `signed_distance` of points from one tree of `walls`, which must not change."""

    def __init__(self, walls: Records) -> None:
        self._walls = walls
        low, high = (walls[0]["low"], walls[0]["high"]) if len(walls) else (0j, 0j)
        self._corner = complex(low) - _SURROUNDINGS * (1 + 1j)
        size = complex(high) + _SURROUNDINGS * (1 + 1j) - self._corner
        self._cell = max(_CELL, max(size.real, size.imag) / _MOST_CELLS_A_SIDE)
        shape = math.ceil(size.imag / self._cell), math.ceil(size.real / self._cell)
        self._lists = np.zeros((*shape, _LONGEST_LIST), np.int32)

    def signed_distances(self, points: FloatArray) -> FloatArray:
        """Return the metres (n,) from `points` (n, 2) to the walls, negated for a blocked point."""
        distances = np.empty(len(points))
        _measure(self._walls, self._lists, self._corner, self._cell, points, distances)
        return distances


@kernel
def _measure(
    walls: Records,
    lists: NDArray[np.int32],
    corner: complex,
    cell: float,
    points: FloatArray,
    distances: FloatArray,
) -> None:
    rows, columns, _ = lists.shape
    for index in range(len(points)):
        point = complex(points[index, 0], points[index, 1])
        place = scaled(point - corner, 1.0 / cell)
        entry = _UNKNOWN
        nearest, side = math.inf, 0.0
        if 0.0 <= place.real < columns and 0.0 <= place.imag < rows:
            row, column = int(place.imag), int(place.real)
            for rank in range(_LONGEST_LIST):
                entry = lists[row, column, rank]
                if entry <= 0:
                    break
                nearest, side = nearest_with(walls[entry - 1], point, nearest, side)
            if entry == _UNKNOWN:
                centre = corner + scaled(complex(column + 0.5, row + 0.5), cell)
                _write_list(walls, centre, cell, lists[row, column])
        if entry == _END:
            distances[index] = signed_root(nearest, side)
        else:
            distances[index] = signed_distance(walls, point)


@also_in_kernels
def _write_list(walls: Records, centre: complex, cell: float, out: NDArray[np.int32]) -> None:
    """List the leaves, in the tree's order, that may be the nearest to some point of a cell."""
    # The first search finds the segment that is nearest to the centre, which outdoes most others.
    rival = 0
    least = math.inf
    reach = abs(signed_distance(walls, centre)) + _SLACK
    index = _next_leaf(walls, 0, centre, reach)
    while index < len(walls):
        distance = squared(_away_from(walls[index], centre))
        if distance < least:
            rival = index
            least = distance
        index = _next_leaf(walls, index + 1, centre, reach)

    count = 0
    reach += math.sqrt(2.0) * cell
    index = _next_leaf(walls, 0, centre, reach)
    while index < len(walls) and count < len(out):
        if _may_be_nearer(walls[index], walls[rival], centre, cell):
            out[count] = 1 + index
            count += 1
        index = _next_leaf(walls, index + 1, centre, reach)
    if count < len(out):
        out[count] = _END


@also_in_kernels
def _next_leaf(walls: Records, index: int, point: complex, reach: float) -> int:
    """Return the first leaf from `index` on whose box is within `reach`, or else `len(walls)`."""
    while index < len(walls):
        if squared_to_box(walls[index], point) > reach * reach:
            index += walls[index].size
        elif walls[index].size == 1:
            break
        else:
            index += 1
    return index


@also_in_kernels
def _may_be_nearer(leaf: Record, rival: Record, centre: complex, cell: float) -> bool:
    """Return False only if the `rival` is nearer than the `leaf` all over a cell.

    The distance to a segment is convex. So the leaf's lies above its tangent plane at the centre,
    and the rival's is under that plane all over the cell if it is so at the four corners.
    """
    away = _away_from(leaf, centre)
    if squared(away) < cell * cell:  # So near the segment, rounding could tilt the plane.
        return True
    direction = unit(away)
    to_corner = complex(cell / 2, cell / 2)
    for _ in range(4):
        at_least = dot(direction, away + to_corner)
        if at_least <= math.sqrt(squared(_away_from(rival, centre + to_corner))) + _SLACK:
            return True
        to_corner *= 1j
    return False


@also_in_kernels
def _away_from(leaf: Record, point: complex) -> complex:
    start: complex = leaf.start
    return away_from_segment(point - start, leaf.end - start)
