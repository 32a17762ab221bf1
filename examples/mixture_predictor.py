"""A torch mixture model as the predictor: it gives three weighted futures for each person."""

import gymnasium as gym
import numpy as np
import torch

from crowdmpc.agents import calibrate, evaluate, make_agent
from crowdmpc.envs import record_crowd
from crowdmpc.predictors import Modes

MODES, HORIZON, HISTORY = 3, 12, 4


class Mixture(torch.nn.Module):
    """Each mode corrects constant velocity. The horizon is fixed, so `steps` is not used."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(2 * (HISTORY - 1), 64),
            torch.nn.ReLU(),
            torch.nn.Linear(64, MODES * (3 * HORIZON + 1)),
        )

    def forward(self, positions: torch.Tensor, visible: torch.Tensor, steps: int) -> Modes:
        is_known = (visible[:, 1:] & visible[:, :-1])[..., None]
        strides = (positions.diff(dim=1) * is_known)[:, 1 - HISTORY :]  # (scenes, 3, N, 2)
        outputs = self.layers(strides.transpose(1, 2).flatten(2)).unflatten(2, (MODES, -1))
        weights = outputs[..., 0].softmax(dim=2).transpose(1, 2)  # (scenes, K, N)
        rates = outputs[..., 1:].unflatten(3, (HORIZON, 3)).permute(0, 2, 3, 1, 4)
        walks = (strides[:, None, -1:] + 0.1 * rates[..., :2]).cumsum(dim=2)
        scales = (0.002 + 0.05 * rates[..., 2].sigmoid()).cumsum(dim=2)
        return Modes(positions[:, None, -1:] + walks, weights, scales)


# Record some simulated crowds, and cut their tracks into a past and a future.
env = gym.make("CrowdMPC/CircleCrossing-v0")
people = env.unwrapped.scenario.num_pedestrians
windows = []
for seed in range(100_000, 100_020):
    env.reset(seed=seed)
    track = record_crowd(env).positions.reshape(-1, people, 2)[:50]
    windows += [track[first : first + HISTORY + HORIZON] for first in range(50 - HISTORY - HORIZON)]
past, future = torch.tensor(np.array(windows), dtype=torch.float32).split([HISTORY, HORIZON], dim=1)

# Train the model to give the true futures a high likelihood.
torch.manual_seed(0)
model = Mixture()
optimiser = torch.optim.Adam(model.parameters(), 0.01)
for _ in range(100):  # A good model takes far more data and updates.
    means, weights, scales = model(past, torch.ones(past.shape[:-1], dtype=torch.bool), HORIZON)
    misfits = (means - future[:, None]).norm(dim=-1) / scales + 2 * scales.log()
    loss = -(weights.log() - misfits.mean(dim=2)).logsumexp(dim=1).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

# Calibrate and drive. The regions are for a window of 1 s, unless you give trip=True.
calibration = calibrate(model, env, calibrator="scaled", episodes=100)
agent = make_agent("conformal-mpc", env, predictor=model, calibration=calibration)
summary = evaluate(agent, env, episodes=3).summary
print(f"{agent.decision.keep_out.modes} modes, and {summary['success']['count']} of 3 arrive")
