"""`crowdmpc train` and `crowdmpc calibrate`."""

import contextlib
import importlib.util
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crowdmpc.common.files import check_writable, new_file
from crowdmpc.common.progress import progress_bar
from crowdmpc.scripts import options

if TYPE_CHECKING:
    from stable_baselines3.common.logger import Logger

    from crowdmpc.agents.rl.training import PolicyRun
    from crowdmpc.envs import Scenario

# The shipped files were trained for so many steps: updates of a predictor, or actions of a policy.
DEFAULT_STEPS = {
    "social-lstm": {"Mission-v0": 12_000, "DenseCrowd-v0": 8000, "Replay-v0": 1000, "other": 6000},
    "ppo": {
        "DenseCrowd-v0": 10_000_000,
        "Mission-v0": 5_000_000,
        "Clutter-v0": 3_000_000,
        "other": 4_000_000,
    },
    "sac": {"other": 500_000},
    "attention-ppo": {"Clutter-v0": 7_000_000, "other": 20_000_000},
}
# Each limit is 500 times the longest shipped training, and would take weeks.
MOST_UPDATES = 10_000_000
MOST_ACTIONS = 10_000_000_000


def train(
    model: Annotated[
        str,
        typer.Argument(
            help="A predictor, social-lstm or general; or a policy, ppo, attention-ppo or sac."
        ),
    ] = "social-lstm",
    env: Annotated[
        str | None,
        typer.Option(help=options.ENV_HELP, show_default="Mission-v0; none for general"),
    ] = None,
    recording: Annotated[
        list[Path] | None,
        typer.Option(
            help="A recording of real people, for Replay-v0. `train general` takes several."
        ),
    ] = None,
    settings: options.Settings = None,
    start: Annotated[
        str | None,
        typer.Option(help="Fine-tune this predictor: general, or a file from `train general`."),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="How long to train: a predictor's gradient updates, or a policy's env steps.",
            show_default="as long as the shipped file was trained",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, max=2**31, help="The same seed gives the same result.")
    ] = 0,
    out: Annotated[
        Path | None,
        typer.Option(help="The new file to write.", show_default="results/ENV.MODEL.safetensors"),
    ] = None,
    map_file: options.MapFile = None,
    predictor: options.Predictor = None,
    calibration: options.CalibrationFile = None,
    tensorboard: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Log to this folder for TensorBoard. It needs the extra crowdmpc[tensorboard].",
        ),
    ] = None,
) -> None:
    """Train a predictor or an RL policy. The same command resumes a policy's broken run.

    attention-ppo observes a predictor and its calibration, which are conformal-mpc's by default.
    """
    from crowdmpc.common.checks import check_name

    recordings = recording or []
    check_name("model", model, [*DEFAULT_STEPS, "general"])
    if model != "attention-ppo" and (predictor or calibration):
        raise ValueError(f"--predictor and --calibration are for attention-ppo, not for {model}")
    if options.names_code(predictor):
        raise ValueError(
            "a policy's file can't refer to your code, so its --predictor can't be module:name. "
            "Train in Python, with attention_ppo(envs, predictor=...)"
        )
    if model != "general" and (start is not None or len(recordings) > 1):
        raise ValueError(f"--start and several recordings are for `train general`, not for {model}")
    most_steps = MOST_UPDATES if model in ("social-lstm", "general") else MOST_ACTIONS
    if steps is not None and steps > most_steps:
        raise ValueError(f"--steps must be at most {most_steps:,} for {model}, not {steps:,}")

    if model == "general":
        out = out or Path("results", "general.safetensors")
        _train_general(env, recordings, map_file, settings, start, steps, seed, out, tensorboard)
    else:
        env, keywords = options.chosen_env(env, settings, next(iter(recordings), None), map_file)
        name = env.partition("/")[2]
        steps = steps or DEFAULT_STEPS[model].get(name, DEFAULT_STEPS[model]["other"])
        out = out or Path("results", f"{name}.{model}.safetensors")
        if model == "social-lstm":
            _train_social_lstm(env, keywords, steps, seed, out, tensorboard)
        else:
            from crowdmpc.agents.rl.training import PolicyRun

            if predictor and Path(predictor).suffix:  # The policy will look for it from anywhere.
                predictor = str(Path(predictor).resolve())
            run = PolicyRun(model, env, steps, seed, keywords, predictor, calibration)
            _train_policy(run, out, tensorboard)
    print(out)


