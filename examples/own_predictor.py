"""Your own predictor, as a function or as a torch module, calibrated with one call."""

import gymnasium as gym
import numpy as np
import torch

from crowdmpc.agents import calibrate, evaluate, make_agent


def smoothed_velocity(positions: np.ndarray, visible: np.ndarray, steps: int) -> np.ndarray:
    """Continue each person's mean velocity over their last two steps.

    The positions have the shape (scenes, history, people, 2), and the result has `steps` in place
    of the history. In `Mission-v0` everyone is always in view, so `visible` isn't needed.
    """
    stride = (positions[:, -1:] - positions[:, -3:-2]) / 2
    return positions[:, -1:] + np.arange(1, steps + 1)[:, None, None] * stride


class Slowing(torch.nn.Module):
    """People slow down a little at each step. A torch module gets its arguments as tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.kept_speed = torch.nn.Parameter(torch.tensor(0.999))

    def forward(self, positions: torch.Tensor, visible: torch.Tensor, steps: int) -> torch.Tensor:
        strides = (self.kept_speed ** torch.arange(steps)).cumsum(0)[:, None, None]
        return positions[:, -1:] + strides * (positions[:, -1:] - positions[:, -2:-1])


env = gym.make("CrowdMPC/Mission-v0")
for predictor in (smoothed_velocity, Slowing()):
    calibration = calibrate(predictor, env, delta=0.1)
    agent = make_agent("conformal-mpc", env, predictor=predictor, calibration=calibration)
    summary = evaluate(agent, env, episodes=5).summary
    radius = np.nanmean(calibration.regions.radii)
    print(f"mean radius {radius:.2f} m, {summary['success']['count']} of 5 arrive")
