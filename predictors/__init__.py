"""From past positions to future ones. `SocialLSTM` is in `social_lstm`, since it loads torch."""

from crowdmpc.predictors.constant_velocity import ConstantVelocity
from crowdmpc.predictors.interface import Prediction, Predictor

__all__ = ["ConstantVelocity", "Prediction", "Predictor"]
