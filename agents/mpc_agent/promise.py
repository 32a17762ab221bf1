"""Saying in a sentence what an agent's regions promise, and why that may be only approximate."""

import math
from typing import Any

import gymnasium as gym

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc_agent.options import MpcOptions
from crowdmpc.conformal import Regions, TripRegions
from crowdmpc.envs.env import scenario_of

ORACLE_AMONG_REACTING = "None: it knows how the crowd would walk without it, but the crowd reacts."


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
    horizon, delta = horizon.with_regions(regions), regions.delta
    stops = options.fallback == "stop" and not horizon.has_deadline
    if regions.promise == "long-run":
        run = "" if options.keep_levels else " Each episode starts that run anew."
        backup = " A backup is only as good as the regions of its step." if stops else ""
        return f"Each lookahead's region misses at a long-run rate of {delta:g}.{run}{backup}"
    event, remark = "collision while the status is certified or safe", ""
    if isinstance(regions, TripRegions) and stops:
        event, remark = "it moves into someone it is tracking", ", whatever the status"
    elif isinstance(regions, TripRegions):
        event = "a safe step collides with someone it is tracking"
    elif stops:
        remark = ", and a backup holds only for the window in which it was made"
    bound = f"P({event}) ≤ {delta:g} {horizon.unit(regions)}{remark}"
    if causes := _violated(env, calibration):
        return f"Approximate, since {' and '.join(causes)}: {bound}."
    return f"{bound}."


def _violated(env: gym.Env[Any, Any], calibration: Calibration | None) -> list[str]:
    """Why the robot's episodes may not be exchangeable with those of the calibration."""
    scenario, agents = scenario_of(env), getattr(env.unwrapped, "possible_agents", ())
    causes = {
        "the regions were not calibrated here": calibration is None,
        "the crowd reacts to the robot": scenario.crowd_reacts,
        "recorded windows are not exchangeable": scenario.recording is not None,
        "other controlled agents are about": len(agents) > 1,
        "who is in view depends on the robot's path": math.isfinite(scenario.sensor_range)
        or scenario.occlusion != "none",
        "a swept step starts from a noisy position": scenario.swept and scenario.sensor_noise > 0,
        "a swept step starts from a late position": scenario.swept and scenario.sensor_is_late,
        "the regions of someone who is missed are extrapolated": scenario.missed_detections > 0,
        "old regions may pass to another person when ids switch": scenario.id_switches > 0,
    }
    return [cause for cause, applies in causes.items() if applies]
