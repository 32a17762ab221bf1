"""`crowdmpc data`: see how a recording or a map is understood, and export a simulated crowd."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from crowdmpc.common.files import new_file
from crowdmpc.scripts import options

app = typer.Typer(
    help="Inspect recordings and maps, and export simulated crowds.", no_args_is_help=True
)


@app.command()
def inspect(
    file: Annotated[
        Path,
        typer.Argument(
            help="ETH/UCY text, ETH obsmat, TrajNet++ ndjson, PeTrack or CSV; or a ROS map's YAML."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="PNG", help="Draw the tracks or the map into this new file."),
    ] = None,
    dt: Annotated[
        float | None,
        typer.Option(
            help="The seconds between two observations of one person, if the file doesn't "
            "state them."
        ),
    ] = None,
) -> None:
    """Print how a recording or a map is understood.

    Everything that was skipped or assumed is listed.
    """
    from crowdmpc.scripts.inspection import inspection_of

    if plot and plot.suffix.lower() != ".png":
        raise ValueError(f"--plot takes the name of a .png file, not {plot}")
    with new_file(plot, repeatable=True) if plot else contextlib.nullcontext() as draft:
        text = inspection_of(file, dt, as_json, draft)
    print(text)


@app.command()
def export(
    out: Annotated[Path, typer.Option(help="The new file: .txt, .obsmat, .ndjson or .csv.")],
    env: options.Env = None,
    settings: options.Settings = None,
    seed: Annotated[int, typer.Option(min=0, help="The episode's seed.")] = 0,
    format: Annotated[
        str | None,
        typer.Option(help="eth, obsmat, trajnet or csv.", show_default="by the file's name"),
    ] = None,
) -> None:
    """Write the crowd of one simulated episode as a recording."""
    import gymnasium as gym

    from crowdmpc.envs import record_crowd
    from crowdmpc.envs.recordings.writing import format_for, write_recording

    format = format_for(out, format)
    env, keywords = options.chosen_env(env, settings, None)
    with new_file(out, repeatable=True) as draft, gym.make(env, **keywords) as episode:
        episode.reset(seed=seed)
        recording = record_crowd(episode)
        write_recording(recording, draft, format)
    rows = len(recording.ids)
    pedestrians = len(set(recording.ids))
    print(f"wrote {rows:,} rows of {pedestrians:,} pedestrians to {out} ({format})")
