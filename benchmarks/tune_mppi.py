"""Tune `mppi` for one setting, by an evolution strategy on the tuning seeds.

    python benchmarks/tune_mppi.py --env DenseCrowd-v0 --set sensor_noise=0.05 --out results/tuning

With `--predictor`, it tunes `mppi` with that predictor. `--start` names the file of an earlier
tuning to go on from.

Each round is a benchmark in a folder of its own, so the same command resumes. The result is the
file tuning.json, for `mppi[tuning=results/tuning/tuning.json]`.
"""

import dataclasses
import json
import math
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import typer

from crowdmpc.agents.baselines.mppi_tuning import Tuning
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.files import write_whole
from crowdmpc.envs import Scenario
from crowdmpc.envs.env import scenario_of
from crowdmpc.scripts import options
from crowdmpc.scripts.benchmark.runner import run_benchmark
from crowdmpc.scripts.benchmark.sweeps import trip_times
from crowdmpc.scripts.run import AgentSpec, Run

FIRST_SEED = 100_000
FIRST_SPREAD, LAST_SPREAD = 0.6, 0.25  # standard deviations of the parameters' logarithms
LEAST_TRACK_NOISE = 0.01  # m to start from, since even exact tracks may be worth smoothing


def starting_point(
    scenario: Scenario, file: Path | None, predictor: str | None
) -> dict[str, float]:
    """Return the parameters that are tuned, with their values in `file` or by default.

    The number of `samples` isn't tuned, since more of them would only buy results with time.
    """
    untuned = dataclasses.asdict(Tuning.of(scenario, file))
    left_out = ("samples", "caution", "route")
    if scenario.floor is None:
        left_out += ("obstacle",)
    start = {name: value for name, value in untuned.items() if not name.startswith(left_out)}
    if predictor is None:
        start["track_noise"] = max(start["track_noise"], LEAST_TRACK_NOISE)
    else:  # A predictor takes the place of the filter.
        del start["track_noise"]
    return start | {"standing_penalty": untuned["route"]["standing_penalty"]}


def options_at(start: dict[str, float], logarithms: FloatArray) -> dict[str, Any]:
    """Return `mppi`'s options: each value of `start` times the exponential of its logarithm."""
    values: dict[str, Any] = {
        name: float(f"{start[name] * math.exp(entry):.3g}")
        for name, entry in zip(start, logarithms, strict=True)
    }
    route = {"standing_penalty": values.pop("standing_penalty")}
    return values | {"horizon": max(round(values["horizon"]), 2), "route": route}


def tune(
    env: options.Env = None,
    settings: options.Settings = None,
    recording: options.RecordingFile = None,
    map_file: options.MapFile = None,
    predictor: Annotated[str | None, typer.Option(help="By default constant velocity.")] = None,
    start_file: Annotated[Path | None, typer.Option("--start", help="An earlier tuning.")] = None,
    rounds: Annotated[int, typer.Option(min=1)] = 10,
    pairs: Annotated[
        int, typer.Option(min=1, help="Pairs of opposite candidates in a round.")
    ] = 10,
    episodes: Annotated[int, typer.Option(min=1, help="Episodes for each candidate.")] = 20,
    final_episodes: Annotated[int, typer.Option(min=1, help="Episodes for each finalist.")] = 200,
    collision: Annotated[float, typer.Option(help="The seconds that a collision costs.")] = 150.0,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    out: options.ResultsFolder = Path("results/tuning"),
) -> None:
    """Minimise the mean time of an episode, in which a time-out takes the time limit."""
    env, keywords = options.chosen_env(env, settings, recording, map_file)
    if "recording" in keywords:
        keywords["stream"] = "training"  # Any seed of the test split would meet the test's people.
    scenario = scenario_of(gym.make(env, **keywords))

    def costs_of(title: str, candidates: dict[str, Any], count: int, seed: int) -> FloatArray:
        shared = {} if predictor is None else {"predictor": predictor}
        agents = [AgentSpec(name, "mppi", own | shared) for name, own in candidates.items()]
        run = Run(env, agents, count, seed, keywords)
        rows = run_benchmark(run, out / title, workers, scheduler)[1]
        times = np.reshape(trip_times(rows, scenario.time_limit), (len(agents), count))
        return np.nan_to_num(times, nan=collision).mean(axis=1)

    start = starting_point(scenario, start_file, predictor)
    random = np.random.default_rng(0)
    centres = [np.zeros(len(start))]
    for number, spread in enumerate(np.geomspace(FIRST_SPREAD, LAST_SPREAD, rounds)):
        changes = spread * random.standard_normal((pairs, len(start)))
        points = centres[-1] + np.vstack([changes, -changes])
        candidates = {f"candidate {i}": options_at(start, point) for i, point in enumerate(points)}
        # Every round has new episodes, so that the tuning doesn't overfit a few.
        costs = costs_of(f"round-{number}", candidates, episodes, FIRST_SEED + number * episodes)
        centres.append(points[costs.argsort(kind="stable")[: math.ceil(pairs / 2)]].mean(axis=0))
        print(f"round {number}: the median candidate costs {np.median(costs):.1f} s")

    finalists = {
        "the start": {} if start_file is None else json.loads(start_file.read_bytes()),
        "last": options_at(start, centres[-1]),
        "mean of the later half": options_at(start, np.mean(centres[len(centres) // 2 :], axis=0)),
    }
    costs = costs_of("final", finalists, final_episodes, FIRST_SEED + rounds * episodes)
    for name, cost in zip(finalists, costs, strict=True):
        print(f"{name}: {cost:.1f} s")
    best = list(finalists)[costs.argmin()]
    write_whole(out / "tuning.json", json.dumps(finalists[best], indent=1) + "\n")
    print(f"{out / 'tuning.json'}: {best}")


if __name__ == "__main__":
    typer.run(tune)
