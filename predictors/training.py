"""Training the social LSTM for its largest errors, which are the ones that set the radii."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from crowdmpc.predictors.features import as_complex
from crowdmpc.predictors.interface import BoolArray, FloatArray, IntArray
from crowdmpc.predictors.social_lstm import LSTMSettings, SocialLSTM, one_thread

# Positions, visibility and times as `predict` takes them, and the true future (NaN if unknown).
Batch = tuple[FloatArray, BoolArray, IntArray, FloatArray]

LEARNING_RATE = 3e-3
TAIL_WEIGHT, TAIL_POWER = 4.0, 2
WEIGHT_DECAY = 0.05
NOISY_SHARE, LARGEST_NOISE = 0.1, 0.1  # Some scenes get sensor noise of up to this many metres.


def train_social_lstm(
    settings: LSTMSettings,
    draw: Callable[[np.random.Generator], Batch],
    updates: int,
    seed: int = 0,
    on_update: Callable[[], None] = lambda: None,
) -> SocialLSTM:
    """Fit a new network to `updates` batches from `draw`. The seed fixes the result."""
    random = np.random.default_rng(seed)
    with torch.random.fork_rng(), one_thread():
        torch.manual_seed(seed)
        network = SocialLSTM(settings)
        optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
        for update in range(updates):
            warmed_up, left = min((update + 1) / 200, 1.0), 1 - update / updates
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * warmed_up * left
            loss = _loss(network, draw(random), random)
            if loss is not None:
                optimizer.zero_grad()
                torch.autograd.backward(loss)
                torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimizer.step()
            on_update()
    return network.eval()


def _loss(network: SocialLSTM, batch: Batch, random: np.random.Generator) -> Tensor | None:
    positions, visible, times, future = batch
    if np.isnan(future).all():
        return None
    mirror = np.ones((len(positions), 1, 1, 2))
    mirror[random.random(len(positions)) < 0.5, ..., 1] = -1
    is_noisy = random.random(len(positions)) < NOISY_SHARE
    noise = is_noisy * random.uniform(0, LARGEST_NOISE, len(positions))
    positions = mirror * positions + noise[:, None, None, None] * random.normal(size=positions.shape)

    seen = network.features(positions, visible)
    ahead = np.arange(1, future.shape[1] + 1)
    truth = as_complex(mirror * future)[seen.scenes, :, seen.slots]
    wanted = (truth - seen.position[:, None] - seen.stride[:, None] * ahead) / seen.heading[:, None]
    weights = ~np.isnan(wanted) * np.where(is_noisy, 0.1, 1.0)[seen.scenes, None]
    targets = torch.view_as_real(torch.from_numpy(np.nan_to_num(wanted).astype(np.complex64)))

    corrections, scales = network(seen, times)
    errors = ((corrections - targets).square().sum(dim=-1) + 1e-8).sqrt()
    # As speeds, so that every lookahead counts alike. The square is what presses on the tail.
    drift = errors / torch.from_numpy(0.25 * network.settings.dt * ahead).float()
    # The likelihood of a normal error; linear far out, where single outliers would take over.
    ratio = errors.detach() / scales
    misfit = scales.log() + torch.nn.functional.huber_loss(ratio, torch.zeros_like(ratio), reduction="none", delta=4.0)
    terms = drift + TAIL_WEIGHT * drift**TAIL_POWER + 0.5 * misfit
    loss: Tensor = (terms * torch.from_numpy(weights / weights.sum()).float()).sum()
    return loss
