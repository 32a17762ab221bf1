"""Regions for one predictor in one crowd, and the record of which."""

import dataclasses
import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.calibration.crowd_data import (
    CALIBRATION_EPISODES,
    TRAINING_EPISODES,
    crowd_of,
    prediction_errors,
    tracks_of,
)
from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.calibration.probe import Probe
from crowdmpc.common.interrupts import interruptible
from crowdmpc.common.names import check_name
from crowdmpc.common.storage import opened, store
from crowdmpc.conformal import (
    AdaptiveCalibrator,
    Calibrator,
    JointCalibrator,
    Regions,
    ScaledCalibrator,
    TooFewEpisodes,
    UnionBoundCalibrator,
)
from crowdmpc.conformal.adaptive import AdaptiveRegions
from crowdmpc.conformal.quantile import conformal_rank
from crowdmpc.conformal.regions import largest
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.recordings.tracks import Tracks
from crowdmpc.envs.scenario import MOST_STEPS, Scenario
from crowdmpc.envs.simulation.simulator import Simulator
from crowdmpc.predictors.interface import Predictor, as_predictor

CALIBRATORS: dict[str, Any] = {
    "joint": JointCalibrator,
    "scaled": ScaledCalibrator,
    "union": UnionBoundCalibrator,
    "adaptive": AdaptiveCalibrator,
}
_SUBJECTS = ("predictor", "crowd", "calibrator", "delta", "window")
WINDOW = 1.0  # s under regions, outside a mission


@dataclass(frozen=True, eq=False)
class Calibration:
    """Regions, and what they belong to.

    Attributes:
        belongs_to: predictor, crowd, calibrator, delta and window.
        episodes: the number of calibration episodes.
        least_history: the fewest observations from which any of their predictions was made.
    """

    regions: Regions
    belongs_to: dict[str, Any]
    episodes: int
    least_history: int

    def figure(self, name: str) -> Any:
        """A figure of the scenario that the calibration was made in."""
        return self.belongs_to["crowd"].get(name, getattr(Scenario, name))

    def check_fits(self, predictor: Predictor, **figures: float | None) -> None:
        """For a controller with no env, which has no crowd to recalibrate on. None fits any."""
        for name, given in figures.items():
            if None not in (own := self.figure(name), given) and own != given:
                raise ValueError(f"the calibration is for another {name}: {own}, not {given}")
        probe = Probe(
            self.figure("history"), self.figure("num_pedestrians"), self.belongs_to["window"]
        )
        if probe.fingerprint(predictor) != self.belongs_to["predictor"]:
            raise ValueError(
                "the calibration is for another predictor "
                "(one whose answers vary needs a `fingerprint` attribute)"
            )

    def save(self, path: str | Path) -> None:
        fields = vars(self.regions)
        arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        figures = {name: value for name, value in fields.items() if name not in arrays}
        store(
            path,
            "calibration",
            {**vars(self), "regions": figures | {"delta": float(figures["delta"])}},
            arrays,
        )

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        with opened(path, "calibration") as (header, arrays):
            kind: Any = AdaptiveRegions if "scores" in arrays else Regions
            regions = kind(**header["regions"], **arrays)
            counts = int(header["episodes"]), int(header["least_history"])
            belongs_to = {name: header["belongs_to"][name] for name in _SUBJECTS}
            loaded = cls(regions, belongs_to, *counts)
            sizes = belongs_to["window"], loaded.figure("history"), loaded.figure("num_pedestrians")
            if not all(type(size) is int and 0 <= size <= MOST_STEPS for size in sizes):
                raise ValueError(f"its window, history and crowd can't be {sizes}")
            return loaded


