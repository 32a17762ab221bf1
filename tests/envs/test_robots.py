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
