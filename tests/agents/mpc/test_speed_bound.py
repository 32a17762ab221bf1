import math

import numpy as np
import pytest

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.mpc import Controller, Reason, task_of
from crowdmpc.envs import make_scenario
from crowdmpc.predictors import ConstantVelocity
from support import make

SPEED, DT = 1.5, 0.25


def controller_of(robot="differential", speed=SPEED, **options):
    scenario = make_scenario(
        "CircleCrossing-v0",
        robot=robot,
        **{"max_acceleration": 1.5} if robot != "holonomic" else {},
    )
    options = {"fallback": "stop", "tracking_error": 0, "max_pedestrian_speed": speed} | options
    return Controller(task_of(scenario, 12), ConstantVelocity(), None, **options)


def darted_at(controller, seed):
    """People stand beside the way, and each runs at the robot's next place when it comes near.

    Returns the least gap over the steps in which the robot moved, and how far it got.
    """
    random, gaps = np.random.default_rng(seed), [math.inf]
    people = np.c_[random.uniform(2, 7, 3), random.choice([-1, 1], 3) * random.uniform(0.9, 1.6, 3)]
    triggers, darts = random.uniform(1.0, 2.0, 3), np.zeros(3)
    state = np.zeros(controller.problem.state_size)
    controller.reset(at_rest=True)
    for _ in range(50):
        after = controller.step(state, people, (9, 0)).states[1]
        offsets = after[:2] - people
        distances = np.hypot(*offsets.T)
        darts += (darts > 0) | (distances < triggers)
        ways = np.select([(darts > 0) & (darts <= 2), (darts > 2) & (darts < 9)], [1, -1])
        moved = people + ways[:, None] * SPEED * DT * offsets / distances[:, None]
        if math.dist(state[:2], after[:2]) > 1e-6:
            between = np.linspace(state[:2] - people, after[:2] - moved, 30)
            gaps.append(np.linalg.norm(between, axis=-1).min() - 0.6)
        state, people = after, moved
    return min(gaps), state[0]


@pytest.mark.parametrize("robot", ["differential", "holonomic", "bicycle"])
@pytest.mark.parametrize("delay", [0, 1])
def test_it_never_moves_into_someone_who_darts_at_it(robot, delay):
    controller = controller_of(robot, delay=delay)
    gaps, progress = np.transpose([darted_at(controller, seed) for seed in range(3)])
    assert gaps.min() >= 0 and progress.max() > 2


def test_it_does_if_the_bound_is_wrong():
    controller = controller_of(speed=0.3)
    assert min(darted_at(controller, seed)[0] for seed in range(3)) < 0


def test_someone_who_is_too_fast_is_reported_and_given_more_room():
    controller, state = controller_of(), np.zeros(5)
    for x, reason, stride in [
        (5, None, SPEED * DT),
        (5.3, None, SPEED * DT),
        (5.9, Reason.TOO_FAST, 0.6),
    ]:
        decision = controller.step(state, [(x, 3)], (0, 0))
        assert decision.reason is reason
        assert decision.keep_out.radii[0, 0, 0] == pytest.approx(stride, abs=1e-4)


def test_the_disc_grows_for_a_missed_a_late_and_a_noisy_measurement():
    def radius(missed=0, late=0.0, **options):
        controller = controller_of(**options)
        for step in range(3 + missed):
            stamps = {"now": step * DT, "measured_at": step * DT - late}
            decision = controller.step(
                np.zeros(5), {"a": (3, 3)} if step < 3 else {}, (0, 0), **stamps
            )
        return decision.keep_out.radii[0, 0, 0]

    assert radius(missed=2) == pytest.approx(3 * SPEED * DT, abs=1e-4)
    assert radius(sensor_error=0.1) == pytest.approx(SPEED * DT + 0.1, abs=1e-4)
    assert radius(late=0.2) >= SPEED * (DT + 0.2)
    assert radius(late=0.5, missed=1) > radius(late=0.5)


@pytest.mark.parametrize("name", ["conformal-mpc", "shielded-random"])
def test_delta_zero_needs_no_calibration(name, caplog):
    env = make("CircleCrossing-v0", robot="differential", num_pedestrians=7, end_on_collision=False)
    agent = make_agent(name, env, delta=0, fallback="stop")
    assert (agent.calibration, agent.regions, caplog.text.count("Calibrating")) == (None, None, 0)
    assert agent.promise.startswith("It never moves into") and "1 m/s" in agent.promise
    rows = evaluate(agent, env, 4).rows
    assert not any(row["to_blame"] for row in rows) and all(row["path_length"] > 1 for row in rows)


def test_a_scenario_supplies_the_bound_only_where_people_are_seen_exactly():
    def bound(name, **settings):
        env = make(name, **settings)
        agent = make_agent("conformal-mpc", env, predictor="constant-velocity", trip=False)
        return agent.controller.subject["max_pedestrian_speed"]

    assert bound("CircleCrossing-v0", pedestrian_speed=1.2) == pytest.approx(1.2)
    assert bound("CircleCrossing-v0", sensor_noise=0.05) is bound("Mission-v0") is None


@pytest.mark.parametrize(
    ("name", "env", "options", "message"),
    [
        ("conformal-mpc", "Replay-v0", {"delta": 0}, "needs max_pedestrian_speed"),
        ("paper-mpc", "Mission-v0", {"delta": 0}, "must be above 0"),
        ("conformal-mpc", "Map-v0", {"delta": 0, "calibrator": "joint"}, "no calibrator"),
        ("conformal-mpc", "Map-v0", {"delta": 0, "max_pedestrian_speed": -1}, "not negative"),
    ],
)
def test_a_wrong_request_names_the_cause(name, env, options, message):
    with pytest.raises(ValueError, match=message):
        make_agent(name, make(env), **options)
