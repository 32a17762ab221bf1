"""`crowdmpc replay`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer


def replay(
    folder: Annotated[Path, typer.Argument(help="The --out folder of a benchmark.")],
    agents: Annotated[
        str | None,
        typer.Option(
            "--agents",
            "--agent",
            help="Comma-separated, shown side by side.",
            show_default="the first",
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The episode.", show_default="the first")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Record to this GIF, in place of a window.")
    ] = None,
) -> None:
    """Show or record an episode of a benchmark, from its stored actions."""
    from crowdmpc.agents.factory import BASELINES, SHIELDED
    from crowdmpc.agents.mpc_agent.options import MPC_AGENTS
    from crowdmpc.common.names import check_name
    from crowdmpc.envs import NoEffectWarning
    from crowdmpc.scripts.benchmark.folder import ResultFolder
    from crowdmpc.scripts.report.animation import save_animation, show_animation
    from crowdmpc.scripts.report.scenes import played_again, scene_of

    if out is not None and out.suffix.lower() != ".gif":
        raise ValueError(f"--out must end in .gif, unlike {out}")
    results = ResultFolder(folder)
    run = results.run()
    seed = run.seed if seed is None else seed
    rows = {row["agent"]: row for row in results.rows(run) if row["seed"] == seed}
    entrants = {entrant.name: entrant for entrant in run.entrants}
    scenes = []
    for name in [run.entrants[0].name] if agents is None else agents.split(","):
        check_name("agent", name, entrants)
        if name not in rows:
            raise ValueError(
                f"{folder} has no episode {seed} of {name}; "
                f"its seeds are {run.seeds[0]} to {run.seeds[-1]}"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoEffectWarning)  # It is too late to change them.
            env, entrant = run.make_env(), entrants[name]
        # Only our own planners are made again: a result folder must not be able to run code.
        shows_plans = entrant.agent in (*MPC_AGENTS, *(SHIELDED + policy for policy in BASELINES))
        planner = run.make_agent(entrant, env) if shows_plans else None
        scenes.append(scene_of(name, played_again(rows[name], env, planner)))
    if out is None:
        show_animation(scenes)
    else:
        save_animation(scenes, out)
        print(f"Animation: {out}")
