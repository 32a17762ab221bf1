"""The six episodes of ECP-MPC (CORE-SNU, arXiv 2504.00447), with its robot and its rules."""

import math
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc.agents import calibrate, make_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.envs import Recording, read_recording
from crowdmpc.scripts.report.tables import Cells
from crowdmpc.scripts.studies.recordings import REPLAY

RULES: dict[str, Any] = {
    "robot": "unicycle",
    "max_speed": 0.8,
    "max_turn_rate": 0.7,
    "dt": 0.4,
    "robot_radius": 0.4,
    "pedestrian_radius": 1 / math.sqrt(2),
    "goal_tolerance": 0.6,
    "time_limit": 100 * 0.4,
    "end_on_collision": False,
}
STANDING_STEPS = 15
SAMPLES = (100, 200, 300)
# Start, heading and goal; then what ECP-MPC's own code gave: shares of violations, and steps.
TRIPS = {
    "crowds_zara01": ((12.0, 5.0), math.pi, (3.0, 6.0), (0.111, 0.0, 0.077), (78, 44, 54)),
    "biwi_hotel": ((-1.5, 0.0), -math.pi / 2, (2.0, -6.0), (0.038, 0.086, 0.0), (41, 50, 36)),
}
# These episodes lie in their recordings' training split, so the regions start from another one.
CALIBRATED_ON = "crowds_zara02"
PREDICTOR = "constant-velocity"  # The general predictor was trained on those splits.


def ecp_mpc_study(data: Path) -> dict[str, Cells]:
    elsewhere = gym.make(REPLAY, recording=data / f"{CALIBRATED_ON}.txt", **RULES)
    regions = calibrate(PREDICTOR, elsewhere, calibrator="adaptive").regions
    rows, figures = [], []
    for name, (start, heading, goal, their_shares, their_steps) in TRIPS.items():
        recording = read_recording(data / f"{name}.txt")
        for sample, *theirs in zip(SAMPLES, their_shares, their_steps, strict=True):
            share, steps = drive(
                recording, sample, start, heading, goal, predictor=PREDICTOR, calibrator=regions
            )
            figures.append((share, steps, *theirs))
            rows.append([name, str(sample), *_cells(*figures[-1])])
    means = np.mean(figures, axis=0)
    rows.append(
        ["mean share, total steps", "", *_cells(*(means * [1, len(figures), 1, len(figures)]))]
    )
    header = ["recording", "sample", "violations", "steps", "ECP-MPC: violations", "ECP-MPC: steps"]
    return {"adaptive-mpc beside ECP-MPC": [header, *rows]}


def drive(
    recording: Recording,
    sample: int,
    start: tuple[float, float],
    heading: float,
    goal: tuple[float, float],
    **options: Any,
) -> tuple[float, int]:
    """The share of scored steps in violation, and the steps to the goal (100 if never)."""
    # ECP-MPC's code passes over samples with nobody in them, so they are cut out here too.
    peopled, frames = np.unique(recording.frames, return_inverse=True)
    first = int(np.searchsorted(peopled, peopled[0] + sample * recording.frame_step))
    env = gym.make(REPLAY, recording=Recording(frames, recording.ids, recording.positions), **RULES)
    trip = {"frame": first, "start": start, "goal": goal, "heading": heading}
    episode = run_episode(_Waiting(make_agent("adaptive-mpc", env, **options)), env, 0, trip)
    if episode.error:
        raise RuntimeError(episode.error)
    return float(np.mean(np.array(episode.clearances[STANDING_STEPS:-1]) < 0)), len(episode.actions)


class _Waiting:
    """Stands still at first, while the agent watches the crowd."""

    def __init__(self, agent: Any) -> None:
        self._agent, self.reset = agent, agent.reset

    def act(self, observation: Observation) -> Action:
        action: Action = self._agent.act(observation)
        return action if observation["step"][0] >= STANDING_STEPS else np.zeros(2, np.float32)


def _cells(share: float, steps: float, their_share: float, their_steps: float) -> list[str]:
    return [f"{share:.3f}", f"{steps:.0f}", f"{their_share:.3f}", f"{their_steps:.0f}"]
