"""One episode as a row of numbers. docs/benchmarking.md defines each."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from crowdmpc.agents.evaluation import motion
from crowdmpc.agents.evaluation.coverage import backup_losses, coverage, lost_feasibility, mean_of
from crowdmpc.agents.evaluation.episode import Episode
from crowdmpc.common.geometry import length
from crowdmpc.common.release import release
from crowdmpc.conformal import Regions, TripRegions

Row = dict[str, Any]

PERSONAL_SPACE = 0.2  # m
AT_REST = 1e-6  # m in a step
ASSURED = ("certified", "safe")  # the statuses that promise something


def row_of(name: str, episode: Episode, regions: Regions | None) -> Row:
    """The episode's metrics, as JSON can hold them. One that doesn't apply is None."""
    scenario, steps, path = episode.scenario, len(episode.actions), episode.path
    strides = length(np.diff(path, axis=0), 2)
    gaps = np.array(episode.clearances[1:])
    statuses = [decision.status for decision in episode.decisions]
    # The steps in which it first touched anything, and anyone.
    hit, touch = _first(episode.contacts), _first(gaps < 0)
    lost_backup, surprised = backup_losses(episode) if statuses else (None, None)
    measures = {
        "time": steps * scenario.dt,
        "reward": sum(episode.rewards),
        "cost": ((path - episode.goal) ** 2).sum(),
        "path_length": strides.sum(),
        "spl": motion.success_by_path_length(episode),
        "time_stalled": motion.time_stalled(episode),
        "final_distance": math.dist(path[-1], episode.goal),
        "least_clearance": gaps.min(initial=math.inf),
        "intrusions": mean_of(gaps < PERSONAL_SPACE),
        "path_intrusions": motion.path_intrusions(episode),
        "acceleration": motion.mean_derivative(episode, 2),
        "jerk": motion.mean_derivative(episode, 3),
        "interventions": mean_of(episode.interventions),
        "coverage": coverage(episode, regions) if regions and episode.decisions else math.nan,
        "seen_for": math.nan if touch is None else _seen_for(episode, touch + 1),
    }
    return {
        "agent": name,
        "seed": episode.seed,
        "outcome": episode.outcome,
        "error": episode.error,
        "collided_with": None if hit is None else episode.contacts[hit],
        "collided_in_motion": None if touch is None else bool(strides[touch] > AT_REST),
        # A robot that stands is not to blame for someone who walks into it.
        "to_blame": any(
            contact == "obstacle" or (contact is not None and stride > AT_REST)
            for contact, stride in zip(episode.contacts, strides.tolist(), strict=True)
        ),
        # Where collisions are swept, every overlap is one already.
        "overlapped": None if scenario.swept else motion.overlapped(episode),
        "crowd": episode.crowd,
        "release": release(),
        "steps": steps,
        **{
            key: round(float(value), 6) if math.isfinite(value) else None
            for key, value in measures.items()
        },
        "delta": regions and float(regions.delta),
        "statuses": dict(sorted(Counter(statuses).items())),
        "safe_throughout": is_safe_throughout(statuses, episode.outcome) if statuses else None,
        "collision_status": statuses[hit] if hit is not None and hit < len(statuses) else None,
        "solver_errors": sum(decision.solver_error is not None for decision in episode.decisions),
        "lost_feasibility": lost_feasibility(episode) if statuses and scenario.mission else None,
        "is_trip": isinstance(regions, TripRegions),
        "lost_backup": lost_backup,
        "surprised": surprised,
        "latency_ms": [round(1e3 * latency, 3) for latency in episode.latencies],
        # The shortest text that reads back as the same float32.
        "actions": [[float(str(entry)) for entry in action] for action in episode.actions],
    }


def is_safe_throughout(statuses: Iterable[str], outcome: str) -> bool:
    """Whether every step had a promise. The step in which an agent raised had none."""
    return outcome != "error" and set(statuses) <= set(ASSURED)


def _first(flags: Iterable[object]) -> int | None:
    return next((step for step, flag in enumerate(flags) if flag), None)


def _seen_for(episode: Episode, time: int) -> float:
    """How long the pedestrian who is hit at `time` has been in view without a break."""
    gaps = length(episode.pedestrians[time] - episode.states[time][:2], episode.scenario.norm)
    slot = np.nanargmin(gaps - episode.radii[time])
    person = episode.identities[time][slot]
    since = [
        seen[-1, slot] and ids[slot] == person
        for seen, ids in zip(episode.visible, episode.identities, strict=True)
    ]
    track = np.r_[episode.visible[0][:-1, slot], since[: time + 1]]
    return episode.scenario.dt * max(int(np.logical_and.accumulate(track[::-1]).sum()) - 1, 0)
