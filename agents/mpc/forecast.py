"""From observations to keep-out sets: predict, wrap in regions, and keep the old ones that hold."""

from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.conformal import Regions
from crowdmpc.conformal.adaptive import AdaptiveRegions, OnlineRadii
from crowdmpc.predictors import ConstantVelocity
from crowdmpc.predictors.interface import Predictor, checked_prediction

_ROUNDING = 1e-9  # m; far below any region, and above the error of a few additions
JUMP = 0.1  # m beyond a one-step region: no bad luck, but a track unlike any in calibration


class Forecast(NamedTuple):
    keep_out: KeepOut
    has_failed: bool  # a region was seen to be wrong just now
    unbounded: BoolArray  # (guarded,): where an infinite region has a finite stand-in


class Forecaster:
    """Only joint regions are intersected: no others promise that the old ones hold too.

    Without regions, predictions are taken as exact.
    """

    def __init__(
        self,
        predictor: Predictor,
        regions: Regions | None,
        norm: float,
        moving: bool,
        drops_failed: bool,
    ) -> None:
        self.predictor, self.regions = predictor, regions
        self._norm, self._moving, self._drops_failed = norm, moving, drops_failed
        self._keeps_old = regions is not None and regions.promise == "joint"
        self.reset()

    def reset(self, keep_levels: bool = False) -> None:
        # Layers as in KeepOut, of guarded steps only: x, y, scale, and the radius over the scale.
        self._held = np.empty((0, 1, 0, 4))
        self._jumped_at: dict[int, int] = {}  # slot: time
        if not keep_levels:
            regions = self.regions
            self.online = OnlineRadii(regions) if isinstance(regions, AdaptiveRegions) else None

    def update(
        self,
        time: int,
        steps: int,
        positions: FloatArray,
        visible: BoolArray,
        clearances: FloatArray,
    ) -> Forecast:
        """Sets for the next `steps`, from histories (history, N, 2) and (history, N)."""
        held = self._still_followed(visible)
        errors = length(positions[-1] - held[:, 0, :, :2], self._norm)
        if self.online is not None:
            self._give_feedback(self.online, errors, held[:, 0])
        excess = errors - held[:, 0, :, 2] * held[:, 0, :, 3]
        heeds_failure = self._keeps_old and self._drops_failed
        if heeds_failure and not self._moving and len(held):
            self._jumped_at |= dict.fromkeys((excess[-1] > JUMP).nonzero()[0].tolist(), time)
        predict = self._predict_after_jumps if self._jumped_at else self._predict
        newest, guarded, unbounded = predict(time, steps, positions, visible)

        layers = np.full((len(held) + 1, *newest.shape), np.nan)
        layers[:-1, : held.shape[1] - 1], layers[-1] = held[:, 1:], newest
        radii = layers[..., 2] * layers[..., 3]
        has_failed = False
        if heeds_failure:
            has_left = excess > _ROUNDING
            apart = length(layers[:-1, ..., :2] - newest[..., :2], self._norm)
            disagrees = apart > radii[:-1] + radii[-1] + _ROUNDING
            failed = has_left.any(axis=0) | disagrees.any(axis=(0, 1))
            if has_failed := bool(failed.any()):
                layers[:-1, :, failed] = radii[:-1, :, failed] = np.nan

        self._held = layers[-guarded if self._moving else 0 :, :guarded].copy()
        self._held[-1, unbounded, :, 3] = np.inf  # A stand-in must not pass for a region.
        shown = np.s_[0 if self._keeps_old else -1 :]
        centres = np.ascontiguousarray(layers[shown, ..., :2])
        keep_out = KeepOut(centres, radii[shown], clearances, self._norm, guarded)
        return Forecast(keep_out, has_failed, unbounded)

    def _still_followed(self, visible: BoolArray) -> FloatArray:
        """The held layers, without anyone who left the view or whose slot changed hands."""
        layers, steps, count, _ = self._held.shape
        if count == visible.shape[1] and visible[-2:].all():
            return self._held
        held = np.full((layers, steps, visible.shape[1], 4), np.nan)
        stayed = np.flatnonzero(visible[-2:, :count].all(axis=0))
        held[:, :, stayed] = self._held[:, :, stayed]
        return held

    @staticmethod
    def _give_feedback(online: OnlineRadii, errors: FloatArray, due: FloatArray) -> None:
        scores = np.fmax.reduce(errors / due[..., 2], axis=1, initial=np.nan)[::-1]
        bounds = np.fmax.reduce(due[..., 3], axis=1, initial=np.nan)[::-1]
        for k in np.flatnonzero(~np.isnan(scores)):
            online.update(int(k), float(scores[k]), float(bounds[k]))

    def _predict_after_jumps(
        self, time: int, steps: int, positions: FloatArray, visible: BoolArray
    ) -> tuple[FloatArray, int, BoolArray]:
        """A jump in its history can derail a predictor. The mission is uncertified by now, so who
        has jumped is followed by constant velocity from there on, with its scales as radii."""
        slots, times = np.array(list(self._jumped_at.items())).T
        others = visible.copy()
        others[:, slots] = False
        layer, guarded, unbounded = self._predict(time, steps, positions, others)
        since = visible[:, slots] & (np.arange(1 - len(visible), 1)[:, None] >= times - time)
        means, scales = checked_prediction(
            ConstantVelocity(), positions[None, :, slots], since[None], steps, np.array([time])
        )
        assert scales is not None
        layer[:, slots, :2], layer[:, slots, 2] = means[0], np.where(since[-1], scales[0], np.nan)
        layer[:, slots, 3] = 1.0
        return layer, guarded, unbounded

    def _predict(
        self, time: int, steps: int, positions: FloatArray, visible: BoolArray
    ) -> tuple[FloatArray, int, BoolArray]:
        """The newest layer, the number of its steps that have regions, and which are infinite."""
        means, scales = checked_prediction(
            self.predictor, positions[None], visible[None], steps, np.array([time])
        )
        layer = np.zeros((steps, visible.shape[1], 4))
        layer[..., :2], layer[..., 2] = means[0], np.where(visible[-1], 1.0, np.nan)
        if self.regions is None:
            return layer, steps, np.zeros(steps, bool)

        bounds = (
            self.regions.radii[0 if self._moving else time]
            if self.online is None
            else self.online.radii()
        )
        bounds = bounds[:steps]
        unbounded = ~np.isfinite(bounds)
        if unbounded.any():
            stand_ins = 0.0 if self.online is None else self.online.largest_errors()[:steps]
            bounds = np.where(unbounded, stand_ins, bounds)
        guarded = len(bounds)
        layer[:guarded, :, 3], layer[guarded:, :, 3] = bounds[:, None], bounds[-1]
        if not self.regions.scaled:
            layer[guarded:, :, 3] *= np.arange(guarded + 1, steps + 1)[:, None] / guarded
        elif scales is None:
            raise ValueError("scaled regions need a predictor that gives scales")
        else:
            layer[..., 2] *= scales[0]
        return layer, guarded, unbounded & visible[-1].any()
