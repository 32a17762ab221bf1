"""`crowdmpc benchmark` and `crowdmpc demo`."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crowdmpc.scripts.options import (
    DEFAULT_ENV,
    DEFAULT_WORKERS,
    Env,
    RecordingFile,
    Settings,
    Workers,
    chosen_env,
)

if TYPE_CHECKING:
    from crowdmpc.scripts.benchmark.run import Entrant

DEMO_AGENTS = "conformal-mpc,paper-mpc,union-mpc,nominal-mpc,oracle-mpc,ppo,shielded-ppo"
DEMO_SWEEP = "0.02,0.3"


def benchmark(
    env: Env = DEFAULT_ENV,
    agents: Annotated[
        str,
        typer.Option(
            help="Comma-separated, each AGENT or NAME=AGENT@DELTA. An agent is conformal-mpc, "
            "adaptive-mpc, paper-mpc, union-mpc, nominal-mpc, oracle-mpc, orca, ppo, sac, random, "
            "a policy file, module:factory, an entry point, or shielded-AGENT."
        ),
    ] = "conformal-mpc,nominal-mpc",
    episodes: Annotated[int, typer.Option(help="Episodes for each agent.")] = 100,
    seed: Annotated[int, typer.Option(help="The first seed.")] = 0,
    workers: Workers = 1,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path(
        "results/benchmark"
    ),
    recording: RecordingFile = None,
    settings: Settings = None,
    delta: Annotated[
        float | None,
        typer.Option(help="The probability that regions may fail.", show_default="0.1"),
    ] = None,
    sweep: Annotated[
        str | None,
        typer.Option(help="More deltas, such as 0.02,0.3, for the first agent with regions."),
    ] = None,
    predictor: Annotated[
        str | None, typer.Option(help="social-lstm, constant-velocity, or a trained file.")
    ] = None,
    calibrator: Annotated[
        str | None,
        typer.Option(help="For conformal-mpc and shields: scaled, joint, union or adaptive."),
    ] = None,
    calibration: Annotated[
        str | None, typer.Option(help="A file from `crowdmpc calibrate`.")
    ] = None,
    window: Annotated[
        float | None,
        typer.Option(help="Seconds under regions, outside a mission.", show_default="1"),
    ] = None,
    solver: Annotated[str | None, typer.Option(help="sqp, or the reference do-mpc.")] = None,
    time_budget: Annotated[float | None, typer.Option(help="Seconds for one MPC step.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Run agents on identical episodes and write a report. Repeat it to resume a broken run."""
    from crowdmpc.scripts.benchmark.run import Run
    from crowdmpc.scripts.benchmark.runner import run_benchmark
    from crowdmpc.scripts.report.tables import print_summary

    given = {
        "delta": delta,
        "predictor": predictor,
        "calibrator": calibrator,
        "calibration": calibration,
        "window": window,
        "solver": solver,
        "time_budget": time_budget,
    }
    options = {key: value for key, value in given.items() if value is not None}
    env, keywords = chosen_env(env, settings, recording)
    run = Run(env, entrants_of(agents, options, sweep), episodes, seed, keywords)
    summary, rows = run_benchmark(run, out, workers, scheduler)
    print_summary(summary, rows)
    print(f"Report: {out / 'report.html'}")


def demo(
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("results/demo"),
    episodes: Annotated[int, typer.Option(help="Episodes for each agent.")] = 100,
    workers: Workers = DEFAULT_WORKERS,
) -> None:
    """A short benchmark on the paper's mission, with an animation and a report."""
    from crowdmpc.scripts.benchmark.run import Run
    from crowdmpc.scripts.benchmark.runner import run_benchmark
    from crowdmpc.scripts.replay import replay
    from crowdmpc.scripts.report.tables import print_summary

    run = Run(DEFAULT_ENV, entrants_of(DEMO_AGENTS, {}, DEMO_SWEEP), episodes)
    summary, rows = run_benchmark(run, out, workers)
    print_summary(summary, rows)
    # The most telling episode: one in which another controller fails where ours is certified.
    shown = ("conformal-mpc", "union-mpc", "nominal-mpc")
    ours = [row for row in rows if row["agent"] == shown[0]]
    certified = {row["seed"] for row in ours if list(row["statuses"]) == ["certified"]}
    failed = [row["seed"] for row in rows if row["agent"] in shown and row["outcome"] != "success"]
    seed = next((seed for seed in failed if seed in certified), run.seed)
    print(f"Seed {seed}: ours, the paper's benchmark, and a controller with no regions")
    replay(out, ",".join(shown), seed, out / "episode.gif")
    print(f"Report: {out / 'report.html'}")


def entrants_of(agents: str, options: dict[str, Any], sweep: str | None = None) -> list["Entrant"]:
    """The entrants that the command line asks for. Warns of an option that none of them takes.

    Args:
        agents: Comma-separated, each `[NAME=]AGENT[@DELTA]`.
        options: For `make_agent`. Each agent gets those that it has.
        sweep: Comma-separated deltas, at which the first agent with regions is added again.

    Raises:
        ValueError: If an agent or a delta is malformed, or there is no agent to sweep.
    """
    from crowdmpc.scripts.benchmark.run import Entrant, has_regions

    entrants = [Entrant.parse(text, options) for text in agents.split(",")]
    for option in options:
        if not any(option in entrant.options for entrant in entrants):
            warnings.warn(f"none of these agents takes --{option.replace('_', '-')}", stacklevel=1)
    if sweep is not None:
        swept = next((entrant for entrant in entrants if has_regions(entrant.agent)), None)
        if swept is None:
            raise ValueError("--sweep needs an agent with regions, such as conformal-mpc")
        for delta in map(str.strip, sweep.split(",")):
            variant = Entrant.parse(f"{swept.agent}@{delta}", swept.options)
            entrants.append(dataclasses.replace(variant, name=f"{swept.name}@{delta}"))
    return entrants
