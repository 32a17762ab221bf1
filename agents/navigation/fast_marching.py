"""The fast marching method (Sethian 1996): the cheapest cost from every cell to a goal.

Unlike a search along a grid's edges, it has no preferred directions.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel


@kernel
def march(crossings: FloatArray, costs: FloatArray, row: int, column: int, beyond: float) -> None:
    """Spread `costs` from the cells in which they are finite, in place.

    Args:
        crossings: (rows, columns) the cost of crossing each cell; infinite if it is blocked, as those
            on the border must be.
        costs: (rows, columns), infinite but for the goal's cells. Unreached cells stay so.
        row, column: marching ends once it has reached this cell,
        beyond: and has gone on for this much more.
    """
    columns = costs.shape[1]
    crossing, trial = crossings.ravel(), costs.ravel().copy()
    final = costs.reshape(-1)
    final[:] = math.inf
    keys, cells, size = np.empty(4 * len(crossing)), np.empty(4 * len(crossing), np.int64), 0
    for cell in range(len(crossing)):
        if trial[cell] < math.inf:
            size = _push(keys, cells, size, trial[cell], cell)
    last_cost = math.inf
    while size and keys[0] <= last_cost:
        cost, cell = keys[0], cells[0]
        size = _pop(keys, cells, size)
        if final[cell] < math.inf:
            continue  # It was offered again at a lower cost.
        final[cell] = cost
        if cell == row * columns + column:
            last_cost = cost + beyond
        for other in (cell - 1, cell + 1, cell - columns, cell + columns):
            if final[other] == math.inf and crossing[other] < math.inf:
                across = min(final[other - 1], final[other + 1])
                along = min(final[other - columns], final[other + columns])
                offer = _arrival(across, along, crossing[other])
                if offer < trial[other]:
                    trial[other] = offer
                    size = _push(keys, cells, size, offer, other)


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
    """When a straight front reaches a cell, from when it reached two neighbours at right angles."""
    gap = abs(first - second)
    if gap >= crossing:
        return min(first, second) + crossing
    return (first + second + math.sqrt(2 * crossing * crossing - gap * gap)) / 2


# A binary heap in two arrays, which is several times quicker in a kernel than `heapq`.


@inlined
def _push(keys: FloatArray, cells: IntArray, size: int, key: float, cell: int) -> int:
    place = size
    while place and keys[(place - 1) // 2] > key:
        parent = (place - 1) // 2
        keys[place], cells[place], place = keys[parent], cells[parent], parent
    keys[place], cells[place] = key, cell
    return size + 1


@inlined
def _pop(keys: FloatArray, cells: IntArray, size: int) -> int:
    size, place = size - 1, 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += keys[child + 1] < keys[child]
        if keys[child] >= keys[size]:
            break
        keys[place], cells[place], place = keys[child], cells[child], child
    keys[place], cells[place] = keys[size], cells[size]
    return size
