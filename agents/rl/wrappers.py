"""The robot-centred view and the training reward, around one env or many."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from crowdmpc.agents.rl.view import (
    forward_axis,
    goal_distance,
    robot_view,
    to_world,
    training_reward,
    view_space,
)
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.sb3 import SB3VecEnv, make_sb3_env
from crowdmpc.envs.simulation.simulator import as_actions

View = NDArray[np.float32]


def as_batch(observation: Observation) -> Observation:
    """One observation as a batch of one."""
    return {key: array[None] for key, array in observation.items()}


class RobotCentred(gym.Wrapper[Any, Action, Any, Action], gym.utils.RecordConstructorArgs):
    """A flat observation in the robot's own frame, in which a holonomic robot also acts.

    The observation holds 10 features of the robot and its goal, and 12 of each of the nearest
    eight pedestrians. A holonomic robot's frame points at its goal.

    Args:
        env: A CrowdMPC env, with its own observations.
        shaped_reward: Give the reward that the shipped policies learned from, not the env's.

    Example:
        >>> env = RobotCentred(gym.make("CrowdMPC/CircleCrossing-v0"))
        >>> env.reset(seed=0)[0].shape
        (70,)
    """

    def __init__(self, env: gym.Env[Observation, Action], shaped_reward: bool = True) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, shaped_reward=shaped_reward)
        super().__init__(env)
        self._scenario = scenario_of(env)
        self._shaped_reward = shaped_reward
        self._seen: Observation = {}
        self.observation_space = view_space(self._scenario)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[View, dict[str, Any]]:
        """Reset the env, and return the robot's view with the info."""
        observation, info = self.env.reset(seed=seed, options=options)
        self._seen = as_batch(observation)
        return robot_view(self._seen, self._scenario)[0], info

    def step(self, action: Action) -> tuple[View, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the env with an action (2,) given in the robot's frame.

        Raises:
            gymnasium.error.ResetNeeded: If no episode is running.
        """
        if not self._seen:
            raise gym.error.ResetNeeded("call reset() before step()")
        scenario, before = self._scenario, self._seen
        turned = to_world(as_actions(action, (2,))[None], forward_axis(before, scenario), scenario)
        observation, reward, terminated, truncated, info = self.env.step(turned[0])
        self._seen = as_batch(observation)
        if self._shaped_reward:
            distances = goal_distance(before), goal_distance(self._seen)
            reward = float(training_reward(*distances, [info], np.array([terminated]), scenario)[0])
        return robot_view(self._seen, scenario)[0], reward, terminated, truncated, info


class _RobotCentredBatch(VecEnvWrapper):
    def __init__(self, envs: SB3VecEnv) -> None:
        self._scenario = scenario_of(envs.vector_env)
        self._seen: Any = None
        super().__init__(envs, observation_space=view_space(self._scenario))

    def reset(self) -> View:
        self._seen = self.venv.reset()
        return robot_view(self._seen, self._scenario)

    def step_async(self, actions: Action) -> None:
        axis = forward_axis(self._seen, self._scenario)
        self.venv.step_async(to_world(actions, axis, self._scenario))

    def step_wait(self) -> VecEnvStepReturn:
        before = goal_distance(self._seen)
        self._seen, _, dones, infos = self.venv.step_wait()
        after = goal_distance(self._seen)
        if ended := [info for info, done in zip(infos, dones, strict=True) if done]:
            last = {
                k: np.stack([info["terminal_observation"][k] for info in ended]) for k in self._seen
            }
            after[dones] = goal_distance(last)
            for info, view in zip(ended, robot_view(last, self._scenario), strict=True):
                info["terminal_observation"] = view
        rewards = training_reward(before, after, infos, dones, self._scenario)
        return robot_view(self._seen, self._scenario), rewards.astype(np.float32), dones, infos


def make_training_env(env_id: str, num_envs: int, **settings: Any) -> VecEnv:
    """`RobotCentred` envs in one fast simulator, on episodes that no test seed gives.

    Args:
        env_id: A registered id, with or without `CrowdMPC/`.
        num_envs: How many envs step together.
        **settings: Keywords of `gym.make`.

    Returns:
        A Stable-Baselines3 vector env with the shaped reward, which records episode returns.
    """
    return VecMonitor(
        _RobotCentredBatch(make_sb3_env(env_id, num_envs, stream="training", **settings))
    )
