"""Trained policies as agents."""

import copy
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.sac.policies import SACPolicy

from crowdmpc.agents.interface import checked
from crowdmpc.agents.rl.forecast_view import DRIVE_FEATURES, ForecastView
from crowdmpc.agents.rl.inputs import check_needs_no_statistics, inputs_of, takes_any_crowd
from crowdmpc.agents.rl.network import AttentionExtractor, CrowdExtractor
from crowdmpc.agents.rl.view import VIEW_BOUND, own_width, view_space
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.common.storage import StoredFileError, blaming, opened
from crowdmpc.common.threads import one_thread
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import action_space

ATTENTION_PPO = "attention-ppo"
POLICY_CLASSES: dict[str, Any] = {
    "ppo": ActorCriticPolicy,
    ATTENTION_PPO: ActorCriticPolicy,
    "sac": SACPolicy,
}


def policy_settings(algorithm: str, layers: list[int]) -> dict[str, Any]:
    """The `policy_kwargs` of our own policies, whose hidden layers have the widths `layers`."""
    extractor = AttentionExtractor if algorithm == ATTENTION_PPO else CrowdExtractor
    return {
        "features_extractor_class": extractor,
        "net_arch": layers,
        "activation_fn": torch.nn.ReLU,
    }


class PlainPolicy:
    """Runs a policy on observations of its own space, deterministically, and without changing it.

    Args:
        policy: A Stable-Baselines3 model's `policy`.
        normalization: The `VecNormalize` that it learned under. The statistics are only read.
    """

    def __init__(self, policy: BasePolicy, normalization: VecNormalize | None) -> None:
        # The copy shares the owner's weights, but has an observation space of its own.
        self._policy, self._owners_policy = copy.copy(policy), policy
        self._normalization = normalization
        self.reset()

    def reset(self) -> None:
        """Forget the state of a recurrent policy."""
        self._state: tuple[Any, ...] | None = None

    def act(self, observation: Any) -> Any:
        """The policy's action, in its own space."""
        if self._normalization is not None:
            observation = self._normalization.normalize_obs(observation)
        is_first = np.array([self._state is None])
        try:
            with one_thread():
                action, self._state = self._policy.predict(
                    observation, self._state, is_first, deterministic=True
                )
        finally:
            # `predict` puts the layers, which the owner shares, into evaluation mode.
            if self._owners_policy.training:
                self._policy.set_training_mode(True)
        return action


class PolicyAgent(PlainPolicy):
    """A Stable-Baselines3 policy as an agent. It acts deterministically, and is left unchanged.

    The policy may have learned from the env's own observations, from those of Gymnasium's
    `FlattenObservation`, from those of `RobotCentred`, or as `attention_ppo` does. A recurrent
    policy carries its state through each episode.

    Args:
        policy: A model's `policy`. Prefer `of_model`, which also finds the model's normalisation.
        scenario: The scenario that it is to act in.
        normalization: The `VecNormalize` that it learned under. The statistics are only read.

    Raises:
        ValueError: If the policy's observations or actions are not this scenario's.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> env = gym.make("CrowdMPC/Mission-v0")
        >>> agent = PolicyAgent.of_model(PPO("MultiInputPolicy", env), env.unwrapped.scenario)
        >>> agent.act(env.reset(seed=0)[0]).shape
        (2,)
    """

    def __init__(
        self, policy: BasePolicy, scenario: Scenario, normalization: VecNormalize | None = None
    ) -> None:
        self._inputs, self._scenario = inputs_of(policy, scenario), scenario
        super().__init__(policy, normalization)

    @classmethod
    def of_model(cls, model: BaseAlgorithm, scenario: Scenario) -> "PolicyAgent":
        """The agent of a Stable-Baselines3 model, with the statistics of its `VecNormalize`.

        Raises:
            ValueError: If the model doesn't suit the scenario, or learned from normalised
                observations and no longer has its `VecNormalize`.
        """
        normalization = model.get_vec_normalize_env()
        agent = cls(model.policy, scenario, normalization)
        if normalization is None:
            check_needs_no_statistics(vars(model), agent._inputs)
        return agent

    @classmethod
    def load(cls, path: str | Path, scenario: Scenario) -> "PolicyAgent":
        """The agent of a file. The global random generators are left as they were.

        Args:
            path: A file of `crowdmpc train`, or a Stable-Baselines3 zip. A zip is a pickle, so
                load only those whose source you trust.
            scenario: The scenario that it is to act in.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file holds no policy, or one that doesn't suit the scenario.
        """
        with torch.random.fork_rng():  # Building a network draws its first weights.
            if Path(path).suffix == ".zip":
                return cls.of_model(_zipped_model(Path(path)), scenario)
            return cls(_stored_policy(Path(path), scenario), scenario)

    def act(self, observation: Observation) -> Action:
        """The policy's action, (2,) in [-1, 1]. An observation of step 0 begins a new episode.

        Raises:
            ValueError: If the observation is malformed, or of a crowd that the policy can't take.
        """
        seen = checked(observation, self._scenario)
        if seen["step"][0] == 0:
            self.reset()
        encoded = self._inputs.encode(seen)
        if takes_any_crowd(self._policy) and encoded.shape != self._policy.observation_space.shape:
            self._policy.observation_space = spaces.Box(-VIEW_BOUND, VIEW_BOUND, encoded.shape)
        return self._inputs.decode(np.asarray(super().act(encoded), np.float32), seen)


