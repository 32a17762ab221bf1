"""Tracks that were measured at uneven times, on the even grid of control periods.

Times are in periods, and 0 is the present. Points of the plane are complex numbers here.
"""

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.predictors.association import LEAST_SPAN, Associated


@kernel
def resampled(
    tracks: Associated, times: FloatArray, reported: FloatArray, history: int, longest_gap: float
) -> tuple[FloatArray, BoolArray]:
    """Positions (history, N, 2) and their visibility (history, N), up to the present.

    Args:
        tracks: the measurements.
        times: (rows, N) when each was made.
        reported: (N,) when the tracker last named each person. They are carried on until then.
        history: the length of the grid.
        longest_gap: a track begins anew after a longer time without a measurement.
    """
    rows, count = times.shape
    positions, visible = np.zeros((history, count, 2)), np.zeros((history, count), np.bool_)
    points, moments = np.empty(rows, np.complex128), np.empty(rows)
    for slot in range(count):
        size, until = 0, reported[slot]
        for row in range(rows):
            if not tracks.visible[row, slot] or (size and times[row, slot] <= moments[size - 1]):
                continue
            if size and times[row, slot] - moments[size - 1] > longest_gap:
                size = 0
            if size and row == tracks.starts[slot]:
                # A jump stays a jump, at which the regions fail. Nothing is drawn across it.
                _draw(points[:size], moments[:size], until, positions[:, slot], visible[:, slot])
                size = 0
            points[size] = complex(tracks.positions[row, slot, 0], tracks.positions[row, slot, 1])
            moments[size] = times[row, slot]
            size += 1
        if size:
            _draw(points[:size], moments[:size], until, positions[:, slot], visible[:, slot])
    return positions, visible


@also_in_kernels
def _draw(
    points: ComplexArray,
    moments: FloatArray,
    until: float,
    positions: FloatArray,
    visible: BoolArray,
) -> None:
    """Fill one person's grid: straight between measurements, and at a constant velocity beyond."""
    first, last = moments[0], moments[-1]
    span = min(last - first, 1.0)
    has_velocity = span >= LEAST_SPAN
    for row in range(len(visible)):
        time = row + 1.0 - len(visible)
        # Without a velocity, a second point would claim that they stand.
        if not (first if has_velocity else until) - 0.5 < time <= until + 0.5:
            continue
        if not has_velocity:
            point = points[-1]
        elif time > last:
            stride = points[-1] - _between(points, moments, last - span)
            point = points[-1] + stride * ((time - last) / span)
        elif time < first:
            stride = _between(points, moments, first + span) - points[0]
            point = points[0] + stride * ((time - first) / span)
        else:
            point = _between(points, moments, time)
        positions[row, 0], positions[row, 1], visible[row] = point.real, point.imag, True


@also_in_kernels
def _between(points: ComplexArray, moments: FloatArray, time: float) -> complex:
    after = 1
    while after < len(moments) - 1 and moments[after] < time:
        after += 1
    share = (time - moments[after - 1]) / (moments[after] - moments[after - 1])
    return complex(points[after - 1] + (points[after] - points[after - 1]) * share)
