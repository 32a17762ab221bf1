"""Predictions and the radii of their regions, for any number of scenes at once.

The controller uses this for its one scene, and RL policies for a batch of envs. Step 0 of every
result is the present.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.conformal import TripRegions
from crowdmpc.predictors.calling import Context, checked_prediction
from crowdmpc.predictors.interface import Predictor

UNTRACKED = -1  # the lag of someone who is not predicted
COASTING_STEPS = 4  # By default, someone who is missed is still predicted for so many steps.


def default_coasting_steps(history: int) -> int:
    """Return for how long someone who is missed is predicted. Two observations must remain."""
    return min(COASTING_STEPS, max(history - 2, 0))


def lags_of(visible: BoolArray, coasting_steps: int, least_sightings: int = 2) -> IntArray:
    """Return the steps (..., N) since each person was seen, from `visible` (..., history, N).

    The lag is `UNTRACKED` for someone who has been missed for more than `coasting_steps`, or who is
    missed now and has fewer than `least_sightings`.
    """
    lags = visible[..., ::-1, :].argmax(axis=-2)
    is_coasting = (lags <= coasting_steps) & (visible.sum(axis=-2) >= least_sightings)
    return np.where(visible[..., -1, :] | is_coasting, lags, UNTRACKED)


class TrackPredictions(NamedTuple):
    """Predictions from the present on, with K modes for each person.

    Attributes:
        centres: (scenes, steps + 1, N, K, 2) metres.
        scales: (scenes, steps + 1, N, K), or None if the predictor gives none.
        lookaheads: (scenes, steps + 1, N, K) the steps since the person was last seen. The present
            of someone in view counts as 1, since its error is at most that of one step.
        weights: (scenes, N, K) the modes' probabilities.

    The first three are NaN for anyone who isn't tracked, and for a negligible mode.
    """

    centres: FloatArray
    scales: FloatArray | None
    lookaheads: FloatArray
    weights: FloatArray


def predict_tracks(
    predictor: Predictor,
    positions: FloatArray,
    visible: BoolArray,
    lags: IntArray,
    steps: int,
    times: IntArray,
    history: int,
    context: Context,
) -> TrackPredictions:
    """Predict everyone who is tracked. Someone who is missed is predicted from their last sighting.

    Args:
        predictor: The paper's PREDICT.
        positions: (scenes, rows, N, 2) metres, oldest first.
        visible: (scenes, rows, N) which of the positions are observations.
        lags: (scenes, N), from `lags_of`.
        steps: How far to predict from the present.
        times: (scenes,) the steps since each episode began.
        history: The number of rows that the predictor is given.
        context: The map and the robot's track, in case the predictor asks for them.
    """
    longest_lag = int(lags.max(initial=0))
    # The arrays are copies, since the tracks of those who are missed are shifted in place.
    positions = positions.copy()
    visible = visible.copy()
    for lag in range(1, longest_lag + 1):
        scenes, people = (lags == lag).nonzero()
        if len(people):
            for track in (positions, visible):
                track[scenes, lag:, people] = track[scenes, :-lag, people]
                track[scenes, :lag, people] = 0
    recent = positions[:, -history:], visible[:, -history:]
    means, scales, weights = checked_prediction(
        predictor, *recent, steps + longest_lag, times, context
    )

    # Row k of these is k steps after the last sighting.
    last_seen = positions[:, -1:, :, None].repeat(means.shape[3], axis=3)
    centres = np.concatenate((last_seen, means), axis=1)
    if scales is not None:
        scales = np.concatenate((scales[:, :1], scales), axis=1)
    for lag in range(1, longest_lag + 1):
        scenes, people = (lags == lag).nonzero()
        if len(people):
            for predicted in (centres,) if scales is None else (centres, scales):
                predicted[scenes, :-lag, people] = predicted[scenes, lag:, people]

    has_no_region = (lags == UNTRACKED)[..., None] | (weights == 0)
    centres[:, 0][has_no_region] = np.nan
    since = np.where(has_no_region, np.nan, lags[..., None])
    steps_ahead = np.arange(steps + 1.0)[:, None, None] + since[:, None]
    return TrackPredictions(
        centres[:, : steps + 1],
        None if scales is None else scales[:, : steps + 1],
        np.maximum(steps_ahead, 1.0),
        weights,
    )


@dataclass(frozen=True, eq=False)
class RadiusRule:
    """How large the regions round predictions are, at each step from the present on.

    Attributes:
        bounds: (..., steps + 1). With `scaled`, a bound multiplies the predicted scale. Otherwise
            it is metres for each step of lookahead, so that the region of someone who is missed
            goes on growing.
        floors: (steps + 1,) the metres that each step of lookahead adds to a scale.
        scaled: Whether the regions are multiples of the predictor's scales.
    """

    bounds: FloatArray
    floors: FloatArray
    scaled: bool

    @classmethod
    def of_lookaheads(cls, radii: FloatArray, steps: int, scaled: bool) -> "RadiusRule":
        """Return the rule for a row of `Regions.radii`. Steps past its end get its last bound."""
        lookaheads = np.minimum(np.maximum(np.arange(steps + 1), 1), len(radii))
        bounds = radii[lookaheads - 1]
        return cls(bounds if scaled else bounds / lookaheads, np.zeros(steps + 1), scaled)

    def with_trip_regions(self, regions: TripRegions) -> "RadiusRule":
        """Return this rule with a trip's regions over the first steps, in which a robot stops."""
        steps = len(self.floors) - 1
        of_the_trip = RadiusRule.of_lookaheads(regions.radii[0], steps, self.scaled)
        is_spanned = np.arange(steps + 1) <= regions.radii.shape[1]
        bounds = np.where(is_spanned, of_the_trip.bounds, self.bounds)
        return RadiusRule(bounds, np.where(is_spanned, regions.floor, 0.0), self.scaled)

    def radii(self, predictions: TrackPredictions) -> FloatArray:
        """Return the radii (scenes, steps + 1, N, K) in metres; NaN where there is no region."""
        least = self.floors[:, None, None] * predictions.lookaheads
        if not self.scaled:
            sizes = (1 + least) * predictions.lookaheads
        elif predictions.scales is None:
            raise ValueError("scaled regions need a predictor that gives scales")
        else:
            sizes = predictions.scales + least
        return np.asarray(sizes * self.bounds[..., None, None])
