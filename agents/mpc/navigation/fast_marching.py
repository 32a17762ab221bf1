"""The fast marching method (Sethian 1996): the cheapest cost from every cell to a goal.

Unlike a search along a grid's edges, it has no preferred directions.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel


@kernel
def march(tolls: FloatArray, costs: FloatArray, row: int, column: int, beyond: float) -> None:
    """Spread `costs` from the cells in which they are finite, in place.

    Args:
        tolls: (rows, columns) the cost of crossing each cell; infinite if it is blocked, as those
            on the border must be.
        costs: (rows, columns), infinite but for the goal's cells. Unreached cells stay so.
        row, column: marching ends once it has passed within two cells of this one,
        beyond: and has gone on for this much more.
    """
    columns = costs.shape[1]
    toll, trial = tolls.ravel(), costs.ravel().copy()
    final = costs.reshape(-1)
    final[:] = math.inf
    keys, cells, size = np.empty(4 * len(toll)), np.empty(4 * len(toll), np.int64), 0
    for cell in range(len(toll)):
        if trial[cell] < math.inf:
            size = _push(keys, cells, size, trial[cell], cell)
    last_cost = math.inf
    while size and keys[0] <= last_cost:
        cost, cell = keys[0], cells[0]
        size = _pop(keys, cells, size)
        if final[cell] < math.inf:
            continue  # It was offered again at a lower cost.
        final[cell] = cost
        if abs(cell // columns - row) <= 2 and abs(cell % columns - column) <= 2:
            last_cost = cost + beyond
        for other in (cell - 1, cell + 1, cell - columns, cell + columns):
            if final[other] == math.inf and toll[other] < math.inf:
                across = min(final[other - 1], final[other + 1])
                along = min(final[other - columns], final[other + columns])
                offer = _arrival(across, along, toll[other])
                if offer < trial[other]:
                    trial[other] = offer
                    size = _push(keys, cells, size, offer, other)


@inlined
def _arrival(first: float, second: float, toll: float) -> float:
    """When a straight front reaches a cell, from when it reached two neighbours at right angles."""
    gap = abs(first - second)
    if gap >= toll:
        return min(first, second) + toll
    return (first + second + math.sqrt(2 * toll * toll - gap * gap)) / 2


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
