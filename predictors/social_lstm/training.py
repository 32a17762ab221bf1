"""Training the social LSTM for its largest errors, which are the ones that set the radii."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import as_complex
from crowdmpc.common.threads import one_thread
from crowdmpc.predictors.social_lstm.network import SocialLSTM
from crowdmpc.predictors.social_lstm.settings import LSTMSettings

# Positions, visibility and times as `predict` takes them, and the true future (NaN if unknown).
Batch = tuple[FloatArray, BoolArray, IntArray, FloatArray]

LEARNING_RATE = 3e-3
TAIL_WEIGHT = 4.0
# A part of each batch is drawn by a power of the error that the example had when last seen.
PLAIN_PER_BATCH, HARD_PER_BATCH, HARDNESS_POWER, REDRAW_EVERY = 72, 24, 4, 20
WEIGHT_DECAY = 0.05
NOISY_SHARE, LARGEST_NOISE = 0.1, 0.1  # Some scenes get sensor noise of up to this many metres.


def train_social_lstm(
    settings: LSTMSettings,
    moments: int,
    fetch: Callable[[IntArray], Batch],
    updates: int,
    seed: int = 0,
    on_update: Callable[[], None] = lambda: None,
) -> SocialLSTM:
    """Fit a new network to examples 0 … `moments` - 1, which `fetch` gives. The seed fixes it."""
    random = np.random.default_rng(seed)
    hardness = np.full(moments, 1e-6)
    hard = random.integers(moments, size=(REDRAW_EVERY, HARD_PER_BATCH))
    with torch.random.fork_rng(), one_thread():
        torch.manual_seed(seed)
        network = SocialLSTM(settings)
        optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
        for update in range(updates):
            warmed_up, left = min((update + 1) / 200, 1.0), 1 - update / updates
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * warmed_up * left
            if update % REDRAW_EVERY == 0:
                hard = random.choice(moments, hard.shape, p=hardness / hardness.sum())
            chosen = np.r_[
                hard[update % REDRAW_EVERY], random.integers(moments, size=PLAIN_PER_BATCH)
            ]
            batch = fetch(chosen)
            if not np.isnan(batch[-1]).all():
                loss, worst = _loss(network, batch, random)
                hardness[chosen] = np.where(
                    np.isnan(worst), hardness[chosen], worst**HARDNESS_POWER + 1e-9
                )
                optimizer.zero_grad()
                torch.autograd.backward(loss)
                torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimizer.step()
            on_update()
    return network.eval()


def _loss(
    network: SocialLSTM, batch: Batch, random: np.random.Generator
) -> tuple[Tensor, FloatArray]:
    """The loss, and each example's worst error (NaN where noise was added)."""
    positions, visible, times, future = batch
    mirror = np.ones((len(positions), 1, 1, 2))
    mirror[random.random(len(positions)) < 0.5, ..., 1] = -1
    is_noisy = random.random(len(positions)) < NOISY_SHARE
    noise = is_noisy * random.uniform(0, LARGEST_NOISE, len(positions))
    positions = mirror * positions + noise[:, None, None, None] * random.normal(
        size=positions.shape
    )

    seen = network.features(positions, visible)
    ahead = np.arange(1, future.shape[1] + 1)
    truth = as_complex(mirror * future)[seen.scenes, :, seen.slots]
    wanted = (truth - seen.position[:, None] - seen.stride[:, None] * ahead) / seen.heading[:, None]
    weights = ~np.isnan(wanted) * np.where(is_noisy, 0.1, 1.0)[seen.scenes, None]
    targets = torch.view_as_real(torch.from_numpy(np.nan_to_num(wanted).astype(np.complex64)))

    corrections, scales = network.integrated(network.rates(seen, times), torch)
    errors = ((corrections - targets).square().sum(dim=-1) + 1e-8).sqrt()
    # As speeds, so that every lookahead counts alike. The square is what presses on the tail.
    drift = errors / torch.from_numpy(0.25 * network.settings.dt * ahead).float()
    # A scale is two deviations of a normal error. Far out the loss is linear, to tame outliers.
    ratio = 2 * errors.detach() / scales
    misfit = scales.log() + torch.nn.functional.huber_loss(
        ratio, torch.zeros_like(ratio), reduction="none", delta=6.0
    )
    terms = drift + TAIL_WEIGHT * drift.square() + 0.5 * misfit
    loss: Tensor = (terms * torch.from_numpy(weights / weights.sum()).float()).sum()

    worst = np.zeros(len(positions))
    np.maximum.at(worst, seen.scenes, (drift.detach().numpy() * (weights > 0)).max(axis=1))
    return loss, np.where(is_noisy, np.nan, worst)
