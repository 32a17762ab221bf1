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


def make_sb3_env(env_id: str, num_envs: int, **settings: Any) -> "SB3VecEnv":
    """`num_envs` environments in one simulator. `settings` are those of `gym.make`."""
    mode = AutoresetMode.DISABLED
    return SB3VecEnv(gym.make_vec(full_id(env_id), num_envs, autoreset_mode=mode, **settings))


class SB3VecEnv(VecEnv):
    """Resets an ended env in the same step, and leaves `terminal_observation` in its info."""

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        if envs.metadata.get("autoreset_mode") is not AutoresetMode.DISABLED:
            raise ValueError(
                'the adapter resets by itself: make the env with autoreset_mode="Disabled"'
            )
        self.vector_env = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> VecEnvObs:
        if any(options != self._options[0] for options in self._options):
            raise ValueError("all envs of one simulator take the same reset options")
        seeds: Any = self._seeds
        observations, infos = self.vector_env.reset(seed=seeds, options=self._options[0])
        self.reset_infos = _per_env(infos)
        self._reset_seeds()
        self._reset_options()
        return dict(observations)

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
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
        return self.vector_env.render()

    def close(self) -> None:
        self.vector_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.vector_env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("the envs share one simulator, which is fixed when it is made")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise NotImplementedError("the envs share one simulator, and have no methods of their own")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _per_env(infos: dict[str, NDArray[Any]]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in infos["clearance"]]
    for key in (key for key in infos if not key.startswith("_")):
        values = infos[key].tolist()
        for index in np.flatnonzero(infos[f"_{key}"]).tolist():
            rows[index][key] = values[index]
    return rows
