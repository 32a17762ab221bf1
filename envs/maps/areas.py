"""The part of a floor on which trips are made, and the routes that people take across it."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.maps.grid import UNREACHED, Grid, grid_of
from crowdmpc.envs.maps.outlines import MapError

CELL = 0.1  # m
DESTINATIONS = 32  # A body keeps its own in one byte.
SHORTEST_ROUTE = 2.0  # m; a floor with no longer route is of no use

_COMFORTABLE_GAP = 0.3  # m from a wall; people come nearer only where it saves a long way
_ROOM_AT_A_DESTINATION = 0.45  # m from a wall, which keeps destinations out of doors


@dataclass(frozen=True, eq=False)
class Area:
    """Cells of a grid between any two of which a disc has a route.

    Attributes:
        grid: The floor's grid.
        mask: (rows, columns), True for the area's cells.
        cells: Their numbers. There may be none.
    """

    grid: Grid
    mask: BoolArray
    cells: IntArray

    @functools.cached_property
    def longest_route(self) -> float:
        """About the metres between the two cells that are farthest apart."""
        if not len(self.cells):
            return 0.0
        farthest = self.cells[0]
        for _ in range(2):
            costs = self.grid.flood(self.mask, farthest)[0]
            farthest = self.cells[costs[self.cells].argmax()]
        return float(costs[farthest]) * 1000 / self.grid.cost_of(1000)

    def draw_cell(
        self, source: int, shortest: float, longest: float, random: np.random.Generator
    ) -> int | None:
        """Any of the cells whose route to the cell `source` is `shortest` to `longest` metres."""
        costs = self.grid.lengths(self.mask, source, longest)
        least, most = (costs.dtype.type(self.grid.cost_of(each)) for each in (shortest, longest))
        # A list of them all would take longer than the routes did.
        count = _count_within(costs, least, most)
        return _nth_within(costs, least, most, int(random.integers(count))) if count else None


@kernel
def _count_within(costs: NDArray[Any], least: Any, most: Any) -> int:
    count = np.int32(0)
    for cell in range(len(costs)):
        count = np.int32(count + ((least <= costs[cell]) & (costs[cell] <= most)))
    return int(count)


@kernel
def _nth_within(costs: NDArray[Any], least: Any, most: Any, before: int) -> int:
    """The cell whose cost is within the limits, and that has so many such cells `before` it."""
    first, end = 0, len(costs)
    while end - first > 1:
        middle = (first + end) // 2
        count = _count_within(costs[first:middle], least, most)
        if before < count:
            end = middle
        else:
            first, before = middle, before - count
    return first


class Signposts(NamedTuple):
    """The way from everywhere on a floor to each destination, in a form that kernels take."""

    first: complex  # the centre of cell 0
    cell: float  # m
    columns: int
    moves: IntArray  # what each move adds to the number of a cell
    penalties: NDArray[np.uint8]  # (cells,): 0 where people can't walk, and higher near walls
    nearest: NDArray[np.int32]  # (cells,): the nearest cell where they can
    first_moves: NDArray[np.int8]  # (destinations, cells)
    ways_ahead: NDArray[np.uint16]  # the same shape: 0, until someone has found where to aim
    destinations: ComplexArray
    places: ComplexArray  # the centres of all cells where people can walk


@functools.lru_cache(maxsize=4)
def main_area(floor: FloorMap, radius: float) -> Area:
    """The largest area for a disc. On an open floor, what lies among the obstacles counts most."""
    from scipy import ndimage  # Slow to import, and only maps need it.

    grid = grid_of(floor, CELL)
    labels, count = ndimage.label(grid.passable(radius), structure=np.ones((3, 3), bool))
    cells = np.flatnonzero(labels)
    if not count:
        return Area(grid, labels > 0, cells)
    left, bottom, right, top = floor.bounds
    centres = grid.centres(cells)
    is_among = (left < centres.real) & (centres.real < right)
    is_among &= (bottom < centres.imag) & (centres.imag < top)
    sizes = np.bincount(labels.ravel()[cells], weights=np.where(is_among, 1.0, 0.01))
    mask = labels == sizes.argmax()
    return Area(grid, mask, np.flatnonzero(mask))


def usable_area(floor: FloorMap, radius: float, who: str) -> Area:
    """`main_area`, if it has room for a trip. `who` names the disc in the error.

    Raises:
        MapError: If it has not.
    """
    area = main_area(floor, radius)
    if area.longest_route < SHORTEST_ROUTE:
        raise MapError(
            f"the map is too small or too cut up for a {who} that needs {2 * radius:g} m of width: "
            f"its longest route is {area.longest_route:.1f} m, under {SHORTEST_ROUTE:g} m"
        )
    return area


@functools.lru_cache(maxsize=2)
def signposts(floor: FloorMap, radius: float) -> Signposts:
    """Routes for people of this radius, to destinations spread over their `usable_area`."""
    from scipy import ndimage

    area = usable_area(floor, radius, "pedestrian")
    grid = area.grid
    gaps = grid.clearance - radius
    tightness = np.select([gaps < _COMFORTABLE_GAP / 2, gaps < _COMFORTABLE_GAP], [3, 2], 1)
    penalties = np.where(area.mask, tightness, 0).astype(np.uint8)

    # Each destination is the roomy cell that is farthest, on foot, from those before it.
    room = gaps.ravel()[area.cells]
    candidates = area.cells[room >= min(_ROOM_AT_A_DESTINATION, np.median(room))]
    destinations, first_moves = [], []
    remoteness = np.full(len(candidates), UNREACHED)
    for _ in range(DESTINATIONS):
        destinations.append(candidates[remoteness.argmax()])
        costs, moves = grid.flood(penalties, destinations[-1])
        remoteness = np.minimum(remoteness, costs[candidates])
        first_moves.append(moves)

    rows, columns = ndimage.distance_transform_edt(
        ~area.mask, return_distances=False, return_indices=True
    )
    return Signposts(
        first=grid.first,
        cell=grid.cell,
        columns=penalties.shape[1],
        moves=grid.moves,
        penalties=penalties.ravel(),
        nearest=(rows * penalties.shape[1] + columns).astype(np.int32).ravel(),
        first_moves=np.array(first_moves),
        ways_ahead=np.zeros((DESTINATIONS, penalties.size), np.uint16),
        destinations=grid.centres(np.array(destinations)),
        places=grid.centres(area.cells),
    )
