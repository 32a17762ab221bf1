"""`crowdmpc benchmark`, `sweep` and `certify`, which fill a result folder, and `crowdmpc replay`.

Each imports the library only when it runs, so that `--help` answers at once.
"""

from pathlib import Path
from typing import Annotated

import typer

from crowdmpc.common.files import new_file, write_whole
from crowdmpc.scripts import options

DENSE_CROWD = "CrowdMPC/DenseCrowd-v0"
NOT_CERTIFIED = 3  # An exit status. 1 and 2 are those of errors.


def benchmark(
    env: options.Env = None,
    agents: options.Agents = "conformal-mpc,nominal-mpc",
    episodes: Annotated[int, typer.Option(help="Episodes for each agent.")] = 100,
    seed: options.FirstSeed = 0,
    workers: options.Workers = 1,
    out: options.ResultsFolder = Path("results/benchmark"),
    map_file: options.MapFile = None,
    recording: options.RecordingFile = None,
    settings: options.Settings = None,
    delta: options.Delta = None,
    sweep: options.Sweep = None,
    fallback: options.Fallback = None,
    comfort: options.Comfort = None,
    predictor: options.Predictor = None,
    calibrator: options.Calibrator = None,
    calibration: options.CalibrationFile = None,
    window: options.Window = None,
    solver: options.Solver = None,
    time_budget: Annotated[
        float | None,
        typer.Option(
            help="The seconds that an MPC agent may take for one step. It then uses its best "
            "plan so far."
        ),
    ] = None,
    scheduler: options.Scheduler = None,
    columns: options.Columns = None,
) -> None:
    """Run agents on identical episodes and write a report. Repeat it to resume a broken run."""
    from crowdmpc.scripts.benchmark.folder import REPORT
    from crowdmpc.scripts.benchmark.runner import run_benchmark
    from crowdmpc.scripts.report.tables import chosen_columns, print_summary
    from crowdmpc.scripts.run import Run, parse_agents

    shared = {
        "delta": delta,
        "fallback": fallback,
        "comfort": comfort,
        "predictor": predictor,
        "calibrator": calibrator,
        "calibration": calibration,
        "window": window,
        "solver": solver,
        "time_budget": time_budget,
    }
    env, keywords = options.chosen_env(env, settings, recording, map_file)
    run = Run(env, parse_agents(agents, shared, sweep), episodes, seed, keywords)
    summary, rows = run_benchmark(run, out, workers, scheduler, chosen_columns(columns))
    print_summary(summary, rows)
    print(f"Report: {out / REPORT}")


def sweep(
    env: Annotated[
        str | None, typer.Option(help=options.ENV_HELP, show_default="DenseCrowd-v0")
    ] = None,
    agents: Annotated[
        str,
        typer.Option(
            help="The agents, written as for `benchmark`. The first is compared with each of the "
            "others. AGENT[KEY=1|2|4] runs an agent at each of these values of an option. MPC "
            "agents, shields and mppi vary their caution by default."
        ),
    ] = "conformal-mpc,nominal-mpc",
    episodes: Annotated[
        int, typer.Option(help="The number of episodes for each agent at each level of caution.")
    ] = 100,
    seed: options.FirstSeed = 0,
    workers: options.Workers = 1,
    out: options.ResultsFolder = Path("results/sweep"),
    map_file: options.MapFile = None,
    recording: options.RecordingFile = None,
    settings: options.Settings = None,
    scheduler: options.Scheduler = None,
    columns: options.Columns = None,
) -> None:
    """Sweep each agent's caution on identical episodes, and plot collisions against time.

    Repeat it to resume a broken run, or to add agents, values or episodes.
    """
    from crowdmpc.envs.env import scenario_of
    from crowdmpc.scripts.benchmark.folder import PICTURE, REPORT
    from crowdmpc.scripts.benchmark.runner import run_benchmark
    from crowdmpc.scripts.benchmark.sweeps import swept
    from crowdmpc.scripts.report.sweep import print_sweep
    from crowdmpc.scripts.report.tables import chosen_columns
    from crowdmpc.scripts.run import Run, parse_agents

    env, keywords = options.chosen_env(env, settings, recording, map_file, default=DENSE_CROWD)
    specs, curves = swept(parse_agents(agents, {}))
    run = Run(env, specs, episodes, seed, keywords, curves=curves)
    if scenario_of(run.make_env()).mission:
        raise ValueError("a mission always takes the same time: compare agents with `benchmark`")
    print_sweep(*run_benchmark(run, out, workers, scheduler, chosen_columns(columns)))
    print(f"Picture: {out / PICTURE}\nReport: {out / REPORT}")


