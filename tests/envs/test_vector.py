import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

from crowdmpc.envs.sb3 import make_sb3_env
from crowdmpc.envs.vector import CrowdVectorEnv
from support import EVERY_ID, assert_same, hallway, make

ACTIONS = np.random.default_rng(0).uniform(-0.5, 1.2, (50, 4, 2)).astype(np.float32)


def assert_same_infos(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key in (key for key in ours if not key.startswith("_")):
        mask = theirs[f"_{key}"]
        np.testing.assert_array_equal(ours[f"_{key}"], mask)
        if key == "final_info":
            assert_same_infos(ours[key], theirs[key])
        elif key == "final_obs":
            for pair in zip(ours[key][mask], theirs[key][mask], strict=True):
                assert_same(*pair)
        else:
            np.testing.assert_array_equal(ours[key][mask], theirs[key][mask])


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("name", EVERY_ID)
def test_it_equals_single_envs_episode_for_episode(name, mode):
    settings = {"time_limit": 4.0, "sensor_noise": 0.01} | (
        {"recording": hallway()} if name == "Replay-v0" else {}
    )
    ours = gym.make_vec(f"CrowdMPC/{name}", 4, autoreset_mode=mode, **settings)
    theirs = SyncVectorEnv([lambda: make(name, **settings)] * 4, autoreset_mode=mode)
    assert isinstance(ours, CrowdVectorEnv)
    assert ours.metadata["autoreset_mode"] is mode
    assert_same(ours.reset(seed=7)[0], theirs.reset(seed=7)[0])
    endings = 0
    for actions in ACTIONS:
        got, expected = ours.step(actions), theirs.step(actions)
        assert_same(got[0], expected[0])
        assert got[0] in ours.observation_space
        np.testing.assert_array_equal(got[1:4], expected[1:4])
        assert_same_infos(got[4], expected[4])
        ended = got[2] | got[3]
        endings += ended.sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            got, expected = (envs.reset(options={"reset_mask": ended}) for envs in (ours, theirs))
            assert_same(got[0], expected[0])
            assert_same_infos(got[1], expected[1])
    assert endings >= 4


@pytest.mark.parametrize("name", ["Mission-v0", "CircleCrossing-v0"])
def test_the_adapter_equals_stable_baselines_own(name):
    ours = make_sb3_env(name, 4, monitor=False, time_limit=4.0)
    theirs = DummyVecEnv([lambda: make(name, time_limit=4.0)] * 4)
    ours.seed(3), theirs.seed(3)
    assert_same(ours.reset(), theirs.reset())
    endings = 0
    for actions in ACTIONS:
        got, expected = ours.step(actions), theirs.step(actions)
        assert_same(got[0], expected[0])
        np.testing.assert_array_equal(got[1:3], expected[1:3])
        for own, other in zip(got[3], expected[3], strict=True):
            endings += "terminal_observation" in own
            assert_same(own.pop("terminal_observation", {}), other.pop("terminal_observation", {}))
            assert own == other
    assert endings >= 4


def test_after_a_refused_reset_no_episode_is_running():
    envs = gym.make_vec("CrowdMPC/CircleCrossing-v0", 4)
    for _ in range(2):  # before any episode, and during one
        with pytest.raises(ValueError, match="start"):
            envs.reset(seed=0, options={"start": "here"})
        with pytest.raises(gym.error.ResetNeeded):
            envs.step(ACTIONS[0])
        envs.reset(seed=0)
        envs.step(ACTIONS[0])


def test_misuse_is_refused():
    envs = gym.make_vec("CrowdMPC/Mission-v0", 4)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(ACTIONS[0])
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"shape \(4, 2\)"):
        envs.step(ACTIONS[0, :3])
    with pytest.raises(ValueError, match="finite"):
        envs.step(ACTIONS[0] * [[1], [1], [np.nan], [1]])


def test_a_partial_reset_reports_only_the_envs_that_it_resets():
    envs = gym.make_vec("CrowdMPC/Mission-v0", 4, autoreset_mode="Disabled", time_limit=0.125)
    envs.reset(seed=0)
    assert envs.step(ACTIONS[0])[4]["_outcome"].all()
    infos = envs.reset(options={"reset_mask": np.array([False, True, False, False])})[1]
    assert infos["_cost"].tolist() == infos["_clearance"].tolist() == [False, True, False, False]
    assert "outcome" not in infos


def test_the_adapter_gives_the_scenarios_frame_rate():
    assert make_sb3_env("Mission-v0", 2).metadata["render_fps"] == 8
