"""What an agent is, and what it may expect of an observation."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from crowdmpc.envs.arrays import Action, Observation
from crowdmpc.envs.scenario import Scenario


@runtime_checkable
class Agent(Protocol):
    def reset(self) -> None:
        """Forget the last episode."""

    def act(self, observation: Observation) -> Action:
        """The action for this step, in [-1, 1]²."""


def checked(observation: Mapping[str, Any], scenario: Scenario) -> Observation:
    """The observation as finite arrays of the scenario's shapes, for any number of pedestrians."""
    if not isinstance(observation, Mapping):
        raise ValueError(f"an observation must be a dict, not {type(observation).__name__}")
    count = np.size(observation.get("radii", ()))
    shapes = {
        "robot": (scenario.dynamics.state_size,),
        "goal": (2,),
        "radii": (count,),
        "pedestrians": (scenario.history, count, 2),
        "visible": (scenario.history, count),
        "step": (1,),
    }
    arrays = {}
    for key, shape in shapes.items():
        if key not in observation:
            raise ValueError(f"the observation has no {key!r}")
        try:
            array = arrays[key] = np.ascontiguousarray(observation[key], np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"observation[{key!r}] must be an array of numbers") from error
        if array.shape != shape:
            raise ValueError(f"observation[{key!r}] must have shape {shape}, not {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"observation[{key!r}] must be finite, but holds NaN or infinity")
    return arrays


def as_agent(source: Any, scenario: Scenario) -> Agent:
    """An agent from an object with `act`, a Stable-Baselines3 model, or `observation -> action`."""
    if isinstance(source, Agent) and not isinstance(source, type):
        return source
    if not isinstance(source, type):
        if hasattr(source, "act"):
            return _Memoryless(source.act)
        if hasattr(source, "predict") and hasattr(source, "policy"):
            from crowdmpc.agents.rl import PolicyAgent

            return PolicyAgent(source.policy, scenario)
        if callable(source):
            return _Memoryless(source)
    raise ValueError(f"an agent must have act(observation) or be callable, unlike {source!r}")


class _Memoryless:
    def __init__(self, policy: Callable[[Observation], Action]) -> None:
        self._policy = policy

    def reset(self) -> None:
        """There is nothing to forget."""

    def act(self, observation: Observation) -> Action:
        return self._policy(observation)
