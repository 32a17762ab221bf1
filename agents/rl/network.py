"""A feature extractor for which neither the pedestrians' order nor their number matters."""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from crowdmpc.agents.rl.view import OWN_FEATURES, PEDESTRIAN_FEATURES

WIDTH = 64


class CrowdExtractor(BaseFeaturesExtractor):
    """A Stable-Baselines3 feature extractor for the observations of `RobotCentred`.

    It embeds each pedestrian together with the robot, and pools the embeddings by their maximum.
    So neither the pedestrians' order nor their number matters.

    Args:
        observation_space: The space of `RobotCentred`.
    """

    def __init__(self, observation_space: spaces.Box) -> None:
        super().__init__(observation_space, OWN_FEATURES + WIDTH)
        self.own = nn.Linear(OWN_FEATURES, WIDTH)
        self.pedestrian = nn.Linear(PEDESTRIAN_FEATURES, WIDTH)
        self.meeting = nn.Linear(WIDTH, WIDTH)

    def forward(self, observations: Tensor) -> Tensor:
        """Map views (batch, 10 + 12 × pedestrians) to features (batch, 74)."""
        own = observations[:, :OWN_FEATURES]
        others = observations[:, OWN_FEATURES:].reshape(len(own), -1, PEDESTRIAN_FEATURES)
        embedded = self.meeting((self.pedestrian(others) + self.own(own)[:, None]).relu())
        # The last feature is 0 in an empty slot, which the maximum of a ReLU then ignores.
        return torch.cat([own, (embedded * others[..., -1:]).amax(dim=1).relu()], dim=1)
