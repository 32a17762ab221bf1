"""The offline half of the paper's Algorithm 1: predict on held-out episodes, and fit regions."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.calibration.errors import (
    CALIBRATION_EPISODES,
    MOST_REGION_STEPS,
    TRAINING_EPISODES,
    PredictorAsUsed,
    Trip,
    error_quantiles,
    plan_steps,
    prediction_errors,
    simulated_trips,
    tracks_for_quantiles,
    tracks_of,
    trip_errors,
    trip_of,
    window_steps,
)
from crowdmpc.agents.calibration.identity import Probe, crowd_of, probe_of
from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.calibration.scores import CALIBRATORS, KeptScores, Scores, sensor_error_at
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.checks import check_name
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal import (
    Calibrator,
    Regions,
    TooFewEpisodes,
    TripRegions,
    UnionBoundCalibrator,
)
from crowdmpc.conformal.quantile import conformal_rank
from crowdmpc.conformal.regions import largest
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.recordings.tracks import Tracks
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.settings import warn_of_no_effect
from crowdmpc.envs.simulation.simulator import Simulator
from crowdmpc.predictors.interface import Predictor, as_predictor

DEFAULT_DELTA = 0.1
WINDOW = 1.0  # s that a window's regions span by default

# Calibration holds an error for each episode, each time and each lookahead. These bound its memory.
MOST_CALIBRATION_EPISODES = 100_000
MOST_ERRORS = 200_000_000
MOST_DEFAULT_EPISODES = 20_000  # A delta that needs more must be given its `episodes`.

TRAINING_TRIPS = 200  # Few will do: they only choose the floor and a normaliser for each step.
TYPICAL_LEVEL = 0.9  # Both go by this quantile of the trips' largest errors, whatever delta is.
# The candidates for a trip's floor: metres added to a predicted scale for each step of lookahead.
FLOORS = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3])


@interruptible
def calibrate(
    predictor: object,
    env: object,
    *,
    delta: float | None = None,
    calibrator: str | Calibrator = "joint",
    episodes: int | None = None,
    window: float = WINDOW,
    trip: bool = False,
) -> Calibration:
    """Compute a predictor's conformal regions for the crowd of an env or a scenario.

    Args:
        predictor: a name, a file, a callable or a torch module; None for the scenario's default.
        env: an env or a `Scenario`.
        delta: the probability that the regions may fail; 0.1, or a calibrator object's own.
        calibrator: `"joint"`, the paper's Lemma 1, which suits any predictor; `"scaled"`, which
            needs one that gives scales, and is the default of `crowdmpc calibrate`; `"union"`;
            `"adaptive"`; or an object of your own.
        episodes: the number of simulated calibration episodes; 610, or more for a small delta.
        window: outside a mission, the seconds that a window's regions span.
        trip: outside a mission, make regions that hold for a whole trip, over the steps in which
            the scenario's robot can stop. They are what `conformal-mpc` uses by default.

    Raises:
        TooFewEpisodes: there is too little data for this delta.
        ValueError: the predictor doesn't suit the scenario or the calibrator, or `trip` is
            asked of a recording.

    Example:
        >>> from crowdmpc.envs import make_scenario
        >>> made = calibrate("constant-velocity", make_scenario("CircleCrossing-v0"), episodes=99)
        >>> made.regions.radii.shape
        (1, 4)
    """
    # A simulator reads a scenario's recording, and refuses a crowd that can't be placed.
    scenario = Simulator(env).scenario if isinstance(env, Scenario) else scenario_of(env)
    found = find_predictor(predictor, scenario)
    steps = window_steps(scenario, window)
    _check_size(1, steps)
    for name, is_given in {"window": window != WINDOW, "trip": trip}.items():
        if is_given and scenario.mission:
            warn_of_no_effect(name, "outside a mission, whose regions always span all of it")
    if episodes is not None and scenario.recording is not None:
        warn_of_no_effect("episodes", "to simulated people; a recording has a calibration split")
    method = find_calibrator(calibrator, delta, probe_of(scenario, steps).gives_scales(found))
    episodes = calibration_episodes(episodes, scenario, method, steps)
    span = trip_of(scenario) if trip and not scenario.mission else None

    training = tracks_of(scenario, "training", TRAINING_EPISODES, steps)
    held_out = tracks_of(scenario, "calibration", episodes, steps)
    as_used = PredictorAsUsed(found, scenario.dt)
    try:
        if scenario.recording is not None:
            # This raises if the windows are too few for delta. A calibrator that pools the errors
            # of a window's times would not notice, but those errors are not independent.
            conformal_rank(len(held_out), method.delta)
        fit = _fit(as_used, method, training, held_out, scenario.norm, scenario.mission)
    except TooFewEpisodes as error:
        if scenario.recording is None:
            raise
        seconds = (scenario.history + steps) * scenario.dt
        raise TooFewEpisodes(
            f"the recording is too short for delta={method.delta}: its calibration split holds "
            f"{len(held_out)} windows of {seconds:g} s that don't overlap ({error})"
        ) from None
    if span is not None:
        label = f"Calibrating whole trips at delta={method.delta}"
        trips = (
            simulated_trips(
                scenario, "training", TRAINING_TRIPS, span, f"{label}: training batches"
            ),
            simulated_trips(scenario, "calibration", episodes, span, f"{label}: held-out batches"),
        )
        fit = _fit_trip(as_used, method, *trips, span, scenario.norm, fit)
    quantiles = None
    if not scenario.mission:  # A mission's cost is the paper's, which has no risk.
        tracks, scaled = tracks_for_quantiles(scenario), fit.regions.scaled
        quantiles = error_quantiles(as_used, tracks, plan_steps(scenario), scenario.norm, scaled)
    return Calibration(
        regions=fit.regions,
        belongs_to=purpose_of(found, scenario, method, steps, span),
        episodes=len(held_out),
        least_history=held_out.least_history(),
        sensor_error=sensor_error_at(fit.sensor_errors, method.delta),
        scores=fit.scores,
        error_quantiles=quantiles,
    )


def calibrate_on_tracks(
    predictor: object,
    training: ArrayLike,
    calibration: ArrayLike,
    *,
    history: int,
    delta: float | None = None,
    calibrator: str | Calibrator = "joint",
    norm: float = 2.0,
    moving: bool = False,
    stopping_steps: int | None = None,
    floor: FloorMap | None = None,
) -> Calibration:
    """Compute a predictor's conformal regions from your own independent episodes.

    Args:
        predictor: a `Predictor`, a callable or a torch module.
        training: (episodes, history + steps, N, 2) metres, NaN where a pedestrian is absent. They
            set the normalisers of the scores.
        calibration: other episodes of the same shape, which set the quantile.
        history: how many of an episode's positions come before the task begins, its first included.
        delta: the probability that the regions may fail; 0.1, or a calibrator object's own.
        calibrator: as for `calibrate`.
        norm: 2 or infinity, as in the problem's constraint.
        moving: the regions are for a window of `steps` in a receding horizon, not for a mission.
        stopping_steps: make regions for a whole trip instead, over so many steps. The episodes
            must be as long as the trips that they are to speak for.
        floor: the map of the place, for a predictor that asks for its `clearance`. Without it, the
            controller shows the predictor no map either, so that the regions still hold.

    Raises:
        TooFewEpisodes: there are too few calibration episodes for this delta.
        ValueError: the tracks are malformed.
    """
    check_name("norm", norm, (2.0, math.inf))
    found = as_predictor(predictor)
    parts = [Tracks.of(np.asarray(part), history) for part in (training, calibration)]
    parts = [dataclasses.replace(part, floor=floor) for part in parts]
    held_out = parts[1]
    _, length, people = held_out.identities.shape
    recorded_steps = int(length - history)
    if stopping_steps is not None and not 1 <= stopping_steps <= recorded_steps:
        raise ValueError(
            f"stopping_steps must be 1 to the tracks' {recorded_steps}, not {stopping_steps}"
        )
    steps = stopping_steps or recorded_steps
    _check_size(max(map(len, parts)), steps)
    probe = Probe(int(history), people, steps)
    method = find_calibrator(calibrator, delta, probe.gives_scales(found))
    as_used = PredictorAsUsed(found, period=None)
    if stopping_steps is None:
        fit = _fit(as_used, method, parts[0], parts[1], norm, is_mission=not moving)
    else:
        # A trip ends so early that its last prediction can still be checked.
        span = Trip(steps, duration=recorded_steps + 1 - steps)
        parts = [
            dataclasses.replace(part, durations=np.full(len(part), span.duration)) for part in parts
        ]
        windows = [part.stretches(steps, np.random.default_rng(0)) for part in parts]
        fit = _fit(as_used, method, windows[0], windows[1], norm, is_mission=False)
        fit = _fit_trip(as_used, method, parts[:1], parts[1:], span, norm, fit)
    quantiles = None
    if moving or stopping_steps is not None:
        quantiles = error_quantiles(as_used, parts[0], recorded_steps, norm, fit.regions.scaled)
    belongs_to = {
        "predictor": probe.fingerprint(found),
        "crowd": {
            "tracks": hashlib.sha256(held_out.true.tobytes()).hexdigest()[:16],
            "norm": float(norm),
            "history": probe.history,
            "num_pedestrians": people,
            "dt": None,
            **({} if floor is None else {"map": floor.digest()}),
        },
        "calibrator": _described(method),
        "delta": float(method.delta),
        "window": steps,
    }
    return Calibration(
        regions=fit.regions,
        belongs_to=belongs_to,
        episodes=len(held_out),
        least_history=parts[1].least_history(),
        scores=fit.scores,
        error_quantiles=quantiles,
    )


def calibration_episodes(
    asked: int | None, scenario: Scenario, method: Calibrator, steps: int
) -> int:
    """Return the number of held-out episodes to simulate. Too few or too many are refused."""
    episodes = asked
    if episodes is None:
        # The union bound splits delta among a mission's steps.
        shares = steps if scenario.mission and isinstance(method, UnionBoundCalibrator) else 1
        # This is twice what a finite quantile needs, so that one outlier doesn't set the radii.
        wanted = math.ceil(2 * shares / method.delta)
        episodes = max(CALIBRATION_EPISODES, min(wanted, MOST_DEFAULT_EPISODES))
    if episodes < 1:
        raise TooFewEpisodes(f"too few calibration episodes: {episodes}")
    _check_size(episodes, steps)
    if scenario.recording is None:
        conformal_rank(episodes, method.delta)  # Too small a delta is refused before any work.
    return episodes


def _check_size(episodes: int, steps: int) -> None:
    """Refuse a calibration whose errors would not fit in memory."""
    if steps > MOST_REGION_STEPS:
        raise ValueError(
            f"regions can be calibrated for at most {MOST_REGION_STEPS} steps, but this mission or "
            f"window has {steps:,}: shorten it, use a longer dt, or make a long mission a trip"
        )
    most = min(MOST_CALIBRATION_EPISODES, MOST_ERRORS // steps**2)
    if episodes > most:
        raise ValueError(
            f"regions of {steps} steps can be calibrated on at most {most:,} episodes, "
            f"not {episodes:,}"
        )


class _Fit(NamedTuple):
    """Fitted regions, with what they were fitted to.

    Attributes:
        regions: What the calibrator gave.
        sensor_errors: (episodes,) each held-out episode's largest error of measurement.
        scores: None for a user's calibrator.
    """

    regions: Regions
    sensor_errors: FloatArray
    scores: KeptScores | None


def _fit(
    predictor: Predictor,
    method: Calibrator,
    training: Tracks,
    held_out: Tracks,
    norm: float,
    is_mission: bool,
) -> _Fit:
    """Fit the regions of a whole mission, or else those of a window that moves with the robot."""
    if not len(held_out) or not len(training):
        raise TooFewEpisodes("too few episodes: training and calibration need at least one each")
    scaled = bool(getattr(method, "scaled", False))
    label = f"Calibrating {type(method).__name__}(delta={method.delta})"
    errors = [
        prediction_errors(predictor, tracks, norm, scaled, f"{label}: {name} batches")[0]
        for name, tracks in (("training", training), ("held-out", held_out))
    ]
    if not (is_mission or getattr(method, "online", False)):
        # A window starts at every step, so a lookahead needs one radius for all times.
        errors = [largest(part, 1)[:, None] for part in errors]
    regions = method.fit(*errors)
    if not isinstance(regions, Regions):
        raise ValueError(f"a calibrator's fit() must return Regions, not {type(regions).__name__}")
    sensor_errors = held_out.sensor_errors(norm)
    scores = Scores.of(method, *errors)
    kept = None if scores is None else KeptScores(scores, None, sensor_errors)
    return _Fit(dataclasses.replace(regions, scaled=scaled), sensor_errors, kept)


def _fit_trip(
    predictor: Predictor,
    method: Calibrator,
    training: Iterable[Tracks],
    held_out: Iterable[Tracks],
    trip: Trip,
    norm: float,
    window: _Fit,
) -> _Fit:
    """Fit the regions of a whole trip, with one conformity score for each episode.

    The floor and the normalisers come from the training trips alone, so that the held-out scores
    stay exchangeable with a new trip's. The radii of the `window` are stored with the trip's.
    """
    is_scaled = bool(getattr(method, "scaled", False))
    learned = trip_errors(predictor, training, trip, norm, FLOORS if is_scaled else None)
    # A trip's largest error has a heavy tail, and the very largest would distort the normalisers.
    typical = np.quantile(np.nan_to_num(learned.worst), TYPICAL_LEVEL, axis=1)
    floors = FLOORS if is_scaled else np.zeros(1)
    widths = typical * (learned.mean_scales + floors[:, None] * np.arange(1, trip.steps + 1))
    best = int(widths.sum(axis=1).argmin())  # the floor that gives the narrowest regions

    scored = trip_errors(predictor, held_out, trip, norm, floors[best, None] if is_scaled else None)
    errors = np.minimum(learned.worst[best], typical[best])[:, None], scored.worst[0][:, None]
    regions = method.fit(*errors)
    if not isinstance(regions, Regions) or regions.promise != "joint":
        raise ValueError("regions for a whole trip need a calibrator whose promise is joint")
    made = TripRegions(
        np.nan_to_num(regions.radii),  # NaN if there was nobody to predict
        regions.delta,
        scaled=is_scaled,
        floor=floors[best],
        duration=trip.duration,
        window_radii=window.regions.radii,
    )
    kept = None
    if window.scores is not None:
        kept = KeptScores(window.scores.window, Scores.of(method, *errors), scored.sensor_errors)
    return _Fit(made, scored.sensor_errors, kept)


def find_calibrator(
    calibrator: str | Calibrator, delta: float | None, has_scales: bool
) -> Calibrator:
    """Return a new calibrator of that name, or the user's own object if its delta agrees."""
    if isinstance(calibrator, str) or not isinstance(calibrator, Calibrator):
        check_name("calibrator", calibrator, CALIBRATORS)
        options = {"scaled": has_scales} if calibrator == "adaptive" else {}
        delta = DEFAULT_DELTA if delta is None else delta
        made: Calibrator = CALIBRATORS[calibrator](delta, **options)
        return made
    if delta not in (None, calibrator.delta):
        raise ValueError(f"delta={delta} differs from the calibrator's own, {calibrator.delta}")
    return calibrator


def _described(method: Calibrator) -> dict[str, Any]:
    """Return a calibrator's name and settings, in the types that JSON gives back."""
    names = {kind: name for name, kind in CALIBRATORS.items()}
    settings = {k: v for k, v in getattr(method, "__dict__", {}).items() if k != "delta"}
    name = names.get(type(method), f"{type(method).__module__}.{type(method).__qualname__}")
    return dict(json.loads(json.dumps({"name": name, **settings}, default=repr)))


def purpose_of(
    predictor: Predictor, scenario: Scenario, method: Calibrator, steps: int, trip: Trip | None
) -> dict[str, Any]:
    """Return the `belongs_to` that a calibration must have to be used with all of these."""
    return {
        "predictor": probe_of(scenario, steps).fingerprint(predictor),
        "crowd": crowd_of(scenario),
        "calibrator": _described(method),
        "delta": float(method.delta),
        "window": steps,
        **({} if trip is None else {"trip": list(trip)}),
    }
