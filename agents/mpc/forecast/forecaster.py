"""From observations to keep-out sets: predict, add the conformal radii, and keep older regions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc.forecast.keep_out import KeepOut, length_of
from crowdmpc.agents.mpc.forecast.prediction import UNTRACKED, Predictions, TrackPredictor
from crowdmpc.agents.mpc.forecast.speed_bound import SpeedBound
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.jit import kernel
from crowdmpc.conformal import Regions, TripRegions
from crowdmpc.conformal.adaptive import AdaptiveRegions, OnlineRadii

ROUNDING = 1e-9  # m; far below any region, and above the error of a few additions
JUMP = 0.1  # m beyond a one-step region. That is no bad luck, but a track unlike any calibrated.


class Forecast(NamedTuple):
    keep_out: KeepOut  # on which the guarantee rests
    predictions: KeepOut  # the newest, by which risk is weighed; on a trip, with a window's radii
    has_failed: bool  # a region was seen to be wrong just now
    unbounded: BoolArray  # (guarded,): where a finite radius stands in for an infinite one
    is_too_fast: bool = False  # someone was seen to break the speed bound


class _Layers(NamedTuple):
    """The regions of successive predictions, oldest first. Step 0 is the present."""

    centres: FloatArray  # (layers, steps + 1, N, 2)
    radii: FloatArray  # (layers, steps + 1, N); NaN where there is no region
    scales: FloatArray  # (layers, steps + 1, N), of which a radius is a multiple
    was_seen: NDArray[np.bool_]  # (layers, N); if not, the regions are a guess and never tested


class Forecaster:
    """Holds the regions of all predictions that still speak of the future, one layer for each.

    With neither regions nor a speed bound, predictions are taken as exact.

    Args:
        drops_failed: forget a pedestrian's old regions once they are seen to be wrong.
        sensor_error: metres by which a measurement may lie outside a region that holds.
        speed_bound: gives each person one more region, which is the first layer of the sets.
    """

    def __init__(
        self,
        predictor: TrackPredictor,
        regions: Regions | None,
        norm: float,
        horizon: Horizon,
        drops_failed: bool,
        sensor_error: float = 0.0,
        speed_bound: SpeedBound | None = None,
    ) -> None:
        self._speed_bound = speed_bound
        self._tracks, self.predictor, self.regions = predictor, predictor.predictor, regions
        self._norm, self._horizon, self._sensor_error = norm, horizon, sensor_error
        # Only joint regions promise that the old ones hold too.
        is_joint = regions is not None and regions.promise == "joint"
        self._intersects = is_joint and horizon.intersects_regions
        self._drops_failed = is_joint and drops_failed
        self.reset()

    def reset(self, keep_levels: bool = False) -> None:
        """Begin a new task. With `keep_levels`, adaptive regions keep what they have learned."""
        self.drop_regions()
        self._tracks.reset()
        if not keep_levels:
            regions = self.regions
            self.online = OnlineRadii(regions) if isinstance(regions, AdaptiveRegions) else None

    def drop_regions(self) -> None:
        """Forget all predictions so far, as one must when the next update isn't one step later."""
        nothing = np.empty((0, 2, 0))
        self._held = _Layers(np.empty((0, 2, 0, 2)), nothing, nothing, np.empty((0, 0), bool))
        self._guarded = 0

    def update(
        self,
        time: int,
        positions: FloatArray,
        visible: BoolArray,
        clearances: FloatArray,
        age: float = 0.0,
    ) -> Forecast:
        """The sets for the plan at step `time`. The arguments are those of a `Measurement`."""
        steps, is_disc = self._horizon.plan_steps(time), self._norm == 2
        lags = self._tracks.lags(visible)
        kept = self._horizon.kept_predictions(len(self._held.radii), self._guarded)
        layers = _Layers(*_advanced(self._held, kept, self._guarded, steps, visible.copy(), lags))
        errors = _errors(layers, positions[-1].copy(), is_disc)
        excess = errors - layers.radii[:-1, 0] - self._sensor_error
        if self.online is not None:
            _give_feedback(self.online, layers, errors)
        if self._drops_failed and not self._horizon.forgets_failures and len(excess):
            self._tracks.note_jumps(time, excess[-1] > JUMP)

        predictions = self._tracks.predict(time, steps, positions, visible, lags)
        window_radii, unbounded = self._add_newest(layers, time, predictions)
        guarded = len(unbounded)
        has_failed = self._drops_failed and _drop_failed(layers, excess, is_disc)

        first = 0 if self._intersects else -1
        centres, radii = layers.centres[first:], layers.radii[first:]
        sets = newest = KeepOut.starting_now(centres, radii, clearances, self._norm, guarded)
        if isinstance(self.regions, TripRegions):
            window = self.regions.window_radii.shape[1]
            newest = KeepOut(sets.centres[-1:], window_radii[None], clearances, self._norm, window)
        is_too_fast = False
        if self._speed_bound is not None:
            *discs, is_too_fast = self._speed_bound.discs(positions, visible, lags, age, steps)
            others = slice(0 if self.regions is None else None)
            centres, radii = (
                np.concatenate((disc[None], each[others]))
                for disc, each in zip(discs, (centres, radii), strict=True)
            )
            sets = KeepOut.starting_now(centres, radii, clearances, self._norm, guarded)
        layers.radii[-1, 1 : guarded + 1][unbounded] = np.inf  # A stand-in is no region to keep.
        self._held, self._guarded = layers, guarded
        return Forecast(sets, newest, has_failed, unbounded, is_too_fast)

    def _add_newest(
        self, layers: _Layers, time: int, predictions: Predictions
    ) -> tuple[FloatArray, BoolArray]:
        """Fill the last layer. Returns the radii for risk, and the infinite guarded steps."""
        regions, (centres, scales, lags, jumpers) = self.regions, predictions
        is_scaled = regions is not None and regions.scaled
        if is_scaled and scales is None:
            raise ValueError("scaled regions need a predictor that gives scales")
        if scales is None or not is_scaled:
            scales = np.where(lags == UNTRACKED, np.nan, np.ones((len(centres), 1)))
        bounds, unbounded = self._bounds(time, len(centres) - 1)
        radii = for_risk = _radii(scales, lags, bounds.copy(), 0.0, is_scaled)
        if isinstance(regions, TripRegions):
            bounds = regions.radii[0].copy()
            radii, unbounded = for_risk.copy(), np.zeros(len(bounds), bool)
            guarded = slice(len(bounds) + 1)
            radii[guarded] = _radii(scales[guarded], lags, bounds, regions.floor, is_scaled)
        if jumpers is not None:
            slots, their_radii = jumpers
            radii[:, slots] = for_risk[:, slots] = their_radii
        # The present is known, unless it was measured with noise or not at all.
        layers.centres[-1], layers.radii[-1], layers.scales[-1] = centres, radii, scales
        if not self._sensor_error:
            layers.radii[-1, 0, lags == 0] = 0.0
        return for_risk[1:], unbounded & (lags.max(initial=UNTRACKED) != UNTRACKED)

    def _bounds(self, time: int, steps: int) -> tuple[FloatArray, BoolArray]:
        """(lookahead,) finite bounds, and where each only stands in for an infinite one."""
        if self.regions is None:
            return np.zeros(steps), np.zeros(steps, bool)
        if self.online is None:
            bounds = self._horizon.radii_at(self.regions, time)[:steps]
        else:
            bounds = self.online.radii()[:steps]
        unbounded = ~np.isfinite(bounds)
        if np.count_nonzero(unbounded):
            stand_ins = 0.0 if self.online is None else self.online.largest_errors()[:steps]
            bounds = np.where(unbounded, stand_ins, bounds)
        return bounds, unbounded