def certify(
    env: options.Env = None,
    agents: options.Agents = "conformal-mpc",
    risk: Annotated[
        float,
        typer.Option(help="The bound to prove on the probability that an episode has a collision."),
    ] = 0.01,
    confidence: Annotated[
        float, typer.Option(help="The least probability that the result is true.")
    ] = 0.95,
    episodes: Annotated[
        int | None,
        typer.Option(
            help="The number of episodes for each agent. With the default, a single collision "
            "fails the certificate; more episodes allow a few.",
            show_default="the fewest that can show the risk",
        ),
    ] = None,
    in_motion: Annotated[
        bool,
        typer.Option(
            help="Don't count the collisions in which someone walks into a robot that stands."
        ),
    ] = False,
    seed: options.FirstSeed = 0,
    workers: options.Workers = 1,
    out: options.ResultsFolder = Path("results/certificate"),
    map_file: options.MapFile = None,
    recording: Annotated[
        Path | None, typer.Option(hidden=True, help="Taken only to say why it is refused.")
    ] = None,
    settings: options.Settings = None,
    delta: options.Delta = None,
    sweep: options.Sweep = None,
    fallback: options.Fallback = None,
    comfort: options.Comfort = None,
    predictor: options.Predictor = None,
    calibrator: options.Calibrator = None,
    calibration: options.CalibrationFile = None,
    window: options.Window = None,
    solver: options.Solver = None,
    scheduler: options.Scheduler = None,
    columns: options.Columns = None,
) -> None:
    """Bound the probability of a collision. Of several agents, pick the quickest certified one.

    Repeat it to resume a broken run. The exit status is 3 if no agent is certified.
    """
    from crowdmpc.agents.evaluation.certificate import (
        Certificate,
        Claim,
        check_env_independent,
        described_env,
    )
    from crowdmpc.envs.env import scenario_of
    from crowdmpc.scripts.benchmark.folder import CERTIFICATE, REPORT
    from crowdmpc.scripts.benchmark.runner import run_benchmark
    from crowdmpc.scripts.report.tables import chosen_columns, print_certificate, print_failures
    from crowdmpc.scripts.run import Run, parse_agents

    shared = {
        "delta": delta,
        "fallback": fallback,
        "comfort": comfort,
        "predictor": predictor,
        "calibrator": calibrator,
        "calibration": calibration,
        "window": window,
        "solver": solver,
    }
    claim = Claim(risk, confidence, in_motion)
    specs = parse_agents(agents, shared, sweep)
    env, keywords = options.chosen_env(env, settings, recording, map_file)
    run = Run(env, specs, claim.episodes(len(specs), episodes), seed, keywords, claim)
    made = run.make_env()
    check_env_independent(made)
    summary, rows = run_benchmark(run, out, workers, scheduler, chosen_columns(columns))
    kinds = {spec.name: spec.in_full for spec in specs}
    certificate = Certificate.of(
        claim, kinds, rows, described_env(made), scenario_of(made).time_limit
    )
    certificate.save(out / CERTIFICATE)
    print_failures(summary, rows)
    print_certificate(certificate, summary)
    print(f"Certificate: {out / CERTIFICATE}\nReport: {out / REPORT}")
    if not certificate.holds:
        raise typer.Exit(NOT_CERTIFIED)


def replay(
    folder: Annotated[Path, typer.Argument(help="The --out folder of a benchmark.")],
    agents: Annotated[
        str | None,
        typer.Option(
            "--agents",
            "--agent",
            help="The agents to show side by side, separated by commas.",
            show_default="the first",
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="The seed of the episode to show.", show_default="the first")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Record to this .gif or .mp4, in place of a window.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=MODULE:NAME",
            help="Allow the run's own function to be loaded, as in pedestrian_model=crowds:walk. "
            "Code that only the folder names is never loaded. May be repeated.",
        ),
    ] = None,
    failures: Annotated[
        bool,
        typer.Option(
            "--failures",
            help="Show every episode that the first agent failed. --out NAME.mp4 then gives "
            "NAME-SEED.mp4 for each, and --out FOLDER gives GIFs.",
        ),
    ] = False,
) -> None:
    """Show or record episodes of a benchmark, from their stored actions."""
    from crowdmpc.scripts.benchmark.replays import Replayer
    from crowdmpc.scripts.report.animation import gif_of, mp4_of, show_animation
    from crowdmpc.scripts.report.tables import printable

    if failures and seed is not None:
        raise ValueError("give either --seed or --failures, not both")
    if failures and out is not None and (out.is_dir() or not out.suffix):
        out = out / "seed.gif"
    encoders = {".gif": gif_of, ".mp4": mp4_of}
    if out is not None and out.suffix.lower() not in encoders:
        raise ValueError(f"--out must end in .gif or .mp4, unlike {out}")

    replayer = Replayer(folder, agents, options.keywords_of(settings or [], "--set"))
    seeds = replayer.failed_seeds() if failures else [seed]
    if not seeds:
        print(printable(f"{replayer.names[0]} has no failure in {folder}"))
    for each in seeds:
        scenes = replayer.scenes(each)
        for scene in scenes:
            print(printable(f"Seed {scene['seed']}: {scene['agent']} {scene['ending']}"))
        if out is None:
            show_animation(scenes)
            continue
        path = out.with_stem(f"{out.stem}-{each}") if failures else out
        with new_file(path, repeatable=True) as draft:
            write_whole(draft, encoders[out.suffix.lower()](scenes))
        print(f"Animation: {path}")
