"""Your own calibrator: joint regions that grow in proportion to the lookahead."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.conformal import Regions, conformal_quantile


@dataclass
class ConeCalibrator:
    """A calibrator needs the attribute `delta` and the method `fit`."""

    delta: float

    def fit(self, training_errors: np.ndarray, calibration_errors: np.ndarray) -> Regions:
        """Return the regions for errors of the shape (episodes, times, lookahead)."""
        _, times, lookahead = calibration_errors.shape
        cone = np.tile(np.arange(1.0, lookahead + 1), (times, 1))
        # Each episode gets a single score, its worst error, so all its regions hold at once.
        scores = np.nanmax(calibration_errors / cone, axis=(1, 2))
        return Regions(conformal_quantile(scores, self.delta) * cone, self.delta, promise="joint")


env = gym.make("CrowdMPC/Mission-v0")
agent = make_agent(
    "conformal-mpc", env, predictor="constant-velocity", calibrator=ConeCalibrator(0.1)
)
summary = evaluate(agent, env, episodes=5).summary
print(f"{agent.promise} Such collisions in 5 episodes: {summary['collisions_while_safe']}")
