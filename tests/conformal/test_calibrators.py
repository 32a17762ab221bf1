from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mapie.regression import SplitConformalRegressor
from sklearn.dummy import DummyRegressor

from crowdmpc.conformal import (
    AdaptiveCalibrator,
    JointCalibrator,
    ScaledCalibrator,
    TooFewEpisodes,
    UnionBoundCalibrator,
    conformal_quantile,
)
from crowdmpc.conformal.adaptive import OnlineRadii

ALL = [JointCalibrator, ScaledCalibrator, UnionBoundCalibrator, AdaptiveCalibrator]


def errors(random, episodes, steps=4):
    table = random.lognormal(size=(episodes, steps, steps)) * np.arange(1, steps + 1)
    return np.where(np.add.outer(range(steps), range(steps)) < steps, table, np.nan)


@pytest.mark.parametrize(("count", "delta"), [(610, 0.1), (57, 0.05), (200, 0.25)])
def test_the_quantile_agrees_with_mapie(count, delta):
    scores, inputs = np.random.default_rng(count).exponential(size=count), np.zeros((count, 1))
    zero = DummyRegressor(strategy="constant", constant=0.0).fit(inputs, scores)
    theirs = SplitConformalRegressor(zero, confidence_level=1 - delta).conformalize(inputs, scores)
    assert conformal_quantile(scores, delta) == theirs.predict_interval(inputs[:1])[1][0, 1, 0]


def test_rounding_does_not_move_the_rank():
    assert 100 * (1 - 0.45) > 55
    assert conformal_quantile(np.arange(1.0, 100), 0.45) == 55


@given(st.integers(1, 300), st.integers(1, 99), st.randoms(use_true_random=False))
def test_the_rank_is_the_least_that_keeps_the_promise(count, percent, random):
    scores = np.array(random.sample(range(1, count + 1), count), float)
    wanted = 1 - Fraction(percent, 100)
    if Fraction(count, count + 1) < wanted:
        with pytest.raises(TooFewEpisodes):
            conformal_quantile(scores, percent / 100)
    else:
        rank = int(conformal_quantile(scores, percent / 100))
        assert Fraction(rank - 1, count + 1) < wanted <= Fraction(rank, count + 1)


def test_joint_regions_worked_by_hand():
    training = [[[1.0, 1.0]], [[0.5, 4.0]]]  # sigma is (1, 4)
    calibration = [[[0.1, 2.0]], [[3.0, 0.0]], [[0.2, 8.0]], [[1.0, np.nan]]]  # scores 0.5, 3, 2, 1
    regions = JointCalibrator(delta=0.4).fit(training, calibration)  # the third smallest
    np.testing.assert_allclose(regions.radii, [[2, 8]])
    assert regions.covers(calibration).tolist() == [True, False, True, True]


def test_union_regions_worked_by_hand():
    calibration = np.arange(1.0, 20)[:, None, None] * [[1, 2], [3, np.nan]]
    regions = UnionBoundCalibrator(delta=0.2).fit(calibration, calibration)  # level 0.1: rank 18
    np.testing.assert_array_equal(regions.radii, [[18, 36], [54, np.nan]])
    assert regions.covers([[[1, 99], [1, np.nan]], [[1, 1], [55, np.nan]]]).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize("calibrator", [JointCalibrator, ScaledCalibrator])
def test_mean_coverage_is_exact_from_both_sides(calibrator):
    random = np.random.default_rng(0)
    training = errors(random, 50)
    shares = [
        calibrator(0.1).fit(training, errors(random, 24)).covers(errors(random, 100)).mean()
        for _ in range(1500)
    ]
    # With 24 scores the rank is 23, so the next rank would be off by 0.04.
    assert np.mean(shares) == pytest.approx(23 / 25, abs=4 * np.std(shares) / np.sqrt(1500))


def test_a_perfect_predictor_gets_finite_regions():
    regions = JointCalibrator().fit(np.zeros((5, 2, 2)), np.full((20, 2, 2), 0.07))
    np.testing.assert_allclose(regions.radii, 0.07)
    assert regions.covers(np.full((1, 2, 2), 0.07)).all()


@pytest.mark.parametrize("calibrator", ALL)
@pytest.mark.parametrize("delta", [0, 1, -0.1, np.nan, "0.1"])
def test_delta_outside_the_open_interval_is_refused(calibrator, delta):
    with pytest.raises(ValueError, match="delta must lie strictly between 0 and 1"):
        calibrator(delta)


@pytest.mark.parametrize(
    ("calibrator", "needed"), [(JointCalibrator, 9), (UnionBoundCalibrator, 39)]
)
def test_too_few_episodes_says_how_many_are_needed(calibrator, needed):
    table = errors(np.random.default_rng(0), needed)
    assert np.isfinite(calibrator().fit(table, table).radii[0]).all()
    with pytest.raises(
        TooFewEpisodes, match=f"needs at least {needed}, and there are {needed - 1}"
    ):
        calibrator().fit(table, table[1:])


@pytest.mark.parametrize("calibrator", ALL)
@pytest.mark.parametrize(
    ("bad", "cause"), [(np.ones((50, 4)), "shape"), (-np.ones((50, 4, 4)), "negative")]
)
def test_malformed_errors_are_refused(calibrator, bad, cause):
    with pytest.raises(ValueError, match=cause):
        calibrator().fit(np.ones((50, 4, 4)), bad)


@pytest.mark.parametrize("factor", [0.2, 5.0])
def test_the_adaptive_miss_rate_follows_delta_through_a_shift(factor):
    random = np.random.default_rng(0)
    regions = AdaptiveCalibrator(0.1, memory=100).fit(None, random.lognormal(size=(300, 1, 1)))
    online, shifted, missed = OnlineRadii(regions), factor * random.lognormal(size=3000), []
    for error in shifted:
        radius = online.radii()[0]
        online.update(0, error, radius)
        missed.append(error > radius)
    assert abs(np.mean(shifted > regions.radii[0, 0]) - 0.1) > 0.09
    assert np.mean(missed) == pytest.approx(0.1, abs=0.01)


def test_a_level_that_sinks_to_zero_gives_an_infinite_radius():
    online = OnlineRadii(AdaptiveCalibrator(0.1, step_size=0.2).fit(None, np.ones((30, 1, 1))))
    online.update(0, 2.0, online.radii()[0])
    assert (online.radii()[0], online.largest_errors()[0]) == (np.inf, 2.0)
