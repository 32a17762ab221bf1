"""The options that several commands share, and the reading of their values.

`crowdmpc --help` imports this module and those of the commands. They import the rest of crowdmpc
only inside their functions, so that the help appears at once.
"""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

MISSION = "CrowdMPC/Mission-v0"
DEFAULT_WORKERS = min(os.cpu_count() or 1, 4)


def _checked_workers(workers: int) -> int:
    from crowdmpc.agents.evaluation.workers import MOST_WORKERS

    if workers > MOST_WORKERS:
        raise typer.BadParameter(f"at most {MOST_WORKERS} are allowed, not {workers}")
    return workers


# These options choose the env.
ENV_HELP = "An environment id, with or without `CrowdMPC/`."
Env = Annotated[str | None, typer.Option(help=ENV_HELP, show_default="Mission-v0")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="A keyword of gym.make, such as num_pedestrians=10, or pedestrian_model=module:name "
        "for a function of yours. May be repeated.",
    ),
]
RecordingFile = Annotated[
    Path | None,
    typer.Option(help="A recording of real people. Without --env, it runs in Replay-v0."),
]
MapFile = Annotated[
    Path | None,
    typer.Option(
        "--map", help="A ROS map's YAML file. Without --env or a recording, it runs in Map-v0."
    ),
]

# These options are for the commands that run agents.
Workers = Annotated[
    int,
    typer.Option(
        min=1,
        callback=_checked_workers,
        help="The number of local processes. Results don't depend on it.",
    ),
]
Agents = Annotated[
    str,
    typer.Option(
        help="The agents, separated by commas. An agent is conformal-mpc, adaptive-mpc, paper-mpc, "
        "union-mpc, nominal-mpc, oracle-mpc, orca, mppi, ppo, attention-ppo, sac, random, a policy "
        "file, module:factory, an entry point, or shielded-AGENT. NAME=AGENT names it, AGENT@DELTA "
        "gives it its own delta, and AGENT[KEY=VALUE,KEY=VALUE] its own options."
    ),
]
FirstSeed = Annotated[int, typer.Option(help="The seed of the first episode.")]
ResultsFolder = Annotated[Path, typer.Option(help="The folder for the results.")]
Columns = Annotated[
    str | None,
    typer.Option(
        help="The columns of table.tex, such as success,collision,spl,least-ttc; or all.",
        show_default="success, collision and a few more",
    ),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Delta = Annotated[
    float | None,
    typer.Option(
        help="The allowed probability that someone leaves the regions that an MPC agent or a "
        "shield keeps clear of. A smaller delta is more cautious.",
        show_default="0.1",
    ),
]
Sweep = Annotated[
    str | None,
    typer.Option(
        help="Also run the first agent that takes a delta at each of these deltas, such as "
        "0.02,0.3."
    ),
]
Fallback = Annotated[
    str | None,
    typer.Option(
        metavar="stop|evade",
        help="What an MPC agent or a shield does when no safe plan makes progress: stop brakes, "
        "and evade dodges as best it can.",
        show_default="evade",
    ),
]
Comfort = Annotated[
    float | None,
    typer.Option(
        help="Outside a mission, the weight that MPC agents give to driving smoothly and keeping "
        "out of people's paths. 0 turns it off.",
        show_default="1",
    ),
]
Predictor = Annotated[
    str | None,
    typer.Option(
        help="The trajectory predictor: social-lstm, noisy-social-lstm, general, general-1.1, "
        "constant-velocity, a file from `crowdmpc train`, or module:name for one of yours. It "
        "doesn't reach mppi, for which you write mppi[predictor=NAME].",
        show_default="the shipped one that suits the env",
    ),
]
Calibrator = Annotated[
    str | None,
    typer.Option(
        help="How conformal-mpc and the shields compute their regions: scaled, joint, union or "
        "adaptive.",
        show_default="scaled",
    ),
]
CalibrationFile = Annotated[
    str | None, typer.Option(help="Use the regions in this file from `crowdmpc calibrate`.")
]
Window = Annotated[
    float | None,
    typer.Option(
        help="Outside a mission, use regions that hold over a window of so many seconds, and not "
        "for the whole trip.",
        show_default="the whole trip for conformal-mpc and shields in a simulated crowd, else 1",
    ),
]
Solver = Annotated[
    str | None,
    typer.Option(
        help="The MPC's solver: sqp, which is fast, or do-mpc, which is the reference.",
        show_default="do-mpc for paper-mpc and union-mpc, else sqp",
    ),
]


def chosen_env(
    env: str | None,
    settings: list[str] | None,
    recording: Path | None,
    map_file: Path | None = None,
    default: str = MISSION,
) -> tuple[str, dict[str, Any]]:
    """Return the full id and the keywords for `gym.make`, in which files have absolute paths.

    A recording or a map chooses the env only if `--env` was not given.
    """
    from crowdmpc.envs.registry import full_id

    keywords = keywords_of(settings or [], "--set")
    if "scenario" in keywords:  # The registered ids pass their own name under this keyword.
        raise ValueError("--set scenario would run another env than --env names; use --env")
    for key, file in {"recording": recording, "map": map_file}.items():
        if file is not None:
            if key in keywords:
                raise ValueError(f"give either --{key} or --set {key}=..., not both")
            keywords[key] = file
    if env is None and recording is not None:
        env = "Replay-v0"
    elif env is None:
        env = default if map_file is None else "Map-v0"
    if "recording" in keywords:
        keywords["recording"] = str(Path(str(keywords["recording"])).resolve())
    if isinstance(keywords.get("map"), str | Path):  # It may be a list of polygons instead.
        # A link stays as it is, since the image is looked for beside it.
        keywords["map"] = str(Path(keywords["map"]).absolute())
    return full_id(env), keywords


def names_code(predictor: object) -> bool:
    """Return whether a predictor is given as `module:name`, and not as our name or as a file."""
    if not isinstance(predictor, str) or Path(predictor).is_file():
        return False
    module, _, name = predictor.partition(":")
    return name.isidentifier() and all(part.isidentifier() for part in module.split("."))


def chosen_predictor(predictor: object) -> object:
    """Import a predictor that is given as `module:name`, and return any other as it is.

    Only the command does this, since the library also reads predictors' names from stored files.
    """
    from crowdmpc.envs.users_functions import load_named

    return load_named("predictor", str(predictor)) if names_code(predictor) else predictor


def keywords_of(pairs: list[str], what: str) -> dict[str, Any]:
    """Read texts of the form `KEY=VALUE`. Errors say that they were given as `what`."""
    keywords = {}
    for pair in pairs:
        key, is_pair, text = pair.partition("=")
        if not is_pair:
            raise ValueError(f"{what} takes KEY=VALUE, not {pair!r}")
        key = key.strip()
        if key in keywords:
            raise ValueError(f"{what} gives {key} twice")
        keywords[key] = _value(text.strip())
    return keywords


def _value(text: str) -> Any:
    """Read JSON, with Python's constants and tuples allowed. Anything else stays text."""
    as_json = {"True": "true", "False": "false", "None": "null", "inf": "Infinity"}.get(text, text)
    try:
        return json.loads(as_json.replace("(", "[").replace(")", "]"))
    except ValueError:
        return text
