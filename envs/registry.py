"""The registered scenarios. A change to how one behaves needs a new version of its id."""

import math
from typing import Any

import gymnasium as gym
import pettingzoo

from crowdmpc.common.names import check_name
from crowdmpc.envs.scenario import Scenario

SCENARIOS: dict[str, dict[str, Any]] = {
    # The case study of Stamouli, Lindemann and Pappas (2024).
    "CrowdMPC/Mission-v0": {
        "mission": True,
        "dt": 0.125,
        "time_limit": 2.5,
        "start": (3.5, -3.0),
        "goal": (-1.8, 1.0),
        "goal_tolerance": 0.05,
        "norm": math.inf,
        "swept": False,
        "robot": "bicycle",
        "max_speed": 4.0,
        "history": 20,
        "num_pedestrians": 3,
        "head_start": 19,
        "orca_margin": 0.0,
        "collision_reward": -10.0,
        "discomfort_factor": 0.0,
        "distance_factor": 0.01,
    },
    # CrowdNav (Chen et al. 2019).
    "CrowdMPC/CircleCrossing-v0": {},
    "CrowdMPC/SquareCrossing-v0": {"layout": "square"},
    # CrowdNav++ (Liu et al. 2023).
    "CrowdMPC/DenseCrowd-v0": {
        "time_limit": 49.0,
        "start": None,
        "goal": None,
        "swept": False,
        "sensor_range": 5.0,
        "num_pedestrians": 20,
        "pedestrian_radius": (0.3, 0.5),
        "pedestrian_speed": (0.5, 1.5),
        "circle_radius": 6 * math.sqrt(2),
        "placement_noise": (0.0, 2.0),
        "placement_gap": 0.25,
        "goal_change_probability": 0.5,
        "replace_arrived": True,
        "orca_margin": 0.16,
        "orca_max_neighbors": 10_000,
    },
    "CrowdMPC/Replay-v0": {
        "layout": "recording",
        "time_limit": 40.0,
        "start": None,
        "goal": None,
        "swept": False,
        "shortest_trip": 4.0,
    },
}


def full_id(name: str) -> str:
    """The registered id, from `Mission-v0` as well as from `CrowdMPC/Mission-v0`."""
    env_id = name.rpartition(":")[2]
    env_id = env_id if "/" in env_id else f"CrowdMPC/{env_id}"
    check_name("environment", env_id, SCENARIOS)
    return env_id


def make_scenario(name: str, **settings: Any) -> Scenario:
    """The scenario of an id, with `settings` in place of its figures."""
    return Scenario().changed(**{**SCENARIOS[full_id(name)], **settings})


def register() -> None:
    """Register every id with Gymnasium, and with PettingZoo if its version has a registry."""
    for env_id in SCENARIOS:
        gym.register(
            env_id,
            entry_point="crowdmpc.envs.env:CrowdEnv",
            vector_entry_point="crowdmpc.envs.vector:CrowdVectorEnv",
            kwargs={"scenario": env_id},
        )
        if hasattr(pettingzoo, "register"):
            pettingzoo.register(
                "parallel",
                env_id,
                entry_point="crowdmpc.envs.parallel:CrowdParallelEnv",
                kwargs={"scenario": env_id},
            )
