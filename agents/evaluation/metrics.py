"""One episode as a row of numbers. docs/benchmarking.md defines each."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np

from crowdmpc.agents.evaluation.episode import Episode
from crowdmpc.common.arrays import FloatArray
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
        "intrusions": _mean(gaps < PERSONAL_SPACE),
        "acceleration": _mean(length(np.diff(velocities, axis=0), 2) / scenario.dt),
        "interventions": _mean(episode.interventions),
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
        "lost_feasibility": _lost_feasibility(episode) if statuses and scenario.mission else None,
        "latency_ms": [round(1e3 * latency, 3) for latency in episode.latencies],
        # The shortest text that reads back as the same float32.
        "actions": [[float(str(entry)) for entry in action] for action in episode.actions],
    }


def misses(episode: Episode) -> FloatArray:
    """(steps, lookahead): 1 where someone was outside the region made at that step, 0 where all
    were inside, and NaN where nobody stayed in view or the episode ended first."""
    places, identities = np.array(episode.pedestrians), np.array(episode.identities)
    in_view = np.array([visible[-1] for visible in episode.visible])
    table = np.full((len(episode.decisions), episode.decisions[0].keep_out.guarded), np.nan)
    for step, decision in enumerate(episode.decisions):
        sets = decision.keep_out
        ahead = min(sets.guarded, len(places) - step - 1)
        later = np.s_[step + 1 : step + 1 + ahead]
        stayed = (identities[later] == identities[step]) & in_view[later] & in_view[step]
        followed = np.logical_and.accumulate(stayed)
        is_out = (
            length(places[later] - sets.centres[-1, :ahead], sets.norm) > sets.radii[-1, :ahead]
        )
        missed = (is_out & followed).any(axis=1) & ~decision.unbounded[:ahead]
        table[step, :ahead] = np.where(followed.any(axis=1), missed, np.nan)
    return table


def coverage(episode: Episode, regions: Regions) -> float:
    """The share of what the regions promise that came true: 0 or 1 for a mission."""
    table = misses(episode)
    if regions.promise == "long-run":
        return 1 - _mean(table[~np.isnan(table)])
    steps, lookahead = table.shape
    window = steps if episode.scenario.mission else min(lookahead, steps)
    times, aheads = np.indices((window, 1 if regions.promise == "one-step" else lookahead))
    inside = times + aheads < window
    firsts = np.arange(steps - window + 1)[:, None]
    return 1 - _mean((table[firsts + times[inside], aheads[inside]] == 1).any(axis=1))


def _lost_feasibility(episode: Episode) -> bool:
    """Whether a plan was ever followed by a weaker one, other than by giving up failed regions."""
    from crowdmpc.agents.mpc import Reason  # An agent with decisions has loaded CasADi already.

    strength = {"certified": 2, "safe": 1}
    return any(
        strength.get(after.status, 0) < strength.get(before.status, 0)
        and after.reason is not Reason.REGIONS_FAILED
        for before, after in itertools.pairwise(episode.decisions)
    )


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


def _mean(values: Any) -> float:
    return float(np.mean(values)) if len(values) else math.nan
