"""Gaps that the route takes for open, but that the robot doesn't get through."""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.envs.maps.floor import FloorMap

STALLED_WITHIN = 1.0  # m that a robot doesn't get away from a place, and for which it looks ahead


class Stalls:
    """A gap may be wide enough on the grid, and still too narrow for a noisy laser or a real base.

    So when the robot gets nowhere, the tightest place that its routes led to is penalised like
    someone who stands. It isn't shut, since it may be the only way.

    Args:
        floor: the map, if there is one.
        tight: the metres of clearance under which a place can be the cause.
        patience: the seconds of getting nowhere that are a stall; 0 for never.

    Attributes:
        places: (k, 3) x, y and a radius of 0, once for each stall.
    """

    def __init__(self, floor: FloorMap | None, tight: float, patience: float) -> None:
        self._floor, self._tight, self._patience = floor, tight, patience
        self.reset()

    def reset(self) -> None:
        """Forget them, as for a new goal."""
        self.places, self._since = np.empty((0, 3)), math.inf
        self._routes: list[FloatArray] = []

    def excuse(self) -> None:
        """The robot has a reason to wait, so the time until now doesn't count."""
        self._routes = []

    def update(self, seconds: float, route: FloatArray, marks: FloatArray) -> bool:
        """Take in the `route` (k, 2) from the robot on, and say whether a place was added."""
        if not self._routes or math.dist(route[0], self._routes[0][0]) > STALLED_WITHIN:
            self._routes, self._since = [], seconds
        self._routes.append(route)
        if seconds - self._since < self._patience:
            return False
        points, self._routes = np.concatenate(self._routes), []
        clearances = length(points[:, None] - marks, 2).min(axis=1, initial=math.inf)
        if self._floor is not None:
            clearances = np.minimum(clearances, self._floor.clearance(points))
        if not (self._patience and clearances.min() < self._tight):
            return False
        self.places = np.vstack([self.places, [*points[clearances.argmin()], 0.0]])
        return True
