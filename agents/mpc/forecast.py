"""From observations to keep-out sets: predict, add the conformal radii, and keep older regions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.conformal import Regions
from crowdmpc.conformal.adaptive import AdaptiveRegions, OnlineRadii
from crowdmpc.predictors import ConstantVelocity
from crowdmpc.predictors.interface import Predictor, checked_prediction

ROUNDING = 1e-9  # m; far below any region, and above the error of a few additions
JUMP = 0.1  # m beyond a one-step region. That is no bad luck, but a track unlike any calibrated.

# One pedestrian's region at one step. Its radius is scale × bound, and all is NaN if there is none.
REGION = np.dtype([("centre", np.float64, 2), ("scale", np.float64), ("bound", np.float64)])
RegionArray = NDArray[np.void]


class Forecast(NamedTuple):
    keep_out: KeepOut
    has_failed: bool  # a region was seen to be wrong just now
    unbounded: BoolArray  # (guarded,): where a finite radius stands in for an infinite one


class _Prediction(NamedTuple):
    regions: RegionArray  # (steps, N)
    unbounded: BoolArray  # (guarded,); later steps have no calibrated radius


class Forecaster:
    """Holds the regions of all predictions that still speak of the future, one layer for each.

    Only joint regions are intersected, since no others promise that the old ones hold too. Without
    regions, predictions are taken as exact.

    Args:
        drops_failed: forget a pedestrian's old regions once they are seen to be wrong.
    """

    def __init__(
        self,
        predictor: Predictor,
        regions: Regions | None,
        norm: float,
        horizon: Horizon,
        drops_failed: bool,
    ) -> None:
        self.predictor, self.regions = predictor, regions
        self._norm, self._horizon = norm, horizon
        self._keeps_old = regions is not None and regions.promise == "joint"
        self._drops_failed = drops_failed and self._keeps_old
        self.reset()

    def reset(self, keep_levels: bool = False) -> None:
        """Begin a new task. With `keep_levels`, adaptive regions keep what they have learned."""
        self.drop_regions()
        self._jumped_at: dict[int, int] = {}  # slot: time
        if not keep_levels:
            regions = self.regions
            self.online = OnlineRadii(regions) if isinstance(regions, AdaptiveRegions) else None

    def drop_regions(self) -> None:
        """Forget all predictions so far, as one must when the next update isn't one step later."""
        self._held: RegionArray = _no_regions(0, 1, 0)  # (layers, guarded steps, N)

    def update(
        self, time: int, positions: FloatArray, visible: BoolArray, clearances: FloatArray
    ) -> Forecast:
        """The sets for the plan at step `time`, from histories (history, N, 2) and (history, N)."""
        held = self._still_followed(visible)
        due = held[:, 0]  # what each layer said about the present
        errors = length(positions[-1] - due["centre"], self._norm)
        excess = errors - _radii(due)
        if self.online is not None:
            _give_feedback(self.online, errors, due)
        if self._drops_failed and not self._horizon.forgets_failures and len(held):
            self._jumped_at |= dict.fromkeys((excess[-1] > JUMP).nonzero()[0].tolist(), time)

        predict = self._predict_after_jumps if self._jumped_at else self._predict
        newest, unbounded = predict(time, positions, visible)
        guarded = len(unbounded)
        layers = _no_regions(len(held) + 1, *newest.shape)
        layers[:-1, : held.shape[1] - 1], layers[-1] = held[:, 1:], newest
        centres, radii = layers["centre"], _radii(layers)

        has_failed = False
        if self._drops_failed:
            # Someone has left a region, or two regions for one step have no point in common.
            apart = length(centres[:-1] - centres[-1], self._norm)
            contradicts = apart > radii[:-1] + radii[-1] + ROUNDING
            failed = (excess > ROUNDING).any(axis=0) | contradicts.any(axis=(0, 1))
            if has_failed := bool(failed.any()):
                layers[:-1, :, failed] = radii[:-1, :, failed] = np.nan

        first = 0 if self._keeps_old else -1
        sets = KeepOut(centres[first:].copy(), radii[first:], clearances, self._norm, guarded)
        self._held = layers[self._horizon.kept_predictions(guarded), :guarded]
        self._held["bound"][-1, unbounded] = np.inf  # A stand-in must not pass for a region.
        return Forecast(sets, has_failed, unbounded)

    def _still_followed(self, visible: BoolArray) -> RegionArray:
        """The held layers, without anyone who left the view or whose slot changed hands."""
        layers, steps, count = self._held.shape
        if count == visible.shape[1] and visible[-2:].all():
            return self._held
        held = _no_regions(layers, steps, visible.shape[1])
        stayed = np.flatnonzero(visible[-2:, :count].all(axis=0))
        held[:, :, stayed] = self._held[:, :, stayed]
        return held

    def _predict(self, time: int, positions: FloatArray, visible: BoolArray) -> _Prediction:
        steps = self._horizon.plan_steps(time)
        means, scales = checked_prediction(
            self.predictor, positions[None], visible[None], steps, np.array([time])
        )
        layer = np.zeros((steps, visible.shape[1]), REGION)
        layer["centre"], layer["scale"] = means[0], np.where(visible[-1], 1.0, np.nan)
        if self.regions is None:
            return _Prediction(layer, np.zeros(steps, bool))

        if self.online is None:
            bounds = self._horizon.radii_at(self.regions, time)[:steps]
        else:
            bounds = self.online.radii()[:steps]
        unbounded = ~np.isfinite(bounds)
        if unbounded.any():
            stand_ins = 0.0 if self.online is None else self.online.largest_errors()[:steps]
            bounds = np.where(unbounded, stand_ins, bounds)

        # Past the calibrated steps the last bound holds on, and grows with the scale or with time.
        guarded = len(bounds)
        layer["bound"][:guarded], layer["bound"][guarded:] = bounds[:, None], bounds[-1]
        if not self.regions.scaled:
            layer["bound"][guarded:] *= np.arange(guarded + 1, steps + 1)[:, None] / guarded
        elif scales is None:
            raise ValueError("scaled regions need a predictor that gives scales")
        else:
            layer["scale"] *= scales[0]
        return _Prediction(layer, unbounded & visible[-1].any())

    def _predict_after_jumps(
        self, time: int, positions: FloatArray, visible: BoolArray
    ) -> _Prediction:
        """A jump in a track can derail a learned predictor. The task is uncertified by then, so
        whoever has jumped is followed by constant velocity from there on, its scales as radii."""
        slots, jump_times = np.array(list(self._jumped_at.items())).T
        others = visible.copy()
        others[:, slots] = False
        layer, unbounded = self._predict(time, positions, others)
        times = np.arange(time + 1 - len(visible), time + 1)
        since = visible[:, slots] & (times[:, None] >= jump_times)
        means, scales = checked_prediction(
            ConstantVelocity(), positions[None, :, slots], since[None], len(layer), times[-1:]
        )
        assert scales is not None
        layer["centre"][:, slots], layer["bound"][:, slots] = means[0], 1.0
        layer["scale"][:, slots] = np.where(since[-1], scales[0], np.nan)
        return _Prediction(layer, unbounded)


def _no_regions(*shape: int) -> RegionArray:
    return np.full((*shape, REGION.itemsize // 8), np.nan).view(REGION)[..., 0]


def _radii(regions: RegionArray) -> FloatArray:
    return np.asarray(regions["scale"] * regions["bound"])


def _give_feedback(online: OnlineRadii, errors: FloatArray, due: RegionArray) -> None:
    """Tell each lookahead's level of the worst pedestrian's error. The newest layer is last."""
    scores = np.fmax.reduce(errors / due["scale"], axis=1, initial=np.nan)[::-1]
    bounds = np.fmax.reduce(due["bound"], axis=1, initial=np.nan)[::-1]
    for lookahead in np.flatnonzero(~np.isnan(scores)):
        online.update(int(lookahead), float(scores[lookahead]), float(bounds[lookahead]))
