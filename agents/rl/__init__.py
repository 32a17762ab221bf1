"""Reinforcement-learning baselines on Stable-Baselines3. Importing this package loads torch."""

from crowdmpc.agents.rl.network import CrowdExtractor
from crowdmpc.agents.rl.policy import PolicyAgent
from crowdmpc.agents.rl.wrappers import RobotCentred, VectorRobotCentred, make_training_env

__all__ = [
    "CrowdExtractor",
    "PolicyAgent",
    "RobotCentred",
    "VectorRobotCentred",
    "make_training_env",
]
