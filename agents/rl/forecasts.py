"""The controller's predictions and conformal radii, for many envs at once."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from crowdmpc.agents.calibration.cache import fitting_calibration
from crowdmpc.agents.calibration.calibrators import find_calibrator
from crowdmpc.agents.calibration.fitting import WINDOW, probe_of
from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.horizon import horizon_of
from crowdmpc.agents.mpc.forecast.prediction import COASTING_STEPS, UNTRACKED
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray, Observation
from crowdmpc.common.jit import kernel
from crowdmpc.conformal import Regions, TripRegions
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors.association import AssociatingPredictor
from crowdmpc.predictors.interface import Predictor, checked_prediction
from crowdmpc.predictors.social_lstm.compiled import MOST_SCENES, CompiledLSTM

CalibrationSource = Calibration | str | Path | None


@dataclass(frozen=True, eq=False)
class RadiusRule:
    """Regions as a table from which any step's radii are read, as `Forecaster` reads them.

    Attributes:
        bounds: (times, steps + 1), from the present on. Only a mission has several times.
        floors: (steps + 1,) metres that each step since the last observation adds to a scale.
        scaled: a bound multiplies the predicted scale. Otherwise it is metres for each step.
    """

    bounds: FloatArray
    floors: FloatArray
    scaled: bool

    @classmethod
    def of(cls, regions: Regions, steps: int) -> "RadiusRule":
        """A trip's radii while the robot can stop, then a window's, and then the last of those."""
        table = regions.window_radii if isinstance(regions, TripRegions) else regions.radii
        ahead = np.arange(steps + 1).clip(1)
        # A mission's later predictions end at its deadline.
        own = np.minimum(ahead, np.count_nonzero(~np.isnan(table), axis=1)[:, None])
        bounds, floors = np.take_along_axis(table, own - 1, axis=1), np.zeros(steps + 1)
        if isinstance(regions, TripRegions):
            guarded = ahead <= regions.radii.shape[1]
            own[:, guarded], floors[guarded] = ahead[guarded], regions.floor
            bounds[:, guarded] = regions.radii[0, ahead[guarded] - 1]
        if not np.isfinite(bounds).all():
            raise ValueError("a policy can't observe infinite radii: calibrate on more episodes")
        return cls(bounds if regions.scaled else bounds / own, floors, regions.scaled)


class BatchForecaster:
    """Gives a batch of observations the newest predictions and radii of `conformal-mpc`.

    As there, someone who drops out of view is predicted for four more steps. It has no memory, so
    adaptive regions keep their first radii, and nobody's predictor changes when a region fails.
    `of` makes one from a calibration, and `restored` from a policy's `record`.

    Args:
        scenario: Of the observations.
        predictor: Gives the centres and the scales.
        rule: Gives the radii, and how many steps are predicted.
    """

    def __init__(self, scenario: Scenario, predictor: Predictor, rule: RadiusRule) -> None:
        self.scenario, self.predictor, self.rule = scenario, predictor, rule
        self.steps = len(rule.floors) - 1
        self._coasting_steps = min(COASTING_STEPS, max(scenario.history - 2, 0))
        is_exact = scenario.recording is None and not (
            scenario.tracker_is_faulty or scenario.sensor_noise
        )
        self._mender = None if is_exact else AssociatingPredictor(predictor, scenario.dt)

    @classmethod
    def of(
        cls, scenario: Scenario, predictor: object = None, calibration: CalibrationSource = None
    ) -> "BatchForecaster":
        """With the predictor and the calibration that `conformal-mpc` takes, unless given others.

        Raises:
            ValueError: If the calibration is for another predictor or control period.
        """
        if isinstance(calibration, str | Path):
            calibration = Calibration.load(calibration)
        calibrated_for = calibration.belongs_to["predictor"] if calibration else None
        found = find_predictor(predictor, scenario, calibrated_for=calibrated_for)
        steps = horizon_of(scenario).steps
        if calibration is None:
            has_scales = probe_of(scenario, steps).gives_scales(found)
            method = find_calibrator("scaled" if has_scales else "joint", None, has_scales)
            is_trip = not scenario.mission and scenario.recording is None
            calibration = fitting_calibration(found, scenario, method, WINDOW, is_trip, None)
        else:
            calibration.check_fits(found, dt=scenario.dt)
        return cls(scenario, found, RadiusRule.of(calibration.regions_under("evade"), steps))

    @classmethod
    def restored(
        cls, scenario: Scenario, record: dict[str, Any], predictor: object = None
    ) -> "BatchForecaster":
        """With the radii of a `record`, and its predictor: a shipped one, unless it is given.

        Raises:
            ValueError: If that is another predictor, or the scenario has another control period.
        """
        if not math.isclose(record["dt"], scenario.dt):
            raise ValueError(f"the policy learned with dt={record['dt']}, not {scenario.dt}")
        found = find_predictor(predictor, scenario, calibrated_for=record["predictor"])
        bounds, floors = (np.array(record[name], np.float64) for name in ("bounds", "floors"))
        made = cls(scenario, found, RadiusRule(bounds, floors, bool(record["scaled"])))
        if bounds.ndim != 2 or bounds.shape[1:] != floors.shape or not bounds.size:
            raise ValueError("the policy's radii are malformed")
        # An object was saved with the policy. Only what is looked up can be another one.
        is_looked_up = isinstance(predictor, str | Path | None)
        if is_looked_up and (fingerprint := made.record["predictor"]) != record["predictor"]:
            raise ValueError(
                f"the policy learned from the predictor {record['predictor']}, but the one "
                f"found here is {fingerprint}"
            )
        return made

    @property
    def record(self) -> dict[str, Any]:
        """What a policy must keep in order to be given the same forecasts again, for JSON."""
        return {
            "predictor": probe_of(self.scenario, self.steps).fingerprint(self.predictor),
            "dt": self.scenario.dt,
            "bounds": self.rule.bounds.tolist(),
            "floors": self.rule.floors.tolist(),
            "scaled": self.rule.scaled,
        }

    def extended(self, space: spaces.Space[Any]) -> spaces.Space[Any]:
        """The space of one env's observations, with the entries that a call gives."""
        if not isinstance(space, spaces.Dict) or "pedestrians" not in space.spaces:
            raise ValueError(f"predictions need the env's own observations, not {space}")
        shape = (self.steps + 1, *(space["radii"].shape or ()))
        added: dict[str, spaces.Space[Any]] = {
            "predictions": spaces.Box(-np.inf, np.inf, (*shape, 2), np.float64),
            "prediction_radii": spaces.Box(0.0, np.inf, shape, np.float64),
            "tracked": spaces.Box(0, 1, shape[1:], np.int8),
        }
        return spaces.Dict({**space.spaces, **added})

    def __call__(self, seen: Observation) -> Observation:
        """The observations, which have a batch axis, with the entries of `WithPredictions`."""
        positions, visible = np.array(seen["pedestrians"], np.float64), seen["visible"] > 0
        if self._mender is not None:
            positions, visible = self._mender.mended(positions, visible)
        lags = _end_at_last_seen(positions, visible, self._coasting_steps)
        times, rule = seen["step"][:, 0].astype(np.int64), self.rule
        bounds = rule.bounds[np.minimum(times, len(rule.bounds) - 1)]
        shape = (len(lags), self.steps + 1, lags.shape[1])
        centres, radii = np.zeros((*shape, 2)), np.zeros(shape)
        # The LSTM's kernel, on parts that fit the processor's cache, is quicker than torch on all.
        size = MOST_SCENES if isinstance(self.predictor, CompiledLSTM) else len(lags)
        for part in (slice(first, first + size) for first in range(0, len(lags), size)):
            steps = self.steps + int(lags[part].max(initial=0))
            means, scales = checked_prediction(
                self.predictor, positions[part], visible[part], steps, times[part]
            )
            if scales is None:
                if rule.scaled:
                    raise ValueError("scaled regions need a predictor that gives scales")
                scales = np.ones(means.shape[:-1])
            _from_the_present(
                (positions[part], means, scales, lags[part]),
                (bounds[part], rule.floors, rule.scaled),
                centres[part],
                radii[part],
            )
        tracked = (lags != UNTRACKED).astype(np.int8)
        return {**seen, "predictions": centres, "prediction_radii": radii, "tracked": tracked}


