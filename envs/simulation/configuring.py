"""Changing the settings of an env that exists, within the spaces that it has."""

from typing import Any

import numpy as np

from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import Simulator

# With another of these, the same numbers in an observation or an action would mean something else.
FIXED = ("robot", "dt", "mission")


def configured(simulator: Simulator, space: Any, settings: dict[str, Any]) -> Simulator:
    """A simulator for an env's next episodes. The given one is left as it is.

    Args:
        simulator: That of its latest settings. It is returned if nothing changes.
        space: The env's space for a robot's observation.
        settings: Fields of `Scenario`.

    Raises:
        ValueError: If a setting is wrong or fixed, or the observations wouldn't fit the `space`.
    """
    before = simulator.scenario
    scenario = _in_as_many_slots(before, settings)
    for name in FIXED:
        if getattr(scenario, name) != getattr(before, name):
            raise ValueError(f"configure can't change {name}: make a new env")
    if scenario == before and not any(map(callable, settings.values())):
        return simulator
    successor = simulator.with_scenario(scenario)
    needed: Any = successor.observation_space()
    for key in sorted({*space, *needed}, key=lambda key: key != "pedestrians"):
        if key not in space.spaces or key not in needed.spaces:
            change = "come or go"
        elif needed[key].shape != space[key].shape:
            change = f"have the shape {needed[key].shape}, and not {space[key].shape}"
        elif np.any(needed[key].high > space[key].high):
            change = f"reach {needed[key].high.max():g}, and not {space[key].high.max():g}"
        else:
            continue
        raise ValueError(
            f"configure keeps the spaces, but with this {' and '.join(settings)} the observation "
            f"{key!r} would {change}: make the env with the largest settings that it is to have"
        )
    return successor


def _in_as_many_slots(before: Scenario, settings: dict[str, Any]) -> Scenario:
    if before.layout == "recording":
        return before.changed(**settings)
    padded = before.changed(**{"num_slots": before.num_pedestrians} | settings)
    # Where no slot is spare, it is the scenario that `gym.make` gives, and has its calibrations.
    plain = before.changed_quietly(**{"num_slots": None} | settings)
    return plain if plain.num_pedestrians == padded.num_pedestrians else padded
