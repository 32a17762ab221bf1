"""Rows of episodes, summed up and compared."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from crowdmpc.agents.evaluation.metrics import Row

OUTCOMES = ("success", "collision", "timeout", "error")
# An episode that ends early is cheap and short, so these are means over the successes.
OVER_SUCCESSES = ("cost", "time", "path_length")
OVER_ALL = ("final_distance", "least_clearance", "intrusions", "acceleration", "coverage")
# At 1 m/s a robot needs this long to move by its own and a pedestrian's radius.
TOO_LATE = 0.6  # s


def summarize(rows: Sequence[Row]) -> dict[str, Any]:
    """For one agent: rates with 95% Wilson intervals, means, latencies and statuses."""
    counts = Counter(row["outcome"] for row in rows)
    successes = [row for row in rows if row["outcome"] == "success"]
    finished = [row for row in rows if row["outcome"] != "error"]
    collisions = [row for row in rows if row["outcome"] == "collision"]
    latencies = [latency for row in rows for latency in row["latency_ms"]]
    statuses = sum((Counter(row["statuses"]) for row in rows), Counter[str]())
    assured = [row for row in collisions if row["collision_status"] in ("certified", "safe")]
    # Only a mission has these, and only there does one coverage speak of the whole episode.
    losses = [row["lost_feasibility"] for row in rows if row["lost_feasibility"] is not None]
    return {
        "episodes": len(rows),
        **{outcome: _rate(counts[outcome], len(rows)) for outcome in OUTCOMES},
        **{key: _mean(successes, key) for key in OVER_SUCCESSES},
        **{key: _mean(finished, key) for key in OVER_ALL},
        "interventions": _mean(finished, "interventions", weight="steps"),
        "delta": rows[0]["delta"],
        "latency_median_ms": float(np.median(latencies)) if latencies else None,
        "latency_p99_ms": float(np.percentile(latencies, 99)) if latencies else None,
        "statuses": {
            status: count / statuses.total() for status, count in sorted(statuses.items())
        },
        "late_collisions": sum(row["seen_for"] < TOO_LATE for row in collisions),
        "collisions_while_safe": len(assured),
        "covered_collisions_while_safe": sum(row["coverage"] == 1 for row in assured)
        if losses
        else None,
        "solver_errors": sum(row["solver_errors"] for row in rows),
        "lost_feasibility": sum(losses) if losses else None,
    }


def compare(first: Sequence[Row], second: Sequence[Row]) -> dict[str, Any]:
    """First minus second on their shared episodes: McNemar's exact test for the rates, and
    Wilcoxon's signed-rank test for the means, where both succeed."""
    by_seed = {row["seed"]: row for row in second}
    pairs = [(row, by_seed[row["seed"]]) for row in first if row["seed"] in by_seed]
    for one, other in pairs:
        if one["crowd"] != other["crowd"]:
            raise ValueError(f"the two agents met different crowds at seed {one['seed']}")
    result = {}
    for outcome in ("success", "collision"):
        changes = [
            (one["outcome"] == outcome) - (other["outcome"] == outcome) for one, other in pairs
        ]
        gained, lost = changes.count(1), changes.count(-1)
        p_value = stats.binomtest(gained, gained + lost).pvalue if gained + lost else 1.0
        result[outcome] = _difference(changes, p_value)
    both = [pair for pair in pairs if pair[0]["outcome"] == pair[1]["outcome"] == "success"]
    for key in OVER_SUCCESSES:
        changes = [one[key] - other[key] for one, other in both]
        result[key] = _difference(
            changes, float(stats.wilcoxon(changes).pvalue) if any(changes) else 1.0
        )
    return result


def _difference(changes: Sequence[float], p_value: float) -> dict[str, Any]:
    if not changes:
        return {"difference": None, "p_value": None, "pairs": 0}
    return {"difference": float(np.mean(changes)), "p_value": float(p_value), "pairs": len(changes)}


def _rate(count: int, total: int) -> dict[str, float]:
    low, high = stats.binomtest(count, total).proportion_ci(method="wilson")
    return {"count": count, "rate": count / total, "low": float(low), "high": float(high)}


def _mean(rows: Sequence[Row], key: str, weight: str | None = None) -> float | None:
    known = [row for row in rows if row[key] is not None]
    weights = [row[weight] for row in known] if weight else None
    return float(np.average([row[key] for row in known], weights=weights)) if known else None
