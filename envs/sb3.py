"""The vector environment in the form that Stable-Baselines3 takes. Importing this loads torch."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvIndices,
    VecEnvObs,
    VecEnvStepReturn,
)

from crowdmpc.envs.registry import full_id


def make_sb3_env(env_id: str, num_envs: int, threads: int = 1, **settings: Any) -> "SB3VecEnv":
    """Many environments in one simulator, as a Stable-Baselines3 vector env.

    Args:
        env_id: A registered id, with or without `CrowdMPC/`.
        num_envs: How many envs step together.
        threads: How many share the envs. The results don't depend on it.
        **settings: Keywords of `gym.make`.

    Example:
        >>> make_sb3_env("CircleCrossing-v0", num_envs=4).reset()["goal"].shape
        (4, 2)
    """
    mode = AutoresetMode.DISABLED
    envs = gym.make_vec(full_id(env_id), num_envs, autoreset_mode=mode, threads=threads, **settings)
    return SB3VecEnv(envs)


class SB3VecEnv(VecEnv):
    """Adapts our vector env to Stable-Baselines3's `VecEnv`.

    It resets an ended env in the same step, and leaves `terminal_observation` in its info.

    Args:
        envs: From `gym.make_vec`, with `autoreset_mode="Disabled"`.

    Raises:
        ValueError: If `envs` resets by itself.
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        if envs.metadata.get("autoreset_mode") is not AutoresetMode.DISABLED:
            raise ValueError(
                'the adapter resets by itself: make the env with autoreset_mode="Disabled"'
            )
        self.vector_env = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(envs.metadata)  # Video recorders read `render_fps` from it.

    def reset(self) -> VecEnvObs:
        """Reset all envs, with the seeds and options that were set beforehand.

        Raises:
            ValueError: If the envs were given different options.
        """
        if any(options != self._options[0] for options in self._options):
            raise ValueError("all envs of one simulator take the same reset options")
        seeds: Any = self._seeds
        observations, infos = self.vector_env.reset(seed=seeds, options=self._options[0])
        self.reset_infos = _per_env(infos)
        self._reset_seeds()
        self._reset_options()
        return dict(observations)

    def step_async(self, actions: NDArray[Any]) -> None:
        """Keep the actions, (num_envs, 2), for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step, and return the observations, rewards, ends and each env's info."""
        observations, rewards, terminated, truncated, stacked = self.vector_env.step(self._actions)
        infos, dones = _per_env(stacked), terminated | truncated
        for info, is_cut in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = is_cut
        if dones.any():
            last = observations
            observations, stacked = self.vector_env.reset(options={"reset_mask": dones})
            first_infos = _per_env(stacked)
            for index in np.flatnonzero(dones):
                infos[index]["terminal_observation"] = {key: last[key][index] for key in last}
                self.reset_infos[index] = first_infos[index]
        return observations, rewards.astype(np.float32), dones, infos

    def get_images(self) -> Any:
        """One frame for each env, with `render_mode="rgb_array"`."""
        return self.vector_env.render()

    def close(self) -> None:
        """Close the vector env."""
        self.vector_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The vector env's attribute, once for each of `indices`."""
        return [getattr(self.vector_env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Not supported: raises NotImplementedError."""
        raise NotImplementedError("the envs share one simulator, which is fixed when it is made")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Not supported: raises NotImplementedError."""
        raise NotImplementedError("the envs share one simulator, and have no methods of their own")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """False for each of `indices`, since there are no single envs to wrap."""
        return [False for _ in self._get_indices(indices)]


def _per_env(infos: dict[str, NDArray[Any]]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in infos["clearance"]]
    for key in (key for key in infos if not key.startswith("_")):
        values = infos[key].tolist()
        for index in np.flatnonzero(infos[f"_{key}"]).tolist():
            rows[index][key] = values[index]
    return rows
