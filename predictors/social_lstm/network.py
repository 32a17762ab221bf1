"""A social LSTM (after Alahi et al. 2016) that corrects constant velocity."""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.threads import one_thread
from crowdmpc.predictors.interface import Prediction
from crowdmpc.predictors.layers import Floats, Weights, scenes_of
from crowdmpc.predictors.social_lstm.features import Features, feature_arrays
from crowdmpc.predictors.social_lstm.kernel import decode
from crowdmpc.predictors.social_lstm.settings import (
    OUTPUT_GAIN,
    READ_SIZE,
    SCALE_FLOOR,
    LSTMSettings,
    fingerprint_of,
)


class SocialLSTM(nn.Module):
    """One LSTM with shared weights reads each track. Every pedestrian pools the hidden states of
    its nearest neighbours, and a decoder gives all future steps at once, each with a scale."""

    def __init__(self, settings: LSTMSettings) -> None:
        super().__init__()
        self.settings, sizes = settings, settings.layer_sizes
        self.lstm = nn.LSTM(READ_SIZE, settings.hidden, batch_first=True)
        self.place = nn.Linear(*sizes["place"])
        self.phase = nn.Embedding(settings.period, sizes["merge"][1])
        self.roles = nn.Linear(*sizes["roles"])
        self.pair = nn.Linear(*sizes["pair"])
        self.message = nn.Linear(*sizes["message"])
        self.merge = nn.Linear(*sizes["merge"])
        self.middle = nn.Linear(*sizes["middle"])
        self.head = nn.Linear(*sizes["head"])
        nn.init.zeros_(self.phase.weight)
        nn.init.zeros_(self.head.weight)  # It starts as constant velocity.
        nn.init.zeros_(self.head.bias)

    def features(self, positions: FloatArray, visible: BoolArray) -> Features:
        """What the network reads, from histories as `predict` takes them."""
        points, seen = scenes_of(positions, visible)
        settings = self.settings
        return Features(
            *feature_arrays(points, seen, settings.track_length, settings.dt, settings.uses_place)
        )

    def rates(self, features: Features, times: IntArray) -> Tensor:
        """The raw output (P, lookahead, 3): two of velocity, and one of spread."""
        tensor, silu, count = torch.from_numpy, nn.functional.silu, len(features.slots)
        reads = tensor(features.tracks).view(count, -1, self.lstm.input_size)
        hidden = self.lstm(reads)[0][:, -1] + self.place(tensor(features.places))

        pairs = tensor(features.pairs)
        as_self, as_neighbor = self.roles(hidden).chunk(2, dim=-1)
        meeting = self.pair(pairs) + as_self[:, None] + as_neighbor[tensor(features.neighbors)]
        pooled = (self.message(silu(meeting)).relu() * pairs[..., -1:]).amax(dim=1)

        phase = self.phase(tensor(times[features.scenes] % self.settings.period))
        decoded = silu(self.merge(torch.cat([hidden, pooled], dim=-1)) + phase)
        rates: Tensor = self.head(decoded + silu(self.middle(decoded)))
        return rates.view(count, -1, 3)

    def integrated(self, rates: Any, arrays: ModuleType) -> tuple[Any, Any]:
        """Corrections (P, steps, 2), in each pedestrian's own frame, and scales (P, steps).

        Both are sums of speeds, so neither can jump between steps. `arrays` is torch or NumPy.
        """
        spreads = SCALE_FLOOR + OUTPUT_GAIN * arrays.logaddexp(rates[..., 2], arrays.zeros(()))
        dt = self.settings.dt
        return (OUTPUT_GAIN * dt) * rates[..., :2].cumsum(1), dt * spreads.cumsum(1)

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        """Positions and scales. See `Predictor.predict` for the arguments."""
        if not visible[:, -1].any():
            return Prediction(np.zeros((len(positions), steps, *positions.shape[2:])))
        seen = self.features(positions, visible)
        with torch.inference_mode(), one_thread():
            rates = self.rates(seen, times).numpy()
        return self.prediction(seen, rates, positions.shape, steps)

    def prediction(
        self, seen: Features, rates: Floats, shape: tuple[int, ...], steps: int
    ) -> Prediction:
        """In the world's frame. Past the network's lookahead, the last rates hold on."""
        return Prediction(*decode(seen, rates, (shape[0], int(steps), shape[2]), self.settings.dt))

    @property
    def control_period(self) -> float:
        """The seconds between the positions that it reads and predicts."""
        return self.settings.dt

    @property
    def fingerprint(self) -> str:
        """A digest of the weights and settings, by which a calibration knows the network."""
        return fingerprint_of(self.settings, weights_of(self))


def weights_of(network: SocialLSTM) -> Weights:
    """The network's weights by name, as arrays."""
    return {name: tensor.numpy() for name, tensor in network.state_dict().items()}


def network_of(settings: LSTMSettings, weights: Weights) -> SocialLSTM:
    """The trained network, in evaluation mode. Torch's random state is left as it was."""
    with torch.random.fork_rng():
        network = SocialLSTM(settings)
    network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return network.eval()
