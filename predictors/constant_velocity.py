"""Everyone walks on as they did in the last step."""

from dataclasses import dataclass

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.predictors.interface import Prediction


@dataclass(frozen=True)
class ConstantVelocity:
    """Predicts that everyone repeats their last step, at any control period.

    The scale grows with the pace and with recent swerving, and is wide for a newcomer.

    Example:
        >>> track = np.array([[0.0, 0.0], [0.25, 0.0]]).reshape(1, 2, 1, 2)
        >>> seen, times = np.ones((1, 2, 1), bool), np.zeros(1, int)
        >>> ConstantVelocity().predict(track, seen, 2, times).positions[0, :, 0, 0]
        array([0.5 , 0.75])
    """

    fingerprint = "constant-velocity-1"

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        """Extend each last step. See `Predictor.predict` for the arguments."""
        recent, known = last_steps(positions, visible, 4)
        has_stride = known[:, 1:] & known[:, :-1]
        strides = np.diff(recent, axis=1) * has_stride[..., None]
        has_swerve = has_stride[:, 1:] & has_stride[:, :-1]
        swerves = np.linalg.norm(np.diff(strides, axis=1), axis=-1) * has_swerve
        pace = np.linalg.norm(strides[:, -1], axis=-1)
        spread = np.where(has_stride[:, -1], 0.03 + 0.1 * pace + 0.5 * swerves.max(axis=1), 0.25)
        ahead = np.arange(1.0, steps + 1)[:, None]
        return Prediction(
            recent[:, -1:] + ahead[..., None] * strides[:, -1:], ahead * spread[:, None]
        )


def last_steps(
    positions: FloatArray, visible: BoolArray, count: int
) -> tuple[FloatArray, BoolArray]:
    """Exactly `count` steps of history; a shorter one is padded with unobserved steps."""
    missing = count - positions.shape[1]
    if missing <= 0:
        return positions[:, -count:], visible[:, -count:]
    padding = [(0, 0), (missing, 0), (0, 0)]
    return np.pad(positions, [*padding, (0, 0)]), np.pad(visible, padding)
