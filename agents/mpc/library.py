"""Input sequences to search among: left, right, early, late, and variations of a known plan."""

import numpy as np

from crowdmpc.common.arrays import FloatArray

FRESH, VARIED = 256, 192


class Library:
    """Fixed tables in [-1, 1], so that they suit any dynamics and every run is the same."""

    def __init__(self, input_size: int) -> None:
        random = np.random.default_rng(0)
        shape = (FRESH + VARIED, 3, input_size)
        # A sequence holds three levels in turn. Good plans use the limits, and light touches.
        levels = random.uniform(-1, 1, shape)
        is_light = random.random((len(levels), 1, input_size)) < 0.3
        levels = np.where(is_light, 0.5 * levels**3, np.clip(1.6 * levels, -1, 1))
        switches = np.sort(random.uniform(0, 1, (len(levels), 2)) ** 1.5, axis=1)
        switches[: FRESH // 2, 1], switches[: FRESH // 6, 0], levels[0] = 1.0, 1.0, 0.0

        # A variation departs for a while, and half of them then steer back.
        varied = levels[FRESH:]
        varied[:] = (
            random.normal(size=varied.shape) * np.geomspace(0.05, 1.0, VARIED)[:, None, None]
        )
        varied[::2, 1], varied[::2, 2], varied[1::4, 1:], varied[0] = -varied[::2, 0], 0.0, 0.0, 0.0
        self._levels, self._switches = levels, switches
        self._table = np.empty((0, 0, 0))

    def around(self, plan: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
        """(FRESH + VARIED, steps, m): fresh sequences, then `plan` itself and its variations."""
        if self._table.shape[1] != len(plan):
            moments = (np.arange(len(plan)) + 0.5) / len(plan)
            held = (moments[:, None] > self._switches[:, None]).sum(axis=-1)
            self._table = np.take_along_axis(self._levels, held[..., None], axis=1)
        sequences = self._table * ((high - low) / 2)
        sequences[:FRESH] += (high + low) / 2
        sequences[FRESH:] += plan
        return sequences
