"""A scenario's training and calibration data, and a predictor's errors on it."""

import dataclasses
import hashlib
import json
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from crowdmpc.agents.horizon import horizon_of
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.conformal.regions import largest
from crowdmpc.envs.bodies import Stream, places_of
from crowdmpc.envs.recordings import Recording
from crowdmpc.envs.recordings.timeline import Timeline
from crowdmpc.envs.recordings.tracks import Tracks, recorded_tracks
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.scopes import SCAN_FAULTS
from crowdmpc.envs.simulation.observer import simulated_tracks
from crowdmpc.envs.simulation.simulator import Simulator
from crowdmpc.predictors.interface import Predictor, checked_prediction

TRAINING_EPISODES, CALIBRATION_EPISODES = 2000, 610  # as in the paper
BODIES_AT_ONCE = 4000  # bounds the memory of one prediction
_PROBE_EPISODES, _PROBE_STEPS = 3, 50

# These change neither the crowd nor what is seen of it.
_ROBOTS_OWN = {
    *("robot", "max_turn_rate", "max_steering", "max_acceleration", "wheelbase", "goal_tolerance"),
    *(
        "max_deceleration",
        "max_turn_acceleration",
        "half_track",
        "max_reverse_speed",
        "action_delay",
    ),
    *("swept", "end_on_collision", "success_reward", "collision_reward", "discomfort_distance"),
    *("discomfort_factor", "distance_factor", "recording_dt", "speed_lag", "speed_gain"),
    *SCAN_FAULTS,
}


def crowd_of(scenario: Scenario) -> dict[str, Any]:
    """The settings on which prediction errors depend, as they read from JSON.

    Defaults are left out, so that a setting added later doesn't outdate stored calibrations.
    """
    settings = {
        field.name: getattr(scenario, field.name)
        for field in dataclasses.fields(scenario)
        if field.name not in _ROBOTS_OWN and getattr(scenario, field.name) != field.default
    }
    if scenario.map is not None:
        settings["map"] = scenario.map.digest()
    if timeline := timeline_of(scenario):
        settings["recording"] = timeline.digest()
    if functions := scenario.users_functions:
        settings |= {name: repr(function) for name, function in functions.items()}
        settings["walk"] = _walk_of(scenario)
    return dict(json.loads(json.dumps(settings)))


def _walk_of(scenario: Scenario) -> str:
    """A digest of a few episodes. It shows what a function's own digest can't: a file that it
    reads, or a value that was changed after it was given."""
    digests = set()
    for _ in range(2):
        simulator, digest = Simulator(scenario, stream="calibration"), hashlib.sha256()
        for key in range(_PROBE_EPISODES):
            simulator.reset([key])
            for _ in range(min(scenario.steps, _PROBE_STEPS)):
                simulator.step(np.full((1, 1, 2), 0.5, np.float32))
                digest.update(np.nan_to_num(places_of(simulator.bodies)).round(6).tobytes())
        digests.add(digest.hexdigest()[:16])
    if len(digests) > 1:
        warnings.warn(
            f"with {' and '.join(each.title for each in scenario.users_functions.values())}, a "
            "seed doesn't fix the crowd: draw from the given rng alone, and keep no state",
            stacklevel=1,
        )
        return "varies"
    return digests.pop()


def timeline_of(scenario: Scenario) -> Timeline | None:
    """The scenario's recording at its `dt`, or None. It must be read already, as an env's is."""
    recording = scenario.recording
    return Timeline.of(recording, scenario.dt) if isinstance(recording, Recording) else None


def tracks_of(
    scenario: Scenario, stream: Stream, episodes: int, window: int, seed: int = 0
) -> Tracks:
    """Independent episodes of a mission. For any other task, one stretch of `window` steps from
    each episode or, from a recording, as many stretches as fit without overlap."""
    horizon = horizon_of(scenario)
    steps = horizon.region_steps(window)
    if timeline := timeline_of(scenario):
        return recorded_tracks(timeline, stream, scenario.history, steps)
    tracks = simulated_tracks(scenario, episodes, stream, seed, lookahead=window)
    return horizon.calibration_units(tracks, steps, seed)


def prediction_errors(
    predictor: Predictor, tracks: Tracks, norm: float, scaled: bool, label: str | None = None
) -> tuple[FloatArray, FloatArray]:
    """Errors (episodes, times, lookahead) of the worst pedestrian, each prediction reaching to the
    tracks' end, and the mean scale of each (1 unless `scaled`). A `label` shows progress."""
    steps = int(tracks.durations.max(initial=1))
    errors, sizes = np.full((2, len(tracks), steps, steps), np.nan)
    at_once = max(BODIES_AT_ONCE // max(tracks.identities.shape[2], 1), 1)
    parts = [(time, first) for time in range(steps) for first in range(0, len(tracks), at_once)]
    for time, first in with_progress(parts, label):
        episodes = np.arange(first, min(first + at_once, len(tracks)))
        times, ahead = np.full(len(episodes), time), steps - time
        positions, visible, future = tracks.moments(episodes, times, ahead)
        means, scales = checked_prediction(
            predictor, positions, visible, ahead, times + tracks.first_times[episodes]
        )
        if scaled and scales is None:
            raise ValueError(
                "this calibrator needs a predictor that gives scales with its positions"
            )
        scales = scales if scaled and scales is not None else np.ones(means.shape[:-1])
        relative = length(means - future, norm) / scales
        errors[episodes, time, :ahead] = largest(relative, 2)
        known = ~np.isnan(relative)
        with np.errstate(invalid="ignore"):
            sizes[episodes, time, :ahead] = scales.sum(axis=2, where=known) / known.sum(axis=2)
    return errors, sizes


def with_progress(parts: list[Any], label: str | None) -> Iterable[Any]:
    """The parts, behind a progress bar if there is a label."""
    return parts if label is None else track(parts, label, console=Console(stderr=True))
