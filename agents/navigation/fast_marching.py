"""The fast marching method (Sethian 1996): the cheapest cost from every cell to a goal.

Unlike a search along a grid's edges, it has no preferred directions. Cells wait in narrow buckets
of cost and not in a heap, which is several times quicker and hardly less exact.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel

BUCKETS_PER_CELL, MOST_BUCKETS = 4, 50_000


@kernel
def march(crossings: FloatArray, costs: FloatArray, row: int, column: int, beyond: float) -> None:
    """Spread `costs` from the cells in which they are finite, in place.

    Args:
        crossings: (rows, columns) the cost of crossing each cell; infinite if it is shut, as those
            on the border must be.
        costs: (rows, columns), infinite but for the goal's cells. Unreached cells stay so.
        row, column: marching ends once it has reached this cell,
        beyond: and has gone on for this much more.
    """
    columns, crossing, cost = costs.shape[1], crossings.ravel(), costs.reshape(-1)
    sources, is_waiting = np.flatnonzero(cost < math.inf), crossing < math.inf
    if not len(sources):
        return
    cheapest, dearest, base = math.inf, 0.0, cost[sources].min()
    for cell in range(len(cost)):
        if is_waiting[cell]:
            cheapest, dearest = min(cheapest, crossing[cell]), max(dearest, crossing[cell])
    # The buckets are a ring, wide enough for all costs that can wait at once. Each is a linked
    # list of offers, and a cell gets at most one from each neighbour.
    spread = cost[sources].max() - base + dearest
    per_cost = min(BUCKETS_PER_CELL / cheapest, MOST_BUCKETS / spread)
    ring = (1 << math.ceil(math.log2(spread * per_cost + 2))) - 1
    firsts, offers = np.full(ring + 1, -1, np.int32), np.empty((5 * len(cost), 2), np.int32)
    made = taken = bucket = 0
    for source in sources:
        slot = int((cost[source] - base) * per_cost) & ring
        offers[made, 0], offers[made, 1] = source, firsts[slot]
        firsts[slot], made = made, made + 1
    while taken < made and base + bucket / per_cost <= cost[row * columns + column] + beyond:
        offer = firsts[bucket & ring]
        if offer < 0:
            bucket += 1
            continue
        cell, firsts[bucket & ring], taken = offers[offer, 0], offers[offer, 1], taken + 1
        if not is_waiting[cell]:
            continue  # It has had a better offer.
        is_waiting[cell] = False
        for other in (cell - 1, cell + 1, cell - columns, cell + columns):
            if is_waiting[other]:
                across = min(cost[other - 1], cost[other + 1])
                along = min(cost[other - columns], cost[other + columns])
                arrival = _arrival(across, along, crossing[other])
                if arrival < cost[other]:
                    cost[other], slot = (
                        arrival,
                        max(int((arrival - base) * per_cost), bucket) & ring,
                    )
                    offers[made, 0], offers[made, 1] = other, firsts[slot]
                    firsts[slot], made = made, made + 1


@kernel
def extend(costs: FloatArray, rise: float) -> None:
    """Fill the infinite `costs` in place, layer by layer, each `rise` above its neighbours.

    So a wall's margin takes after its own side of the wall, even if the other side is cheaper.
    """
    (rows, columns), cost = costs.shape, costs.reshape(-1)
    layers = np.where(cost < math.inf, 0, -1)
    queue, size = np.empty(len(cost), np.int64), 0
    for cell in range(len(cost)):
        if layers[cell] == 0:
            queue[size], size = cell, size + 1
    for head in range(len(cost)):
        if head == size:
            break
        cell = queue[head]
        column = cell % columns
        for other in (
            cell - (column > 0),
            cell + (column < columns - 1),
            cell - columns * (cell >= columns),
            cell + columns * (cell < (rows - 1) * columns),
        ):
            if layers[other] < 0:
                layers[other], cost[other] = layers[cell] + 1, cost[cell] + rise
                queue[size], size = other, size + 1
            elif layers[other] > layers[cell]:
                cost[other] = max(cost[other], cost[cell] + rise)


@inlined
def _arrival(first: float, second: float, crossing: float) -> float:
    """When a straight front reaches a cell, from when it reached two neighbours."""
    gap = abs(first - second)
    if gap >= crossing:
        return min(first, second) + crossing
    return (first + second + math.sqrt(2 * crossing * crossing - gap * gap)) / 2
