"""A scenario's training and calibration episodes, and a predictor's errors on them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import length
from crowdmpc.common.progress import progress_bar
from crowdmpc.common.threads import map_in_threads
from crowdmpc.conformal.regions import largest
from crowdmpc.envs.bodies import Stream
from crowdmpc.envs.recordings import Recording
from crowdmpc.envs.recordings.timeline import Timeline
from crowdmpc.envs.recordings.tracks import Tracks, recorded_tracks
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.observer import simulated_tracks
from crowdmpc.predictors.association import AssociatingPredictor
from crowdmpc.predictors.calling import Context, checked_prediction
from crowdmpc.predictors.general.predictor import GeneralPredictor
from crowdmpc.predictors.interface import Predictor, context_asked_by
from crowdmpc.predictors.social_lstm.predictor import BridgingLSTM, NumpyLSTM

Item = TypeVar("Item")

# The sizes of the two sets of episodes in the paper.
TRAINING_EPISODES = 2000
CALIBRATION_EPISODES = 610

# These bound the memory of a calibration.
MOST_REGION_STEPS = 250  # An episode has an error for each time and each lookahead.
LONGEST_TRIP = 1200  # steps
BODIES_AT_ONCE = 4000  # people in one call of the predictor
TRIPS_AT_ONCE = 100  # whole episodes that are simulated together

# The distribution of single errors is kept as its quantiles at these levels, most of them in the
# tail, where a careful robot drives. They are taken from so many moments of so many episodes.
QUANTILE_LEVELS = 1 - np.geomspace(0.93, 2e-4, 60)
QUANTILE_MOMENTS, QUANTILE_EPISODES = 6000, 300
FEWEST_FOR_QUANTILES = 200  # errors of a lookahead

# Outside a mission, a plan looks ahead for the longest of three times. The first is fixed.
PLAN_SECONDS = 3.0
# The second is so many times the robot's time to stop, since a sluggish robot must plan farther.
STOPS_AHEAD = 5.0
# The third is its time for PLAN_METRES, up to LONGEST_PLAN seconds. With less, a slow robot flees
# ahead of a faster person until it is cornered, for it can't see the gain in giving way.
PLAN_METRES = 2.0
LONGEST_PLAN = 5.0


def plan_steps(scenario: Scenario) -> int:
    """Return the length of a controller's longest plan, and so how far a predictor must see."""
    if scenario.mission:
        return scenario.steps
    seconds = max(PLAN_SECONDS, min(PLAN_METRES / scenario.max_speed, LONGEST_PLAN))
    return round(max(seconds / scenario.dt, STOPS_AHEAD * scenario.dynamics.stopping_steps))


def window_steps(scenario: Scenario, window: float) -> int:
    """Return how many steps get regions: all of a mission, or else a `window` of seconds."""
    if not 0 < window < math.inf:
        raise ValueError(f"window must be positive, in seconds, not {window}")
    if scenario.mission:
        return scenario.steps
    if window / scenario.dt > MOST_REGION_STEPS + 0.5:
        raise ValueError(
            f"window may span at most {MOST_REGION_STEPS} steps, which is "
            f"{MOST_REGION_STEPS * scenario.dt:g} s here, not {window:g} s"
        )
    return max(round(window / scenario.dt), 1)


class Trip(NamedTuple):
    """What the regions of a whole trip must span.

    Attributes:
        steps: The lookahead K, in which the robot can stop.
        duration: The trip's length in steps.
    """

    steps: int
    duration: int


def trip_of(scenario: Scenario) -> Trip:
    """Return the trip of the scenario's robot, which lasts until the time limit."""
    if scenario.recording is not None:
        raise ValueError(
            "a recording holds too few independent trips for regions of a whole trip: "
            "use window or adaptive regions"
        )
    steps = scenario.dynamics.stopping_steps + scenario.action_delay
    return Trip(steps, min(scenario.steps, LONGEST_TRIP))


def timeline_of(scenario: Scenario) -> Timeline | None:
    """Return the scenario's recording at its `dt`, or None. An env has read the recording."""
    recording = scenario.recording
    return Timeline.of(recording, scenario.dt) if isinstance(recording, Recording) else None


def tracks_of(
    scenario: Scenario, stream: Stream, episodes: int, steps: int, seed: int = 0
) -> Tracks:
    """Return stretches of `steps` steps, each of which gets one conformity score.

    A mission's stretch is the whole episode. For any other task, each simulated episode gives one
    stretch at a random time, and a recording as many as fit without overlap.
    """
    if timeline := timeline_of(scenario):
        return recorded_tracks(timeline, stream, scenario.history, steps)
    tracks = simulated_tracks(scenario, episodes, stream, seed, lookahead=steps)
    return tracks if scenario.mission else tracks.stretches(steps, np.random.default_rng(seed))