def agent_in_wrappers(source: Any, env: gym.Env[Any, Any]) -> PlainPolicy | None:
    """A model, or its zip, as an agent of a wrapped `env` whose spaces are the model's own.

    Returns:
        None if the wrappers still give the env's own kind of observation, and not the model's.

    Raises:
        ValueError: If they give neither, or the model has lost its `VecNormalize`.
    """
    if isinstance(source, str | Path):
        with torch.random.fork_rng():
            source = _zipped_model(Path(source))
    policy = source.policy
    if (policy.observation_space, policy.action_space) != (env.observation_space, env.action_space):
        if isinstance(env.observation_space, spaces.Dict):
            return None
        raise ValueError(
            f"the model observes {policy.observation_space} and acts in {policy.action_space}, "
            f"but {env} has {env.observation_space} and {env.action_space}: give the bare env, or "
            "the wrappers that it learned in"
        )
    if (normalization := source.get_vec_normalize_env()) is None:
        try:
            inputs = inputs_of(policy, scenario_of(env))
        except ValueError:  # These are the user's own wrappers.
            inputs = None
        check_needs_no_statistics(vars(source), inputs)
    return PlainPolicy(policy, normalization)


def _stored_policy(path: Path, scenario: Scenario) -> BasePolicy:
    with opened(path, "policy") as (header, weights):
        if header["robot"] != scenario.robot:
            raise StoredFileError(
                f"{path.name} drives a {header['robot']} robot, not a {scenario.robot} "
                "one: train a policy for this robot with `crowdmpc train`"
            )
        algorithm = header["algorithm"]
        forecast = (header["forecast"], header["predictor"]) if algorithm == ATTENTION_PPO else None
    space = view_space(scenario)
    own = own_width(space)
    if forecast is not None:  # Out here, since a missing predictor is no damage to the file.
        space = ForecastView.restored(scenario, *forecast).space
        own += DRIVE_FEATURES
    with blaming(path, "policy"):
        widths = {
            array.shape[-1] for name, array in weights.items() if name.endswith(".own.weight")
        }
        if widths - {own}:
            raise StoredFileError(
                f"{path.name} learned {'without' if scenario.scan_rays else 'with'} a scan, but "
                f"scan_rays is {scenario.scan_rays} here: train a policy with `crowdmpc train`"
            )
        if not 0 < sum(header["layers"]) <= sum(array.size for array in weights.values()):
            raise ValueError("its layers don't match its weights")
        policy: BasePolicy = POLICY_CLASSES[algorithm](
            space, action_space(), lambda _: 0.0, **policy_settings(algorithm, header["layers"])
        )
        policy.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return policy.eval()


def _zipped_model(path: Path) -> BaseAlgorithm:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        data = load_from_zip_file(path, device="cpu")[0] if zipfile.is_zipfile(path) else None
    except ImportError as error:
        raise StoredFileError(f"{path} needs a package that isn't installed: {error}") from None
    if not data or "policy_class" not in data:
        raise StoredFileError(f"{path} is not a model saved by Stable-Baselines3")
    # The policies of A2C and RecurrentPPO load as PPO's, and DDPG's as TD3's.
    for algorithm in (PPO, SAC, TD3):
        if issubclass(data["policy_class"], algorithm.policy_aliases["MlpPolicy"]):
            # With its stored seed, loading would seed the caller's global generators.
            model = algorithm.load(path, device="cpu", seed=None)
            model.policy.set_training_mode(False)
            return model
    raise StoredFileError(f"{path} holds a {data['policy_class'].__name__}: load it in a factory")
