"""Measure what `risk=` costs, what it gains over `delta=0`, and how it fares in other crowds.

    python benchmarks/promises.py [table|shift]...

The rows are kept in results/promises, so a run that was interrupted resumes.
"""

import functools
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy.stats import binomtest

from crowdmpc.agents import make_agent
from crowdmpc.agents.evaluation.runner import scored_episode
from shipped_certificates import SHIPPED

ROOT = Path(__file__).parents[1]
WORKERS = 2
BATCH = 5  # episodes in each of a worker's jobs
BRAKING = {"robot": "differential", "max_acceleration": 1.5, "robot_visible": True}
SHIFT_EPISODES = 50


def make(env_id: str, settings: dict) -> gym.Env:
    return gym.make(f"CrowdMPC/{env_id}", **settings)


@functools.cache
def agent_of(description: str):
    """Return the agent for a JSON list of its env's id, the env's settings and its options."""
    env_id, settings, options = json.loads(description)
    return make_agent("conformal-mpc", make(env_id, settings), **options)


def run_batch(job: tuple[str, dict, range]) -> list[dict]:
    description, changes, seeds = job
    env_id, settings, _ = json.loads(description)
    env = make(env_id, settings | changes)
    return [scored_episode("ours", agent_of(description), env, seed) for seed in seeds]


def rows_of(name: str, agent: tuple[str, dict, dict], episodes: int, **changes) -> list[dict]:
    """Return the episodes of an agent that is made for an env, but drives it with `changes`."""
    path = ROOT / "results" / "promises" / f"{name}.json"
    description = json.dumps(agent)
    if not path.exists():
        agent_of(description)  # It is certified here, on all cores, and the workers find it cached.
        jobs = [(description, changes, range(k, k + BATCH)) for k in range(0, episodes, BATCH)]
        rows = [row for batch in pool.map(run_batch, jobs) for row in batch]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(rows))
    return json.loads(path.read_text())


def count(rows: list[dict], key: str, value: object = True) -> int:
    return sum(row[key] == value for row in rows)


def mean_time(rows: list[dict]) -> float:
    return np.mean([row["time"] for row in rows if row["outcome"] == "success"] or [np.nan])


def interval(part: int, whole: int) -> tuple[float, float]:
    return binomtest(part, whole).proportion_ci(method="wilson")


def show(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table() -> None:
    """Compare the promises on identical episodes."""
    agents = {
        '`"stop"`, `risk=0.01`': {"fallback": "stop", "risk": 0.01},
        '`"stop"`, `delta=0`': {"fallback": "stop", "delta": 0},
        '`"evade"`, δ = 0.1': {},
    }
    for name, (env_id, settings, episodes) in {
        "office": ("Map-v0", {}, 100),
        "doorway": ("Doorway-v0", {}, 200),
        "dense": ("DenseCrowd-v0", BRAKING, 100),
    }.items():
        for index, (agent, options) in enumerate(agents.items()):
            if options or env_id == "Map-v0":
                rows = rows_of(f"{name}-{index}", (env_id, settings, options), episodes)
                successes = count(rows, "outcome", "success")
                share = "{:.3f} ({:.3f}–{:.3f})".format(
                    successes / episodes, *interval(successes, episodes)
                )
                failures = (count(rows, "outcome", each) for each in ("collision", "timeout"))
                blamed = count(rows, "to_blame")
                show(name, agent, episodes, share, *failures, blamed, f"{mean_time(rows):.1f}")


def shift() -> None:
    """Drive the shipped certified agents among crowds that their certificates don't cover."""
    for env_id, fallback, risk in SHIPPED:
        if risk != 0.01:  # The office's other certificate is for the same agent.
            continue
        scenario = make(env_id, {}).unwrapped.scenario
        cells = []
        for crowd, changes in {
            "social": {"pedestrian_model": "social-force"},
            "faster": {"pedestrian_speed": tuple(1.3 * speed for speed in scenario.speed_range)},
            "half": {"reacting_share": 0.5},
        }.items():
            if (
                crowd == "half" and not scenario.robot_visible
            ):  # Everyone ignores the robot already.
                cells.append("–")
                continue
            agent = env_id, {}, {"fallback": fallback, "risk": risk}
            rows = rows_of(f"{env_id}-{crowd}", agent, SHIFT_EPISODES, **changes)
            event = ("to_blame", True) if fallback == "stop" else ("outcome", "collision")
            arrived = count(rows, "outcome", "success")
            cells.append(f"{count(rows, *event)} failed, {arrived} arrived")
        show(f"`{env_id}`", *cells)


if __name__ == "__main__":
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
        for part in (table, shift):
            if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
                part()
