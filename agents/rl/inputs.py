"""Telling which observations a Stable-Baselines3 policy learned from, and giving it those.

A saved model doesn't record its env's wrappers. What it does record is its observation space and
its last observations, and these are read here, so that no policy is run on the wrong numbers.
"""

import warnings
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy

from crowdmpc.agents.rl.forecast_view import ForecastView, ForecastViewSpace
from crowdmpc.agents.rl.network import CrowdExtractor
from crowdmpc.agents.rl.view import (
    VIEW_BOUND,
    is_robot_view,
    own_width,
    robot_view,
    to_world,
    view_space,
)
from crowdmpc.agents.rl.wrappers import as_batch
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import Simulator, action_space

_USE_A_FACTORY = "wrap it in an agent of your own, and give that as module:factory"
_GIVE_THE_STATISTICS = (
    "load it with them, as in PPO.load(path, env=VecNormalize.load(statistics, envs)), and give "
    "that model, or a module:factory that returns it"
)


class Inputs(Protocol):
    """One way in which a policy sees the env, and acts in it."""

    def encode(self, observation: Observation) -> Any:
        """The policy's input for one checked observation."""

    def decode(self, action: Action, observation: Observation) -> Action:
        """The env's action for the policy's."""

    def is_unscaled(self, batch: Any) -> bool:
        """Whether a batch of the policy's inputs is as `encode` gives them, not normalised."""


class DictInputs:
    """The env's own observations and actions."""

    def __init__(self, space: spaces.Dict) -> None:
        self._space = space

    def encode(self, observation: Observation) -> Any:
        """The observation in the space's own types.

        Raises:
            ValueError: If it holds another number of pedestrians than the policy takes.
        """
        slots, given = self._space["radii"].shape, observation["radii"].shape
        if slots != given:
            raise ValueError(f"the policy observes radii of shape {slots}, but was given {given}")
        return {key: observation[key].astype(part.dtype) for key, part in self._space.items()}

    def decode(self, action: Action, observation: Observation) -> Action:
        """The action, unchanged."""
        return action

    def is_unscaled(self, batch: Any) -> bool:
        """`VecNormalize` turns what it scales into float32, which no part of the space is."""
        return all(batch[key].dtype == part.dtype for key, part in self._space.items())


class FlattenedInputs(DictInputs):
    """The env's observations as Gymnasium's `FlattenObservation` gives them."""

    def encode(self, observation: Observation) -> Any:
        """All arrays end to end, in the order of the space's keys."""
        return spaces.flatten(self._space, super().encode(observation))

    def is_unscaled(self, batch: Any) -> bool:
        """Normalising leaves no whole number in `step`."""
        keys = list(self._space)
        step = batch[:, sum(spaces.flatdim(self._space[key]) for key in keys[: keys.index("step")])]
        return bool((step == step.round()).all())


class CentredInputs:
    """The observations and actions of `RobotCentred`."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def encode(self, observation: Observation) -> Any:
        """The robot's view."""
        return robot_view(as_batch(observation), self._scenario)[0]

    def decode(self, action: Action, observation: Observation) -> Action:
        """The action, turned from the robot's frame into the world's."""
        return np.asarray(to_world(action[None], as_batch(observation), self._scenario)[0])

    def is_unscaled(self, batch: Any) -> bool:
        """Normalising breaks the relation between the view's features."""
        return is_robot_view(batch)


class ForecastInputs(CentredInputs):
    """Those of `attention-ppo`, with the predictor and the radii that its space records."""

    def __init__(self, scenario: Scenario, space: ForecastViewSpace) -> None:
        super().__init__(scenario)
        self._view = ForecastView.restored(scenario, space.record, space.predictor)
        if self._view.space.shape != space.shape:
            raise ValueError(
                f"the policy observes {space.shape} numbers, but this env gives "
                f"{self._view.space.shape}: it learned with another kind of robot or sensor"
            )

    def encode(self, observation: Observation) -> Any:
        """The robot's view of the predicted crowd."""
        return self._view(as_batch(observation))[0]


