"""A feature extractor for which neither the pedestrians' order nor their number matters."""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from crowdmpc.agents.rl.view import PEDESTRIAN_FEATURES, own_width

WIDTH = 64


class CrowdExtractor(BaseFeaturesExtractor):
    """A Stable-Baselines3 feature extractor for the observations of `RobotCentred`.

    It embeds each pedestrian together with the robot and its scan, and pools the embeddings by
    their maximum. So neither the pedestrians' order nor their number matters.

    Args:
        observation_space: The space of `RobotCentred`.

    Raises:
        ValueError: If it is another space.
    """

    def __init__(self, observation_space: spaces.Box) -> None:
        own = own_width(observation_space)
        super().__init__(observation_space, own + WIDTH)
        self.own = nn.Linear(own, WIDTH)
        self.pedestrian = nn.Linear(PEDESTRIAN_FEATURES, WIDTH)
        self.meeting = nn.Linear(WIDTH, WIDTH)

    def forward(self, observations: Tensor) -> Tensor:
        """Map views (batch, own + 12 × pedestrians) to features (batch, own + 64)."""
        own = observations[:, : self.own.in_features]
        others = observations[:, self.own.in_features :].reshape(len(own), -1, PEDESTRIAN_FEATURES)
        embedded = self.meeting((self.pedestrian(others) + self.own(own)[:, None]).relu())
        # The last feature is 0 in an empty slot, which the maximum of a ReLU then ignores.
        return torch.cat([own, (embedded * others[..., -1:]).amax(dim=1).relu()], dim=1)
