"""A stored episode, played again and reduced to the shapes that pictures of it show."""

from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc.agents.episode import Episode, run_episode
from crowdmpc.agents.keep_out import KeepOut
from crowdmpc.agents.metrics import Row
from crowdmpc.envs.arrays import Action, FloatArray, Observation

Scene = dict[str, Any]
SHOWN_STEPS = 4  # of a plan's keep-out sets, evenly spaced and ending with the last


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
        if self._planner is not None and not np.allclose(self._planner.act(observation), action, atol=1e-3):
            self._planner = None
        self.decision = getattr(self._planner, "decision", None)
        return action


def played_again(row: Row, env: gym.Env[Any, Any], planner: Any = None) -> Episode:
    episode = run_episode(_Recorded(row["actions"], planner), env, row["seed"])
    if (episode.crowd, episode.outcome) != (row["crowd"], row["outcome"]):
        raise ValueError(
            f"seed {row['seed']} no longer plays as it was recorded: its env or its file has changed"
        )
    return episode


def scene_of(name: str, episode: Episode) -> Scene:
    """Plain lists, in metres, with a frame for every time."""
    scenario, frames = episode.scenario, []
    for time, state in enumerate(episode.states):
        people = np.column_stack([episode.pedestrians[time], episode.radii[time], episode.visible[time][-1]])
        frame = {"robot": _listed(state[:2]), "people": _listed(people), "plan": [], "sets": [], "status": ""}
        if time < len(episode.decisions):
            decision = episode.decisions[time]
            sets = _shown_sets(decision.keep_out, time if scenario.mission else None, scenario.steps)
            frame |= {"plan": _listed(decision.states[:, :2]), "sets": sets, "status": decision.status}
        frames.append(frame)
    return {
        "agent": name,
        "seed": episode.seed,
        "outcome": episode.outcome,
        "dt": scenario.dt,
        "goal": _listed(episode.goal),
        "robot_radius": scenario.robot_radius,
        "boxes": scenario.norm != 2,
        "frames": frames,
    }


def view_of(scenes: list[Scene]) -> list[float]:
    """Centre and half-width of a square that holds the robots' paths and the people near them."""
    points = np.array([point for s in scenes for point in (s["goal"], *(f["robot"] for f in s["frames"]))])
    low, high = points.min(axis=0), points.max(axis=0)
    return [*((low + high) / 2).tolist(), float((high - low).max()) / 2 + 1.5]


def _shown_sets(sets: KeepOut, mission_time: int | None, mission_steps: int) -> list[list[float]]:
    """(x, y, half-width, half-height) of each box or, in the 2-norm, of the smallest disc."""
    if mission_time is None:
        steps = np.array([sets.guarded - 1])
    else:  # Fixed times, so that one can watch the same sets shrink.
        steps = np.unique(np.linspace(0, mission_steps, SHOWN_STEPS + 1).astype(int)) - mission_time - 1
        steps = steps[steps >= 0]
    if sets.norm != 2:
        low, high = (corners[steps].reshape(-1, 2) for corners in sets.boxes())
        return _listed(np.hstack([(low + high) / 2, (high - low) / 2])[(low < high).all(axis=1)])
    radii = np.nan_to_num(sets.radii[:, steps], nan=np.inf)
    tightest = radii.argmin(axis=0)[None]
    centres = np.take_along_axis(sets.centres[:, steps], tightest[..., None], axis=0).reshape(-1, 2)
    reach = (radii.min(axis=0) + sets.clearances).ravel()
    return _listed(np.column_stack([centres, reach, reach]))


def _listed(array: FloatArray) -> Any:
    return (array if array.ndim == 1 else array[np.isfinite(array).all(axis=1)]).round(2).tolist()
