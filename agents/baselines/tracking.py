"""People's positions and velocities from noisy tracks."""

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.jit import kernel

ACCELERATION = 0.4  # m/s², the standard deviation of a person's along each axis
UNKNOWN_SPEED = 1.0  # m/s, the same of a newcomer's velocity


def estimates(
    positions: FloatArray, visible: BoolArray, dt: float, noise: float
) -> tuple[FloatArray, FloatArray]:
    """Positions and velocities (N, 2) of people in view, by a constant-velocity Kalman filter.

    Args:
        positions: (history, N, 2) metres, the newest last.
        visible: (history, N) which of them were measured.
        dt: the seconds between two.
        noise: a measurement's standard deviation in metres. With 0, only the last step counts.
    """
    if noise:
        return _filtered(positions.copy(), visible.copy(), float(dt), float(noise))
    recent = positions[-2:]
    return recent[-1], (recent[-1] - recent[0]) * visible[-2:][0, :, None] / dt


@kernel
def _filtered(
    positions: FloatArray, visible: BoolArray, dt: float, noise: float
) -> tuple[FloatArray, FloatArray]:
    places, velocities = np.zeros(positions.shape[1:]), np.zeros(positions.shape[1:])
    for person in range(len(places)):
        first = visible[:, person].argmax()
        for axis in range(2):
            x, v = positions[first, person, axis], 0.0
            xx, xv, vv = noise**2, 0.0, UNKNOWN_SPEED**2  # their covariance
            for step in range(first + 1, len(positions)):
                # As in the simulator, the velocity changes first and is then held for the step.
                vv += (ACCELERATION * dt) ** 2
                x, xx, xv = x + dt * v, xx + 2 * dt * xv + dt**2 * vv, xv + dt * vv
                if visible[step, person]:
                    miss, spread = positions[step, person, axis] - x, xx + noise**2
                    x, v = x + xx / spread * miss, v + xv / spread * miss
                    xx, xv, vv = xx - xx**2 / spread, xv - xx * xv / spread, vv - xv**2 / spread
            places[person, axis], velocities[person, axis] = x, v
    return places, velocities
