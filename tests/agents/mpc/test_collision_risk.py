import dataclasses
import itertools

import numpy as np
import pytest

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.calibration.errors import QUANTILE_LEVELS
from crowdmpc.agents.mpc.forecast.collision import (
    LEAST_RISK,
    USUAL_SHAPE,
    ErrorShape,
    probability_of_touching,
    reach_of_the_risk,
    risk_at,
)
from crowdmpc.conformal import Regions
from crowdmpc.predictors import Modes
from support import make


def test_the_probability_of_touching_is_that_of_a_random_direction():
    directions = np.exp(2j * np.pi * np.linspace(0, 1, 20_000, endpoint=False))
    for distance, error in itertools.product([0, 0.4, 1.1, 3], [0, 0.3, 0.9, 2.5]):
        share = (np.abs(distance - error * directions) < 1).mean()
        found = probability_of_touching(np.array(distance), np.array(error))
        assert found == pytest.approx(share, abs=1e-3)


@pytest.mark.parametrize(("radius", "distance"), [(0.6, 1.2), (0.6, 1.5), (2.0, 1.8), (2.0, 2.6)])
def test_the_risk_is_the_share_of_calibrated_errors_that_touch(radius, distance):
    random = np.random.default_rng(0)
    ratios = random.exponential(0.22, 400_000)
    people = radius * ratios * np.exp(2j * np.pi * random.random(len(ratios)))
    shape = ErrorShape(np.quantile(ratios, QUANTILE_LEVELS)[None])
    risk, slope = risk_at(shape.tables[0], radius, distance)
    # The blur makes it a little larger.
    assert 0.95 < risk / (np.abs(people - distance) < 1).mean() < 1.7
    nearby = risk_at(shape.tables[0], radius, distance + 1e-7)[0]
    assert slope == pytest.approx((nearby - risk) / 1e-7, rel=1e-3)


@pytest.mark.parametrize("radius", [0.0, 0.05, 0.6, 2.0, 7.0])
def test_the_risk_ends_at_its_reach_and_not_long_before(radius):
    table = USUAL_SHAPE.tables[0]
    reach = reach_of_the_risk(table, radius)
    beyond = [risk_at(table, radius, factor * reach)[0] for factor in np.geomspace(1, 50, 30)]
    assert max(beyond) <= 1.001 * LEAST_RISK < risk_at(table, radius, 0.6 * reach)[0]


def test_a_wide_region_does_not_thin_the_risk_out_and_there_is_always_a_way_out():
    radii, distances = np.geomspace(0.01, 100, 40), np.linspace(0, 8, 60)
    risks = np.array([[risk_at(USUAL_SHAPE.tables[0], r, d)[0] for d in distances] for r in radii])
    assert (np.diff(risks[radii > 6], axis=0) >= -1e-12).all()
    assert risks[:, distances < 0.7].min() > 0.4
    assert (np.diff(risks[:, distances < 2], axis=1)[-1] < 0).all()


def test_a_robot_that_knows_less_is_neither_quicker_nor_closer():
    env = make("CircleCrossing-v0", num_pedestrians=3)
    summaries = []
    for growth in (0.3, 1.0, 10.0):
        regions = Regions(growth * 0.25 * np.arange(1, 5)[None], 0.1)
        summaries.append(evaluate(make_agent("conformal-mpc", env, calibrator=regions), env, 2))
    for key in ("time", "least_clearance"):
        figures = [np.mean([row[key] for row in each.rows]) for each in summaries]
        assert figures == sorted(figures)


def costs_among(env, **options):
    agent = make_agent("conformal-mpc", env, **options)
    observation = env.reset(seed=0)[0]
    for _ in range(10):
        observation = env.step(agent.act(observation))[0]
    return agent.decision.costs


def test_the_risk_follows_the_calibrated_errors_and_not_delta():
    env = make("CircleCrossing-v0")
    plain = make_agent("conformal-mpc", env).calibration
    shapes = [
        make_agent("conformal-mpc", env, delta=delta).controller._source.error_shape.ratios[0]
        * plain.with_delta(delta).regions.window_radii[0, 0]
        for delta in (0.1, 0.4)
    ]
    np.testing.assert_allclose(shapes, [plain.error_quantiles[0]] * 2)
    wider = dataclasses.replace(plain, error_quantiles=20 * plain.error_quantiles)
    assert costs_among(env, calibration=wider)["progress"] > costs_among(env)["progress"]


def test_many_samples_of_one_future_weigh_as_that_future_does():
    def straight(positions, visible, steps):
        strides = (positions[:, -1] - positions[:, -2]) * visible[:, -2, :, None]
        return positions[:, -1:] + np.arange(1, steps + 1)[:, None, None] * strides[:, None]

    def samples(positions, visible, steps):
        return Modes(straight(positions, visible, steps)[:, None].repeat(7, axis=1))

    env, regions = make("CircleCrossing-v0"), Regions(0.3 * np.arange(1, 5)[None], 0.1)
    options = {"calibrator": regions, "comfort": 0, "max_pedestrian_speed": np.inf}
    one, seven = (costs_among(env, predictor=each, **options) for each in (straight, samples))
    assert one["risk"] > 1e-3
    assert seven["risk"] == pytest.approx(one["risk"], rel=0.02)


def test_a_decision_has_each_term_of_its_plan():
    trip = costs_among(make("Doorway-v0"))
    assert {"progress", "risk", "roughness", "intrusion", "obstacle", "safety"} <= trip.keys()
    assert trip["progress"] > 0
    assert "intrusion" not in costs_among(make("CircleCrossing-v0"), comfort=0)

    env = make("Mission-v0", num_pedestrians=0)
    agent = make_agent("conformal-mpc", env, predictor="constant-velocity")
    observation = env.reset(seed=0)[0]
    agent.act(observation)
    squared = ((agent.decision.states[:, :2] - observation["goal"]) ** 2).sum(axis=1)
    assert agent.decision.costs["stage"] == pytest.approx(squared[:-1].sum())
    assert agent.decision.costs["terminal"] == pytest.approx(squared[-1])
