"""What an agent is, and what it may expect of an observation."""

import math
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from crowdmpc.common.arrays import Action, Observation
from crowdmpc.envs.scenario import Scenario


@runtime_checkable
class Agent(Protocol):
    """Anything that can drive the robot of an env."""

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
    if scenario.scan_rays:
        shapes["scan"] = (scenario.scan_rays,)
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
        # A finite dot product shows it far quicker, unless the numbers are huge.
        if not (math.isfinite(np.vdot(array, array)) or np.isfinite(array).all()):
            raise ValueError(f"observation[{key!r}] must be finite, but holds NaN or infinity")
    return arrays
