"""Trained predictors in files."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crowdmpc.common.storage import opened, store

if TYPE_CHECKING:
    from crowdmpc.predictors.social_lstm.network import SocialLSTM


def load_predictor(path: str | Path) -> "SocialLSTM":
    """The network in a file from `crowdmpc train`.

    Raises:
        ValueError: the file is damaged, of another kind, or from a newer release.
        FileNotFoundError: there is no such file.
    """
    import torch

    from crowdmpc.predictors.social_lstm.network import LSTMSettings, SocialLSTM

    with opened(path, "predictor") as (header, weights), torch.random.fork_rng():
        network = SocialLSTM(LSTMSettings(**header["settings"]))
        network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return network.eval()


def save_predictor(network: "SocialLSTM", path: str | Path, training: dict[str, Any]) -> None:
    """Write the network, with a record of its `training` that JSON can hold."""
    header = {"settings": dataclasses.asdict(network.settings), "training": training}
    store(path, "predictor", header, {k: v.numpy() for k, v in network.state_dict().items()})
