"""`evaluate` takes the envs that users have at hand."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, TransformAction
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from crowdmpc.agents import certify, evaluate
from crowdmpc.agents.rl import RobotCentred, make_training_env
from crowdmpc.envs import Scenario
from crowdmpc.envs.sb3 import make_sb3_env
from support import make

CIRCLE = "CircleCrossing-v0"
pytestmark = pytest.mark.filterwarnings("error:.* raised in")


def course(agent, env):
    return [(row["outcome"], row["crowd"], row["actions"]) for row in evaluate(agent, env, 2).rows]


def learned(env, policy="MlpPolicy"):
    return PPO(policy, env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)


def test_a_users_id_and_a_scenario(monkeypatch):
    settings = {"scenario": CIRCLE, "num_pedestrians": 2}
    spec = gym.envs.registration.EnvSpec("Mine-v0", "crowdmpc.envs:CrowdEnv", kwargs=settings)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    expected = course("orca", make(CIRCLE, num_pedestrians=2))
    for env in ("Mine-v0", "crowdmpc.envs:Mine-v0", Scenario(num_pedestrians=2)):
        assert course("orca", env) == expected
        assert "num_pedestrians=2" in certify("orca", env, risk=0.5).valid_for
    assert make_sb3_env("Mine-v0", 3).reset()["radii"].shape == (3, 2)
    with pytest.raises(ValueError, match="expected a CrowdMPC environment"):
        evaluate("orca", "CartPole-v1")
    with pytest.raises(ValueError, match="not registered with the entry point CrowdEnv"):
        make_sb3_env("Pendulum-v1", 2)


def test_an_env_without_text_in_its_info():
    assert course("orca", make(CIRCLE, text_info=False)) == course("orca", CIRCLE)


@pytest.mark.parametrize("wrapper", [RobotCentred, FlattenObservation])
def test_a_model_in_its_wrapped_env_acts_as_in_the_bare_one(wrapper, tmp_path):
    model = learned(env := wrapper(make(CIRCLE)))
    model.save(path := tmp_path / "model.zip")
    expected = course(model, CIRCLE)
    assert course(model, env) == course(model, model.get_env()) == course(path, env) == expected


def test_a_model_with_our_vector_envs():
    model = learned(envs := make_training_env(CIRCLE, 2, num_pedestrians=2))
    assert course(model, envs) == course(model, make(CIRCLE, num_pedestrians=2))
    model = learned(envs := make_sb3_env(CIRCLE, 2), "MultiInputPolicy")
    assert course(model, envs) == course(model, CIRCLE)


def test_a_model_in_wrappers_of_the_users_own():
    moves = np.array([[0, 1], [1, 0], [-1, 0]], np.float32)
    stacked = FrameStackObservation(RobotCentred(make(CIRCLE)), 3)
    env = TransformAction(stacked, lambda move: moves[move], gym.spaces.Discrete(3))
    model = DQN("MlpPolicy", env, buffer_size=10, seed=0)
    observation, steps, is_over = env.reset(seed=0)[0], 0, False
    while not is_over:
        observation, _, *ends, info = env.step(model.predict(observation, deterministic=True)[0])
        steps, is_over = steps + 1, any(ends)
    (row,) = evaluate(model, env, 1).rows
    assert (row["outcome"], row["steps"]) == (info["outcome"], steps)
    with pytest.raises(ValueError, match="the wrappers that it learned in"):
        evaluate(model, stacked)


def test_normalisation_is_applied_or_missed(tmp_path):
    env = RobotCentred(make(CIRCLE))
    model = learned(envs := VecNormalize(DummyVecEnv([lambda: env])))
    assert course(model, envs) == course(model, CIRCLE)
    model.save(path := tmp_path / "model.zip")
    with pytest.raises(ValueError, match="doesn't hold the statistics"):
        evaluate(path, env)