def simulated_trips(
    scenario: Scenario, stream: Stream, episodes: int, trip: Trip, label: str | None = None
) -> Iterator[Tracks]:
    """Yield whole episodes, a few at a time, since all together might not fit in memory."""
    for first in with_progress(range(0, episodes, TRIPS_AT_ONCE), label):
        count = min(TRIPS_AT_ONCE, episodes - first)
        yield simulated_tracks(scenario, count, stream, first, trip.steps, trip.duration)


class PredictorAsUsed(AssociatingPredictor):
    """A predictor as the controller uses it, whose errors are to be measured.

    Attributes:
        suits_threads: Whether it is one of our networks, which keep no state between two calls.
    """

    def __init__(self, predictor: Predictor, period: float | None) -> None:
        super().__init__(predictor, period)
        self.suits_threads = type(predictor) in (GeneralPredictor, NumpyLSTM, BridgingLSTM)


def _errors_at(
    predictor: Predictor,
    tracks: Tracks,
    episodes: IntArray,
    times: IntArray,
    steps: int,
    norm: float,
    scaled: bool,
) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
    """Predict `steps` ahead at each moment (episode, time), in batches that fit in memory.

    Returns:
        For each batch in turn, its slice of the moments, each person's error in metres, and the
        predicted scales, which are 1 unless `scaled`. The arrays have the shape (moments, steps,
        columns), with a column for each person, or two if there are several modes. An error is NaN
        where the person is not in view both at the moment and at the predicted step.
    """
    asks_for_robot = "robot" in context_asked_by(predictor)

    def errors_of(batch: slice) -> tuple[slice, FloatArray, FloatArray]:
        positions, visible, future = tracks.moments(episodes[batch], times[batch], steps)
        clock = times[batch] + tracks.first_times[episodes[batch]]
        robot = tracks.robot_tracks(episodes[batch], times[batch]) if asks_for_robot else None
        context = Context(None if tracks.floor is None else tracks.floor.clearance, robot)
        means, scales, _ = checked_prediction(predictor, positions, visible, steps, clock, context)
        errors = length(means - future[..., None, :], norm)
        if not scaled:
            scales = np.ones_like(errors)
        if scales is None:
            raise ValueError(
                "this calibrator needs a predictor that gives scales with its positions; "
                "without them, choose calibrator='joint'"
            )
        return batch, *_of_the_nearest_modes(errors, scales, np.isnan(means[..., 0]))

    at_once = max(BODIES_AT_ONCE // max(tracks.identities.shape[2], 1), 1)
    batches = [slice(first, first + at_once) for first in range(0, len(times), at_once)]
    if isinstance(predictor, PredictorAsUsed) and predictor.suits_threads:
        return map_in_threads(errors_of, batches)
    return map(errors_of, batches)


def _of_the_nearest_modes(
    errors: FloatArray, scales: FloatArray, is_left_out: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Return the errors and scales (moments, steps, columns) of the modes that count.

    The controller keeps clear of each mode all through a step. That covers a person only if one
    and the same mode's region holds them at both ends of the step. So each step has its nearest
    mode, and each instant two errors: to the mode of the step that ends there, and of the next.

    Args:
        errors: (moments, steps, N, K) metres; NaN for anyone who isn't in view.
        scales: (moments, steps, N, K).
        is_left_out: (moments, steps, N, K) which modes are negligible.
    """
    if errors.shape[3] == 1:
        return errors[..., 0], scales[..., 0]
    at_the_end = np.where(is_left_out, np.inf, np.nan_to_num(errors / scales))
    at_both_ends = at_the_end.copy()
    at_both_ends[:, 1:] += at_the_end[:, :-1]
    of_this_step = at_both_ends.argmin(axis=3)
    of_the_next = np.concatenate([of_this_step[:, 1:], of_this_step[:, -1:]], axis=1)
    chosen = np.stack([of_this_step, of_the_next], axis=3)
    shape = (*errors.shape[:2], -1)
    return (
        np.take_along_axis(errors, chosen, axis=3).reshape(shape),
        np.take_along_axis(scales, chosen, axis=3).reshape(shape),
    )


def prediction_errors(
    predictor: Predictor, tracks: Tracks, norm: float, scaled: bool, label: str | None = None
) -> tuple[FloatArray, FloatArray]:
    """Predict at every time of every stretch, up to the stretch's end.

    Args:
        predictor: The predictor whose errors are measured.
        tracks: Missions or windows, from `tracks_of`.
        norm: The norm in which errors are measured.
        scaled: Divide each person's error by their predicted scale.
        label: If given, the title of a progress bar.

    Returns:
        The largest error of any person, and the people's mean scale. Both have the shape
        (episodes, times, lookahead), with NaN where nobody was predicted.
    """
    steps = int(tracks.durations.max(initial=1))
    worst, mean_scales = np.full((2, len(tracks), steps, steps), np.nan)
    episodes = np.arange(len(tracks))
    for time in with_progress(range(steps), label):
        ahead = steps - time
        times = np.full(len(tracks), time)
        batches = _errors_at(predictor, tracks, episodes, times, ahead, norm, scaled)
        for batch, errors, scales in batches:
            worst[batch, time, :ahead] = largest(errors / scales, 2)
            is_known = ~np.isnan(errors)
            with np.errstate(invalid="ignore"):
                total = scales.sum(axis=2, where=is_known)
                mean_scales[batch, time, :ahead] = total / is_known.sum(axis=2)
    return worst, mean_scales


def tracks_for_quantiles(scenario: Scenario) -> Tracks:
    """Return episodes whose people can be followed for as long as a plan lasts."""
    steps = plan_steps(scenario)
    if timeline := timeline_of(scenario):
        return recorded_tracks(timeline, "calibration", scenario.history, steps, stride=steps)
    return simulated_tracks(scenario, QUANTILE_EPISODES, "training", lookahead=steps)


def error_quantiles(
    predictor: Predictor, tracks: Tracks, steps: int, norm: float, scaled: bool
) -> FloatArray | None:
    """Return the quantiles (lookahead, len(QUANTILE_LEVELS)) of the errors of single predictions.

    The lookahead goes up to `steps`, or as far as there are enough errors. If there are too few
    even for one step, the result is None. The other arguments are those of `prediction_errors`.
    """
    moments = np.argwhere(np.arange(tracks.durations.max(initial=0)) < tracks.durations[:, None])
    episodes, times = np.random.default_rng(0).permutation(moments)[:QUANTILE_MOMENTS].T
    steps = min(steps, MOST_REGION_STEPS)
    known: list[list[FloatArray]] = [[np.empty(0)] for _ in range(steps)]
    for _, errors, scales in _errors_at(predictor, tracks, episodes, times, steps, norm, scaled):
        for parts, ratios in zip(known, (errors / scales).swapaxes(0, 1), strict=True):
            parts.append(ratios[~np.isnan(ratios)])
    by_lookahead = map(np.concatenate, known)
    enough = itertools.takewhile(lambda each: len(each) >= FEWEST_FOR_QUANTILES, by_lookahead)
    quantiles = [np.quantile(each, QUANTILE_LEVELS) for each in enough]
    return np.array(quantiles) if quantiles else None


class TripErrors(NamedTuple):
    """A predictor's errors on whole trips, for each lookahead k = 1 … K.

    Attributes:
        worst: (floors, episodes, K) each trip's largest error / (scale + k × floor).
        mean_scales: (K,) the mean predicted scale.
        sensor_errors: (episodes,) each trip's largest error of measurement, in metres.
    """

    worst: FloatArray
    mean_scales: FloatArray
    sensor_errors: FloatArray


def trip_errors(
    predictor: Predictor,
    parts: Iterable[Tracks],
    trip: Trip,
    norm: float,
    floors: FloatArray | None,
) -> TripErrors:
    """Predict at every time of every trip. With no `floors`, the errors are plain metres."""
    scaled = floors is not None
    added = np.outer(np.zeros(1) if floors is None else floors, np.arange(1, trip.steps + 1))
    worst = []
    sensor_errors = []
    scale_totals, counts = np.zeros((2, trip.steps))
    for tracks in parts:
        episodes, times = np.divmod(np.arange(len(tracks) * trip.duration), trip.duration)
        by_moment = np.full((len(added), len(times), trip.steps), np.nan)
        batches = _errors_at(predictor, tracks, episodes, times, trip.steps, norm, scaled)
        for batch, errors, scales in batches:
            by_moment[:, batch] = largest(errors / (scales + added[:, None, :, None]), 3)
            is_known = ~np.isnan(errors)
            scale_totals += scales.sum(axis=(0, 2), where=is_known)
            counts += is_known.sum(axis=(0, 2))
        worst.append(largest(by_moment.reshape(len(added), len(tracks), -1, trip.steps), 2))
        sensor_errors.append(tracks.sensor_errors(norm))
    mean_scales = scale_totals / np.maximum(counts, 1)
    return TripErrors(np.concatenate(worst, axis=1), mean_scales, np.concatenate(sensor_errors))


def with_progress(items: Sequence[Item], label: str | None) -> Iterator[Item]:
    """Yield the items, behind a progress bar if there is a label."""
    if label is None:
        yield from items
        return
    with progress_bar() as progress:
        yield from progress.track(items, description=label)
