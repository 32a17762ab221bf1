"""One episode as a row of numbers. docs/benchmarking.md defines each."""

import math
from collections import Counter
from typing import Any

import numpy as np

from crowdmpc.agents.evaluation.coverage import coverage, lost_feasibility, mean_of
from crowdmpc.agents.evaluation.episode import Episode
from crowdmpc.common.geometry import length
from crowdmpc.conformal import Regions

Row = dict[str, Any]

PERSONAL_SPACE = 0.2  # m


def row_of(name: str, episode: Episode, regions: Regions | None) -> Row:
    scenario, steps = episode.scenario, len(episode.actions)
    path = np.array(episode.states)[:, :2]
    velocities = np.diff(path, axis=0) / scenario.dt
    gaps = np.array(episode.clearances[1:])
    statuses = [decision.status for decision in episode.decisions]
    hit = int(np.argmax(gaps < 0)) if (gaps < 0).any() else None  # the step of the first collision
    measures = {
        "time": steps * scenario.dt,
        "reward": sum(episode.rewards),
        "cost": ((path - episode.goal) ** 2).sum(),
        "path_length": length(velocities, 2).sum() * scenario.dt,
        "final_distance": math.dist(path[-1], episode.goal),
        "least_clearance": gaps.min(initial=math.inf),
        "intrusions": mean_of(gaps < PERSONAL_SPACE),
        "acceleration": mean_of(length(np.diff(velocities, axis=0), 2) / scenario.dt),
        "interventions": mean_of(episode.interventions),
        "coverage": coverage(episode, regions) if regions and episode.decisions else math.nan,
        "seen_for": math.nan if hit is None else _seen_for(episode, hit + 1),
    }
    return {
        "agent": name,
        "seed": episode.seed,
        "outcome": episode.outcome,
        "error": episode.error,
        "crowd": episode.crowd,
        "steps": steps,
        **{
            key: round(float(value), 6) if math.isfinite(value) else None
            for key, value in measures.items()
        },
        "delta": regions and float(regions.delta),
        "statuses": dict(sorted(Counter(statuses).items())),
        "collision_status": statuses[hit] if hit is not None and hit < len(statuses) else None,
        "solver_errors": sum(decision.solver_error is not None for decision in episode.decisions),
        "lost_feasibility": lost_feasibility(episode) if statuses and scenario.mission else None,
        "latency_ms": [round(1e3 * latency, 3) for latency in episode.latencies],
        # The shortest text that reads back as the same float32.
        "actions": [[float(str(entry)) for entry in action] for action in episode.actions],
    }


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