def _train_social_lstm(
    env: str, keywords: dict[str, Any], updates: int, seed: int, out: Path, logs: Path | None
) -> None:
    from crowdmpc.agents.calibration.predictor_training import train_predictor
    from crowdmpc.predictors.loading import save_predictor

    scenario = _scenario(env, keywords)
    with _new_file(out) as draft, _reporting("social-lstm", updates, logs) as on_update:
        network = train_predictor(scenario, updates, seed, on_update)
        training = {"env": env, "settings": keywords, "updates": updates, "seed": seed}
        save_predictor(network, draft, training)


def _train_policy(run: "PolicyRun", out: Path, logs: Path | None) -> None:
    from crowdmpc.agents.rl.training import train_policy

    _scenario(run.env, run.settings)  # A wrong setting is refused before any progress is shown.
    with _new_file(out) as draft, _logger(logs) as logger, progress_bar() as progress:
        task = progress.add_task(f"Training {run.algorithm}", total=run.steps)

        def show_progress(steps: int, success: float) -> None:
            text = f"Training {run.algorithm}, success {success:.2f}"
            progress.update(task, completed=min(steps, run.steps), description=text)

        def print_point(point: dict[str, float | None]) -> None:
            progress.console.out(", ".join(f"{name} {value}" for name, value in point.items()))

        checkpoint = out.with_name(f"{out.name}.checkpoint")
        train_policy(run, draft, show_progress, print_point, checkpoint, logger)


def _train_general(
    env: str | None,
    recordings: list[Path],
    map_file: Path | None,
    settings: list[str] | None,
    start: str | None,
    updates: int | None,
    seed: int,
    out: Path,
    logs: Path | None,
) -> None:
    """Train on the built-in simulated crowds, and on the recordings or the env if any is given."""
    from crowdmpc.agents.calibration import general_training
    from crowdmpc.agents.calibration.predictor_choice import file_of
    from crowdmpc.predictors.loading import load_general_weights, save_general_weights

    if recordings:
        # Each recording is read as a replay reads it, so that `--set recording_dt=...` applies.
        chosen = [options.chosen_env(env, settings, path, map_file) for path in recordings]
    elif env is not None or map_file is not None:
        chosen = [options.chosen_env(env, settings, None, map_file)]
    elif settings:
        raise ValueError("--set needs the --env or the --recording that it is for")
    else:
        chosen = []
    crowds = [_scenario(env_id, keywords) for env_id, keywords in chosen]
    if start is None:
        weights = None
        updates = updates or general_training.UPDATES
    else:
        weights = load_general_weights(file_of(start))
        updates = updates or general_training.FINE_TUNING_UPDATES

    training = {
        "recordings": [path.name for path in recordings],
        "env": env,
        "map": None if map_file is None else map_file.name,
        "settings": settings,
        "start": start,
        "updates": updates,
        "seed": seed,
    }
    with _new_file(out) as draft, _reporting("general", updates, logs) as on_update:
        weights = general_training.train_general_predictor(
            crowds, updates, seed, weights, on_update
        )
        save_general_weights(weights, draft, training)


@contextlib.contextmanager
def _reporting(model: str, updates: int, logs: Path | None) -> Iterator[Callable[[float], None]]:
    """Give the function that shows a predictor's progress after each update, and logs its loss."""
    numbers = itertools.count(1)
    with _logger(logs) as logger, progress_bar() as progress:
        task = progress.add_task(f"Training {model}", total=updates)

        def on_update(loss: float) -> None:
            progress.advance(task)
            number = next(numbers)
            if logger is not None and not math.isnan(loss):
                logger.record("train/loss", loss)
                logger.dump(number)

        yield on_update


