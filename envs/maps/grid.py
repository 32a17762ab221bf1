"""A floor sampled on a grid, and the lengths of routes across it."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import also_in_kernels, inlined, kernel
from crowdmpc.envs.maps.floor import Bounds, FloorMap

UNREACHED = np.iinfo(np.int32).max
NO_MOVE = -1
SURROUNDINGS = 3.0  # m that the grid of an open floor reaches beyond its obstacles

# With knight's moves besides the eight neighbours, a route is at most 3% too long.
_MOVES = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3) if math.gcd(x, y) == 1])
_COST_OF_A_CELL = 12
_MOVE_COSTS = np.round(_COST_OF_A_CELL * np.hypot(*_MOVES.T)).astype(np.int64)
_STRAIGHT, _DIAGONAL, _KNIGHT = np.unique(_MOVE_COSTS).tolist()
_BUCKETS = 128  # more than the dearest move costs at the highest penalty
_BORDER = 2  # closed cells all round, so that no move leaves the grid


@dataclass(frozen=True, eq=False)
class Grid:
    """The clearance at the centres of square cells, which are numbered row by row from the bottom.

    Attributes:
        first: The centre of cell 0, as x + iy.
        cell: A cell's side in metres.
        clearance: (rows, columns) metres.
    """

    first: complex
    cell: float
    clearance: FloatArray

    @property
    def moves(self) -> IntArray:
        """What each move adds to the number of a cell."""
        return np.asarray(_MOVES @ (1, self.clearance.shape[1]))

    def centres(self, cells: Any) -> Any:
        """The centre of a numbered cell, or those of an array of them, as x + iy."""
        rows, columns = divmod(cells, self.clearance.shape[1])
        return self.first + self.cell * (columns + 1j * rows)

    def passable(self, radius: float) -> BoolArray:
        """The cells (rows, columns) between which a disc can make every move without touching."""
        half_of_longest_move = self.cell * math.sqrt(5) / 2
        return self.clearance >= math.hypot(radius, half_of_longest_move)

    def flood(
        self, penalties: NDArray[Any], source: int, target: int = -1
    ) -> tuple[NDArray[np.int32], NDArray[np.int8]]:
        """The cheapest routes from every cell to the cell `source`.

        Args:
            penalties: For each cell, 0 if it is closed, or else a factor up to 4 on the
                length of a move from it.
            source: The cell at which the routes end.
            target: A cell whose route alone is wanted.

        Returns:
            For each cell its cost, to be compared with `cost_of`, or `UNREACHED`; and the index in
            `moves` of its route's first move, or `NO_MOVE`.
        """
        flat = np.ascontiguousarray(penalties, np.uint8).ravel()
        return _flood(flat, self.moves, int(source), int(target))

    def lengths(self, passable: BoolArray, source: int, limit: float) -> NDArray[Any]:
        """The costs of `flood` with no penalties and no moves, in a small part of its time.

        Args:
            passable: (rows, columns), True where a route may pass.
            source: The cell at which the routes end.
            limit: Metres. A cell with no route so short costs more than `cost_of(limit)`.
        """
        beyond = self.cost_of(limit) + 1
        # The narrower the numbers, the more of them a processor takes at once.
        kind = np.uint16 if beyond + _KNIGHT < 2**16 else np.uint32
        costs = np.full(passable.shape, beyond, kind)
        _sweep(costs, passable, *divmod(int(source), passable.shape[1]))
        return costs.ravel()

    def cost_of(self, metres: float) -> int:
        """The cost of a route of this length, at a penalty of 1."""
        return int(min(metres / self.cell * _COST_OF_A_CELL, UNREACHED - _BUCKETS))


def grid_of(floor: FloorMap, cell: float, points: FloatArray | None = None) -> Grid:
    """The grid of a floor. The last few are kept.

    Args:
        floor: If it is open, the grid takes in its surroundings.
        cell: The wanted side of a cell, in metres. A large floor gets larger cells: up to 0.1 m to
            stay within a million cells, and beyond that to stay within four million.
        points: (n, 2) that the grid of an open floor must cover too.
    """
    corners = np.reshape(floor.bounds, (2, 2))
    if not floor.is_enclosed:
        corners = corners + np.array([[-SURROUNDINGS], [SURROUNDINGS]])
        if points is not None:
            corners = np.vstack([corners, np.floor(points) - 1, np.ceil(points) + 1])
    (left, bottom), (right, top) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
    side = math.sqrt((right - left) * (top - bottom))
    cell = max(cell, min(side / 1000, 0.1), side / 2000, (right - left + top - bottom) / 200_000)
    return _sampled(floor, (left, bottom, right, top), cell)


@functools.lru_cache(maxsize=4)
def _sampled(floor: FloorMap, bounds: Bounds, cell: float) -> Grid:
    left, bottom, right, top = bounds
    xs = left + cell * (np.arange(math.ceil((right - left) / cell)) + 0.5)
    ys = bottom + cell * (np.arange(math.ceil((top - bottom) / cell)) + 0.5)
    clearance = floor.clearance(np.stack(np.meshgrid(xs, ys), axis=-1))
    return Grid(complex(xs[0], ys[0]) - _BORDER * cell * (1 + 1j), cell, np.pad(clearance, _BORDER))


@kernel
def _flood(
    penalties: NDArray[np.uint8], moves: IntArray, source: int, target: int
) -> tuple[NDArray[np.int32], NDArray[np.int8]]:
    """Dijkstra's algorithm with a bucket for each whole cost (Dial, 1969), not a heap."""
    cells = len(penalties)
    costs, first_moves = np.empty(cells, np.int32), np.empty(cells, np.int8)
    for cell in range(cells):
        costs[cell], first_moves[cell] = UNREACHED, NO_MOVE
    # A bucket is a ring of cells, linked both ways through an entry of its own after the cells'.
    following, preceding = (
        np.empty(cells + _BUCKETS, np.int32),
        np.empty(cells + _BUCKETS, np.int32),
    )
    for bucket in range(cells, cells + _BUCKETS):
        following[bucket] = preceding[bucket] = bucket
    _link(following, preceding, source, cells)
    costs[source], cost, waiting = 0, 0, 1
    while waiting:
        cell = following[cells + cost % _BUCKETS]
        if cell >= cells:
            cost += 1
            continue
        if cell == target:
            break
        _unlink(following, preceding, cell)
        waiting -= 1
        for move in range(len(moves)):
            other = cell - moves[move]
            offer = cost + _MOVE_COSTS[move] * penalties[other]
            if offer < costs[other] and penalties[other]:
                if costs[other] == UNREACHED:
                    waiting += 1
                else:
                    _unlink(following, preceding, other)
                costs[other], first_moves[other] = offer, move
                _link(following, preceding, other, cells + offer % _BUCKETS)
    return costs, first_moves


