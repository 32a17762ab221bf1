import math

import numpy as np
import pytest

from crowdmpc.envs import parallel_env
from crowdmpc.envs.robots import ROBOTS
from support import make

DT = 0.25
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (8, 2)).repeat(3, axis=0).astype(np.float32)


def states_of(kind, actions=ACTIONS, **settings):
    env = make("CircleCrossing-v0", robot=kind, num_pedestrians=0, goal=(0, 99), **settings)
    seen = [env.reset(seed=0)[0], *(env.step(action)[0] for action in actions)]
    assert all(each in env.observation_space for each in seen)
    return np.array([each["robot"] for each in seen])


def speeds_of(kind, states):
    """Those that the state shows, or else those at which the robot moved."""
    if kind in ("bicycle", "differential"):
        return states[1:, 3:]
    rates = np.diff(states, axis=0) / DT
    if kind == "holonomic":
        return rates
    headings = states[:-1, 2]
    return np.c_[rates[:, 0] * np.cos(headings) + rates[:, 1] * np.sin(headings), rates[:, 2]]


@pytest.mark.parametrize("kind", ROBOTS)
@pytest.mark.parametrize(("lag", "gain", "delay"), [(0.2, 1, 0), (0, 1.1, 0), (0.5, 0.8, 2)])
def test_the_real_speeds_follow_those_of_the_model(kind, lag, gain, delay):
    settings = {"action_delay": delay, "max_reverse_speed": None if kind == "holonomic" else 0.3}
    share, expected = 1 - math.exp(-DT / lag) if lag else 1, [0]
    for set_point in speeds_of(kind, states_of(kind, **settings)):
        expected.append(expected[-1] + share * (gain * set_point - expected[-1]))
    real = speeds_of(kind, states_of(kind, speed_lag=lag, speed_gain=gain, **settings))
    np.testing.assert_allclose(real, expected[1:], atol=1e-12)


@pytest.mark.parametrize("kind", ROBOTS)
def test_a_base_with_next_to_no_lag_moves_as_the_model_does(kind):
    np.testing.assert_allclose(states_of(kind, speed_lag=1e-9), states_of(kind), atol=1e-12)


def test_a_base_that_runs_high_moves_faster_than_its_limit():
    states = states_of("differential", [(1, 0)] * 3, speed_gain=1.1)
    np.testing.assert_allclose([states[1:, 3], np.diff(states[:, 1]) / DT], 1.1)


def test_each_robot_has_a_base_of_its_own_which_a_reset_stops():
    env = parallel_env("CrowdMPC/CircleCrossing-v0", num_pedestrians=0, speed_lag=0.5)
    for _ in range(2):
        env.reset(seed=0)
        seen = env.step({"robot_0": [1, 0], "robot_1": [0, 0]})[0]
        xs = [each["robot"][0] for each in seen.values()]
        assert xs == pytest.approx([DT * (1 - math.exp(-0.5)), 0])
