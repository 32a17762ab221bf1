"""The robot-centred view and the training reward, around one env or many."""

from numbers import Integral
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from crowdmpc.agents.rl.view import (
    goal_distance,
    robot_view,
    to_world,
    training_reward,
    view_space,
)
from crowdmpc.common.arrays import Action, BoolArray, FloatArray, Observation
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.sb3 import SB3VecEnv, make_sb3_env
from crowdmpc.envs.scopes import OWN_REWARD, warn_of_no_effect
from crowdmpc.envs.simulation.simulator import as_actions

View = NDArray[np.float32]


def as_batch(observation: Observation) -> Observation:
    """One observation as a batch of one."""
    return {key: array[None] for key, array in observation.items()}


class RobotCentred(gym.Wrapper[Any, Action, Any, Action], gym.utils.RecordConstructorArgs):
    """A flat observation in the robot's own frame, in which a holonomic robot also acts.

    The observation holds 10 features of the robot and its goal, and 12 of each of the nearest
    eight pedestrians. A scan adds 40, on how free each direction is. A holonomic robot's frame
    points at its goal. A differential drive also observes its speed and turn rate, and its action
    is the two that it wants, as shares of their limits.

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
        if isinstance(env, VectorEnv):
            raise ValueError("RobotCentred is for a single env: use VectorRobotCentred")
        super().__init__(env)
        self._scenario = scenario_of(env)
        if shaped_reward:
            _warn_of_reward_settings(env.unwrapped.spec)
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
        turned = to_world(as_actions(action, (2,))[None], before, scenario)
        observation, reward, terminated, truncated, info = self.env.step(turned[0])
        self._seen = as_batch(observation)
        if self._shaped_reward:
            distances = goal_distance(before), goal_distance(self._seen)
            reward = float(training_reward(*distances, [info], np.array([terminated]), scenario)[0])
        return robot_view(self._seen, scenario)[0], reward, terminated, truncated, info


class VectorRobotCentred(VectorWrapper):
    """`RobotCentred` for a Gymnasium vector env, in any of its autoreset modes.

    Args:
        envs: From `gym.make_vec`, with their own observations.
        shaped_reward: Give the reward that the shipped policies learned from, not the env's.

    Example:
        >>> envs = VectorRobotCentred(gym.make_vec("CrowdMPC/CircleCrossing-v0", num_envs=3))
        >>> envs.reset(seed=0)[0].shape
        (3, 70)
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any], shaped_reward: bool = True) -> None:
        if not isinstance(envs, VectorEnv):
            raise ValueError(f"expected a vector env from gym.make_vec, not {envs!r}")
        super().__init__(envs)
        inner: Any = envs.unwrapped
        # Gymnasium's own vector envs hold single ones.
        first = inner.get_attr("unwrapped")[0] if hasattr(inner, "get_attr") else inner
        self._scenario = scenario_of(first)
        if shaped_reward:
            _warn_of_reward_settings(first.spec)
        self._shaped_reward = shaped_reward
        self._seen: Observation = {}
        self._restarts_next = np.zeros(self.num_envs, bool)
        self.single_observation_space = view_space(self._scenario)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[View, dict[str, Any]]:
        """Reset all envs or those of `options["reset_mask"]`, and return the views and infos."""
        mask = (options or {}).get("reset_mask", True)
        self._seen, infos = self.env.reset(seed=seed, options=options)
        self._restarts_next &= ~np.asarray(mask, bool)
        return robot_view(self._seen, self._scenario), infos

    def step(self, actions: Action) -> tuple[View, Any, Any, Any, dict[str, Any]]:
        """Step the envs with actions (num_envs, 2) given in the robots' frames.

        Raises:
            gymnasium.error.ResetNeeded: If no episode is running.
        """
        if not self._seen:
            raise gym.error.ResetNeeded("call reset() before step()")
        scenario, before = self._scenario, self._seen
        turned = to_world(as_actions(actions, (self.num_envs, 2)), before, scenario)
        self._seen, rewards, terminated, truncated, infos = self.env.step(turned)
        after = goal_distance(self._seen)
        results = [_result(infos, index) for index in range(self.num_envs)]
        # Where an env was reset in this same step, its episode's end is told apart.
        for index in np.flatnonzero(infos.get("_final_obs", ())):
            last = as_batch(infos["final_obs"][index])
            after[index] = goal_distance(last)[0]
            results[index] = _result(infos["final_info"], index)
            infos["final_obs"][index] = robot_view(last, scenario)[0]
        if self._shaped_reward:
            rewards = training_reward(goal_distance(before), after, results, terminated, scenario)
            rewards[self._restarts_next] = 0.0
        if self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
            self._restarts_next = terminated | truncated
        return robot_view(self._seen, scenario), rewards, terminated, truncated, infos


