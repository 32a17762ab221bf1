"""Reinforcement-learning baselines on Stable-Baselines3. Importing this package loads torch."""

from crowdmpc.agents.rl.network import CrowdExtractor
from crowdmpc.agents.rl.policy import PolicyAgent
from crowdmpc.agents.rl.recipes import attention_ppo
from crowdmpc.agents.rl.with_predictions import (
    VectorWithPredictions,
    VecWithPredictions,
    WithPredictions,
)
from crowdmpc.agents.rl.wrappers import RobotCentred, VectorRobotCentred, make_training_env

__all__ = [
    "CrowdExtractor",
    "PolicyAgent",
    "RobotCentred",
    "VecWithPredictions",
    "VectorRobotCentred",
    "VectorWithPredictions",
    "WithPredictions",
    "attention_ppo",
    "make_training_env",
]
