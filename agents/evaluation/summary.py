"""Rows of episodes, summed up."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from crowdmpc.agents.evaluation.metrics import ASSURED, Row, is_safe_throughout

OUTCOMES = ("success", "collision", "timeout", "error")
# An episode that ends early is cheap and short, so these are means over the successes.
OVER_SUCCESSES = ("cost", "time", "path_length")
OVER_ALL = ("final_distance", "least_clearance", "intrusions", "acceleration", "coverage")
# Rows of release 1.0 lack these.
LATER_MEASURES = ("time_stalled", "path_intrusions", "jerk", "spl")
# At 1 m/s a robot needs this long to move by its own and a pedestrian's radius.
TOO_LATE = 0.6  # s


def summarize(rows: Sequence[Row]) -> dict[str, Any]:
    """One agent's episodes as the figures of docs/benchmarking.md.

    Args:
        rows: At least one row, all of the same agent.

    Returns:
        For each outcome, its `count` and `rate` with the ends `low` and `high` of a 95% Wilson
        interval; the metrics' means; latencies in ms; and each status's share of the steps. A
        figure that doesn't apply to the agent, or has no episode behind it, is None. So is one
        that some rows, stored by an earlier release, lack.
    """
    counts = Counter(row["outcome"] for row in rows)
    successes = [row for row in rows if row["outcome"] == "success"]
    finished = [row for row in rows if row["outcome"] != "error"]
    collisions = [row for row in rows if row["outcome"] == "collision"]
    seen_for = [row["seen_for"] for row in collisions if row["seen_for"] is not None]
    latencies = [latency for row in rows for latency in row["latency_ms"]]
    statuses = sum((Counter(row["statuses"]) for row in rows), Counter[str]())
    assured = [row for row in collisions if row["collision_status"] in ASSURED]
    # From the statuses, which the rows of every release have.
    all_safe = sum(is_safe_throughout(row["statuses"], row["outcome"]) for row in rows)
    overlaps: list[Any] = [row.get("overlapped") for row in rows]
    losses = [row["lost_feasibility"] for row in rows if row["lost_feasibility"] is not None]
    # Only in a mission or a trip does one coverage speak of the whole episode.
    is_trip = all(row.get("is_trip") for row in rows)
    stopping = [row for row in rows if is_trip and row["lost_backup"] is not None]
    covered = [row for row in stopping if row["coverage"] == 1]
    return {
        "episodes": len(rows),
        **{outcome: _rate(counts[outcome], len(rows)) for outcome in OUTCOMES},
        "overlap": None if None in overlaps else _rate(sum(overlaps), len(rows)),
        **{key: _mean(successes, key) for key in OVER_SUCCESSES},
        **{key: _mean(finished, key) for key in OVER_ALL},
        "interventions": _mean(finished, "interventions", weight="steps"),
        **_later_figures(rows, finished),
        "delta": rows[0]["delta"],
        "latency_median_ms": float(np.median(latencies)) if latencies else None,
        "latency_p99_ms": float(np.percentile(latencies, 99)) if latencies else None,
        "statuses": {
            status: count / statuses.total() for status, count in sorted(statuses.items())
        },
        "safe_throughout": _rate(all_safe, len(rows)) if statuses else None,
        "late_collisions": sum(seconds < TOO_LATE for seconds in seen_for),
        "collisions_while_safe": len(assured),
        "covered_collisions_while_safe": sum(row["coverage"] == 1 for row in assured)
        if losses or is_trip
        else None,
        "solver_errors": sum(row["solver_errors"] for row in rows),
        "lost_feasibility": sum(losses) if losses else None,
        "lost_backups": sum(row["lost_backup"] for row in stopping) if stopping else None,
        "surprises": sum(row["surprised"] for row in stopping) if stopping else None,
        "covered_collisions_in_motion": (
            sum(row["collided_in_motion"] is True for row in covered) if stopping else None
        ),
    }


def summarize_team(rows: Sequence[Row]) -> dict[str, Any]:
    """Episodes of several robots, from a row for each `robot` and `seed`.

    The robots of an episode are not independent, so no interval pools their rows.

    Returns:
        The outcomes' rates, where an episode has its robots' worst: a collision, then an error,
        then a timeout. `time`, the mean seconds until the last robot arrived, over the successes.
        And under `robots`, what `summarize` gives for each.
    """
    by_seed, by_robot = defaultdict(list), defaultdict(list)
    for row in rows:
        by_seed[row["seed"]].append(row)
        by_robot[row["robot"]].append(row)
    worst_first = ("collision", "error", "timeout", "success")
    episodes = [
        min(each, key=lambda row: (worst_first.index(row["outcome"]), -row["time"]))
        for each in by_seed.values()
    ]
    counts = Counter(row["outcome"] for row in episodes)
    return {
        "episodes": len(episodes),
        **{outcome: _rate(counts[outcome], len(episodes)) for outcome in OUTCOMES},
        "time": _mean([row for row in episodes if row["outcome"] == "success"], "time"),
        "robots": {robot: summarize(own) for robot, own in by_robot.items()},
    }


def _later_figures(rows: Sequence[Row], finished: Sequence[Row]) -> dict[str, Any]:
    """Those that came after release 1.0. A figure over only the newer rows would mislead."""
    counts = {
        "pedestrian_collision": sum(row.get("collided_with") == "pedestrian" for row in rows),
        "obstacle_collision": sum(row.get("collided_with") == "obstacle" for row in rows),
        "collision_in_motion": sum(row.get("collided_in_motion") is True for row in rows),
    }
    if not all("collided_with" in row for row in rows):
        return dict.fromkeys((*counts, *LATER_MEASURES))
    return {
        **{key: _rate(count, len(rows)) for key, count in counts.items()},
        # Like the success rate, SPL counts an error as a failure.
        **{key: _mean(rows if key == "spl" else finished, key) for key in LATER_MEASURES},
    }


def _rate(count: int, total: int) -> dict[str, float]:
    low, high = stats.binomtest(count, total).proportion_ci(method="wilson")
    return {"count": count, "rate": count / total, "low": float(low), "high": float(high)}


def _mean(rows: Sequence[Row], key: str, weight: str | None = None) -> float | None:
    known = [row for row in rows if row[key] is not None]
    weights = [row[weight] for row in known] if weight else None
    return float(np.average([row[key] for row in known], weights=weights)) if known else None
