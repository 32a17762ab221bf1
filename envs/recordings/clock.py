"""How long a frame step lasts: from a time column or a stated rate, which must agree."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.recordings.cells import Cells, Rate
from crowdmpc.envs.recordings.recording import (
    LONGEST_DT,
    RecordingError,
    usual_step,
    without_noise,
)

_SAME_RATE = 0.005  # relative; 29.97 fps is often called 30
_SAME_AS_TIMES = 0.05  # relative; a time column is rounded
_LONGEST_LIKELY_STEP = 1.0  # s


def frame_step_of(frames: FloatArray, ids: NDArray[Any]) -> float | None:
    """The `usual_step` of a frame column, whole if the frames are."""
    return usual_step(frames if (frames % 1).any() else frames.astype(np.int64), ids)


def dt_of_times(seconds: FloatArray, ids: NDArray[Any], rates: list[Rate]) -> float | None:
    """The seconds of a step in a file with a time column and no frames.

    Args:
        seconds: (rows,) the time column, without repeated rows.
        ids: (rows,) the pedestrian of each row.
        rates: what the file's comments state.

    Returns:
        None if there is only one moment.

    Raises:
        RecordingError: the step is too long to be in seconds, or contradicts a stated rate.
    """
    dt = usual_step(seconds, ids)
    if dt is None:
        return None
    _refuse_long_step(dt)
    for rate in rates:
        # A file may keep only every n-th frame. But whole times may be frames under another name.
        skips_frames = rate.counts == "frames" and (seconds % 1).any()
        _check_against_times(rate, max(round(dt / rate.period), 1) if skips_frames else 1, dt)
    return dt


def dt_of_frames_and_times(
    cells: Cells, frames: FloatArray, seconds: FloatArray, frame_step: float | None
) -> float | None:
    """The seconds of a frame step in a file with both columns.

    Args:
        cells: the file's rows and stated rates.
        frames: (rows,) the frame column.
        seconds: (rows,) the time column.
        frame_step: frames in a step; None, as is the result, if there is only one moment.

    Raises:
        RecordingError: the columns contradict each other or a stated rate.
    """
    _, first_rows, frame_of_row = np.unique(frames, return_index=True, return_inverse=True)
    agrees = seconds == seconds[first_rows][frame_of_row]
    dt = None
    if frame_step is not None:
        start, end = first_rows[0], first_rows[-1]
        steps = (frames - frames[start]) / frame_step
        slope = (seconds[end] - seconds[start]) / steps[end]
        agrees &= np.abs(seconds - seconds[start] - steps * slope) < slope / 2
        dt = without_noise(slope, seconds)
    for row in np.flatnonzero(~agrees).tolist():
        raise cells.error(
            row,
            f"time {seconds[row]:.15g} at frame {frames[row]:.15g} does not fit a steady frame "
            "rate; mend it, or remove one of the two columns",
        )
    if dt is not None and frame_step is not None:
        _refuse_long_step(dt)
        for rate in cells.rates:
            _check_against_times(rate, frame_step, dt)
    return dt


def dt_of_rates(rates: list[Rate], frame_step: float, given_dt: float) -> float | None:
    """The seconds of a frame step in a file with no time column.

    Args:
        rates: what the file states or mentions.
        frame_step: frames in a step.
        given_dt: the caller's step. It settles an unclear rate if it fits one reading of it.

    Returns:
        None if the file states no clear rate.

    Raises:
        RecordingError: two rates differ, or an unclear one doesn't fit `given_dt`.
    """
    clear = [rate for rate in rates if _is_clear(rate, frame_step)]
    for rate in clear:
        dt, first_dt = rate.step_duration(frame_step), clear[0].step_duration(frame_step)
        if not math.isclose(dt, first_dt, rel_tol=_SAME_RATE):
            raise RecordingError(
                f"line {rate.line}: a step lasts {dt:g} s by this line but {first_dt:g} s by line "
                f"{clear[0].line}; keep one of the two"
            )
    if clear:
        for rate in rates:
            if rate.counts == "frames":
                _refuse_unless_fitting(rate, frame_step, clear[0].step_duration(frame_step))
        return clear[0].step_duration(frame_step)
    if rates and not any(_fits(rate, frame_step, given_dt) for rate in rates):
        _refuse_unless_fitting(rates[0], frame_step, given_dt)
    return None


def frames_of_times(seconds: FloatArray, dt: float) -> FloatArray:
    """Frames for a file that has none: steps since time 0, whole if the times lie on that grid."""
    steps = seconds / dt
    return np.round(steps) if np.abs(steps - np.round(steps)).max() < 1e-4 else steps


def _is_clear(rate: Rate, frame_step: float) -> bool:
    """`fps: 2.5` above frames 0, 10, 20 more likely counts the rows than means steps of 4 s."""
    if rate.counts == "frames" and frame_step > 1:
        return rate.step_duration(frame_step) <= _LONGEST_LIKELY_STEP
    return rate.counts != "unclear"


def _readings(rate: Rate, frame_step: float) -> list[float]:
    """The seconds of a step if the rate counts steps, and if it counts frames."""
    return sorted({rate.period, rate.period * frame_step})


def _fits(rate: Rate, frame_step: float, dt: float) -> bool:
    return any(math.isclose(dt, step, rel_tol=0.02) for step in _readings(rate, frame_step))


def _refuse_unless_fitting(rate: Rate, frame_step: float, dt: float) -> None:
    if not _fits(rate, frame_step, dt):
        steps = " or ".join(f"{step:.4g} s" for step in _readings(rate, frame_step))
        raise RecordingError(
            f"line {rate.line}: it is unclear what {1 / rate.period:g} a second refers to; a step "
            f"would last {steps}, not dt = {dt:g}. Give the right dt, or state it in the file, "
            f"as in '# dt = {rate.period:.4g} s'"
        )


def _check_against_times(rate: Rate, frame_step: float, dt: float) -> None:
    stated = rate.step_duration(frame_step)
    if rate.counts != "unclear" and not math.isclose(stated, dt, rel_tol=_SAME_AS_TIMES):
        raise RecordingError(
            f"line {rate.line}: a step lasts {stated:g} s by this line but {dt:g} s by the time "
            "column; remove the line, or name the column frame if it counts frames"
        )


def _refuse_long_step(dt: float) -> None:
    if dt > LONGEST_DT:
        raise RecordingError(
            f"the time column goes in steps of {dt:g}, too long to be seconds; "
            "name it frame if it counts frames, or time_ms if it is in milliseconds"
        )
