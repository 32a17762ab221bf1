"""From prediction errors to regions.

Errors have shape (episodes, times, lookahead). Entry [i, t, k] is the distance between prediction
and truth for step t+k+1 as predicted at t, for the worst pedestrian; NaN where there is none.
"""

from crowdmpc.conformal.adaptive import AdaptiveCalibrator
from crowdmpc.conformal.joint import JointCalibrator, ScaledCalibrator
from crowdmpc.conformal.quantile import TooFewEpisodes, conformal_quantile
from crowdmpc.conformal.regions import Calibrator, Regions
from crowdmpc.conformal.trip import TripRegions
from crowdmpc.conformal.union import UnionBoundCalibrator

__all__ = [
    "AdaptiveCalibrator",
    "Calibrator",
    "JointCalibrator",
    "Regions",
    "ScaledCalibrator",
    "TooFewEpisodes",
    "TripRegions",
    "UnionBoundCalibrator",
    "conformal_quantile",
]
