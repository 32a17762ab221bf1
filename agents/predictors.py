"""Predictors by name: finding, storing and training them for a scenario."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crowdmpc.agents.compiled_lstm import CompiledLSTM
from crowdmpc.agents.crowd_data import TRAINING_EPISODES, timeline_of
from crowdmpc.agents.storage import PRETRAINED, opened, store
from crowdmpc.envs.arrays import IntArray
from crowdmpc.envs.registry import SCENARIOS, make_scenario
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.tracks import recorded_tracks, simulated_tracks
from crowdmpc.predictors import ConstantVelocity, Prediction, Predictor
from crowdmpc.predictors.interface import as_predictor, checked_prediction

if TYPE_CHECKING:
    from crowdmpc.predictors.social_lstm import SocialLSTM
    from crowdmpc.predictors.training import Batch

HORIZON = 3.0  # s that a plan looks ahead, outside a mission
LONG_TASK_EPISODES = 6000

# A shipped network knows its scenario's clock and ground plan; the people on it may differ.
_GROUND_PLAN = (
    *("dt", "mission", "layout", "circle_radius", "square_width", "head_start", "replace_arrived"),
)


def shipped_file(scenario: Scenario, part: str) -> Path | None:
    """The shipped predictor or policy of the registered scenario that has this ground plan."""
    for env_id in SCENARIOS:
        path = PRETRAINED / f"{env_id.partition('/')[2]}.{part}.safetensors"
        if path.exists():
            registered = make_scenario(env_id)
            if all(getattr(registered, name) == getattr(scenario, name) for name in _GROUND_PLAN):
                return path
    return None


def find_predictor(predictor: object, scenario: Scenario) -> Predictor:
    """None stands for the shipped social LSTM where there is one, else for constant velocity."""
    if not isinstance(predictor, str | Path | None):
        return as_predictor(predictor)
    shipped = shipped_file(scenario, "social-lstm")
    if predictor == "constant-velocity" or (predictor is None and shipped is None):
        return ConstantVelocity()
    if predictor is None or predictor == "social-lstm":
        if shipped is None:
            raise ValueError(
                "no social LSTM is shipped for this crowd: make one with `crowdmpc train`"
            )
        return CompiledLSTM(load_predictor(shipped))
    if not Path(predictor).suffix and not Path(predictor).exists():
        raise ValueError(
            f"unknown predictor {str(predictor)!r}; known: constant-velocity, social-lstm, "
            "or a file from `crowdmpc train`"
        )
    network = load_predictor(predictor)
    if network.settings.dt != scenario.dt:
        raise ValueError(
            f"{predictor} predicts steps of {network.settings.dt} s, not of {scenario.dt} s"
        )
    return CompiledLSTM(network)


def load_predictor(path: str | Path) -> "SocialLSTM":
    import torch

    from crowdmpc.predictors.social_lstm import LSTMSettings, SocialLSTM

    with opened(path, "predictor") as (header, weights), torch.random.fork_rng():
        network = SocialLSTM(LSTMSettings(**header["settings"]))
        network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return network.eval()


def save_predictor(network: "SocialLSTM", path: str | Path, training: dict[str, Any]) -> None:
    header = {"settings": dataclasses.asdict(network.settings), "training": training}
    store(path, "predictor", header, {k: v.numpy() for k, v in network.state_dict().items()})


def train_predictor(
    scenario: Scenario, updates: int, seed: int, on_update: Callable[[], None]
) -> "SocialLSTM":
    """A social LSTM from the scenario's training stream, or from a recording's training split."""
    from crowdmpc.predictors.social_lstm import LSTMSettings
    from crowdmpc.predictors.training import train_social_lstm

    lookahead = scenario.steps if scenario.mission else max(round(HORIZON / scenario.dt), 1)
    if timeline := timeline_of(scenario):
        # Training may use overlapping windows: nothing is counted on them.
        tracks = recorded_tracks(timeline, "training", scenario.history, lookahead, stride=1)
        tracks = dataclasses.replace(tracks, durations=np.ones_like(tracks.durations))
    else:
        count = TRAINING_EPISODES if scenario.mission else LONG_TASK_EPISODES
        tracks = simulated_tracks(scenario, count, "training", lookahead=lookahead)
    if not len(tracks) or not scenario.num_pedestrians:
        raise ValueError("there is nothing to learn from: the training data holds no whole track")
    episodes, times = np.nonzero(np.arange(tracks.durations.max()) < tracks.durations[:, None])

    def fetch(chosen: IntArray) -> "Batch":
        positions, visible, future = tracks.moments(episodes[chosen], times[chosen], lookahead)
        return positions, visible, times[chosen], future

    changes_goals = scenario.goal_change_probability > 0
    period = max(round(scenario.goal_change_period / scenario.dt), 1) if changes_goals else 1
    settings = LSTMSettings(scenario.dt, scenario.history, lookahead, timeline is None, period)
    return train_social_lstm(settings, len(times), fetch, updates, seed, on_update)


def gives_scales(predictor: Predictor, history: int) -> bool:
    return _probe(predictor, history).scales is not None


def fingerprint_of(predictor: Predictor, history: int) -> str:
    """The predictor's own `fingerprint` or, if it has none, a digest of how it answers."""
    if hasattr(predictor, "fingerprint"):
        return str(predictor.fingerprint)
    answers = [part.tobytes() for part in _probe(predictor, history) if part is not None]
    return f"answers-{hashlib.sha256(b''.join(answers)).hexdigest()[:16]}"


def _probe(predictor: Predictor, history: int) -> Prediction:
    strides = np.random.default_rng(0).normal(0.05, 0.1, (16, history, 3, 2))
    walks = strides.cumsum(axis=1) + 20 * strides[:, :1]
    return checked_prediction(predictor, walks, np.ones(walks.shape[:-1], bool), 4, np.arange(16))
