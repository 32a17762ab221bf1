"""A stored episode, played again and reduced to the shapes that pictures of it show."""

import math
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
import shapely

from crowdmpc.agents.evaluation.episode import Episode, run_episode
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.common.arrays import Action, FloatArray, Observation
from crowdmpc.common.geometry import length
from crowdmpc.envs import Scenario
from crowdmpc.scripts.report.views import View

if TYPE_CHECKING:  # do-mpc takes seconds to import, and a benchmark may have no MPC agent.
    from crowdmpc.agents.mpc.decision import Decision
    from crowdmpc.agents.mpc.forecast.keep_out import KeepOut

Scene = dict[str, Any]
SHOWN_SHARES = (1.0, 0.75, 0.5)  # of a mission: the moments whose keep-out sets are drawn
MOMENT_COLOURS = ("#d81b60", "#8e24aa", "#f57c00")
NEAR = 1.5  # m: outside a mission, a set that is farther from the plan is not drawn
MOST_FRAMES = 120


class _Recorded:
    """Repeats a row's actions. An MPC agent plans along, for as long as it still agrees."""

    def __init__(self, actions: list[list[float]], planner: Any) -> None:
        self._actions, self._planner = iter(np.array(actions, np.float32)), planner
        self.decision = None

    def reset(self) -> None:
        if self._planner is not None:
            self._planner.reset()

    def act(self, observation: Observation) -> Action:
        action: Action = next(self._actions)
        if self._planner is not None and not np.allclose(
            self._planner.act(observation), action, atol=1e-3
        ):
            self._planner = None
        self.decision = getattr(self._planner, "decision", None)
        return action


def played_again(row: Row, env: gym.Env[Any, Any], planner: Any = None) -> Episode:
    """The episode of `row`, from its stored actions.

    Args:
        row: A stored row.
        env: An env like the one that it was run in.
        planner: An MPC agent, whose plans are recorded for as long as it repeats those actions.

    Raises:
        ValueError: If the crowd or the outcome is not the stored one.
    """
    episode = run_episode(_Recorded(row["actions"], planner), env, row["seed"])
    if (episode.crowd, episode.outcome) != (row["crowd"], row["outcome"]):
        raise ValueError(
            f"seed {row['seed']} no longer plays as recorded: its env or its file has changed"
        )
    return episode


def scene_of(name: str, episode: Episode) -> Scene:
    """Plain lists, in metres, with a frame for every step; and the episode's `floor`."""
    scenario, frames = episode.scenario, []
    for step, state in enumerate(episode.states):
        people = np.column_stack(
            [episode.pedestrians[step], episode.radii[step], episode.visible[step][-1]]
        )
        frame = {
            "step": step,
            "robot": _listed(state[:2]),
            "heading": round(float(state[2]), 2) if scenario.dynamics.has_heading else None,
            "people": _listed(people),
            "plan": [],
            "backup": [],
            "route": [],
            "moments": [],
            "status": "",
        }
        if step < len(episode.decisions):
            frame |= _plans(episode.decisions[step], step, scenario)
        frames.append(frame)
    return {
        "agent": name,
        "seed": episode.seed,
        "outcome": episode.outcome,
        "dt": scenario.dt,
        "goal": _listed(episode.goal),
        "robot_radius": scenario.robot_radius,
        "boxes": scenario.norm != 2,
        "floor": episode.floor,
        "frames": frames,
    }


def view_of(scenes: list[Scene]) -> View:
    """The ground to show for scenes of one seed, which share their obstacles."""
    points = [point for s in scenes for point in (s["goal"], *(f["robot"] for f in s["frames"]))]
    return View.around(np.array(points), scenes[0]["floor"])


def shown_steps(scenes: list[Scene]) -> list[int]:
    """Every step or, of long episodes, evenly spaced ones. Each scene's last is among them."""
    ends = {len(scene["frames"]) - 1 for scene in scenes}
    return sorted(ends.union(range(0, max(ends), math.ceil((max(ends) + 1) / MOST_FRAMES))))


def frame_duration(frames: int) -> int:
    """Milliseconds for each of so many frames: a short episode plays slowly, a long one briskly."""
    return min(250, 10 * round(1500 / frames))


def legend_of(scenes: list[Scene]) -> list[str]:
    """Sentences that explain what these scenes show, and nothing else."""
    frames = [frame for scene in scenes for frame in scene["frames"]]
    lines = {"plan": "Dotted: plan.", "backup": "Green: way to a stop.", "route": "Dashed: route."}
    pale = any(not is_seen for frame in frames for *_, is_seen in frame["people"])
    legend = [f"Blue: robot. Grey: people{' (pale if unseen)' * pale}. Star: goal."]
    if shown := [text for key, text in lines.items() if any(frame[key] for frame in frames)]:
        legend.append(" ".join(shown))
    if any(frame["moments"] for frame in frames):
        legend.append("Each big dot of the plan is meant to avoid the shapes of its own colour.")
    return legend


def _plans(decision: "Decision", step: int, scenario: Scenario) -> dict[str, Any]:
    """What a frame shows of an MPC agent's decision."""
    # A mission shows fixed times, so that one can watch the same sets shrink.
    fixed = [round(share * scenario.steps) - step for share in SHOWN_SHARES]
    shown = fixed if scenario.mission else [decision.keep_out.guarded]
    reach = math.inf if scenario.mission else NEAR
    backup, route = decision.backup, decision.route
    return {
        "status": decision.status,
        "plan": _listed(decision.states[:, :2]),
        "backup": [] if backup is None else _listed(backup.states[:, :2]),
        "route": [] if route is None else _listed(_corners(route)),
        "moments": [
            {
                "colour": colour,
                "robot": _listed(decision.states[ahead, :2]),
                "sets": _shapes(decision.keep_out, ahead - 1, decision.states[ahead, :2], reach),
            }
            for colour, ahead in zip(MOMENT_COLOURS, shown, strict=False)
            if 0 < ahead < len(decision.states)
        ],
    }


def _corners(route: FloatArray) -> FloatArray:
    """A route may have a point in every cell of a grid, and far fewer draw the same line."""
    if len(route) < 3:
        return route
    return np.asarray(shapely.LineString(route).simplify(0.05).coords)


def _shapes(sets: "KeepOut", step: int, robot: FloatArray, reach: float) -> Any:
    """(x, y, half-width, half-height) of each box or, in the 2-norm, of the smallest disc.

    Only for the people who are still tracked, and whose set comes within `reach` of `robot`.
    """
    sets = sets.only(np.isfinite(sets.radii[-1, step]))
    if sets.norm != 2:
        low, high = (corners[step] for corners in sets.boxes())
        centres, halves = (low + high) / 2, (high - low) / 2
    else:
        radii = np.nan_to_num(sets.radii[:, step], nan=np.inf)
        centres = sets.centres[radii.argmin(axis=0), step, np.arange(radii.shape[1])]
        halves = np.repeat((radii.min(axis=0) + sets.clearances)[:, None], 2, axis=1)
    is_near = length(centres - robot, sets.norm) - halves.max(axis=1) < reach
    return _listed(np.hstack([centres, halves])[is_near & (halves > 0).all(axis=1)])


def _listed(array: FloatArray) -> Any:
    return (array if array.ndim == 1 else array[np.isfinite(array).all(axis=1)]).round(2).tolist()
