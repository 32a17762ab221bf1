"""Predictors by name: finding and storing them."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crowdmpc.agents.compiled_lstm import CompiledLSTM
from crowdmpc.agents.shipped import shipped_file
from crowdmpc.agents.storage import opened, store
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors import ConstantVelocity, Predictor
from crowdmpc.predictors.interface import as_predictor

if TYPE_CHECKING:
    from crowdmpc.predictors.social_lstm import SocialLSTM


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
