"""Saying in a sentence what an agent's regions promise, and why that may be only approximate."""

import math
from typing import Any

import gymnasium as gym

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc_options import MpcOptions
from crowdmpc.conformal import Regions
from crowdmpc.envs.env import scenario_of


def promise_of(
    regions: Regions | None,
    horizon: Horizon,
    env: gym.Env[Any, Any],
    calibration: Calibration | None,
    options: MpcOptions,
) -> str:
    """docs/guarantee.md has each statement with its assumptions."""
    if regions is None:
        return "None: it has no regions."
    if regions.promise == "long-run":
        run = "" if options.keep_levels else " Each episode starts that run anew."
        return f"Each lookahead's region misses at a long-run rate of {regions.delta:g}.{run}"
    event = "collision while the status is certified or safe"
    bound = f"P({event}) ≤ {regions.delta:g} {horizon.unit(regions)}"
    if doubts := _doubts(env, calibration):
        return f"Approximate, since {' and '.join(doubts)}: {bound}."
    return f"{bound}."


def _doubts(env: gym.Env[Any, Any], calibration: Calibration | None) -> list[str]:
    """Why the robot's episodes may not be exchangeable with those of the calibration."""
    scenario, agents = scenario_of(env), getattr(env.unwrapped, "possible_agents", ())
    doubts = {
        "the regions were not calibrated here": calibration is None,
        "the crowd reacts to the robot": scenario.robot_visible,
        "recorded windows are not exchangeable": scenario.recording is not None,
        "other controlled agents are about": len(agents) > 1,
        "who is in view depends on the robot's path": math.isfinite(scenario.sensor_range),
    }
    return [doubt for doubt, applies in doubts.items() if applies]