@inlined
def _link(
    following: NDArray[np.int32], preceding: NDArray[np.int32], cell: int, bucket: int
) -> None:
    following[cell], preceding[cell] = following[bucket], bucket
    preceding[following[bucket]] = cell
    following[bucket] = cell


@inlined
def _unlink(following: NDArray[np.int32], preceding: NDArray[np.int32], cell: int) -> None:
    following[preceding[cell]], preceding[following[cell]] = following[cell], preceding[cell]


@kernel
def _sweep(costs: NDArray[Any], passable: BoolArray, source_row: int, source_column: int) -> None:
    """Lower the `costs` a whole row at a time, up and down by turns, until none gets lower."""
    rows = len(costs)
    # Whether a row may gain from those below it, and from those above.
    is_due = np.zeros((2, rows), np.bool_)
    costs[source_row, source_column] = 0
    _lower_along(costs[source_row], passable[source_row])
    _pass_on(is_due, source_row)
    has_changed = True
    while has_changed:
        has_changed = False
        for side in range(2):
            for index in range(_BORDER, rows - _BORDER):
                row, back = (rows - 1 - index, 1) if side else (index, -1)
                if not is_due[side, row]:
                    continue
                is_due[side, row] = False
                own, is_open = costs[row], passable[row]
                if _lower_from(own, is_open, costs[row + back], costs[row + 2 * back]):
                    _lower_along(own, is_open)
                    _pass_on(is_due, row)
                    has_changed = True


@also_in_kernels
def _pass_on(is_due: BoolArray, row: int) -> None:
    is_due[0, row + 1] = is_due[0, row + 2] = is_due[1, row - 1] = is_due[1, row - 2] = True


@also_in_kernels
def _lower_from(
    costs: NDArray[Any], is_open: BoolArray, near: NDArray[Any], far: NDArray[Any]
) -> bool:
    """Take the moves to a row from the `near` and the `far` row on one side. True if any helped."""
    kind, gains = costs.dtype.type, costs.dtype.type(0)
    for left in range(len(costs) - 2 * _BORDER):
        knight = min(min(near[left], near[left + 4]), min(far[left + 1], far[left + 3]))
        diagonal, old = min(near[left + 1], near[left + 3]), costs[left + 2]
        offer = min(kind(knight + _KNIGHT), kind(diagonal + _DIAGONAL))
        offer = min(offer, kind(near[left + 2] + _STRAIGHT))
        # A closed cell is offered all ones. A branch would keep the loop from being vectorised.
        costs[left + 2] = new = min(kind(offer | (np.int64(is_open[left + 2]) - 1)), old)
        gains = kind(gains | (new ^ old))
    return bool(gains)


@also_in_kernels
def _lower_along(costs: NDArray[Any], is_open: BoolArray) -> None:
    """Take the moves within a row. Each waits for the last, so first see whether any helps."""
    kind, helps = costs.dtype.type, False
    for left in range(len(costs) - 2):
        offer = kind(min(costs[left], costs[left + 2]) + _STRAIGHT)
        helps |= is_open[left + 1] & (offer < costs[left + 1])
    if helps:
        for cell in range(1, len(costs)):
            if costs[cell - 1] + _STRAIGHT < costs[cell] and is_open[cell]:
                costs[cell] = costs[cell - 1] + _STRAIGHT
        for cell in range(len(costs) - 1, 0, -1):
            if costs[cell] + _STRAIGHT < costs[cell - 1] and is_open[cell - 1]:
                costs[cell - 1] = costs[cell] + _STRAIGHT
