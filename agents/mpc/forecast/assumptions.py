"""Watching whether the guarantee's assumptions about the pedestrians still hold."""

import numpy as np

from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc.decision import Reason
from crowdmpc.agents.mpc.forecast.forecaster import Forecast
from crowdmpc.common.arrays import BoolArray


class Assumptions:
    """Remembers, for one task, what has been seen to go wrong.

    Args:
        least_history: the fewest observations from which a calibration prediction was made.
        all_must_stay: nobody may leave the view, as when they never did in calibration.
    """

    def __init__(
        self, horizon: Horizon, has_regions: bool, least_history: int, all_must_stay: bool
    ) -> None:
        self._horizon, self._has_regions = horizon, has_regions
        self._least_history, self._all_must_stay = least_history, all_must_stay
        self.reset()

    def reset(self) -> None:
        """Begin a new task. Nothing else forgets a failure that the horizon remembers."""
        self._regions_failed = self._was_out_of_order = False
        self._most_in_view = 0

    def broken(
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
        if self._least_history > 1 and (visible.sum(0)[visible[-1]] < self._least_history).any():
            return Reason.SHORT_TRACK
        return Reason.LOST_FROM_VIEW if has_lost_someone else None

    def _has_lost_someone(self, visible: BoolArray) -> bool:
        in_view = int(np.count_nonzero(visible[-1]))
        self._most_in_view = max(self._most_in_view, in_view)
        if self._horizon.forgets_failures:
            return bool(in_view < visible.any(axis=0).sum())
        return in_view < self._most_in_view