@kernel
def _advanced(
    held: _Layers, kept: int, guarded: int, steps: int, visible: BoolArray, lags: NDArray[np.int64]
) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
    """The newest `kept` of the held layers one step on, and an empty one for the new prediction.

    Only regions of guarded steps carry over, and only for people who are still tracked.
    """
    old, count = len(held.radii), visible.shape[1]
    spent = old - kept
    shape = (old - spent + 1, steps + 1, count)
    centres, was_seen = np.full((*shape, 2), np.nan), np.zeros((shape[0], count), np.bool_)
    radii, scales = np.full(shape, np.nan), np.full(shape, np.nan)
    for slot in range(count):
        was_seen[-1, slot] = lags[slot] == 0
        is_newcomer = len(visible) > 1 and not visible[:-1, slot].any()
        if lags[slot] < 0 or is_newcomer or slot >= held.radii.shape[2]:
            continue
        for layer in range(spent, old):
            if lags[slot] == 0 and not held.was_seen[layer, slot]:
                continue  # They are back in view, and a guess must not pass for a region.
            new = layer - spent
            was_seen[new, slot] = held.was_seen[layer, slot]
            for step in range(min(guarded, steps + 1)):
                centres[new, step, slot, 0] = held.centres[layer, step + 1, slot, 0]
                centres[new, step, slot, 1] = held.centres[layer, step + 1, slot, 1]
                radii[new, step, slot] = held.radii[layer, step + 1, slot]
                scales[new, step, slot] = held.scales[layer, step + 1, slot]
    return centres, radii, scales, was_seen


