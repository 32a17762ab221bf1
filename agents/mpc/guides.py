"""Guides propose input sequences. The best decide on which side the solver passes each set."""

from typing import NamedTuple, Protocol

import numpy as np

from crowdmpc.agents.mpc.plan import Situation
from crowdmpc.common.arrays import FloatArray

PRIMITIVES, VARIATIONS = 256, 192


class Guide(Protocol):
    def propose(self, situation: Situation, best: FloatArray) -> FloatArray:
        """Inputs (count, steps, m) worth trying, given the `best` inputs (steps, m) so far."""


class _Patterns(NamedTuple):
    """Sequences in about [-1, 1] that hold three levels in turn. They suit any dynamics."""

    levels: FloatArray  # (count, 3, m)
    switches: FloatArray  # (count, 2): when the level changes, as shares of the plan

    def over(self, steps: int) -> FloatArray:
        moments = (np.arange(steps) + 0.5) / steps
        held = (moments[:, None] > self.switches[:, None]).sum(axis=-1)
        return np.take_along_axis(self.levels, held[..., None], axis=1)


class _PatternGuide:
    def __init__(self, patterns: _Patterns) -> None:
        self._patterns, self._table = patterns, patterns.over(1)

    def _scaled(self, situation: Situation) -> FloatArray:
        if self._table.shape[1] != situation.steps:
            self._table = self._patterns.over(situation.steps)
        return self._table * ((situation.high - situation.low) / 2)


class Primitives(_PatternGuide):
    """Motion primitives across the input bounds: left, right, early, late."""

    def propose(self, situation: Situation, best: FloatArray) -> FloatArray:
        return self._scaled(situation) + (situation.high + situation.low) / 2


class Variations(_PatternGuide):
    """The best plan itself, and departures from it, small and large."""

    def propose(self, situation: Situation, best: FloatArray) -> FloatArray:
        return self._scaled(situation) + best


def default_guides(input_size: int) -> list[Guide]:
    """Primitives and variations. They are drawn once from a fixed seed, so every run is alike."""
    random, count = np.random.default_rng(0), PRIMITIVES + VARIATIONS
    # Good plans use the limits of an input, or touch it lightly.
    levels = random.uniform(-1, 1, (count, 3, input_size))
    is_light = random.random((count, 1, input_size)) < 0.3
    levels = np.where(is_light, 0.5 * levels**3, np.clip(1.6 * levels, -1, 1))[:PRIMITIVES]
    levels[0] = 0.0
    switches = np.sort(random.uniform(0, 1, (count, 2)) ** 1.5, axis=1)
    switches[: PRIMITIVES // 2, 1] = 1.0  # Half hold only two levels,
    switches[: PRIMITIVES // 6, 0] = 1.0  # and some only one.

    sizes = np.geomspace(0.05, 1.0, VARIATIONS)[:, None, None]
    departures = random.normal(size=(VARIATIONS, 3, input_size)) * sizes
    departures[::2, 1], departures[::2, 2] = -departures[::2, 0], 0.0  # Half steer back,
    departures[1::4, 1:] = 0.0  # and a quarter just resume the plan.
    departures[0] = 0.0
    return [
        Primitives(_Patterns(levels, switches[:PRIMITIVES])),
        Variations(_Patterns(departures, switches[PRIMITIVES:])),
    ]


def shifted(rest: FloatArray, steps: int) -> FloatArray:
    """The `rest` of the last plan as `steps` inputs: its last input is held, and none gives 0."""
    inputs = np.zeros((steps, rest.shape[1]))
    if len(rest):
        inputs[:] = rest[-1]
        inputs[: len(rest)] = rest
    return inputs
