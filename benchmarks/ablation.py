"""Take each term and each rule out of `conformal-mpc` in turn.

    python benchmarks/ablation.py [SETTING...]

Every variant drives the same episodes, and the table lists how it differs from the complete agent.
The rows are kept in results/ablation, so a run that was interrupted resumes.
"""

import contextlib
import json
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.evaluation.summary import mean_difference, rate_difference
from crowdmpc.agents.mpc import Search, Weights
from crowdmpc.agents.mpc.forecast import collision
from crowdmpc.agents.mpc.model import Program
from crowdmpc.agents.mpc.solvers import sqp
from crowdmpc.agents.navigation import RouteTuning
from crowdmpc.common.files import write_whole

FOLDER = Path(__file__).parents[1] / "results" / "ablation"
FIRST_SEED = 200_000
WORKERS = 2
NOISY = {"robot": "differential", "max_acceleration": 1.5, "sensor_noise": 0.05}
# Each is an env, its keywords, and the number of episodes.
SETTINGS = {
    "noisy": ("DenseCrowd-v0", NOISY, 80),
    "inattentive": ("Map-v0", {"num_pedestrians": 24, "reacting_share": 0.5}, 40),
    "doorway": ("Doorway-v0", {}, 60),
}


class IdleSolver:
    """A solver that only returns the guess that it is given."""

    def solve(self, program: Program) -> np.ndarray:
        return program.guess_inputs


# The options of each variant. `constant` stands for a module, a name in it, and another value.
VARIANTS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the solver": {"solver": IdleSolver()},
    "the solver's limit of four iterations": {"constant": (sqp, "MOST_REAL_TIME_ITERATIONS", 25)},
    "the second start": {"search": Search(starts=1)},
    "the swerves": {"search": Search(swerves=(0.0,))},
    "`risk`": {"weights": Weights(risk=0)},
    "the risk's blur": {"constant": (collision, "BLUR", 0.0)},
    "the risk's slope inside a person": {"constant": (collision, "WAY_OUT", 0.0)},
    "the floor on the risk of wide errors": {"constant": (collision, "LEAST_PEAK", 0.0)},
    "`foresight`": {"weights": Weights(foresight=1e9)},
    "`safety`": {"weights": Weights(safety=0)},
    "`afterwards`": {"weights": Weights(afterwards=0)},
    "`intrusion`": {"weights": Weights(intrusion=0)},
    "`roughness`": {"weights": Weights(roughness=0)},
    "`turning`": {"weights": Weights(turning=0)},
    "`reversing`": {"weights": Weights(reversing=0)},
}
# The noisy setting has no walls, no bound on people's speed, and nobody who makes way.
IN_BUILDINGS: dict[str, dict[str, Any]] = {
    "the speed bound": {"max_pedestrian_speed": math.inf},
    "`obstacle`": {"weights": Weights(obstacle=0)},
    "`wall_penalty`": {"route": RouteTuning(wall_penalty=0)},
    "`standing_penalty`": {"route": RouteTuning(standing_penalty=0)},
    "asking for way": {"route": RouteTuning(asking_range=0)},
}
# The figures of the trips that arrive: a factor on each, and how its change is written.
FIGURES = {
    "time": (1, "{:+.1f} s"),
    "path_intrusions": (100, "intrusions {:+.1f}%"),
    "acceleration": (1, "acceleration {:+.2f} m/s²"),
    "safe": (100, "safe steps {:+.0f}%"),
}


def short_row(row: dict) -> dict:
    """Return what is compared of an episode."""
    row = row | {"safe": row["statuses"].get("safe", 0) / row["steps"]}
    return {key: row[key] for key in ("outcome", *FIGURES)}


def rows_of(variant: str, setting: str) -> list[dict]:
    """Return a variant's episodes in a setting, and drive those that aren't stored yet."""
    env_id, keywords, episodes = SETTINGS[setting]
    path = FOLDER / f"{setting}.{variant.replace('`', '').replace(' ', '-')}.json"
    rows = json.loads(path.read_text()) if path.exists() else []
    if missing := max(episodes - len(rows), 0):
        env = gym.make(f"CrowdMPC/{env_id}", **keywords)
        options = dict((VARIANTS | IN_BUILDINGS)[variant])
        constant = options.pop("constant", None)
        with mock.patch.object(*constant) if constant else contextlib.nullcontext():
            agent = make_agent("conformal-mpc", env, **options)
            rows += map(short_row, evaluate(agent, env, missing, FIRST_SEED + len(rows)).rows)
        write_whole(path, json.dumps(rows))
        print(f"{setting} without {variant}: done", file=sys.stderr)
    return rows[:episodes]


def is_significant(test: dict) -> bool:
    return test["p_value"] is not None and test["p_value"] < 0.05


def cell(rows: list[dict], complete: list[dict]) -> str:
    """Return the failures, and each change from the `complete` agent's figures at p < 0.05."""
    pairs = list(zip(rows, complete, strict=True))
    arrived = [(a["outcome"] == "success") - (b["outcome"] == "success") for a, b in pairs]
    failures = f"{sum(row['outcome'] != 'success' for row in rows)} failed"
    parts = [f"**{failures}**" if is_significant(rate_difference(arrived)) else failures]
    both = [pair for pair in pairs if all(row["outcome"] == "success" for row in pair)]
    for key, (factor, text) in FIGURES.items():
        test = mean_difference([a[key] - b[key] for a, b in both])
        if is_significant(test):
            parts.append(text.format(factor * test["difference"]))
    return ", ".join(parts)


if __name__ == "__main__":
    chosen = sys.argv[1:] or list(SETTINGS)
    FOLDER.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
        runs = {
            (variant, setting): pool.submit(rows_of, variant, setting)
            for variant in VARIANTS | IN_BUILDINGS
            for setting in chosen
            if variant in VARIANTS or setting != "noisy"
        }
    print("| without |", " | ".join(f"{name}, {SETTINGS[name][2]} trips" for name in chosen), "|")
    print("|---" * (1 + len(chosen)) + "|")
    for variant in VARIANTS | IN_BUILDINGS:
        cells = [
            cell(runs[variant, name].result(), runs["nothing", name].result())
            if (variant, name) in runs
            else ""
            for name in chosen
        ]
        print(f"| {variant} |", " | ".join(cells), "|")