@interruptible()
def calibrate(
    predictor: object,
    env: object,
    *,
    delta: float | None = None,
    calibrator: str | Calibrator = "joint",
    episodes: int | None = None,
    window: float = WINDOW,
) -> Calibration:
    """Calibrate a predictor (a name, a file, a callable or a torch module) on the crowd of an
    env or a scenario.

    `episodes` is the number of simulated calibration episodes. Outside a mission, the regions
    span `window` seconds. delta is 0.1 unless it, or a calibrator object, says otherwise.
    """
    # A simulator reads a scenario's recording, and refuses a crowd that can't be placed.
    scenario = Simulator(env).scenario if isinstance(env, Scenario) else scenario_of(env)
    found = find_predictor(predictor, scenario)
    steps = window_steps(scenario, window)
    method = find_calibrator(calibrator, delta, probe_of(scenario, steps).gives_scales(found))
    if episodes is None:
        # Twice what a finite quantile needs, so that one outlier doesn't set the radii.
        shares = steps if scenario.mission and isinstance(method, UnionBoundCalibrator) else 1
        episodes = max(CALIBRATION_EPISODES, min(math.ceil(2 * shares / method.delta), 20_000))
    if episodes < 1:
        raise TooFewEpisodes(f"too few calibration episodes: {episodes}")
    training = tracks_of(scenario, "training", TRAINING_EPISODES, steps)
    held_out = tracks_of(scenario, "calibration", episodes, steps)
    try:
        if scenario.recording is not None:
            # Even a calibrator that pools the windows' times has only so many independent ones.
            conformal_rank(len(held_out), method.delta)
        regions, least = _fit(
            found, method, training, held_out, scenario.norm, not scenario.mission
        )
    except TooFewEpisodes as error:
        if scenario.recording is None:
            raise
        seconds = (scenario.history + steps) * scenario.dt
        raise TooFewEpisodes(
            f"the recording is too short for delta={method.delta}: its calibration split holds "
            f"{len(held_out)} windows of {seconds:g} s that don't overlap ({error})"
        ) from None
    return Calibration(regions, subject_of(found, scenario, method, steps), len(held_out), least)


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
) -> Calibration:
    """Calibrate on your own independent episodes, (episodes, history + steps, N, 2), NaN where a
    pedestrian is absent. The regions serve a mission of `steps` or a `moving` window of as many."""
    check_name("norm", norm, (2.0, math.inf))
    found = as_predictor(predictor)
    first, held_out = (Tracks.of(np.asarray(part), history) for part in (training, calibration))
    _, length, count = held_out.identities.shape
    probe = Probe(int(history), count, int(length - history))
    method = find_calibrator(calibrator, delta, probe.gives_scales(found))
    regions, least = _fit(found, method, first, held_out, norm, moving)
    digest = hashlib.sha256(held_out.true.tobytes()).hexdigest()[:16]
    belongs_to = {
        "predictor": probe.fingerprint(found),
        "crowd": {
            "tracks": digest,
            "norm": float(norm),
            "history": probe.history,
            "num_pedestrians": count,
            "dt": None,
        },
        "calibrator": _described(method),
        "delta": float(method.delta),
        "window": probe.steps,
    }
    return Calibration(regions, belongs_to, len(held_out), least)


def _fit(
    predictor: Predictor,
    method: Calibrator,
    training: Tracks,
    held_out: Tracks,
    norm: float,
    moving: bool,
) -> tuple[Regions, int]:
    if not len(held_out) or not len(training):
        raise TooFewEpisodes("too few episodes: training and calibration need at least one each")
    scaled = bool(getattr(method, "scaled", False))
    label = f"{type(method).__name__}(delta={method.delta})"
    errors = [
        prediction_errors(predictor, tracks, norm, scaled, f"Calibrating {label}: {name} errors")[0]
        for name, tracks in (("training", training), ("held-out", held_out))
    ]
    if moving and not getattr(method, "online", False):
        # A window starts at every step, so a lookahead needs one radius for all times.
        errors = [largest(part, 1)[:, None] for part in errors]
    regions = method.fit(*errors)
    if not isinstance(regions, Regions):
        raise ValueError(f"a calibrator's fit() must return Regions, not {type(regions).__name__}")
    return dataclasses.replace(regions, scaled=scaled), held_out.least_history()


def find_calibrator(
    calibrator: str | Calibrator, delta: float | None, has_scales: bool
) -> Calibrator:
    if isinstance(calibrator, str) or not isinstance(calibrator, Calibrator):
        check_name("calibrator", calibrator, CALIBRATORS)
        options = {"scaled": has_scales} if calibrator == "adaptive" else {}
        made: Calibrator = CALIBRATORS[calibrator](0.1 if delta is None else delta, **options)
        return made
    if delta not in (None, calibrator.delta):
        raise ValueError(f"delta={delta} differs from the calibrator's own, {calibrator.delta}")
    return calibrator


def window_steps(scenario: Scenario, window: float) -> int:
    if not 0 < window < math.inf:
        raise ValueError(f"window must be positive, in seconds, not {window}")
    return scenario.steps if scenario.mission else max(round(window / scenario.dt), 1)


def probe_of(scenario: Scenario, steps: int) -> Probe:
    return Probe(scenario.history, scenario.num_pedestrians, steps)


def subject_of(
    predictor: Predictor, scenario: Scenario, method: Calibrator, steps: int
) -> dict[str, Any]:
    """What a calibration must have been made for, to be used here."""
    return {
        "predictor": probe_of(scenario, steps).fingerprint(predictor),
        "crowd": crowd_of(scenario),
        "calibrator": _described(method),
        "delta": float(method.delta),
        "window": steps,
    }


def _described(method: Calibrator) -> dict[str, Any]:
    names = {kind: name for name, kind in CALIBRATORS.items()}
    settings = {k: v for k, v in getattr(method, "__dict__", {}).items() if k != "delta"}
    name = names.get(type(method), f"{type(method).__module__}.{type(method).__qualname__}")
    return dict(json.loads(json.dumps({"name": name, **settings}, default=repr)))
