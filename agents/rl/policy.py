"""Trained policies as agents."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.sac.policies import SACPolicy

from crowdmpc.agents.interface import checked
from crowdmpc.agents.rl.network import CrowdExtractor
from crowdmpc.agents.rl.view import forward_axis, robot_view, to_world, view_space
from crowdmpc.agents.rl.wrappers import as_batch
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.common.storage import StoredFileError, opened
from crowdmpc.common.threads import one_thread
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import Simulator, action_space

POLICY_CLASSES: dict[str, Any] = {"ppo": ActorCriticPolicy, "sac": SACPolicy}


def policy_settings(layers: list[int]) -> dict[str, Any]:
    return {
        "features_extractor_class": CrowdExtractor,
        "net_arch": layers,
        "activation_fn": torch.nn.ReLU,
    }


class PolicyAgent:
    """A Stable-Baselines3 policy, acting deterministically.

    It may have learned from the env's own observations or from those of `RobotCentred`.
    """

    def __init__(self, policy: BasePolicy, scenario: Scenario) -> None:
        self._policy, self._scenario = policy, scenario
        self._is_centred = not isinstance(policy.observation_space, spaces.Dict)
        offered = (
            view_space(scenario) if self._is_centred else Simulator(scenario).observation_space()
        )
        wanted, offered_shapes = _shapes(policy.observation_space), _shapes(offered)
        extractor = getattr(policy, "features_extractor_class", None)
        if wanted != offered_shapes and extractor is not CrowdExtractor:
            raise ValueError(f"the policy observes {wanted}, but this env gives {offered_shapes}")

    @classmethod
    def load(cls, path: str | Path, scenario: Scenario) -> "PolicyAgent":
        """A policy of `crowdmpc train`, or a Stable-Baselines3 zip (a pickle: trust its source)."""
        if Path(path).suffix == ".zip":
            return cls(_zipped_policy(Path(path)), scenario)
        with opened(path, "policy") as (header, weights), torch.random.fork_rng():
            if header["robot"] != scenario.robot:
                raise StoredFileError(
                    f"{Path(path).name} drives a {header['robot']} robot, not a {scenario.robot} "
                    "one: train a policy for this robot with `crowdmpc train`"
                )
            if not 0 < sum(header["layers"]) <= sum(array.size for array in weights.values()):
                raise ValueError("its layers don't match its weights")
            policy = POLICY_CLASSES[header["algorithm"]](
                view_space(scenario),
                action_space(),
                lambda _: 0.0,
                **policy_settings(header["layers"]),
            )
            policy.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return cls(policy, scenario)

    def reset(self) -> None:
        """The policy has no memory."""

    def act(self, observation: Observation) -> Action:
        scenario = self._scenario
        seen = as_batch(checked(observation, scenario))
        with one_thread():
            if not self._is_centred:
                return np.asarray(
                    self._policy.predict(observation, deterministic=True)[0], np.float32
                )
            view = robot_view(seen, scenario)
            # The extractor takes any number of pedestrians, such as other robots in their midst.
            if view.shape[1:] != self._policy.observation_space.shape:
                self._policy.observation_space = spaces.Box(-np.inf, np.inf, view.shape[1:])
            actions = self._policy.predict(view, deterministic=True)[0]
        return np.asarray(to_world(actions, forward_axis(seen, scenario), scenario)[0])


def _shapes(space: spaces.Space[Any]) -> object:
    if isinstance(space, spaces.Dict):
        return {key: part.shape for key, part in space.spaces.items()}
    return space.shape


def _zipped_policy(path: Path) -> BasePolicy:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    data = load_from_zip_file(path, device="cpu")[0] if zipfile.is_zipfile(path) else None
    if not data or "policy_class" not in data:
        raise StoredFileError(f"{path} is not a model saved by Stable-Baselines3")
    for algorithm in (PPO, SAC, TD3):  # A2C's policies load as PPO's, and DDPG's as TD3's.
        if issubclass(data["policy_class"], algorithm.policy_aliases["MlpPolicy"]):
            return algorithm.load(path, device="cpu").policy
    raise StoredFileError(f"{path} holds a {data['policy_class'].__name__}: load it in a factory")
