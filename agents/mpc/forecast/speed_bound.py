"""The regions that need no calibration: discs that grow as fast as anyone walks."""

from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.forecast.prediction import UNTRACKED
from crowdmpc.agents.sensing import People
from crowdmpc.common.arrays import FLOAT32_ROUNDING, BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.common.jit import kernel


class SpeedBound(NamedTuple):
    """Nobody outruns their top speed, so each person is in a disc that needs no calibration.

    The disc lies round the last measurement, and grows as fast as anyone walks. It can be added to
    the regions of any source.

    Attributes:
        speed: The most m/s at which anyone walks.
        period: The control period in seconds.
        sensor_error: The most metres by which a measured position is off.
    """

    speed: float
    period: float
    sensor_error: float

    @property
    def stride(self) -> float:
        """The most metres that anyone walks in a control period."""
        return self.speed * self.period

    def discs(
        self, people: People, lags: IntArray, steps: int
    ) -> tuple[FloatArray, FloatArray, bool]:
        """Return the centres (N, 2), the radii (steps + 1, N), and whether anyone is too fast.

        Someone who is seen to be faster gets a disc that grows at their own speed. Someone who
        isn't tracked gets NaN.
        """
        stride = self.stride
        error = self.sensor_error + FLOAT32_ROUNDING
        centres = np.full((len(lags), 2), np.nan)
        strides = np.full(len(lags), np.nan)
        tracks, visible = as_complex(people.positions), np.ascontiguousarray(people.visible)
        _last_sightings(tracks, visible, lags, people.starts, as_complex(centres), strides)
        ages: FloatArray | IntArray = lags
        if people.sightings is not None:  # The end of a stamped track is only extrapolated.
            centres[lags != UNTRACKED] = people.sightings[lags != UNTRACKED, :2]
            ages = people.sightings[:, 2]

        # Extrapolation magnifies the error of a stride.
        longest = stride + 2 * (error + 2 * people.age * self.sensor_error)
        is_too_fast = strides > longest
        strides[strides <= longest] = stride
        radii = error + (np.arange(steps + 1)[:, None] + ages + people.head_starts) * strides
        return centres, radii, bool(np.count_nonzero(is_too_fast))


@kernel
def _last_sightings(
    tracks: ComplexArray,
    visible: BoolArray,
    lags: IntArray,
    starts: IntArray,
    places: ComplexArray,
    moves: FloatArray,
) -> None:
    """Write where each tracked person was last seen, and how far they had moved in that step.

    A jump, with which a track starts anew, is no move.
    """
    for person, lag in enumerate(lags):
        if lag != UNTRACKED:
            last = len(visible) - 1 - lag
            before = last - 1 if last > starts[person] and visible[last - 1, person] else last
            places[person] = tracks[last, person]
            moves[person] = abs(tracks[last, person] - tracks[before, person])
