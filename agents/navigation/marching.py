"""The fast marching method (Sethian 1996), which spreads a cost over a grid.

Unlike a search along a grid's edges, it has no preferred directions.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel

# Cells wait in narrow buckets of cost. That is several times quicker than a heap, and hardly less
# exact. The cost of crossing the cheapest cell spans this many buckets, unless there'd be too many.
BUCKETS_PER_CELL = 4
MOST_BUCKETS = 50_000


def with_border(grid: FloatArray) -> FloatArray:
    """Return the grid with a border of infinity, so that marching needs no checks of bounds."""
    rows, columns = grid.shape
    bordered = np.full((rows + 2, columns + 2), math.inf)
    bordered[1:-1, 1:-1] = grid
    return bordered


@kernel
def march(crossings: FloatArray, costs: FloatArray, row: int, column: int, beyond: float) -> None:
    """Spread `costs` in place, from the cells in which they are finite.

    Args:
        crossings: (rows, columns) The cost of crossing each cell. It is infinite for shut cells,
            and all cells on the border must be shut.
        costs: (rows, columns) Infinite but for the goal's cells. Unreached cells stay infinite.
        row, column: The robot's cell.
        beyond: Marching ends when the front's cost exceeds that of the robot's cell by this much.
    """
    columns = costs.shape[1]
    crossing, cost = crossings.ravel(), costs.reshape(-1)
    cheapest, dearest = math.inf, 0.0  # of the costs of crossing a cell
    lowest, highest = math.inf, 0.0  # of the costs of the goal's cells
    is_waiting = np.empty(len(cost), np.bool_)
    for cell in range(len(cost)):
        is_waiting[cell] = crossing[cell] < math.inf
        if is_waiting[cell]:
            cheapest, dearest = min(cheapest, crossing[cell]), max(dearest, crossing[cell])
        if cost[cell] < math.inf:
            lowest, highest = min(lowest, cost[cell]), max(highest, cost[cell])
    if lowest == math.inf:
        return

    # The buckets form a ring that is wide enough for all costs that can wait at once. A bucket is
    # a linked list of offers, each of which holds a cell and the index of the next offer. A cell
    # gets at most one offer from each of its four neighbours, and one as a goal's cell.
    spread = highest - lowest + dearest
    buckets_per_cost = min(BUCKETS_PER_CELL / cheapest, MOST_BUCKETS / spread)
    ring_mask = (1 << math.ceil(math.log2(spread * buckets_per_cost + 2))) - 1
    heads = np.full(ring_mask + 1, -1, np.int32)
    offers = np.empty((5 * len(cost), 2), np.int32)
    made = taken = bucket = 0
    for cell in range(len(cost)):
        if cost[cell] < math.inf:
            slot = int((cost[cell] - lowest) * buckets_per_cost) & ring_mask
            offers[made, 0], offers[made, 1] = cell, heads[slot]
            heads[slot] = made
            made += 1

    robot = row * columns + column
    while taken < made and lowest + bucket / buckets_per_cost <= cost[robot] + beyond:
        offer = heads[bucket & ring_mask]
        if offer < 0:
            bucket += 1
            continue
        cell = offers[offer, 0]
        heads[bucket & ring_mask] = offers[offer, 1]
        taken += 1
        if not is_waiting[cell]:
            continue  # The cell has had a better offer.
        is_waiting[cell] = False
        for other in (cell - 1, cell + 1, cell - columns, cell + columns):
            if is_waiting[other]:
                along_x = min(cost[other - 1], cost[other + 1])
                along_y = min(cost[other - columns], cost[other + columns])
                arrival = _arrival(along_x, along_y, crossing[other])
                if arrival < cost[other]:
                    cost[other] = arrival
                    slot = max(int((arrival - lowest) * buckets_per_cost), bucket) & ring_mask
                    offers[made, 0], offers[made, 1] = other, heads[slot]
                    heads[slot] = made
                    made += 1


@inlined
def _arrival(along_x: float, along_y: float, crossing: float) -> float:
    """Return the cost at which a straight front reaches a cell, from its neighbours' costs."""
    gap = abs(along_x - along_y)
    if gap >= crossing:
        return min(along_x, along_y) + crossing
    return (along_x + along_y + math.sqrt(2 * crossing * crossing - gap * gap)) / 2
