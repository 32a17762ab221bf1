"""Nobody outruns their top speed: a region for each person that needs no calibration."""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.jit import kernel

ROUNDING = 1e-5  # m; positions come in single precision


class SpeedBound(NamedTuple):
    """A disc round where each person was last measured, which grows as fast as anyone walks.

    Attributes:
        stride: the most metres that anyone covers in a step.
        sensor_error: the most metres by which a measured position is off.
    """

    stride: float
    sensor_error: float

    def discs(
        self, positions: FloatArray, visible: BoolArray, lags: IntArray, age: float, steps: int
    ) -> tuple[FloatArray, FloatArray, bool]:
        """Centres (steps + 1, N, 2) and radii from the present on, and whether anyone is faster.

        Whoever is seen to be faster gets a disc that grows at their own speed.

        Args:
            positions: (history, N, 2).
            visible: (history, N).
            lags: (N,) the steps since each was last seen; negative if they aren't tracked.
            age: the steps for which the positions were carried on at their last velocity.
            steps: of the plan.
        """
        # Someone who is carried on one way may have gone the other.
        error = self.sensor_error * (1 + 2 * age) + 2 * age * self.stride + ROUNDING
        return _discs(positions.copy(), visible.copy(), lags, self.stride, error, steps)


@kernel
def _discs(
    positions: FloatArray,
    visible: BoolArray,
    lags: IntArray,
    stride: float,
    error: float,
    steps: int,
) -> tuple[FloatArray, FloatArray, bool]:
    centres = np.full((steps + 1, len(lags), 2), np.nan)
    radii, is_exceeded = np.full((steps + 1, len(lags)), np.nan), False
    for slot, lag in enumerate(lags):
        if lag < 0:
            continue
        last, own_stride = len(visible) - 1 - lag, stride
        x, y = positions[last, slot, 0], positions[last, slot, 1]
        if last > 0 and visible[last - 1, slot]:
            moved = math.hypot(x - positions[last - 1, slot, 0], y - positions[last - 1, slot, 1])
            if moved > stride + 2 * error:
                own_stride, is_exceeded = moved, True
        for step in range(steps + 1):
            centres[step, slot, 0], centres[step, slot, 1] = x, y
            radii[step, slot] = error + (step + lag) * own_stride
    return centres, radii, is_exceeded
