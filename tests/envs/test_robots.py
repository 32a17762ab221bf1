import casadi as ca
import numpy as np
import pytest

from crowdmpc.envs import make_scenario
from crowdmpc.envs.robots import ROBOTS
from support import make


def robot_of(kind, **settings):
    return make_scenario("CircleCrossing-v0", robot=kind, **settings).dynamics


def driven(robot, state, inputs):
    states = [np.array(state, float)]
    for control in inputs:
        states.append(np.array(robot.successor(states[-1], control)))
    return np.array(states)


@pytest.mark.parametrize("kind", ROBOTS)
def test_the_simulator_numbers_and_symbols_share_one_model(kind):
    env, robot = make("CircleCrossing-v0", robot=kind, num_pedestrians=0), robot_of(kind)
    x, u = ca.SX.sym("x", robot.state_size), ca.SX.sym("u", 2)
    symbolic = ca.Function("f", [x, u], [ca.vertcat(*robot.successor(x, u, ca))])
    state = env.reset(seed=0)[0]["robot"]
    for control in robot.received(np.random.default_rng(0).normal(0, 2, (12, 2))):
        expected = [robot.successor(state, control), symbolic(state, control).full().ravel()]
        state = env.step(robot.action(control))[0]["robot"]
        np.testing.assert_allclose(expected, [state, state], rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", ROBOTS)
def test_no_inputs_take_a_robot_beyond_its_reach(kind):
    robot, random = robot_of(kind), np.random.default_rng(0)
    state = random.uniform(0, 1, robot.state_size)
    held = [*random.normal(0, 9, (50, 2)), (9, 0), (0, 9)]
    paths = [driven(robot, state, robot.received(np.tile(control, (6, 1)))) for control in held]
    farthest = np.linalg.norm(np.array(paths)[:, 1:, :2] - state[:2], axis=-1).max(axis=0)
    assert (farthest <= robot.reach(state, 6) + 1e-12).all()
    np.testing.assert_allclose(farthest, robot.reach(state, 6), rtol=0.05)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_moving_bicycle_brakes_to_rest_and_stays_there(direction):
    robot, start = robot_of("bicycle", max_acceleration=2.0), [0, 0, 0, 1.2 * direction]
    states = driven(robot, start, robot.braking(np.array(start), 5))
    np.testing.assert_allclose(states[:, 3] * direction, [1.2, 0.7, 0.2, 0, 0, 0], atol=1e-12)
    np.testing.assert_allclose(states[-1], [0.25 * 2.1 * direction, 0, 0, 0], atol=1e-12)


def test_a_differential_drive_keeps_all_its_limits():
    robot = robot_of(
        "differential", dt=0.1, max_speed=0.4, max_turn_rate=1.0, half_track=0.115,
        max_acceleration=0.5, max_deceleration=1.5, max_turn_acceleration=1.0,
    )  # fmt: skip
    held = np.random.default_rng(0).normal(0, 2, (300, 2)).repeat(12, axis=0)
    speed, turn_rate = driven(robot, np.zeros(5), robot.received(held))[:, 3:].T
    assert np.abs(turn_rate).max() == pytest.approx(1.0)
    assert (np.abs(speed) + 0.115 * np.abs(turn_rate)).max() == pytest.approx(0.4)
    assert np.abs(np.diff(turn_rate)).max() == pytest.approx(0.1 * 1.0)
    assert np.diff(np.abs(speed)).max() == pytest.approx(0.1 * 0.5)
    assert np.abs(np.diff(speed)).max() == pytest.approx(0.1 * 1.5)


def test_a_differential_drive_brakes_both_its_speeds():
    robot, start = robot_of("differential", max_acceleration=1.5), np.array([0, 0, 0, 1.0, -1.0])
    states = driven(robot, start, robot.braking(start, 4))
    expected = [[1, 0.625, 0.25, 0, 0], [-1, -0.25, 0, 0, 0]]
    np.testing.assert_allclose(states[:, 3:].T, expected, atol=1e-12)
