import re

import numpy as np
import pettingzoo
import pytest
from gymnasium.error import ResetNeeded
from pettingzoo.test import parallel_api_test, parallel_seed_test

from crowdmpc.agents import make_agent
from crowdmpc.envs import parallel_env
from support import ROOT, assert_same, hallway, make

CASES = [
    {"scenario": "Mission-v0"},
    {"scenario": "CircleCrossing-v0", "num_robots": 3, "controlled_pedestrians": 2},
    {"scenario": "DenseCrowd-v0", "robot": "unicycle", "controlled_pedestrians": 1},
    {"scenario": "Replay-v0", "recording": hallway()},
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", CASES)
def test_pettingzoos_own_tests_pass(settings):
    parallel_api_test(parallel_env(**settings), num_cycles=250)
    parallel_seed_test(lambda: parallel_env(**settings))


def test_one_robot_meets_the_single_envs_episode():
    many, single = parallel_env("DenseCrowd-v0", num_robots=1), make("DenseCrowd-v0")
    assert_same(many.reset(seed=4)[0]["robot_0"], single.reset(seed=4)[0])
    while many.agents:
        got, expected = many.step({"robot_0": [0.5, 0.5]}), single.step([0.5, 0.5])
        assert_same(got[0]["robot_0"], expected[0])
        assert tuple(part["robot_0"] for part in got[1:]) == expected[1:]


def test_robots_collide_with_each_other():
    env = parallel_env(num_pedestrians=0)
    env.reset(seed=0)
    while env.agents:
        infos = env.step({"robot_0": [0, 1], "robot_1": [0, -1]})[4]
    assert [info["outcome"] for info in infos.values()] == ["collision", "collision"]


def test_a_controlled_pedestrian_goes_where_it_is_told_and_is_seen_there():
    env = parallel_env(num_robots=1, controlled_pedestrians=1)
    start = env.reset(seed=0)[0]["pedestrian_0"]["robot"]
    seen = env.step({"robot_0": [0, 0], "pedestrian_0": [0.5, 0]})[0]
    np.testing.assert_allclose(seen["pedestrian_0"]["robot"] - start, [0.125, 0])
    np.testing.assert_array_equal(
        seen["robot_0"]["pedestrians"][-1, 0], seen["pedestrian_0"]["robot"]
    )
    with pytest.raises(ValueError, match="no action for pedestrian_0"):
        env.step({"robot_0": [0, 0]})


def test_our_agents_drive_its_robots():
    env = parallel_env("CircleCrossing-v0", num_robots=3)
    agents = dict(
        zip(
            env.possible_agents,
            (make_agent(n, env) for n in ("conformal-mpc", "ppo", "orca")),
            strict=True,
        )
    )
    observations, outcomes = env.reset(seed=0)[0], {}
    while env.agents:
        observations, *_, infos = env.step(
            {name: agents[name].act(observations[name]) for name in env.agents}
        )
        outcomes |= {name: info.get("outcome") for name, info in infos.items()}
    assert outcomes["robot_0"] == "success"
    assert "other controlled agents" in agents["robot_0"].promise


@pytest.mark.parametrize("robot", ["holonomic", "unicycle"])
@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_orca_robots_get_through_a_symmetric_meeting(count, robot):
    env = parallel_env(num_robots=count, num_pedestrians=0, robot=robot)
    agents = {name: make_agent("orca", env) for name in env.possible_agents}
    observations, outcomes = env.reset(seed=0)[0], []
    while env.agents:
        observations, *_, infos = env.step(
            {name: agents[name].act(observations[name]) for name in env.agents}
        )
        outcomes += [info["outcome"] for info in infos.values() if "outcome" in info]
    assert outcomes == ["success"] * count


@pytest.mark.skipif(not hasattr(pettingzoo, "make"), reason="this PettingZoo has no registry")
def test_pettingzoo_makes_it_by_its_id():
    env = pettingzoo.make("parallel", "CrowdMPC/Mission-v0", num_robots=3)
    expected = parallel_env("Mission-v0", num_robots=3).reset(seed=1)[0]
    assert_same(env.reset(seed=1)[0]["robot_2"], expected["robot_2"])
    assert env.metadata["render_fps"] == 8


def test_only_an_empty_step_may_follow_the_end():
    env = parallel_env(num_robots=1, time_limit=0.25)
    env.reset(seed=0)
    env.step({"robot_0": [0, 0]})
    assert env.step({}) == ({}, {}, {}, {}, {})
    with pytest.raises(ResetNeeded):
        env.step({"robot_0": [0, 0]})


def test_after_a_refused_reset_no_episode_is_running():
    env = parallel_env("CircleCrossing-v0", num_robots=1)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="start"):
        env.reset(options={"start": "here"})
    with pytest.raises(ResetNeeded):
        env.step({"robot_0": [0, 0]})


def test_the_manuals_supersuit_recipe_outlives_robots_that_end_at_different_times():
    page = (ROOT / "docs" / "environments.md").read_text("utf-8")
    recipe = re.search(r"^import supersuit.*?(?=^model =)", page, re.M | re.S)[0]
    exec(recipe, names := {"parallel_env": parallel_env})
    envs = names["envs"]
    first = envs.reset()
    assert len(np.unique(first[::2], axis=0)) == 4, "each copy has its own crowd"

    # One robot of each pair drives through the crowd. The other leaves it, and times out.
    actions, endings, has_waited = np.float32([[0, 1], [1, 0]] * 4), np.zeros(8), False
    for _ in range(100):
        observations, _, dones, _ = envs.step(actions)
        endings += dones
        has_waited |= not observations.any(axis=1).all()
    assert has_waited
    assert (endings >= 1).all()


@pytest.mark.parametrize("settings", [*CASES, {"scenario": "Clutter-v0"}])
def test_the_state_is_in_its_space_throughout(settings):
    env = parallel_env(**settings, time_limit=2.5)
    env.reset(seed=0)
    while env.agents:
        assert env.state() in env.state_space
        env.step(dict.fromkeys(env.agents, (0.3, 1)))
    assert env.state() in env.state_space


def test_the_state_is_the_true_scene_whatever_is_seen():
    env = parallel_env(num_robots=2, robot="unicycle", sensor_range=0.1, goal=(0, -3.3))
    env.reset(seed=0)
    foreseen, actions = env.simulator.future(3)[0], {"robot_0": [1, 0], "robot_1": [0, 1]}
    env.step(actions), env.step(actions)
    bodies, rest = np.split(env.state(), [7 * 8])
    np.testing.assert_array_equal(bodies.reshape(7, 8)[:5, :2], foreseen[2, :5])
    np.testing.assert_allclose(bodies[40:48], [0, -3.5, 0, 1, 0, -3.3, 0.3, 1], atol=1e-12)
    np.testing.assert_allclose(rest, [np.pi / 2, 1 - np.pi / 2, 2])
    env.step({"robot_1": [0, 0]})
    assert not env.state()[40:48].any(), "the robot that arrived has left"
