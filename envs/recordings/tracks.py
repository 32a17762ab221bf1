"""Pedestrian tracks for training and calibration, as a passing robot would observe them."""

from dataclasses import dataclass

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.envs.bodies import ABSENT, Stream
from crowdmpc.envs.recordings.timeline import Timeline


@dataclass(frozen=True)
class Tracks:
    """Episodes of a crowd. Time 0 is at index `history - 1` of the second axis."""

    observed: FloatArray  # (episodes, length, N, 2)
    true: FloatArray  # the same without sensor noise
    identities: IntArray  # (episodes, length, N); ABSENT where nobody is in view
    durations: IntArray  # (episodes,): the robot acts at times 0 … duration - 1
    first_times: IntArray  # (episodes,): the step of the env's clock that time 0 stands for
    history: int

    @classmethod
    def of(
        cls, positions: FloatArray, history: int, identities: IntArray | None = None
    ) -> "Tracks":
        """Episodes (episodes, history + steps, N, 2) of exact positions; NaN where absent."""
        positions = np.asarray(positions, float)
        if positions.ndim != 4 or positions.shape[3] != 2 or not 1 <= history < positions.shape[1]:
            raise ValueError(
                f"tracks must have shape (episodes, more than {history} steps, pedestrians, 2), "
                f"not {positions.shape}"
            )
        if np.isinf(positions).any():
            raise ValueError("tracks must be finite, or NaN where a pedestrian is absent")
        if identities is None:
            identities = np.where(np.isnan(positions).any(axis=-1), ABSENT, 0)
        durations = np.full(len(positions), positions.shape[1] - history)
        return cls(positions, positions, identities, durations, 0 * durations, history)

    def __len__(self) -> int:
        return len(self.durations)

    def stretches(self, steps: int, random: np.random.Generator) -> "Tracks":
        """From each episode one stretch of `steps`, which begins at a random time."""
        firsts = random.integers(self.durations)
        where = np.arange(len(self))[:, None], firsts[:, None] + np.arange(self.history + steps)
        arrays = self.observed[where], self.true[where], self.identities[where]
        return Tracks(*arrays, np.full(len(self), steps), firsts, self.history)

    def least_history(self) -> int:
        """The fewest observations that anyone in view has at any time."""
        episodes, least = np.arange(len(self)), self.history
        for time in range(int(self.durations.min())):
            visible = self.moments(episodes, np.full(len(self), time), 0)[1]
            least = int(visible.sum(axis=1)[visible[:, -1]].min(initial=least))
        return least

    def moments(
        self, episodes: IntArray, times: IntArray, lookahead: int
    ) -> tuple[FloatArray, BoolArray, FloatArray]:
        """What the robot knew at each (episode, time), and what then happened.

        Returns positions (moments, history, N, 2), their visibility (moments, history, N), and the
        true future (moments, lookahead, N, 2), NaN for anyone who wasn't in view then and now.
        """
        length, history = self.identities.shape[1], self.history
        steps = times[:, None] + np.arange(history + lookahead)
        where = episodes[:, None], np.minimum(steps, length - 1)
        identities = self.identities[where]
        now = identities[:, history - 1 : history]
        known = (identities == now) & (now != ABSENT) & (steps < length)[..., None]
        past, future = np.s_[:, :history], np.s_[:, history:]
        return (
            np.where(known[past][..., None], self.observed[where][past], 0.0),
            known[past],
            np.where(known[future][..., None], self.true[where][future], np.nan),
        )


def recorded_tracks(
    timeline: Timeline, split: Stream, history: int, steps: int, stride: int | None = None
) -> Tracks:
    """Windows of `history + steps` from a split. By default no two share a step.

    A window counts only if it has someone to predict.
    """
    span, identities = timeline.span(split), timeline.identities_in(split)
    length = history + steps
    firsts = np.arange(0, len(span) - length + 1, stride or length)
    windows = firsts[:, None] + np.arange(length)
    ahead = identities[windows[:, history - 1 :]]
    windows = windows[((ahead[:, 1:] == ahead[:, :-1]) & (ahead[:, 1:] != ABSENT)).any(axis=(1, 2))]
    return Tracks.of(timeline.positions[span.start + windows], history, identities[windows])
