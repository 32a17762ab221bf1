"""Calling the predictor on imperfect tracks: with missed detections, and with jumps."""

from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import kernel
from crowdmpc.predictors import ConstantVelocity
from crowdmpc.predictors.association import cut
from crowdmpc.predictors.interface import Predictor, checked_prediction

UNTRACKED = -1
COASTING_STEPS = 4


class Predictions(NamedTuple):
    """From the present on, which is step 0. NaN for anyone who isn't tracked."""

    centres: FloatArray  # (steps + 1, N, 2)
    scales: FloatArray | None  # (steps + 1, N)
    lags: IntArray  # (N,) steps since each was last seen, or UNTRACKED
    jumpers: tuple[IntArray, FloatArray] | None  # slots, and the radii (steps + 1, slots) to use


class TrackPredictor:
    """Someone who is missed is predicted from when they were last seen, for `coasting_steps`.

    The predictor gets the last `history` observations until then, or all if that is None.
    """

    def __init__(
        self, predictor: Predictor, coasting_steps: int, history: int | None = None
    ) -> None:
        self.predictor, self._coasting_steps, self._history = predictor, coasting_steps, history
        self.reset()

    def reset(self) -> None:
        self._jumped_at: dict[int, int] = {}  # slot: time
        self._starts: IntArray | None = None

    def note_starts(self, starts: IntArray) -> None:
        """(N,) the row of each history before which the next prediction is to read nothing."""
        self._starts = starts if np.count_nonzero(starts) else None

    def lags(self, visible: BoolArray) -> IntArray:
        """(N,) from the visibility (history, N). It takes two observations to be remembered."""
        return _lags(np.ascontiguousarray(visible), self._coasting_steps)

    def note_jumps(self, time: int, has_jumped: BoolArray) -> None:
        """A jump in a track can derail a learned predictor. The task is uncertified by then, so
        while the jump is in their history they get constant velocity, with its scales as radii."""
        self._jumped_at |= dict.fromkeys(has_jumped.nonzero()[0].tolist(), time)

    def predict(
        self, time: int, steps: int, positions: FloatArray, visible: BoolArray, lags: IntArray
    ) -> Predictions:
        """From histories (history, N, 2) and (history, N), and their `lags`."""
        if self._starts is not None:
            positions, visible = cut(positions, visible, self._starts)
        longest = max(int(lags.max(initial=0)), 0)
        if longest:
            positions, visible = _as_last_seen(positions.copy(), visible.copy(), lags)
        if self._history is not None:
            positions, visible = positions[-self._history :], visible[-self._history :]
        self._jumped_at = {
            slot: then for slot, then in self._jumped_at.items() if time - then < len(visible)
        }
        times, others = np.array([time]), visible
        if self._jumped_at:
            slots, jump_times = np.array(list(self._jumped_at.items())).T
            others = visible.copy()
            others[:, slots] = False
        means, scales = checked_prediction(
            self.predictor, positions[None], others[None], steps + longest, times
        )
        spreads = np.ones(means.shape[1:3]) if scales is None else scales[0].copy()
        if self._jumped_at:
            moments = np.arange(time + 1 - len(visible), time + 1)[:, None] - lags[slots].clip(0)
            since = visible[:, slots] & (moments >= jump_times)
            simple = checked_prediction(
                ConstantVelocity(), positions[None, :, slots], since[None], steps + longest, times
            )
            assert simple.scales is not None
            means[0][:, slots], spreads[:, slots] = simple.positions[0], simple.scales[0]
        centres, spreads = _from_the_present(
            positions[-1].copy(), means[0].copy(), spreads, lags, steps
        )
        jumpers = (slots, spreads[:, slots]) if self._jumped_at else None
        return Predictions(centres, None if scales is None else spreads, lags, jumpers)


@kernel
def _lags(visible: BoolArray, most: int) -> IntArray:
    lags = np.full(visible.shape[1], UNTRACKED)
    for slot in range(len(lags)):
        for lag in range(min(most, len(visible) - 1), -1, -1):
            if visible[-1 - lag, slot] and (lag == 0 or visible[:, slot].sum() >= 2):
                lags[slot] = lag
    return lags


@kernel
def _as_last_seen(
    positions: FloatArray, visible: BoolArray, lags: IntArray
) -> tuple[FloatArray, BoolArray]:
    """Shift each history, in place, so that it ends with its last observation."""
    for slot, lag in enumerate(lags):
        for step in range(len(visible) - 1 if lag > 0 else -1, -1, -1):
            visible[step, slot] = step >= lag and visible[step - lag, slot]
            for axis in range(2):
                positions[step, slot, axis] = (
                    positions[step - lag, slot, axis] if step >= lag else 0.0
                )
    return positions, visible


@kernel
def _from_the_present(
    last_seen: FloatArray, means: FloatArray, spreads: FloatArray, lags: IntArray, steps: int
) -> tuple[FloatArray, FloatArray]:
    centres, scales = (
        np.full((steps + 1, len(lags), 2), np.nan),
        np.full((steps + 1, len(lags)), np.nan),
    )
    for slot, lag in enumerate(lags):
        for step in range(steps + 1 if lag != UNTRACKED else 0):
            ahead = step + lag
            scales[step, slot] = spreads[max(ahead - 1, 0), slot]
            for axis in range(2):
                centres[step, slot, axis] = (
                    means[ahead - 1, slot, axis] if ahead else last_seen[slot, axis]
                )
    return centres, scales
