"""Training the general predictor for small regions that rarely fail. Importing this loads torch."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from crowdmpc.common.threads import one_thread
from crowdmpc.predictors.general.examples import Examples, examples_of
from crowdmpc.predictors.general.features import STRIDES
from crowdmpc.predictors.general.footage import Footage
from crowdmpc.predictors.general.predictor import (
    CORRECTION_GAIN,
    FILTER_GAIN,
    KNOTS,
    LARGEST_EXPONENT,
    LEAST_SPREAD,
    LONGEST_PERIOD,
    SHAPES,
    SHORTEST_PERIOD,
    Weights,
)

BATCH, BATCHES_PER_DRAW = 512, 200
LEARNING_RATE, FINE_TUNING_RATE, WEIGHT_DECAY = 4e-3, 1.5e-3, 0.05
MISS_COST = 3.0  # against the size of a region; the higher, the rarer an error beyond its scale
OUTLIER, OUTLIER_COST = 2.0, 2.0  # Beyond this multiple of its scale, an error costs its square.
ERROR_COST = 2.0
DRAWS_PER_RECORDING = 8  # each at a control period and a pace of its own


class Source(NamedTuple):
    """Footage, and its weight among the examples.

    A simulation is used at its own period. A recording is resampled to all, at varied paces.
    """

    footage: Footage
    weight: float
    is_recording: bool = False


class Network(nn.ModuleDict):
    """`GeneralPredictor`'s kernel in torch, as far as the knots."""

    def __init__(self) -> None:
        super().__init__({name: nn.Linear(size, out) for name, (out, size) in SHAPES.items()})
        for head in ("filters", "corrections", "spreads"):  # It starts at the base velocity.
            for weights in self[head].parameters():
                nn.init.zeros_(weights)

    def forward(self, batch: Examples) -> tuple[Tensor, Tensor]:
        """The mean velocities less the base (rows, KNOTS), complex, and the scales in metres."""
        hidden = self["first"](torch.from_numpy(batch.inputs)).relu()
        hidden = hidden + self["second"](hidden).relu()
        hidden = hidden + self["third"](hidden).relu()

        filters = self["filters"](hidden).view(-1, KNOTS, STRIDES)
        deviations = torch.view_as_real(torch.from_numpy(FILTER_GAIN * batch.deviations))
        corrections = torch.view_as_complex(self["corrections"](hidden).view(-1, KNOTS, 2))
        heading = torch.from_numpy(CORRECTION_GAIN * batch.heading[:, None])
        velocities = torch.view_as_complex(filters @ deviations) + corrections * heading

        multiples = self["spreads"](hidden).clamp(max=LARGEST_EXPONENT).exp()
        rates = LEAST_SPREAD + torch.from_numpy(batch.usual_spread[:, None]) * multiples
        intervals = np.diff(batch.knots, axis=1, prepend=np.float32(0))
        return velocities, (torch.from_numpy(intervals) * rates).cumsum(dim=1)


def train_general(
    sources: Sequence[Source],
    updates: int,
    seed: int = 0,
    start: Weights | None = None,
    on_update: Callable[[], None] = lambda: None,
) -> Weights:
    """Fit a new network, or fine-tune the one with the weights `start`. The seed fixes it."""
    random = np.random.default_rng(seed)
    with torch.random.fork_rng(), one_thread():
        torch.manual_seed(seed)
        network = Network()
        if start is not None:
            network.load_state_dict({name: torch.tensor(array) for name, array in start.items()})
        rate = LEARNING_RATE if start is None else FINE_TUNING_RATE
        optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
        for first in range(0, updates, BATCHES_PER_DRAW):
            batches = min(BATCHES_PER_DRAW, updates - first)
            examples = _draw(sources, batches * BATCH, random)
            order = np.resize(random.permutation(len(examples.inputs)), (batches, BATCH))
            for update, rows in enumerate(order, first):
                warmed_up, left = min((update + 1) / 100, 1.0), 1 - update / updates
                optimizer.param_groups[0]["lr"] = rate * warmed_up * left
                optimizer.zero_grad()
                batch = Examples._make(part[rows] for part in examples)
                torch.autograd.backward(_loss(network, batch))
                nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
                optimizer.step()
                on_update()
    return {name: tensor.numpy() for name, tensor in network.state_dict().items()}


def _draw(sources: Sequence[Source], people: int, random: np.random.Generator) -> Examples:
    """Fresh examples, so that the network never sees the same noise twice."""
    total, parts = sum(source.weight for source in sources), []
    for footage, weight, is_recording in sources:
        draws = DRAWS_PER_RECORDING if is_recording else 1
        count = max(round(people * weight / total / draws), 1)
        for _ in range(draws):
            dt, pace = _resampling(footage.dt, random) if is_recording else (footage.dt, 1.0)
            parts.append(examples_of(footage, count, dt, pace, random))
    return Examples._make(np.concatenate(column) for column in zip(*parts, strict=True))


def _resampling(own_dt: float, random: np.random.Generator) -> tuple[float, float]:
    """A control period and a pace. Interpolated tracks are smoother than real ones, so most
    draws step from sample to sample."""
    pace = float(np.exp(random.normal(0, 0.2)))
    dt = float(np.exp(random.uniform(np.log(SHORTEST_PERIOD), np.log(LONGEST_PERIOD))))
    if random.random() < 0.35:
        return dt, pace
    step = max(round(dt * pace / own_dt), 1) * own_dt
    dt = float(np.clip(step / pace, SHORTEST_PERIOD, LONGEST_PERIOD))
    return dt, step / dt


def _loss(network: Network, batch: Examples) -> Tensor:
    """The size of the regions, plus a cost for each error beyond its scale, plus the error.

    The cost of a miss goes on rising with the error's multiple of the scale, since the largest
    multiple of a whole trip sets every radius. All is in m/s, so that the knots count alike.
    """
    velocities, scales = network(batch)
    is_known = ~np.isnan(batch.wanted)
    misses = torch.view_as_real(velocities - torch.from_numpy(np.where(is_known, batch.wanted, 0)))
    errors = (misses[..., 0].square() + misses[..., 1].square() + 1e-6).sqrt()
    spreads = scales / torch.from_numpy(batch.knots)
    excess = nn.functional.softplus((errors / spreads).log(), beta=6)
    # Safety rests on the first steps. Later scales only guide the plan, and may be bolder.
    caution = torch.from_numpy(np.minimum(1.5 / batch.knots, 1) ** 2)
    beyond = (errors.detach() / spreads - OUTLIER).relu()
    outliers = nn.functional.huber_loss(beyond, torch.zeros_like(beyond), "none", delta=8.0)
    terms = (
        spreads.sqrt()
        + caution * (MISS_COST * excess + OUTLIER_COST * outliers)
        + ERROR_COST * errors
    )
    loss: Tensor = (terms * torch.from_numpy(is_known)).mean()
    return loss
