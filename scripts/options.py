"""Options and output that the commands share."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
)

Env = Annotated[str, typer.Option(help="An environment id, with or without `CrowdMPC/`.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="A keyword of gym.make, such as num_pedestrians=10. May be repeated.",
    ),
]
RecordingFile = Annotated[
    Path | None, typer.Option(help="A recording of real people; implies Replay-v0.")
]
Workers = Annotated[int, typer.Option(min=1, help="Local processes. Results don't depend on it.")]

DEFAULT_WORKERS = min(os.cpu_count() or 1, 4)
DEFAULT_ENV = "CrowdMPC/Mission-v0"


def chosen_env(
    env: str, settings: list[str] | None, recording: Path | None
) -> tuple[str, dict[str, Any]]:
    """The full id and the keywords for `gym.make`."""
    from crowdmpc.envs.registry import full_id

    keywords = {}
    for setting in settings or ():
        key, is_pair, text = setting.partition("=")
        if not is_pair:
            raise ValueError(f"--set takes KEY=VALUE, not {setting!r}")
        keywords[key] = _value(text)
    if recording is not None:
        keywords["recording"] = recording
        env = "Replay-v0" if env == DEFAULT_ENV else env
    if "recording" in keywords:
        keywords["recording"] = str(Path(str(keywords["recording"])).resolve())
    return full_id(env), keywords


def _value(text: str) -> Any:
    spelled = {"True": "true", "False": "false", "None": "null", "inf": "Infinity"}.get(text, text)
    try:
        return json.loads(spelled.replace("(", "[").replace(")", "]"))
    except ValueError:
        return text


def progress_bar() -> Progress:
    """On standard error, so that tables can be piped."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
    )
