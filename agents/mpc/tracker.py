"""Histories in slots, from a tracker's positions."""

from collections.abc import Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike

Positions = Mapping[Hashable, ArrayLike] | ArrayLike


class TrackHistory:
    """A pedestrian holds a slot until it has been missing for the whole history."""

    def __init__(self, history: int) -> None:
        self.positions = np.zeros((history, 0, 2))
        self.visible = np.zeros((history, 0), bool)
        self._holders: list[Hashable] = []

    def append(self, tracked: Positions) -> None:
        """`{id: (x, y)}`, or an array (N, 2) whose rows keep their pedestrians."""
        try:
            points = np.array(
                list(tracked.values()) if isinstance(tracked, Mapping) else tracked, float
            )
        except (TypeError, ValueError) as error:
            raise ValueError("tracked positions must be {id: (x, y)} or an array (N, 2)") from error
        if points.size and (points.ndim != 2 or points.shape[1] != 2):
            raise ValueError(f"tracked positions must have shape (N, 2), not {points.shape}")
        if not np.isfinite(points).all():
            raise ValueError("tracked positions must be finite; leave out anyone who isn't seen")
        names = list(tracked) if isinstance(tracked, Mapping) else list(range(len(points)))

        was_visible = np.asarray(self.visible.any(axis=0))
        free = [
            i for i, name in enumerate(self._holders) if not was_visible[i] and name not in names
        ]
        for name in (name for name in names if name not in self._holders):
            slot = free.pop(0) if free else len(self._holders)
            self._holders[slot : slot + 1] = [name]
        growth = [(0, 1), (0, len(self._holders) - len(was_visible))]
        self.positions = np.pad(self.positions[1:], [*growth, (0, 0)])
        self.visible = np.pad(self.visible[1:], growth)
        slots = [self._holders.index(name) for name in names]
        self.positions[-1, slots], self.visible[-1, slots] = points.reshape(-1, 2), True
