"""What users of other RL libraries try first."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from torchrl.envs import GymEnv, check_env_specs

from crowdmpc.envs import CrowdEnv, Scenario, make_scenario, parallel_env
from crowdmpc.envs.sb3 import make_sb3_env
from support import assert_same

CIRCLE = "CrowdMPC/CircleCrossing-v0"


@pytest.mark.parametrize("name", ["DenseCrowd-v0", "Mission-v0"])
def test_torchrl_runs_whole_episodes(name):
    env = GymEnv(f"CrowdMPC/{name}")
    check_env_specs(env)
    assert env.rollout(200)["next", "done"][-1]


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, parallel_env, make_scenario])
@pytest.mark.parametrize("error", [TypeError, ValueError])
def test_an_unknown_setting_is_both_kinds_of_error(make, error):
    with pytest.raises(error, match="unexpected keyword argument 'frameskip'"):
        make(CIRCLE, frameskip=1)


def test_an_env_takes_a_scenario():
    scenario = Scenario(num_pedestrians=2)
    usual = gym.make(CIRCLE, num_pedestrians=2, history=3).reset(seed=0)[0]
    assert_same(CrowdEnv(scenario, history=3).reset(seed=0)[0], usual)
    assert gym.make_vec(CIRCLE, 2, scenario=scenario).scenario == scenario
    assert parallel_env(scenario).scenario == scenario
    with pytest.raises(ValueError, match="id is a text"):
        CrowdEnv({"num_pedestrians": 2})


def test_without_text_the_infos_become_tensors():
    envs = gym.wrappers.vector.NumpyToTorch(gym.make_vec(CIRCLE, 8, text_info=False))
    envs.reset(seed=0)
    steps = [envs.step(torch.tensor([[0.0, 1.0]] * 8))[4] for _ in range(40)]
    assert any(infos["cost"].any() for infos in steps)
    assert {type(value) for infos in steps for value in infos.values()} == {torch.Tensor}

    env, is_over = gym.wrappers.NumpyToTorch(gym.make(CIRCLE, text_info=False)), False
    env.reset(seed=0)
    while not is_over:
        *_, is_over, _, info = env.step(torch.tensor([0.0, 1.0]))
    assert info.keys() == {"clearance", "cost", "is_success"}


def test_episodes_are_reported_as_by_stable_baselines_own_monitor():
    def episodes(envs):
        envs.seed(0)
        envs.reset()
        infos = [info for _ in range(70) for info in envs.step(np.array([[0.0, 1.0]] * 3))[3]]
        return [(info["episode"]["r"], info["episode"]["l"]) for info in infos if "episode" in info]

    ours = episodes(copy.deepcopy(make_sb3_env(CIRCLE, 3)))
    assert len(ours) > 3
    np.testing.assert_allclose(ours, episodes(make_vec_env(CIRCLE, 3)), atol=1e-5)
    assert episodes(make_sb3_env(CIRCLE, 3, monitor=False)) == []


@pytest.mark.filterwarnings("error:Evaluation environment is not wrapped")
def test_stable_baselines_logs_episode_rewards():
    envs = make_sb3_env("Mission-v0", 4)
    model = PPO("MultiInputPolicy", envs, n_steps=32, n_epochs=1).learn(128)
    assert len(model.ep_info_buffer) >= 4
    assert evaluate_policy(model, envs, 4)[0] < 0
