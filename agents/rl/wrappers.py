"""The robot-centred view and the training reward, around one env or many."""

from collections.abc import Callable
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from crowdmpc.agents.rl.forecast_view import ForecastView
from crowdmpc.agents.rl.view import (
    goal_distance,
    robot_view,
    to_world,
    training_reward,
    view_space,
)
from crowdmpc.common.arrays import Action, BoolArray, FloatArray, Observation
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.sb3 import make_sb3_env
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.scopes import OWN_REWARD, warn_of_no_effect
from crowdmpc.envs.simulation.simulator import as_actions

View = NDArray[np.float32]

RECENT_EPISODES = 2000  # over which the success that sets the caution is averaged
CAUTIOUS_FROM = 0.6  # the success rate from which the caution rises


def as_batch(observation: Observation) -> Observation:
    """One observation as a batch of one."""
    return {key: array[None] for key, array in observation.items()}


def stacked(observations: list[Observation]) -> Observation:
    """Several observations as one batch."""
    return {key: np.stack([each[key] for each in observations]) for key in observations[0]}


def first_env(envs: VectorEnv[Any, Any, Any]) -> Any:
    """Our own vector env, or the first of the single ones that one of Gymnasium's holds."""
    if not isinstance(envs, VectorEnv):
        raise ValueError(f"expected a vector env from gym.make_vec, not {envs!r}")
    inner: Any = envs.unwrapped
    return inner.get_attr("unwrapped")[0] if hasattr(inner, "get_attr") else inner


def scenario_of_batch(envs: VecEnv) -> Scenario:
    """The scenario of a Stable-Baselines3 vector env, whose observations must be the env's own."""
    if not isinstance(envs, VecEnv) or not envs.has_attr("scenario"):
        raise ValueError(f"expected a Stable-Baselines3 vector env of CrowdMPC envs, not {envs!r}")
    if "pedestrians" not in getattr(envs.observation_space, "spaces", ()):
        raise ValueError(f"expected the env's own observations, not {envs.observation_space}")
    scenario: Scenario = envs.get_attr("scenario", 0)[0]
    return scenario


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
        first = first_env(envs)
        super().__init__(envs)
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


class TrainingBatch(VecEnvWrapper):
    """Stable-Baselines3 envs with a view, actions in the robot's frame and the shaped reward.

    Args:
        envs: With their own observations.
        view: Makes the policy's observations from those. By default they are `RobotCentred`'s.
        action_repeat: As for `make_training_env`.
        most_caution: The factor on the penalties at a success rate of 1. They grow only as the
            policy gets good, since a beginner who pays dearly for collisions never sets out.
    """

    def __init__(
        self,
        envs: VecEnv,
        view: ForecastView | None = None,
        action_repeat: int = 1,
        most_caution: float = 1.0,
    ) -> None:
        if not (isinstance(action_repeat, int | np.integer) and action_repeat >= 1):
            raise ValueError(
                f"action_repeat must be a whole number from 1 up, not {action_repeat!r}"
            )
        self._scenario: Scenario = scenario_of_batch(envs)
        self._view: Callable[[Observation], View] = view or partial(
            robot_view, scenario=self._scenario
        )
        _warn_of_reward_settings(envs.get_attr("spec", 0)[0])
        self._action_repeat: int = action_repeat
        self._most_caution: float = most_caution
        self._seen: Any = None
        self.success: float = 0.0  # of the recent episodes
        super().__init__(envs, view.space if view else view_space(self._scenario))

    def reset(self) -> View:
        """Reset all envs, and return their views."""
        self._seen = self.venv.reset()
        return self._view(self._seen)

    def step_async(self, actions: Action) -> None:
        """Keep the actions, which are in the robots' frames, for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Hold the actions for `action_repeat` steps, and return the views and summed rewards."""
        rewards, dones, infos = self._step_once()
        for _ in range(self._action_repeat - 1):
            # An env whose episode has ended moves on in its next one, and that doesn't count.
            further_rewards, further_dones, further_infos = self._step_once()
            for index in np.flatnonzero(dones):
                further_infos[index] = infos[index]
            rewards += further_rewards * ~dones
            dones, infos = dones | further_dones, further_infos
        if ended := [infos[index] for index in np.flatnonzero(dones)]:
            views = self._view(_last_observations(ended))
            for info, view in zip(ended, views, strict=True):
                info["terminal_observation"] = view
        return self._view(self._seen), rewards.astype(np.float32), dones, infos

    def _step_once(self) -> tuple[FloatArray, BoolArray, list[dict[str, Any]]]:
        before = goal_distance(self._seen)
        actions = to_world(self._actions, self._seen, self._scenario)
        self._seen, _, dones, infos = self.venv.step(actions)
        after = goal_distance(self._seen)
        if ended := [infos[index] for index in np.flatnonzero(dones)]:
            after[dones] = goal_distance(_last_observations(ended))
        for info in ended:
            self.success += (info.get("is_success", False) - self.success) / RECENT_EPISODES
        caution = float(np.interp(self.success, [CAUTIOUS_FROM, 1.0], [1.0, self._most_caution]))
        return training_reward(before, after, infos, dones, self._scenario, caution), dones, infos


def _last_observations(infos: list[dict[str, Any]]) -> Observation:
    return stacked([info["terminal_observation"] for info in infos])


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
    envs = make_sb3_env(env_id, num_envs, monitor=False, stream="training", **settings)
    return VecMonitor(TrainingBatch(envs, action_repeat=action_repeat))
