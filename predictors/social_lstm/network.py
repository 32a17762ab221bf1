"""A social LSTM (after Alahi et al. 2016) that corrects constant velocity."""

import hashlib
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import as_complex
from crowdmpc.common.threads import one_thread
from crowdmpc.predictors.constant_velocity import last_steps
from crowdmpc.predictors.interface import Prediction
from crowdmpc.predictors.social_lstm.features import (
    PAIR_FEATURES,
    PLACE_FEATURES,
    TRACK_FEATURES,
    Features,
    features_of,
)

STEPS_PER_READ = 4  # The LSTM reads four steps at a time, which makes it four times quicker.
SCALE_FLOOR = 0.02  # m/s


@dataclass(frozen=True)
class LSTMSettings:
    """`uses_place` lets the network see where the origin is; `period` is the number of steps
    after which the crowd's habits repeat, such as changes of goal (1 if there is none)."""

    dt: float
    history: int
    lookahead: int
    uses_place: bool = False
    period: int = 1
    hidden: int = 128

    def __post_init__(self) -> None:
        for name in ("history", "lookahead", "period", "hidden"):
            value = getattr(self, name)
            if not isinstance(value, int) or not 1 <= value <= 2000:
                raise ValueError(f"{name} must be a whole number from 1 to 2000, not {value!r}")
        if not isinstance(self.uses_place, bool):
            raise ValueError(f"uses_place must be True or False, not {self.uses_place!r}")
        if not 0 < self.dt < np.inf:
            raise ValueError(f"dt must be positive, not {self.dt}")


class SocialLSTM(nn.Module):
    """One LSTM with shared weights reads each track. Every pedestrian pools the hidden states of
    its nearest neighbours, and a decoder gives all future steps at once, each with a scale."""

    def __init__(self, settings: LSTMSettings) -> None:
        super().__init__()
        self.settings = settings
        hidden, pooled, decoded = (
            settings.hidden,
            settings.hidden * 3 // 4,
            settings.hidden * 3 // 2,
        )
        self.lstm = nn.LSTM(STEPS_PER_READ * TRACK_FEATURES, hidden, batch_first=True)
        self.place = nn.Linear(PLACE_FEATURES, hidden)
        self.phase = nn.Embedding(settings.period, decoded)
        self.roles = nn.Linear(hidden, 2 * pooled)
        self.pair = nn.Linear(PAIR_FEATURES, pooled)
        self.message = nn.Linear(pooled, pooled)
        self.merge = nn.Linear(hidden + pooled, decoded)
        self.middle = nn.Linear(decoded, decoded)
        self.head = nn.Linear(decoded, 3 * settings.lookahead)
        nn.init.zeros_(self.phase.weight)
        nn.init.zeros_(self.head.weight)  # It starts as constant velocity.
        nn.init.zeros_(self.head.bias)

    def features(self, positions: FloatArray, visible: BoolArray) -> Features:
        """What the network reads, from histories as `predict` takes them."""
        reads = -(-self.settings.history // STEPS_PER_READ)
        recent = last_steps(positions, visible, reads * STEPS_PER_READ)
        return features_of(*recent, self.settings.dt, self.settings.uses_place)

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
        spreads = SCALE_FLOOR + 0.25 * arrays.logaddexp(rates[..., 2], arrays.zeros(()))
        dt = self.settings.dt
        return (0.25 * dt) * rates[..., :2].cumsum(1), dt * spreads.cumsum(1)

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
        self, seen: Features, rates: NDArray[np.float32], shape: tuple[int, ...], steps: int
    ) -> Prediction:
        """In the world's frame. Past the network's lookahead, the last rates hold on."""
        ahead = np.arange(steps)
        corrections, spreads = self.integrated(rates.take(ahead, axis=1, mode="clip"), np)
        path = seen.stride[:, None] * (ahead + 1) + as_complex(corrections) * seen.heading[:, None]
        size = (shape[0], steps, shape[2])
        means, scales = np.zeros(size, complex), np.ones(size)
        means[seen.scenes, :, seen.slots] = seen.position[:, None] + path
        scales[seen.scenes, :, seen.slots] = spreads
        return Prediction(means[..., None].view(np.float64), scales)

    @property
    def control_period(self) -> float:
        """The seconds between the positions that it reads and predicts."""
        return self.settings.dt

    @property
    def fingerprint(self) -> str:
        """A digest of the weights and settings, by which a calibration knows the network."""
        digest = hashlib.sha256(
            f"{self.settings.dt} {self.settings.history} {self.settings.uses_place}".encode()
        )
        for _, weights in sorted(self.state_dict().items()):
            digest.update(weights.numpy().tobytes())
        return f"social-lstm-{digest.hexdigest()[:16]}"
