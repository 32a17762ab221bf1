"""The general predictor: for any place, crowd and control period. Only `training` loads torch."""

from crowdmpc.predictors.general.predictor import GeneralPredictor

__all__ = ["GeneralPredictor"]
