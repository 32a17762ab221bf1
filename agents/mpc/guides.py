"""Guides propose plans to try. The best decide on which side the solver passes each set.

They propose commands, which `Problem.input_of` turns into inputs. For a problem of your own, a
command is just an input, scaled so that its bounds are -1 and 1.
"""

from typing import NamedTuple, Protocol

import numpy as np

from crowdmpc.agents.mpc.plan import Situation
from crowdmpc.common.arrays import FloatArray


class Guide(Protocol):
    def propose(self, situation: Situation, best: FloatArray) -> FloatArray:
        """Commands (steps, m, count) worth trying, given the `best` ones (steps, m) so far."""


class _Patterns(NamedTuple):
    """Sequences in about [-1, 1] that hold three levels in turn."""

    levels: FloatArray  # (count, 3, m)
    switches: FloatArray  # (count, 2): when the level changes, as shares of the plan
    ramps: FloatArray  # (count,): how long a change takes, as a share of the plan

    def over(self, steps: int) -> tuple[FloatArray, FloatArray]:
        """The sequences (steps, m, count) as they rise from 0, and what is left to rise."""
        ends = (np.arange(steps)[:, None, None] + 1) / steps
        starts = np.column_stack([np.zeros(len(self.ramps)), self.switches])
        done = np.clip((ends - starts) / np.maximum(self.ramps, 1e-9)[:, None], 0.0, 1.0)
        changes = np.diff(self.levels, axis=1, prepend=0.0)
        return np.einsum("kcl,clm->kmc", done, changes, order="C"), 1 - done[:, None, :, 0]


class _PatternGuide:
    def __init__(self, patterns: _Patterns) -> None:
        self._patterns = patterns
        self._longest = self._latest = patterns.over(1)

    def _over(self, steps: int) -> tuple[FloatArray, FloatArray]:
        """Every mission begins with the longest plan, so that one is kept besides the latest."""
        if steps > len(self._longest[0]):
            self._longest = self._patterns.over(steps)
        if steps == len(self._longest[0]):
            return self._longest
        if steps != len(self._latest[0]):
            self._latest = self._patterns.over(steps)
        return self._latest


class Primitives(_PatternGuide):
    """Motion primitives over the whole range of commands: left, right, early, late."""

    def propose(self, situation: Situation, best: FloatArray) -> FloatArray:
        sequences, unrisen = self._over(situation.steps)
        return sequences + unrisen * best[0, :, None]


class Variations(_PatternGuide):
    """The best plan itself, and departures from it, small and large."""

    def propose(self, situation: Situation, best: FloatArray) -> FloatArray:
        return self._over(situation.steps)[0] + best[..., None]


def sampled_guides(input_size: int, primitives: int, variations: int, smooth: bool) -> list[Guide]:
    """Primitives and variations. They are drawn once from a fixed seed, so every run is alike.

    If `smooth`, most of them change their commands gradually.
    """
    random, count = np.random.default_rng(0), primitives + variations
    # Good plans use the limits of a command, or touch it lightly.
    levels = random.uniform(-1, 1, (count, 3, input_size))
    is_light = random.random((count, 1, input_size)) < 0.3
    levels = np.where(is_light, 0.5 * levels**3, np.clip(1.6 * levels, -1, 1))[:primitives]
    switches = np.sort(random.uniform(0, 1, (count, 2)) ** 1.5, axis=1)
    switches[: primitives // 2, 1] = 1.0  # Half hold only two levels,
    switches[: primitives // 6, 0] = 1.0  # and some only one.

    sizes = np.geomspace(0.05, 1.0, variations)[:, None, None]
    departures = random.normal(size=(variations, 3, input_size)) * sizes
    departures[::2, 1], departures[::2, 2] = -departures[::2, 0], 0.0  # Half steer back,
    departures[1::4, 1:] = 0.0  # and a quarter just resume the plan.

    ramps = smooth * np.maximum(random.uniform(-0.25, 0.5, count), 0.0)
    levels[0] = departures[0] = ramps[0] = 0.0
    return [
        Primitives(_Patterns(levels, switches[:primitives], ramps[:primitives])),
        Variations(_Patterns(departures, switches[primitives:], ramps[primitives:])),
    ]


def shifted(rest: FloatArray, steps: int) -> FloatArray:
    """The `rest` of the last plan as `steps` inputs: its last input is held, and none gives 0."""
    inputs = np.zeros((steps, rest.shape[1]))
    if len(rest):
        inputs[:] = rest[-1]
        inputs[: len(rest)] = rest[:steps]
    return inputs
