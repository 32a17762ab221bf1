"""The probability of touching a predicted person, from the errors that calibration has seen.

Let R be the sum of the two bodies' radii, and d the robot's distance from a prediction. The person
misses that prediction by some error e, in a direction that is taken as uniform. So the two touch
with the probability

    P(d) = the mean over the errors e of  arccos(clip((d² + e² - R²) / (2 d e), -1, 1)) / π.

The risk is -log(1 - P), which is about P while that is small, and adds up over independent chances.
The objective weighs it, and no promise rests on it.
"""

import functools
import math

import numpy as np
from scipy.special import ndtri

from crowdmpc.agents.calibration.errors import QUANTILE_LEVELS
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import also_in_kernels

# Without calibrated errors, they are taken as log-normal multiples of a region's radius.
USUAL_MEDIAN = 0.2
USUAL_LOG_DEVIATION = 0.7  # That puts 99% of them within the region.

# The rest of this file measures lengths in units of R.
BLUR = 0.08  # the deviation of a further error, which keeps the risk from being a sheer step
# Errors that make it less likely than this to touch someone on their very prediction are too wide
# to go by. Up to there the probability is the calibrated one, and beyond it never falls.
LEAST_PEAK = 0.5
MOST_PROBABLE = 0.99  # It keeps the risk finite.
LEAST_RISK = 1e-7  # It keeps the risk's logarithm finite.
WAY_OUT = 0.5  # the risk that is added at the prediction itself, and falls to 0 at the distance R

# A table has a row for each radius r of a region, evenly spaced in r / (1 + r). It has a column
# for each gap g between the two bodies, evenly spaced in g / (1 + |g|). So it is finest where the
# two touch.
ROWS, COLUMNS = 32, 96
_RADII = np.arange(ROWS) / (ROWS - np.arange(ROWS))
_SQUASHED_GAPS = 1.5 * np.arange(COLUMNS) / COLUMNS - 0.5
_DISTANCES = 1 + _SQUASHED_GAPS / (1 - np.abs(_SQUASHED_GAPS))
# Each quantile stands for the errors that are nearer to its level than to any other.
_SHARES = np.diff((QUANTILE_LEVELS[1:] + QUANTILE_LEVELS[:-1]) / 2, prepend=0, append=1)


class ErrorShape:
    """How a predictor's errors are distributed, as multiples of the radii of its regions.

    Args:
        ratios: (lookaheads, len(QUANTILE_LEVELS)) the quantiles of error / radius. The last row
            also serves the lookaheads after it.
    """

    def __init__(self, ratios: FloatArray) -> None:
        self.ratios = ratios

    @functools.cached_property
    def tables(self) -> FloatArray:
        """The logarithm of the risk (lookaheads, ROWS, COLUMNS), for `risk_at`."""
        return np.array([_table(row, _SHARES, BLUR) for row in self.ratios])

    @functools.cached_property
    def tables_within_regions(self) -> FloatArray:
        """The same without the errors that exceed a region, outside which there is then no risk."""
        return np.array([_table(row, np.where(row <= 1, _SHARES, 0), 0.0) for row in self.ratios])


USUAL_SHAPE = ErrorShape(USUAL_MEDIAN * np.exp(USUAL_LOG_DEVIATION * ndtri(QUANTILE_LEVELS))[None])


def probability_of_touching(distances: FloatArray, errors: FloatArray) -> FloatArray:
    """Return the probability for errors of just these sizes, with both arguments in units of R."""
    products = np.maximum(2 * distances * errors, 1e-12)
    return np.asarray(np.arccos(((distances**2 + errors**2 - 1) / products).clip(-1, 1)) / np.pi)


def _table(ratios: FloatArray, shares: FloatArray, blur: float) -> FloatArray:
    """Return the logarithm of the risk (ROWS, COLUMNS), for errors with these probabilities."""
    normal_errors = np.sqrt(-2 * np.log1p(-QUANTILE_LEVELS))  # the quantiles of their size
    errors = np.hypot(_RADII[:, None] * ratios, blur * normal_errors)
    chances = probability_of_touching(_DISTANCES[:, None], errors[:, None]) @ shares

    # A probability thins out as the errors grow, which would make a robot that knows less bolder.
    widest = max(int(np.count_nonzero(chances[:, 0] >= LEAST_PEAK)) - 1, 0)
    chances[widest:] = np.maximum.accumulate(chances[widest:])
    # Well inside the person the probability is flat, so a slope is added.
    risk = -np.log1p(-MOST_PROBABLE * chances) + WAY_OUT * np.maximum(1 - _DISTANCES, 0)
    return np.asarray(np.log(np.maximum(risk, LEAST_RISK)))


@also_in_kernels
def risk_at(table: FloatArray, radius: float, distance: float) -> tuple[float, float]:
    """Return the risk at a distance from the centre of a region, and its slope with that distance.

    Args:
        table: One of `ErrorShape.tables`.
        radius: The region's, in units of R.
        distance: In units of R.
    """
    stretch = 1 / (1 + abs(distance - 1))
    column = ((distance - 1) * stretch + 0.5) * (COLUMNS / 1.5)
    if not column < COLUMNS - 1:
        return 0.0, 0.0
    row = min(ROWS * radius / (1 + radius), ROWS - 1.001)
    top, left = int(row), int(column)
    down = row - top
    nearer = table[top, left] + down * (table[top + 1, left] - table[top, left])
    farther = table[top, left + 1] + down * (table[top + 1, left + 1] - table[top, left + 1])
    risk = math.exp(nearer + (column - left) * (farther - nearer))
    return risk, risk * (farther - nearer) * (COLUMNS / 1.5) * stretch**2


@also_in_kernels
def reach_of_the_risk(table: FloatArray, radius: float) -> float:
    """Return the distance beyond which `risk_at` gives no more than `LEAST_RISK`, in units of R."""
    row = min(int(ROWS * radius / (1 + radius)), ROWS - 2)
    floor = math.log(LEAST_RISK)
    column = COLUMNS - 1
    while column > 1 and max(table[row, column - 1], table[row + 1, column - 1]) <= floor:
        column -= 1
    return float(_DISTANCES[column])
