"""The forecast of one task, step after step: predict, add regions, and watch whether they hold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.forecast.keep_out import KeepOut, PredictedPeople
from crowdmpc.agents.mpc.forecast.prediction import (
    UNTRACKED,
    TrackPredictions,
    lags_of,
    predict_tracks,
)
from crowdmpc.agents.mpc.forecast.sources import RegionSource, Sizes
from crowdmpc.agents.mpc.forecast.speed_bound import SpeedBound
from crowdmpc.agents.mpc.status import Reason
from crowdmpc.agents.sensing import People
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import length
from crowdmpc.conformal.regions import largest
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.predictors import ConstantVelocity, Predictor
from crowdmpc.predictors.association import cut
from crowdmpc.predictors.calling import Context, robot_track_after
from crowdmpc.predictors.interface import context_asked_by

# m by which a region may be missed without failing. It is above the error of a few additions.
MISS_TOLERANCE = 1e-9
# m beyond a one-step region. Such a miss is no bad luck, but a track unlike any in calibration.
JUMP_MISS = 0.1

# Regions are held in arrays (layers, steps + 1, N, K, 4), with one layer for each prediction,
# oldest first, and K modes. Step 0 is the present, and NaN stands for no region.
# These index the last axis.
CENTRE = slice(0, 2)
RADIUS = 2
SCALE = 3  # the predictor's scale, of which a scaled region's radius is a multiple


class Forecast(NamedTuple):
    """What is known of the people's future at one step.

    Attributes:
        keep_out: The regions on which the promise rests.
        predictions: The newest predictions, with the radii by which the objective weighs risk.
        unbounded: (guarded steps,) where a finite region stands in for an infinite one.
        violations: The assumptions about the people that are seen not to hold.
    """

    keep_out: KeepOut
    predictions: PredictedPeople
    unbounded: BoolArray
    violations: frozenset[Reason]


class Forecaster:
    """Turns the people's tracks into keep-out sets, and keeps the regions of earlier steps.

    Args:
        predictor: The paper's PREDICT.
        source: Gives the sizes of the regions.
        speed_bound: Gives each person one more region, which is the first layer of the sets.
        norm: 2 or infinity.
        clearances: Gives the metres to keep from people of some radii.
        floor: The map, which the predictor may ask for.
        history: The number of observations that the predictor is given.
        coasting_steps: Someone who is missed is still predicted for so many steps.
        least_sightings: How often a person must have been seen, to be predicted while missed.
        least_history: The fewest observations of a person for which the regions are calibrated.
        sensor_error: The metres by which a measurement may lie outside a region that holds.
        drops_failed: Whether to forget someone's earlier regions once they are seen to be wrong.
            The paper doesn't, but such regions could hide the person.
        remembers_failures: Whether a violated assumption counts until the task ends. It does
            where delta is for the whole task.
        all_must_stay: Whether it violates an assumption if someone leaves the view.
    """

    def __init__(
        self,
        predictor: Predictor,
        source: RegionSource,
        speed_bound: SpeedBound | None,
        *,
        norm: float,
        clearances: Callable[[FloatArray], FloatArray],
        floor: FloorMap | None,
        history: int,
        coasting_steps: int,
        least_sightings: int,
        least_history: int,
        sensor_error: float,
        drops_failed: bool,
        remembers_failures: bool,
        all_must_stay: bool,
    ) -> None:
        self.predictor = predictor
        self.reads_robot = "robot" in context_asked_by(predictor)
        self.source = source
        self.speed_bound = speed_bound
        self._norm = norm
        self._clearances = clearances
        if source.calibration is not None and source.calibration.is_without_a_map:
            floor = None
        self._signed_distance = None if floor is None else floor.clearance
        self._history = history
        self._coasting_steps = coasting_steps
        self._least_sightings = least_sightings
        self._least_history = least_history
        self._sensor_error = sensor_error
        self._drops_failed = drops_failed and source.is_watched
        self._remembers_failures = remembers_failures
        self._all_must_stay = all_must_stay
        # Earlier regions are of use only if they are watched, or if the radii learn from them.
        has_memory = source.is_watched or source.online_radii is not None
        self._layers_kept = source.lookahead if has_memory else 0
        self.reset()

    def reset(self, keep_levels: bool = False) -> None:
        """Begin a new task. With `keep_levels`, adaptive regions keep what they have learned."""
        self._drop_regions()
        self._failures: set[Reason] = set()
        self._jumped_at: dict[int, int] = {}  # the time of each column's last jump
        self._ever_in_view: set[int] = set()  # their columns
        if not keep_levels:
            self.source.forget_errors()

    def note_disorder(self) -> None:
        """Drop all regions, because the next update won't be for the step after the last."""
        self._drop_regions()
        self._failures.add(Reason.STEPS_OUT_OF_ORDER)

    def _drop_regions(self) -> None:
        self._earlier = np.empty((0, 0, 0, 1, 4))  # Its step 0 is the next update's present.
        self._robot_track: FloatArray | None = None
        self._was_in_view = np.empty((0, 0), bool)  # (layers, N), when each layer was predicted
        self._latest: tuple[int, Forecast] | None = None

    def update(self, time: int, state: FloatArray, people: People, steps: int) -> Forecast:
        """Return the forecast for the next `steps`. Asking for a `time` again changes nothing."""
        if self._latest is not None and self._latest[0] == time:
            return self._latest[1]
        if self.reads_robot:
            self._robot_track = robot_track_after(self._robot_track, state[:2], self._history)
        lags = lags_of(people.visible, self._coasting_steps, self._least_sightings)
        earlier = self._earlier_layers(people, lags, steps)
        # The earlier predictions for the present can be compared with where people have turned up.
        misses = self._learn_from_errors(time, earlier[:, 0], people)

        sizes = self.source.sizes(time, steps)
        guarded = len(sizes.unbounded)
        newest, risk_radii, weights = self._predict(time, people, lags, sizes, steps)
        clearances = self._clearances(people.radii)
        predictions = PredictedPeople(
            newest[1:, :, :, CENTRE],
            risk_radii[1:],
            weights,
            clearances,
            sizes.risk_steps,
            self.source.error_shape,
        )
        if self._drops_failed and len(earlier):
            self._drop_failed(earlier[:, : guarded + 1], newest[: guarded + 1], misses, people)
        layers = _joined(earlier, newest[None])

        violations = self._violations(time, people)
        in_force = layers[self.source.layers_in_force]
        if self.speed_bound is not None:
            discs = np.empty((1, steps + 1, len(lags), 1, 4))
            discs[..., 0, CENTRE], discs[..., 0, RADIUS], is_too_fast = self.speed_bound.discs(
                people, lags, steps
            )
            in_force = _joined(discs, in_force)
            if is_too_fast:
                violations.add(Reason.TOO_FAST)
            if people.sheltered_steps is not None:
                # The region at the end of those steps stays, since the next step starts from it.
                in_force[:, np.arange(steps + 1)[:, None] < people.sheltered_steps] = np.nan
        unbounded = sizes.unbounded & (lags.max(initial=UNTRACKED) != UNTRACKED)
        if np.count_nonzero(unbounded):
            violations.add(Reason.INFINITE_REGION)

        # In the keep-out sets, each mode of each person has a column.
        modes = in_force.shape[3]
        columns = in_force.reshape(len(in_force), steps + 1, len(lags) * modes, 4)
        centres, radii = columns[..., CENTRE].copy(), columns[..., RADIUS].copy()
        keep_out = KeepOut.starting_now(
            centres, radii, clearances.repeat(modes), self._norm, guarded, modes
        )

        self._keep(layers[:, 1 : guarded + 1], people, unbounded, violations)
        if Reason.NO_REGIONS in violations:  # Where nothing is promised, nothing else matters.
            violations = {Reason.NO_REGIONS}
        self._latest = time, Forecast(keep_out, predictions, unbounded, frozenset(violations))
        return self._latest[1]

    def _keep(
        self, layers: FloatArray, people: People, unbounded: BoolArray, violations: set[Reason]
    ) -> None:
        """Keep the layers for the next step, but no region that calibration doesn't vouch for."""
        layers[-1, unbounded, :, :, RADIUS] = np.inf  # These were only stand-ins.
        is_calibrated = violations.isdisjoint((Reason.SHORT_TRACK, Reason.STALE_MEASUREMENT))
        if self.source.is_watched and not is_calibrated:
            layers[-1] = np.nan
        kept = slice(max(len(layers) - self._layers_kept, 0), None)
        self._earlier = layers[kept]
        self._was_in_view = np.concatenate((self._was_in_view, people.visible[-1:]))[kept]

    def _earlier_layers(self, people: People, lags: IntArray, steps: int) -> FloatArray:
        """Return the kept layers that still count, padded to the present people and `steps`."""
        count = len(lags)
        earlier = self._earlier[:, : steps + 1, :count]
        _, earlier_steps, earlier_count, modes, _ = earlier.shape
        layers = np.full((len(earlier), steps + 1, count, modes, 4), np.nan)
        was_in_view = np.zeros((len(layers), count), bool)
        was_in_view[:, :earlier_count] = self._was_in_view[:, :count]

        # The regions of someone who was missed are a guess, which ends once they are back in view.
        is_kept = np.where(lags == 0, was_in_view, lags != UNTRACKED)
        if len(people.visible) > 1:  # A newcomer doesn't inherit the regions of their column.
            is_kept &= people.visible[:-1].any(axis=0)
        self._was_in_view = was_in_view & is_kept
        where = is_kept[:, None, :earlier_count, None, None]
        np.copyto(layers[:, :earlier_steps, :earlier_count], earlier, where=where)
        return layers

    def _learn_from_errors(self, time: int, present: FloatArray, people: People) -> FloatArray:
        """Compare the earlier regions for the `present` (layers, N, K, 4) with the observations.

        Returns:
            (layers, N) the metres by which each person is surely outside each region; NaN for
            those who aren't in view.
        """
        if not len(present):
            return np.empty((0, len(people.radii)))
        errors = length(people.positions[-1, :, None] - present[..., CENTRE], self._norm)
        errors[:, ~people.visible[-1]] = np.nan
        misses = np.fmin.reduce(errors - present[..., RADIUS], axis=2) - self._sensor_error

        if (online := self.source.online_radii) is not None:
            # Each lookahead's level learns from the worst person. The newest layer has lookahead 1.
            scores = largest(np.fmin.reduce(errors / present[..., SCALE], axis=2), axis=1)[::-1]
            bounds = largest(present[..., RADIUS] / present[..., SCALE], axis=(1, 2))[::-1]
            for index in np.flatnonzero(~np.isnan(scores)):
                online.update(int(index), float(scores[index]), float(bounds[index]))
        if self._drops_failed and self._remembers_failures:
            self._jumped_at |= dict.fromkeys((misses[-1] > JUMP_MISS).nonzero()[0].tolist(), time)
        return np.asarray(misses)

    def _predict(
        self, time: int, people: People, lags: IntArray, sizes: Sizes, steps: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the layer of a new prediction, its radii for risk, and its modes' weights."""
        positions, visible = people.positions, people.visible
        if np.count_nonzero(people.starts):
            positions, visible = cut(positions, visible, people.starts)

        def predict(predictor: Predictor, seen: BoolArray) -> TrackPredictions:
            own_lags = np.where(seen.any(axis=0), lags, UNTRACKED)
            scene = positions[None], seen[None], own_lags[None]
            robot = None if self._robot_track is None else self._robot_track[None].copy()
            context = Context(self._signed_distance, robot)
            return predict_tracks(
                predictor, *scene, steps, np.array([time]), self._history, context
            )

        since_jump = self._observations_since_a_jump(time, visible)
        steady = visible if since_jump is None else visible & ~since_jump.any(axis=0)
        predictions = predict(self.predictor, steady)
        risk_radii: FloatArray = sizes.for_risk.radii(predictions)[0]
        weights = predictions.weights[0]
        layer = np.empty((*risk_radii.shape, 4))
        layer[..., CENTRE] = predictions.centres[0]
        layer[..., RADIUS] = sizes.for_safety.radii(predictions)[0]
        layer[..., SCALE] = 1.0
        if sizes.for_safety.scaled and predictions.scales is not None:
            layer[..., SCALE] = predictions.scales[0]

        if since_jump is not None:
            jumpers = since_jump.any(axis=0)
            # A jump in a track can derail a learned predictor. The task is uncertified by then, so
            # such a person is followed by constant velocity, with its scales as radii.
            simple = predict(ConstantVelocity(), since_jump)
            assert simple.scales is not None
            radii = simple.scales[0][:, jumpers]  # All of the modes are put in that one place.
            layer[:, jumpers, :, CENTRE] = simple.centres[0][:, jumpers]
            layer[..., RADIUS][:, jumpers] = risk_radii[:, jumpers] = radii
        one_step = layer[0, :, :, RADIUS].copy()
        if not self._sensor_error:  # The present of someone in view is then known exactly.
            layer[0, lags == 0, :, RADIUS] *= 0.0
        if people.sightings is not None:
            _widen_for_lateness(layer, one_step, people.sightings[:, 2] - lags, lags)
        return layer, risk_radii, weights

    def _observations_since_a_jump(self, time: int, visible: BoolArray) -> BoolArray | None:
        """Return the part of `visible` since a jump that the predictor would still see, if any."""
        remembered = min(self._history, len(visible))
        self._jumped_at = {
            column: then for column, then in self._jumped_at.items() if time - then < remembered
        }
        if not self._jumped_at:
            return None
        since_jump = np.zeros_like(visible)
        for column, then in self._jumped_at.items():
            first_row = max(len(visible) - 1 - (time - then), 0)
            since_jump[first_row:, column] = visible[first_row:, column]
        return since_jump

    def _drop_failed(
        self, earlier: FloatArray, newest: FloatArray, misses: FloatArray, people: People
    ) -> None:
        """Drop someone's earlier regions if they have left one, or if one misses their newest."""
        # Two unions of discs are apart if each disc of the one is apart from each of the other.
        old, new = earlier[:, 1:, :, :, None], newest[1:, :, None]
        distances = length(old[..., CENTRE] - new[..., CENTRE], self._norm)
        gaps = distances - (old[..., RADIUS] + new[..., RADIUS])
        are_apart = np.fmin.reduce(gaps, axis=(3, 4)) > MISS_TOLERANCE
        has_failed = are_apart.any(axis=(0, 1)) & people.visible[-1]
        has_failed |= (misses > MISS_TOLERANCE).any(axis=0)
        if np.count_nonzero(has_failed):
            earlier[:, :, has_failed] = np.nan
            self._failures.add(Reason.REGIONS_FAILED)

    def _violations(self, time: int, people: People) -> set[Reason]:
        """Return the assumptions about the tracks that don't hold at this step."""
        violations = set(self._failures)
        if not self._remembers_failures:
            self._failures.clear()
        if (shortcoming := self.source.shortcoming(time)) is not None:
            violations.add(shortcoming)
        if people.age > self._coasting_steps + 0.5:
            violations.add(Reason.STALE_MEASUREMENT)

        visible = people.visible
        if (
            self._least_history > 1
            and (visible.sum(axis=0)[visible[-1]] < self._least_history).any()
        ):
            violations.add(Reason.SHORT_TRACK)
        if self._all_must_stay and self._is_anyone_lost(visible):
            violations.add(Reason.LOST_FROM_VIEW)
        return violations

    def _is_anyone_lost(self, visible: BoolArray) -> bool:
        """Return whether someone who was in view isn't now. A newcomer doesn't make up for that."""
        in_view = set(np.flatnonzero(visible[-1]).tolist())
        remembered = set(np.flatnonzero(visible.any(axis=0)).tolist())
        if not self._remembers_failures:
            return remembered != in_view
        self._ever_in_view |= in_view
        if self._ever_in_view - remembered:  # Their column may now pass to someone else.
            self._failures.add(Reason.LOST_FROM_VIEW)
        return self._ever_in_view != in_view


def _widen_for_lateness(
    layer: FloatArray, present: FloatArray, lateness: FloatArray, lags: IntArray
) -> None:
    """Let a layer's regions grow from each person's last measurement, however late it came.

    Args:
        layer: (steps + 1, N, K, 4), which is changed in place.
        present: (N, K) the radii for the present, which count as at least one step's.
        lateness: (N,) the periods for which each track was extrapolated.
        lags: (N,) the steps since each track ended.
    """
    lookaheads = np.maximum(np.arange(len(layer))[:, None] + lags, 1)
    shares = (np.maximum(lateness, 0.0) / lookaheads)[..., None]
    layer[0, :, :, RADIUS] += shares[0] * present
    layer[1:, :, :, RADIUS] *= 1 + shares[1:]
    layer[..., SCALE] *= 1 + shares


def _joined(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return two arrays of layers as one. The one with fewer modes is padded with empty ones."""
    modes = max(first.shape[3], second.shape[3])
    layers = np.full((len(first) + len(second), *first.shape[1:3], modes, 4), np.nan)
    layers[: len(first), :, :, : first.shape[3]] = first
    layers[len(first) :, :, :, : second.shape[3]] = second
    return layers
