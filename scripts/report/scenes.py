"""A stored episode, played again and reduced to the shapes that pictures of it show."""

from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc.agents.evaluation.episode import Episode, run_episode
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import Action, FloatArray, Observation

Scene = dict[str, Any]
SHOWN_SHARES = (1.0, 0.75, 0.5)  # of a mission: the moments whose keep-out sets are drawn
MOMENT_COLOURS = ("#d81b60", "#8e24aa", "#f57c00")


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
    """Plain lists, in metres, with a frame for every time."""
    scenario, frames = episode.scenario, []
    for time, state in enumerate(episode.states):
        people = np.column_stack(
            [episode.pedestrians[time], episode.radii[time], episode.visible[time][-1]]
        )
        frame = {
            "robot": _listed(state[:2]),
            "people": _listed(people),
            "plan": [],
            "moments": [],
            "status": "",
        }
        if time < len(episode.decisions):
            decision = episode.decisions[time]
            # A mission shows fixed times, so that one can watch the same sets shrink.
            fixed = [round(share * scenario.steps) - time for share in SHOWN_SHARES]
            shown = fixed if scenario.mission else [decision.keep_out.guarded]
            frame |= {
                "plan": _listed(decision.states[:, :2]),
                "status": decision.status,
                "moments": [
                    {
                        "colour": colour,
                        "robot": _listed(decision.states[ahead, :2]),
                        "sets": _shapes(decision.keep_out, ahead - 1),
                    }
                    for colour, ahead in zip(MOMENT_COLOURS, shown, strict=False)
                    if ahead > 0
                ],
            }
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
    points = np.array(
        [point for s in scenes for point in (s["goal"], *(f["robot"] for f in s["frames"]))]
    )
    low, high = points.min(axis=0), points.max(axis=0)
    return [*((low + high) / 2).tolist(), float((high - low).max()) / 2 + 1.5]


def _shapes(sets: KeepOut, step: int) -> Any:
    """(x, y, half-width, half-height) of each box or, in the 2-norm, of the smallest disc."""
    if sets.norm != 2:
        low, high = (corners[step] for corners in sets.boxes())
        return _listed(np.hstack([(low + high) / 2, (high - low) / 2])[(low < high).all(axis=1)])
    radii = np.nan_to_num(sets.radii[:, step], nan=np.inf)
    centres = sets.centres[radii.argmin(axis=0), step, np.arange(radii.shape[1])]
    reach = radii.min(axis=0) + sets.clearances
    return _listed(np.column_stack([centres, reach, reach]))


def _listed(array: FloatArray) -> Any:
    return (array if array.ndim == 1 else array[np.isfinite(array).all(axis=1)]).round(2).tolist()
