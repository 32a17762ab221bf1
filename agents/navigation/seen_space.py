"""When the space round the robot was last seen to be free."""

import cmath
import math

import numpy as np

from crowdmpc.agents.navigation.rays import Fan, Rays, rays_beside
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel

CELL, CELLS = 0.1, 160  # m, and how many along a side
SIGHT = 5.5  # m; a little farther than plans reach
STRIDE = 0.7 * CELL  # Samples this near to each other miss no cell.


class SeenSpace:
    """A square grid of times that moves with the robot, like a rolling costmap."""

    def __init__(self) -> None:
        self._times = np.full((CELLS, CELLS), -math.inf)
        self._corner = 0j

    def stand(self, place: complex, radius: float, seconds: float) -> None:
        """Note the robot's own disc, and keep it near the grid's middle."""
        drift = (place - self._corner) / CELL - CELLS / 2 * (1 + 1j)
        if abs(drift) > CELLS / 2 - SIGHT / CELL:
            shift = complex(round(drift.real), round(drift.imag))
            centres = self._corner + CELL * (shift + 0.5 + 0.5j + np.arange(CELLS))
            centres = centres + 1j * CELL * np.arange(CELLS)[:, None]
            self._times = _times_at(self._times, self._corner, centres.ravel()).reshape(CELLS, -1)
            self._corner += CELL * shift
        _sweep(self._times, self._corner, (place, 0.0, math.tau), np.array([radius]), seconds)

    def sweep(self, rays: Rays) -> None:
        """Note the space that a scan's rays have crossed."""
        _sweep(self._times, self._corner, rays.fan, rays.lengths, rays.seconds)

    def times_at(self, points: FloatArray) -> FloatArray:
        """The seconds (...) at which points (..., 2) were last seen; -inf if never."""
        places = points.reshape(-1, 2) @ np.array([1, 1j])
        return _times_at(self._times, self._corner, places).reshape(points.shape[:-1])


@inlined
def _cell_of(offset: complex) -> tuple[int, int]:
    """The row and the column; -1 if the offset from the corner lies outside the grid."""
    x, y = offset.real * (1 / CELL), offset.imag * (1 / CELL)
    return (int(y), int(x)) if 0 <= x < CELLS and 0 <= y < CELLS else (-1, -1)


@kernel
def _sweep(times: FloatArray, corner: complex, fan: Fan, lengths: FloatArray, now: float) -> None:
    farthest = STRIDE
    for length in lengths:
        if length > farthest:
            farthest = min(length, SIGHT)
    angle = STRIDE / farthest
    way, turn = STRIDE + 0j, cmath.rect(1.0, angle)
    for line in range(1, int(math.tau / angle) + 2):
        way *= turn
        nearest, other, _ = rays_beside(fan, lengths, line * angle)
        if nearest > 0:
            # Lines crowd towards the laser, so every second one ends half way in, and so on.
            outer, inner = min(nearest, other, SIGHT), farthest / (2 * (line & -line)) - STRIDE
            offset = fan[0] - corner + way * (outer / STRIDE)
            for _ in range(int((outer - max(inner, 0.0)) / STRIDE + 1)):
                row, column = _cell_of(offset)
                if row >= 0:
                    times[row, column] = max(times[row, column], now)
                offset -= way


@kernel
def _times_at(times: FloatArray, corner: complex, places: ComplexArray) -> FloatArray:
    found = np.empty(len(places))
    for index in range(len(places)):
        row, column = _cell_of(places[index] - corner)
        found[index] = times[row, column] if row >= 0 else -math.inf
    return found
