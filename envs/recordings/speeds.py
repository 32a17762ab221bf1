"""Whether a recording's people move as walkers do. If not, its step or its unit is wrong."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.recordings.recording import Recording, RecordingWarning, successive_rows

LEG = 1.0  # m; more than a standing person sways or a tracker jitters
FASTEST_WALK = 3.0  # m/s
SLOWEST_WALK = 0.5  # m/s; walkers filmed at 10 fps and read at 0.4 s a frame stay below it
SLOWEST_TIMED_WALK = 0.2  # m/s; a file that states its step may well show a jam
_FEWEST_LEGS = 3  # one person who drifts is no sign of a wrong step


def speed_problem(
    times: FloatArray, ids: NDArray[Any], positions: FloatArray, dt_stated: bool
) -> str | None:
    """Say why the speeds are implausible for walkers, if they are.

    Speeds are taken over each metre that someone covers, so people who stand don't count.

    Args:
        times: (rows,) seconds.
        ids: (rows,) the pedestrian of each row.
        positions: (rows, 2) metres.
        dt_stated: whether the times come from the file itself, and not from a given `dt`.

    Returns:
        A sentence with the speed and what to check, or None if the speeds are plausible.
    """
    earlier, later = successive_rows(times, ids)
    moves = positions[later] - positions[earlier]
    durations = times[later] - times[earlier]
    if not durations.sum():
        return None
    suspect = "the file's frame rate or times" if dt_stated else "dt (recording_dt in a replay)"
    advice = f"check {suspect}, and that x and y are in metres"

    legs = _leg_speeds(times, ids, positions)
    if len(legs):
        speed = float(np.median(legs))
    else:
        # Jitter cancels in the sum of a person's moves, and walking doesn't.
        person = np.unique(ids[later], return_inverse=True)[1]
        net_x, net_y = (np.bincount(person, weights=axis) for axis in moves.T)
        speed = float(np.hypot(net_x, net_y).sum() / durations.sum())
    if speed > FASTEST_WALK:
        return f"people move at {speed:.3g} m/s, too fast for walkers; {advice}"

    slowest = SLOWEST_TIMED_WALK if dt_stated else SLOWEST_WALK
    if len(legs) < _FEWEST_LEGS or np.quantile(legs, 0.9) >= slowest:
        return None
    # In a queue every leg includes a wait, but the moves between the waits are brisk.
    distances = np.linalg.norm(moves, axis=1)
    if distances[distances >= slowest * durations].sum() > distances.sum() / 4:
        return None
    return f"people move at {speed:.2g} m/s, too slow for walkers; {advice}"


def warn_of_speeds(recording: Recording) -> str | None:
    """Issue a `RecordingWarning` if the recording has a `speed_problem`, and return that."""
    source = recording.source
    dt_stated = source is not None and source.dt_stated
    if problem := speed_problem(recording.times, recording.ids, recording.positions, dt_stated):
        # Always from this line, so that Python shows it once however often the file is used.
        name = source.path if source else "the recording"
        warnings.warn(f"{name}: {problem}", RecordingWarning, stacklevel=1)
    return problem


def _leg_speeds(times: FloatArray, ids: NDArray[Any], positions: FloatArray) -> FloatArray:
    """Cut each track into legs that end `LEG` from where they began, and give their m/s."""
    order = np.lexsort((times, ids))
    speeds = []
    walker, start_time, start = None, 0.0, [0.0, 0.0]
    rows = zip(ids[order].tolist(), times[order].tolist(), positions[order].tolist(), strict=True)
    for person, time, position in rows:
        if person != walker:
            walker, start_time, start = person, time, position
        elif (distance := math.dist(start, position)) >= LEG and time > start_time:
            speeds.append(distance / (time - start_time))
            start_time, start = time, position
    return np.array(speeds)
