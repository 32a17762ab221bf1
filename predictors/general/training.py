"""Training the general predictor for small regions that rarely fail. Importing this loads torch."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from crowdmpc.common.arrays import BoolArray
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
)
from crowdmpc.predictors.layers import Weights

BATCH, BATCHES_PER_DRAW = 512, 200
LEARNING_RATE, FINE_TUNING_RATE, WEIGHT_DECAY = 4e-3, 1.5e-3, 0.05
# The costs in the loss, against 1 for the size of a region.
MISS_COST, OUTLIER_COST, ERROR_COST = 2.0, 1.2, 1.5
OUTLIER = 2.0  # times its scale; from here on an error costs its square
CAUTIOUS_TIME = 1.5  # s ahead
RECORDED_WEIGHT = 6.0  # or the simulations' outliers would drown what the recordings teach
DRAWS_PER_RECORDING = 16  # each at a control period and a pace of its own
BACKWARDS = 0.35  # of the draws: a walk played backwards is nearly as good as a new one
INTERPOLATED = 0.3  # of the draws; the others step from sample to sample, as a real tracker does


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
            examples, is_recorded = _draw(sources, batches * BATCH, random)
            order = np.resize(random.permutation(len(examples.inputs)), (batches, BATCH))
            for update, rows in enumerate(order, first):
                warmed_up, left = min((update + 1) / 100, 1.0), 1 - update / updates
                optimizer.param_groups[0]["lr"] = rate * warmed_up * left
                optimizer.zero_grad()
                batch = Examples._make(part[rows] for part in examples)
                torch.autograd.backward(_loss(network, batch, is_recorded[rows]))
                nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
                optimizer.step()
                on_update()
    return {name: tensor.numpy() for name, tensor in network.state_dict().items()}


def _draw(
    sources: Sequence[Source], people: int, random: np.random.Generator
) -> tuple[Examples, BoolArray]:
    """Fresh examples, so that no noise is seen twice, and which of them are of recordings."""
    total, parts, is_recorded = sum(source.weight for source in sources), [], []
    for footage, weight, is_recording in sources:
        draws = DRAWS_PER_RECORDING if is_recording else 1
        count = max(round(people * weight / total / draws), 1)
        for _ in range(draws):
            dt, pace = _resampling(footage.dt, random) if is_recording else (footage.dt, 1.0)
            parts.append(examples_of(footage, count, dt, pace, random))
            is_recorded.append(np.full(len(parts[-1].inputs), is_recording))
    examples = Examples._make(np.concatenate(column) for column in zip(*parts, strict=True))
    return examples, np.concatenate(is_recorded)


def _resampling(own_dt: float, random: np.random.Generator) -> tuple[float, float]:
    """A control period, and a pace that is negative for playing backwards."""
    pace = float(np.exp(random.normal(0, 0.2)))
    dt = float(np.exp(random.uniform(np.log(SHORTEST_PERIOD), np.log(LONGEST_PERIOD))))
    if random.random() < BACKWARDS:
        pace = -pace
    if random.random() < INTERPOLATED:
        return dt, pace
    step = max(round(dt * abs(pace) / own_dt), 1) * own_dt
    dt = float(np.clip(step / abs(pace), SHORTEST_PERIOD, LONGEST_PERIOD))
    return dt, float(np.sign(pace)) * step / dt


def _loss(network: Network, batch: Examples, is_recorded: BoolArray) -> Tensor:
    """The size of the regions, plus a cost for each error beyond its scale, plus the error itself.

    All is in m/s, so that the knots count alike.
    """
    velocities, scales = network(batch)
    is_known = ~np.isnan(batch.wanted)
    misses = torch.view_as_real(velocities - torch.from_numpy(np.where(is_known, batch.wanted, 0)))
    errors = (misses[..., 0].square() + misses[..., 1].square() + 1e-6).sqrt()
    spreads = scales / torch.from_numpy(batch.knots)

    # A smooth count of the misses, and a slope that leads to it from far out.
    beyond = (errors / spreads).log()
    missed = (8 * beyond).sigmoid() + 0.15 * nn.functional.softplus(beyond, beta=6)
    # The largest multiple of a scale in a whole trip sets every radius. Only simulations have
    # enough of such outliers to learn from.
    excess = (errors.detach() / spreads - OUTLIER).relu() * torch.from_numpy(~is_recorded[:, None])
    outliers = nn.functional.huber_loss(excess, torch.zeros_like(excess), "none", delta=8.0)
    # Safety rests on the first steps. Later scales only guide the plan, and may be bolder.
    caution = torch.from_numpy(np.minimum(CAUTIOUS_TIME / batch.knots, 1))
    failures = caution * (MISS_COST * missed + OUTLIER_COST * caution * outliers)

    # The logarithm keeps it worthwhile to cover newcomers, whose regions must be wide.
    terms = spreads.log1p() + failures + ERROR_COST * errors
    weights = is_known * np.where(is_recorded, RECORDED_WEIGHT, 1).astype(np.float32)[:, None]
    loss: Tensor = (terms * torch.from_numpy(weights)).mean()
    return loss
