"""Calibrating regions for a whole trip: one conformity score for each episode."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.calibration.crowd_data import BODIES_AT_ONCE, with_progress
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.conformal import Calibrator, Regions, TripRegions
from crowdmpc.conformal.regions import largest
from crowdmpc.envs.bodies import Stream
from crowdmpc.envs.recordings.tracks import Tracks
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.observer import simulated_tracks
from crowdmpc.predictors.interface import Predictor, checked_prediction

TRAINING_TRIPS = 200  # Few will do: they only choose the floor and a normaliser for each step.
LONGEST_TRIP = 1200  # steps
# The candidates for the floor: metres added to a predicted scale for each step of lookahead.
FLOORS = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3])
_TRIPS_AT_ONCE = 100


class Trip(NamedTuple):
    """What a trip's regions must span."""

    steps: int  # K, in which the robot can stop
    duration: int  # in steps


def trip_of(scenario: Scenario) -> Trip:
    """For the scenario's robot, until its time limit."""
    if scenario.recording is not None:
        raise ValueError(
            "a recording holds too few independent trips for regions of a whole trip: "
            "use window or adaptive regions"
        )
    steps = scenario.dynamics.stopping_steps + scenario.action_delay
    return Trip(steps, min(scenario.steps, LONGEST_TRIP))


class TripErrors(NamedTuple):
    worst: FloatArray  # (floors, episodes, K): each trip's largest error / (scale + k × floor)
    mean_scales: FloatArray  # (K,)
    sensor_errors: FloatArray  # (episodes,): each trip's largest error of measurement


def simulated_trips(
    scenario: Scenario, stream: Stream, episodes: int, trip: Trip, label: str | None = None
) -> Iterator[Tracks]:
    """Whole episodes, a few at a time, since all together might not fit in memory."""
    for first in with_progress(list(range(0, episodes, _TRIPS_AT_ONCE)), label):
        count = min(_TRIPS_AT_ONCE, episodes - first)
        yield simulated_tracks(scenario, count, stream, first, trip.steps, trip.duration)


def trip_errors(
    predictor: Predictor,
    parts: Iterable[Tracks],
    trip: Trip,
    norm: float,
    floors: FloatArray | None,
) -> TripErrors:
    """Predict at every time of every trip. With no `floors`, the errors are in metres."""
    added = (np.zeros(1) if floors is None else floors)[:, None] * np.arange(1, trip.steps + 1)
    worst, sensor_errors, totals = [], [], np.zeros((2, trip.steps))
    for tracks in parts:
        episodes, times = np.divmod(np.arange(len(tracks) * trip.duration), trip.duration)
        each = np.full((len(added), len(times), trip.steps), np.nan)
        at_once = max(BODIES_AT_ONCE // max(tracks.identities.shape[2], 1), 1)
        for first in range(0, len(times), at_once):
            part = slice(first, first + at_once)
            positions, visible, future = tracks.moments(episodes[part], times[part], trip.steps)
            means, scales = checked_prediction(
                predictor, positions, visible, trip.steps, times[part]
            )
            if floors is not None and scales is None:
                raise ValueError("this calibrator needs a predictor that gives scales")
            scales = np.ones(means.shape[:-1]) if floors is None or scales is None else scales
            errors = length(means - future, norm)
            each[:, part] = largest(errors / (scales + added[:, None, :, None]), 3)
            is_known = ~np.isnan(errors)
            totals += scales.sum(axis=(0, 2), where=is_known), is_known.sum(axis=(0, 2))
        worst.append(largest(each.reshape(len(added), len(tracks), -1, trip.steps), 2))
        sensor_errors.append(tracks.sensor_errors(norm))
    mean_scales = totals[0] / np.maximum(totals[1], 1)
    return TripErrors(np.concatenate(worst, axis=1), mean_scales, np.concatenate(sensor_errors))


def fit_trip_regions(
    predictor: Predictor,
    method: Calibrator,
    training: Iterable[Tracks],
    held_out: Iterable[Tracks],
    trip: Trip,
    norm: float,
    window: Regions,
) -> tuple[TripRegions, FloatArray]:
    """The regions, and each held-out trip's largest error of measurement.

    The floor and the normalisers come from the training trips alone, so that the held-out scores
    stay exchangeable with a new trip's.
    """
    is_scaled = bool(getattr(method, "scaled", False))
    learned = trip_errors(predictor, training, trip, norm, FLOORS if is_scaled else None)
    # A trip's largest error has a heavy tail, and the very largest would distort the normalisers.
    typical = np.quantile(np.nan_to_num(learned.worst), 1 - method.delta, axis=1)
    floors = FLOORS if is_scaled else np.zeros(1)
    widths = typical * (learned.mean_scales + floors[:, None] * np.arange(1, trip.steps + 1))
    best = int(widths.sum(axis=1).argmin())

    scored = trip_errors(predictor, held_out, trip, norm, floors[best, None] if is_scaled else None)
    regions = method.fit(
        np.minimum(learned.worst[best], typical[best])[:, None], scored.worst[0][:, None]
    )
    if not isinstance(regions, Regions) or regions.promise != "joint":
        raise ValueError("regions for a whole trip need a calibrator whose promise is joint")
    made = TripRegions(
        np.nan_to_num(regions.radii),  # NaN if there was nobody to predict
        regions.delta,
        scaled=is_scaled,
        floor=floors[best],
        duration=trip.duration,
        window_radii=window.radii,
    )
    return made, scored.sensor_errors