def inputs_of(policy: BasePolicy, scenario: Scenario) -> Inputs:
    """Recognise what `policy` learned from, by the shapes and bounds of its spaces.

    Sizes alone don't tell: a flattened observation and a robot's view may be equally long.

    Raises:
        ValueError: If its spaces are not those of the bare env, of `FlattenObservation`, of
            `RobotCentred` or of `attention-ppo` in this scenario.
    """
    if policy.action_space != action_space():
        raise ValueError(
            f"the policy acts in {policy.action_space}, but this env takes {action_space()}: "
            + _USE_A_FACTORY
        )
    if isinstance(policy.observation_space, ForecastViewSpace):
        return ForecastInputs(scenario, policy.observation_space)
    wanted, bare = policy.observation_space, Simulator(scenario).observation_space()
    assert isinstance(bare, spaces.Dict)
    if isinstance(wanted, spaces.Dict) and _shapes(wanted) == _shapes(bare):
        return DictInputs(bare)
    flattened, view = spaces.flatten_space(bare), view_space(scenario)
    assert isinstance(flattened, spaces.Box)
    if isinstance(wanted, spaces.Box):
        # The lower bounds show the layout. The upper ones also vary with the time limit.
        if np.array_equal(wanted.low, flattened.low):
            return FlattenedInputs(bare)
        if (wanted.low == -VIEW_BOUND).all() and (wanted.high == VIEW_BOUND).all():
            differs_in_crowd_alone = takes_any_crowd(policy) and own_width(wanted) == own_width(
                view
            )
            if wanted.shape == view.shape or differs_in_crowd_alone:
                return CentredInputs(scenario)
        elif wanted.shape in (flattened.shape, view.shape):
            raise ValueError(
                f"the policy observes {wanted.shape} numbers whose bounds are neither those of "
                "FlattenObservation nor those of RobotCentred here, so their meaning is unknown. "
                "If it learned under other wrappers, such as NormalizeObservation, "
                + _USE_A_FACTORY
            )
    raise ValueError(
        f"the policy observes {_shapes(wanted)}, but this env gives {_shapes(bare)}, "
        f"{flattened.shape} under FlattenObservation, or {view.shape} under RobotCentred. If it "
        f"learned under other wrappers, such as VecFrameStack, {_USE_A_FACTORY}"
    )


def takes_any_crowd(policy: BasePolicy) -> bool:
    """Whether the policy pools over pedestrians, so that their number doesn't matter."""
    return getattr(policy, "features_extractor_class", None) is CrowdExtractor


def check_needs_no_statistics(state: Mapping[str, Any], inputs: Inputs | None) -> None:
    """Refuse a model that learned from normalised observations and has lost the statistics.

    Args:
        state: The attributes of a Stable-Baselines3 model that has no `VecNormalize` env.
        inputs: What its policy observes, or None if that is unknown.

    Raises:
        ValueError: If its last observations were normalised.
    """
    last = state.get("_last_obs") if inputs else None
    if inputs and last is not None and not inputs.is_unscaled(last):
        raise ValueError(
            "the model learned from observations scaled by VecNormalize, and doesn't hold the "
            f"statistics: {_GIVE_THE_STATISTICS}"
        )
    # Loading a model with an env erases its last observations, which were the evidence.
    if last is None and state.get("_last_original_obs") is not None:
        warnings.warn(
            "the model is run on observations as they are, and doesn't show whether it learned "
            f"under VecNormalize. If it did, it needs the statistics: {_GIVE_THE_STATISTICS}",
            stacklevel=2,
        )


def _shapes(space: spaces.Space[Any]) -> object:
    if isinstance(space, spaces.Dict):
        return {key: part.shape for key, part in space.spaces.items()}
    return space.shape