def _result(infos: dict[str, Any], index: Any) -> dict[str, Any]:
    """What the shaped reward needs of one env's info."""
    return {key: infos[key][index] for key in ("clearance", "cost", "is_success") if key in infos}


def _warn_of_reward_settings(spec: EnvSpec | None) -> None:
    for name in spec.kwargs if spec else ():
        if name in OWN_REWARD.settings:
            warn_of_no_effect(name, OWN_REWARD.where)


class _RobotCentredBatch(VecEnvWrapper):
    def __init__(self, envs: SB3VecEnv, action_repeat: int) -> None:
        self._scenario = scenario_of(envs.vector_env)
        _warn_of_reward_settings(envs.vector_env.spec)
        self._action_repeat = action_repeat
        self._seen: Any = None
        super().__init__(envs, observation_space=view_space(self._scenario))

    def reset(self) -> View:
        self._seen = self.venv.reset()
        return robot_view(self._seen, self._scenario)

    def step_async(self, actions: Action) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        rewards, dones, infos = self._step_once()
        for _ in range(self._action_repeat - 1):
            # An env whose episode has ended moves on in its next one, and that doesn't count.
            further_rewards, further_dones, further_infos = self._step_once()
            for index in np.flatnonzero(dones):
                further_infos[index] = infos[index]
            rewards += further_rewards * ~dones
            dones, infos = dones | further_dones, further_infos
        if ended := [infos[index] for index in np.flatnonzero(dones)]:
            views = robot_view(_last_observations(ended), self._scenario)
            for info, view in zip(ended, views, strict=True):
                info["terminal_observation"] = view
        return robot_view(self._seen, self._scenario), rewards.astype(np.float32), dones, infos

    def _step_once(self) -> tuple[FloatArray, BoolArray, list[dict[str, Any]]]:
        before = goal_distance(self._seen)
        actions = to_world(self._actions, self._seen, self._scenario)
        self._seen, _, dones, infos = self.venv.step(actions)
        after = goal_distance(self._seen)
        if ended := [infos[index] for index in np.flatnonzero(dones)]:
            after[dones] = goal_distance(_last_observations(ended))
        return training_reward(before, after, infos, dones, self._scenario), dones, infos


def _last_observations(infos: list[dict[str, Any]]) -> Observation:
    last = [info["terminal_observation"] for info in infos]
    return {key: np.stack([observation[key] for observation in last]) for key in last[0]}


def make_training_env(
    env_id: str, num_envs: int, *, action_repeat: int = 1, **settings: Any
) -> VecEnv:
    """`RobotCentred` envs in one fast simulator, on episodes that no test seed gives.

    Args:
        env_id: A registered id, with or without `CrowdMPC/`.
        num_envs: How many envs step together.
        action_repeat: For how many of the simulator's steps an action is held. Their rewards are
            summed. Where a step is short, one action changes too little to learn from.
        **settings: Keywords of `gym.make`.

    Returns:
        A Stable-Baselines3 vector env with the shaped reward, which records episode returns.

    Raises:
        ValueError: If `action_repeat` isn't a whole number of 1 or more, or a setting is wrong.

    Warns:
        NoEffectWarning: For a setting of the env's own reward.
    """
    if not isinstance(action_repeat, Integral) or action_repeat < 1:
        raise ValueError(f"action_repeat must be a whole number from 1 up, not {action_repeat!r}")
    envs = make_sb3_env(env_id, num_envs, monitor=False, stream="training", **settings)
    return VecMonitor(_RobotCentredBatch(envs, action_repeat))