@contextlib.contextmanager
def _logger(folder: Path | None) -> Iterator["Logger | None"]:
    """Give a logger that writes a new file for TensorBoard into `folder`, or None without one."""
    if folder is None:
        yield None
        return
    from stable_baselines3.common.logger import configure

    if importlib.util.find_spec("tensorboard") is None:
        raise ValueError("--tensorboard needs the extra crowdmpc[tensorboard]")
    check_writable(folder / "events")
    with contextlib.closing(configure(str(folder), ["tensorboard"])) as logger:
        yield logger


def calibrate(
    env: options.Env = None,
    recording: options.RecordingFile = None,
    map_file: options.MapFile = None,
    settings: options.Settings = None,
    predictor: options.Predictor = None,
    calibrator: Annotated[str, typer.Option(help="scaled, joint, union or adaptive.")] = "scaled",
    delta: Annotated[float, typer.Option(help="The probability that the regions may fail.")] = 0.1,
    episodes: Annotated[
        int | None,
        typer.Option(
            help="The number of simulated calibration episodes.",
            show_default="610, or more for a small delta",
        ),
    ] = None,
    trip: Annotated[
        bool,
        typer.Option(
            "--trip",
            help="Outside a mission, make regions for a whole trip, as conformal-mpc's are by "
            "default, and not for a window.",
        ),
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The new file to write.", show_default="results/ENV.CALIBRATOR.safetensors"
        ),
    ] = None,
    window: Annotated[
        float | None,
        typer.Option(
            help="Outside a mission, the seconds that a window's regions span.", show_default="1"
        ),
    ] = None,
) -> None:
    """Compute a predictor's conformal regions for a crowd."""
    import numpy as np

    from crowdmpc import agents
    from crowdmpc.agents.calibration.fitting import WINDOW

    env, keywords = options.chosen_env(env, settings, recording, map_file)
    scenario = _scenario(env, keywords)
    if scenario.mission and (trip or window is not None):
        raise ValueError("--trip and --window are not for a mission, whose regions span all of it")
    if scenario.recording is not None and episodes is not None:
        raise ValueError("--episodes is for simulated people: a recording has a calibration split")
    kind = f"trip.{calibrator}" if trip else calibrator
    out = out or Path("results", f"{env.partition('/')[2]}.{kind}.safetensors")
    with _new_file(out) as draft:
        calibration = agents.calibrate(
            options.chosen_predictor(predictor),
            scenario,
            delta=delta,
            calibrator=calibrator,
            episodes=episodes,
            window=WINDOW if window is None else window,
            trip=trip,
        )
        calibration.save(draft)
    radii = calibration.regions.radii[~np.isnan(calibration.regions.radii)]
    unit = "times the predicted scale" if calibration.regions.scaled else "m"
    size = f"mean radius {radii.mean():.3f} {unit}" if radii.size else "nobody to predict"
    print(f"{calibration.episodes} calibration episodes, delta {delta:g}: {size}")
    if not (trip or scenario.mission or scenario.recording is not None or calibrator == "adaptive"):
        print("The regions hold for one window. Add --trip for regions that hold for a whole trip.")
    print(out)


def _scenario(env: str, keywords: dict[str, Any]) -> "Scenario":
    """Make the env, which checks its settings and reads its files, and return its scenario."""
    import gymnasium as gym

    from crowdmpc.envs.env import scenario_of

    return scenario_of(gym.make(env, **keywords))


def _new_file(path: Path) -> contextlib.AbstractContextManager[Path]:
    if path.suffix != ".safetensors":
        raise ValueError(f"--out must end in .safetensors, unlike {path}")
    return new_file(path)