@kernel
def _radii(
    scales: FloatArray, lags: NDArray[np.int64], bounds: FloatArray, floor: float, is_scaled: bool
) -> FloatArray:
    """(steps + 1, N). The present gets the first bound, and steps past the last get the last."""
    radii = np.empty(scales.shape)
    for step in range(len(scales)):
        own = min(max(step, 1), len(bounds))
        for slot, lag in enumerate(lags):
            ahead = max(step + lag, 1)
            # A bound in metres grows with the time past its own lookahead. A scale does by itself.
            growth = 1.0 if is_scaled else ahead / own
            radii[step, slot] = (scales[step, slot] + floor * ahead) * bounds[own - 1] * growth
    return radii


@kernel
def _errors(layers: _Layers, measured: FloatArray, is_disc: bool) -> FloatArray:
    """(old layers, N): how far from its prediction for the present everyone is seen to be."""
    errors = np.full((len(layers.radii) - 1, len(measured)), np.nan)
    for layer in range(len(errors)):
        for slot in range(len(measured)):
            if layers.was_seen[-1, slot]:
                dx = measured[slot, 0] - layers.centres[layer, 0, slot, 0]
                dy = measured[slot, 1] - layers.centres[layer, 0, slot, 1]
                errors[layer, slot] = length_of(dx, dy, is_disc)
    return errors


@kernel
def _drop_failed(layers: _Layers, excess: FloatArray, is_disc: bool) -> bool:
    """Drop the old regions of whoever has left one, or has two for one step that don't meet."""
    centres, radii, has_failed = layers.centres, layers.radii, False
    for slot in range(radii.shape[2]):
        is_wrong = False
        for layer in range(len(excess) * layers.was_seen[-1, slot]):
            is_wrong |= excess[layer, slot] > ROUNDING
            for step in range(1, radii.shape[1]):
                reach = radii[layer, step, slot] + radii[-1, step, slot] + ROUNDING
                dx = centres[layer, step, slot, 0] - centres[-1, step, slot, 0]
                dy = centres[layer, step, slot, 1] - centres[-1, step, slot, 1]
                is_wrong |= length_of(dx, dy, is_disc) > reach
        if is_wrong:
            centres[:-1, :, slot], radii[:-1, :, slot], has_failed = np.nan, np.nan, True
    return has_failed


def _give_feedback(online: OnlineRadii, layers: _Layers, errors: FloatArray) -> None:
    """Tell each lookahead's level of the worst pedestrian's error. The newest layer is last."""
    scales = layers.scales[:-1, 0]
    scores = np.fmax.reduce(errors / scales, axis=1, initial=np.nan)[::-1]
    bounds = np.fmax.reduce(layers.radii[:-1, 0] / scales, axis=1, initial=np.nan)[::-1]
    for lookahead in np.flatnonzero(~np.isnan(scores)):
        online.update(int(lookahead), float(scores[lookahead]), float(bounds[lookahead]))
