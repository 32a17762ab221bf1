"""The controller's predictions and conformal radii, for many envs at once."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from crowdmpc.agents.calibration.cache import fitting_calibration
from crowdmpc.agents.calibration.errors import plan_steps
from crowdmpc.agents.calibration.fitting import WINDOW, find_calibrator
from crowdmpc.agents.calibration.identity import probe_of
from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.mpc.forecast.prediction import (
    UNTRACKED,
    RadiusRule,
    TrackPredictions,
    default_coasting_steps,
    lags_of,
    predict_tracks,
)
from crowdmpc.common.arrays import FloatArray, Observation
from crowdmpc.common.geometry import length
from crowdmpc.conformal import Regions, TripRegions
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors import Predictor
from crowdmpc.predictors.association import AssociatingPredictor
from crowdmpc.predictors.calling import Context

CalibrationSource = Calibration | str | Path | None


class BatchForecaster:
    """Gives a batch of observations the newest predictions and radii of `conformal-mpc`.

    It uses the controller's own functions, but has no memory. So adaptive regions keep their first
    radii, and nobody's predictor changes when a region fails.
    `of` makes one from a calibration, and `restored` from a policy's `record`.

    Args:
        scenario: That of the observations.
        predictor: Gives the centres and the scales.
        rule: Gives the radii, with a row of bounds for each time, and how many steps are predicted.
    """

    def __init__(self, scenario: Scenario, predictor: Predictor, rule: RadiusRule) -> None:
        self.scenario = scenario
        self.predictor = predictor
        self.rule = rule
        self.steps = len(rule.floors) - 1
        is_exact = scenario.recording is None and not (
            scenario.tracker_is_faulty or scenario.sensor_noise
        )
        self._associating = None if is_exact else AssociatingPredictor(predictor, scenario.dt)

    @classmethod
    def of(
        cls, scenario: Scenario, predictor: object = None, calibration: CalibrationSource = None
    ) -> "BatchForecaster":
        """Return one with the predictor and calibration of `conformal-mpc`, unless given others.

        Raises:
            ValueError: If the calibration is for another predictor or control period.
        """
        if isinstance(calibration, str | Path):
            calibration = Calibration.load(calibration)
        calibrated_for = calibration.belongs_to["predictor"] if calibration else None
        found = find_predictor(predictor, scenario, calibrated_for=calibrated_for)
        steps = plan_steps(scenario)
        if calibration is None:
            has_scales = probe_of(scenario, steps).gives_scales(found)
            method = find_calibrator("scaled" if has_scales else "joint", None, has_scales)
            is_trip = not scenario.mission and scenario.recording is None
            calibration = fitting_calibration(found, scenario, method, WINDOW, is_trip, None)
        else:
            calibration.check_fits(found, dt=scenario.dt)
        return cls(scenario, found, _rule_for_all_times(calibration.regions_under("evade"), steps))

    @classmethod
    def restored(
        cls, scenario: Scenario, record: dict[str, Any], predictor: object = None
    ) -> "BatchForecaster":
        """Return one with the radii of a `record`, and its predictor, which may be given.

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
                f"found here is {fingerprint}; was it trained in another env?"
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
        """Return the space of one env's observations, with the entries that a call adds."""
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
        """Return a batch of observations with the entries that `WithPredictions` adds."""
        positions, visible = np.asarray(seen["pedestrians"], np.float64), seen["visible"] > 0
        if self._associating is not None:
            positions, visible = self._associating.mended(positions, visible)
        history = visible.shape[1]
        lags = lags_of(visible, default_coasting_steps(history))
        times = seen["step"][:, 0].astype(np.int64)
        floor = self.scenario.floor
        context = Context(None if floor is None else floor.clearance)
        predictions = predict_tracks(
            self.predictor, positions, visible, lags, self.steps, times, history, context
        )

        bounds = self.rule.bounds[np.minimum(times, len(self.rule.bounds) - 1)]
        radii = dataclasses.replace(self.rule, bounds=bounds).radii(predictions)
        centres, radii = _one_region_each(predictions, radii, self.scenario.norm)
        radii[:, 0][lags == 0] = 0.0  # The present of someone in view is known.
        is_tracked = lags != UNTRACKED
        return {
            **seen,
            "predictions": np.where(is_tracked[:, None, :, None], centres, 0.0),
            "prediction_radii": np.where(is_tracked[:, None], radii, 0.0),
            "tracked": is_tracked.astype(np.int8),
        }


def _one_region_each(
    predictions: TrackPredictions, radii: FloatArray, norm: float
) -> tuple[FloatArray, FloatArray]:
    """Return each person's likeliest mode, and the radius round it that holds all their modes."""
    if radii.shape[3] == 1:
        return predictions.centres[..., 0, :], radii[..., 0]
    likeliest = predictions.weights.argmax(axis=2)[:, None, :, None, None]
    centres = np.take_along_axis(predictions.centres, likeliest, axis=3)
    reaches = length(predictions.centres - centres, norm) + radii
    return centres[..., 0, :], np.fmax.reduce(reaches, axis=3)


def _rule_for_all_times(regions: Regions, steps: int) -> RadiusRule:
    """Return a rule whose bounds have a row for each time of a mission, or else a single row."""
    table = regions.window_radii if isinstance(regions, TripRegions) else regions.radii
    # A mission's later predictions end at its deadline, after which their radii are NaN.
    rows = [row[: max(np.count_nonzero(~np.isnan(row)), 1)] for row in table]
    rules = [RadiusRule.of_lookaheads(row, steps, regions.scaled) for row in rows]
    if isinstance(regions, TripRegions):
        rules = [rules[0].with_trip_regions(regions)]
    bounds = np.array([rule.bounds for rule in rules])
    if not np.isfinite(bounds).all():
        raise ValueError("a policy can't observe infinite radii: calibrate on more episodes")
    return dataclasses.replace(rules[0], bounds=bounds)
