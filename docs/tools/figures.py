"""Draw the manual's pictures of the scenarios, and the README's animation: `make figures`."""

import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from crowdmpc.agents import make_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.envs import Recording, record_crowd
from crowdmpc.envs.registry import SCENARIOS
from crowdmpc.scripts.main import app
from crowdmpc.scripts.report.animation import draw_frame
from crowdmpc.scripts.report.scenes import COLOURS, View, floor_image, scene_of

FIGURES = Path(__file__).parents[1] / "figures"
BUILDING_SEED = 0
SHOWN_SHARE = 0.3  # of an episode has passed in its picture
TRAIL_SECONDS = 2.5
LONGEST_STRIDE = 1.0  # m; after a longer one, a slot holds another person


def draw_scenario(env_id: str, path: Path) -> None:
    """A moment of seed 0, with the ORCA robot, and a trail behind everyone."""
    settings = {"recording": simulated_recording()} if "Replay" in env_id else {}
    env = gym.make(env_id, **settings)
    episode = run_episode(make_agent("orca", env), env, seed=0)
    scene, step = scene_of("", episode), round(SHOWN_SHARE * len(episode.actions))
    first = max(step - round(TRAIL_SECONDS / episode.scenario.dt), 0)
    trails = np.array(episode.pedestrians[first : step + 1])
    trails[:-1][np.linalg.norm(np.diff(trails, axis=0), axis=-1) > LONGEST_STRIDE] = np.nan
    points = np.vstack([episode.path[: step + 1], episode.goal, trails[-1]])
    view = View.around(points[np.isfinite(points).all(axis=1)], episode.floor)

    figure = Figure(figsize=(3.6, 3.6), dpi=110)
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal")
    if episode.floor is not None:
        image = floor_image(episode.floor, view).convert("RGB")
        axes.imshow(image, extent=(view.left, view.right, view.bottom, view.top))
    draw_frame(axes, scene, step)
    axes.plot(trails[..., 0], trails[..., 1], color=COLOURS["people"], alpha=0.4, linewidth=1)
    axes.set(xlim=(view.left, view.right), ylim=(view.bottom, view.top))
    axes.set_title("", loc="right")  # in place of the animation's clock
    for text in list(axes.texts):  # the people's ids, and the caption
        text.remove()
    axes.set_axis_off()
    figure.savefig(path)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def simulated_recording() -> Recording:
    """A stand-in for a user's recording, since crowdmpc ships none."""
    env = gym.make(
        "CrowdMPC/DenseCrowd-v0",
        num_pedestrians=12,
        pedestrian_model="social-force",
        time_limit=200,
    )
    env.reset(seed=0)
    return record_crowd(env)


def record_building(path: Path) -> None:
    """The README's example, as `crowdmpc replay` shows it."""
    with tempfile.TemporaryDirectory() as folder:
        run = "--env Map-v0 --set num_pedestrians=24 --set reacting_share=0.5"
        run += f" --agents conformal-mpc --episodes 1 --seed {BUILDING_SEED} --workers 1"
        app(["benchmark", *run.split(), "--out", folder], standalone_mode=False)
        path.unlink(missing_ok=True)  # The command replaces no file.
        app(["replay", folder, "--out", str(path)], standalone_mode=False)


if __name__ == "__main__":
    for env_id in SCENARIOS:
        draw_scenario(env_id, FIGURES / "scenarios" / f"{env_id.partition('/')[2]}.png")
    record_building(FIGURES / "building.gif")