@kernel
def _end_at_last_seen(positions: FloatArray, visible: BoolArray, most: int) -> IntArray:
    """Shift histories in place. Returns by how many steps, (batch, N), or `UNTRACKED`."""
    scenes, history, slots = visible.shape
    lags = np.full((scenes, slots), UNTRACKED)
    for scene in range(scenes):
        for slot in range(slots):
            lag, count = history, 0
            for step in range(history):
                if visible[scene, step, slot]:
                    lag, count = history - 1 - step, count + 1
            if lag == 0 or (lag <= most and count >= 2):
                lags[scene, slot] = lag
                for step in range(history - 1 if lag else -1, -1, -1):
                    is_known = step >= lag and visible[scene, step - lag, slot]
                    visible[scene, step, slot] = is_known
                    for axis in range(2):
                        earlier = positions[scene, step - lag, slot, axis]
                        positions[scene, step, slot, axis] = earlier if is_known else 0.0
    return lags


@kernel
def _from_the_present(
    predicted: tuple[FloatArray, FloatArray, FloatArray, IntArray],
    rule: tuple[FloatArray, FloatArray, bool],
    centres: FloatArray,
    radii: FloatArray,
) -> None:
    """Fill `centres` and `radii` from predictions that begin at each person's last observation."""
    (positions, means, scales, lags), (bounds, floors, is_scaled) = predicted, rule
    for scene in range(len(lags)):
        for slot in range(lags.shape[1]):
            for step in range(len(floors) if lags[scene, slot] != UNTRACKED else 0):
                ahead = step + lags[scene, slot]
                for axis in range(2):
                    centres[scene, step, slot, axis] = (
                        means[scene, ahead - 1, slot, axis]
                        if ahead
                        else positions[scene, -1, slot, axis]
                    )
                if ahead:
                    least = floors[step] * ahead
                    size = (
                        scales[scene, ahead - 1, slot] + least if is_scaled else (1 + least) * ahead
                    )
                    radii[scene, step, slot] = size * bounds[scene, step]
