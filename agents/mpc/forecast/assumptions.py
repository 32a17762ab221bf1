"""Watching whether the guarantee's assumptions still hold."""

import numpy as np

from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc.decision import Reason
from crowdmpc.agents.mpc.forecast.forecaster import Forecast
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.sensing.measurement import Measurement
from crowdmpc.agents.mpc.settings import Settings
from crowdmpc.common.arrays import BoolArray

ROUNDING = 1e-3  # m by which even an exact robot may miss its plan, in single precision


class Assumptions:
    """Remembers, for one task, what has been seen to go wrong.

    Args:
        problem: if it does more than avoid people, nobody may leave the view.
        settings: of the controller.
        horizon: says whether a failure counts against later steps.
        has_regions: besides the speed bound's.
    """

    def __init__(
        self, problem: Problem, settings: Settings, horizon: Horizon, has_regions: bool
    ) -> None:
        self._settings, self._horizon, self._has_a_position = settings, horizon, problem.has_disc
        self._has_regions = has_regions or settings.speed_bound is not None
        # Nor may anyone leave if nobody did in calibration.
        self._all_must_stay = settings.least_history > 1 or not problem.only_avoids
        self.reset()

    def reset(self) -> None:
        """Begin a new task. Nothing else forgets a failure that the horizon remembers."""
        self._regions_failed = self._was_out_of_order = False
        self._most_in_view = 0

    def broken(self, violated: Reason | None, measured: Measurement, drift: float) -> Reason | None:
        """The one to report, given what `of_the_people` found and the robot's `drift` in metres."""
        if violated not in (None, Reason.NO_REGIONS):
            return violated
        if (
            self._has_a_position
            and drift + measured.lead > self._settings.tracking_error + ROUNDING
        ):
            return Reason.OFF_PLAN
        is_stale = measured.age > self._settings.coasting_steps + 0.5
        return violated or (Reason.STALE_MEASUREMENT if is_stale else None)

    def of_the_people(
        self, time: int, forecast: Forecast, visible: BoolArray, in_order: bool
    ) -> Reason | None:
        """Take note of a step, and name the first assumption that doesn't hold in it, if any."""
        if self._horizon.forgets_failures:
            self.reset()
        self._regions_failed |= forecast.has_failed
        self._was_out_of_order |= not in_order
        if not self._has_regions:
            return Reason.NO_REGIONS
        if forecast.is_too_fast:
            return Reason.TOO_FAST
        if self._regions_failed:
            return Reason.REGIONS_FAILED
        if self._was_out_of_order:
            return Reason.STEPS_OUT_OF_ORDER
        if not self._horizon.is_calibrated_at(time):
            return Reason.TRIP_TOO_LONG
        has_lost_someone = self._all_must_stay and self._has_lost_someone(visible)
        if np.count_nonzero(forecast.unbounded):
            return Reason.INFINITE_REGION
        least = self._settings.least_history
        if least > 1 and (visible.sum(0)[visible[-1]] < least).any():
            return Reason.SHORT_TRACK
        return Reason.LOST_FROM_VIEW if has_lost_someone else None

    def _has_lost_someone(self, visible: BoolArray) -> bool:
        in_view = int(np.count_nonzero(visible[-1]))
        self._most_in_view = max(self._most_in_view, in_view)
        if self._horizon.forgets_failures:
            return bool(in_view < visible.any(axis=0).sum())
        return in_view < self._most_in_view
