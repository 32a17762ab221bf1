"""Undoing a tracker's switches of ids, so that no predictor takes one for a sprint.

Each measurement is compared with where its track was heading. If two tracks fit each other's
measurements far better than their own, they are swapped back. A jump that nothing explains cuts
the track. Points of the plane are complex numbers here, and times are in control periods.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.predictors.interface import Prediction, Predictor

Course = Any  # a record of _COURSE

SPRINT = 3.0  # m/s; nobody gains so much speed from one measurement to the next
SUSPECT = 0.25  # m off a track's course, from which on another track may fit better
ASSUMED_PERIOD = 0.4  # s, where none is known. A long one makes few cuts.
LEAST_SPAN = 0.4  # periods; the velocity between closer measurements is mostly noise
_BINS = 64


class Associated(NamedTuple):
    """Histories in which each column stays with one person."""

    positions: FloatArray  # (rows, N, 2)
    visible: BoolArray  # (rows, N)
    starts: IntArray  # (N,) the row of each track's last jump, or 0
    slots: IntArray  # (N,) the slot in which the tracker now reports each person


class Associator:
    """Follows people from slot to slot, so that whatever is kept by column stays with them.

    Args:
        period: the control period in seconds, if it is known.
    """

    def __init__(self, period: float | None) -> None:
        self._sprint = SPRINT * (period or ASSUMED_PERIOD)
        self._count: int | None = None
        self._slots = self._slots_before = np.arange(0)

    def update(
        self, count: int, positions: FloatArray, visible: BoolArray, times: FloatArray | None = None
    ) -> Associated:
        """Mended copies of a tracker's histories.

        Args:
            count: numbers the newest row. The last one may be given again.
            positions: (rows, N, 2) metres, oldest first.
            visible: (rows, N) which positions were measured.
            times: (rows, N) when, if not one period apart. They are mended in place.
        """
        if count != self._count:
            self._count, self._slots_before = count, self._slots
        positions, visible = (
            np.array(positions, float, order="C"),
            np.array(visible, bool, order="C"),
        )
        times = _EVEN if times is None else times
        starts, self._slots = _associate(
            positions, visible, times, self._sprint, self._slots_before
        )
        return Associated(positions, visible, starts, self._slots)


class AssociatingPredictor:
    """A predictor together with the mending that the controller does for it, for calibration."""

    def __init__(self, predictor: Predictor, period: float | None) -> None:
        self._predictor, self._sprint = predictor, SPRINT * (period or ASSUMED_PERIOD)

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        """For whoever is in each slot now. See `Predictor.predict` for the arguments."""
        return self._predictor.predict(*self.mended(positions, visible), steps, times)

    def mended(self, positions: FloatArray, visible: BoolArray) -> tuple[FloatArray, BoolArray]:
        """Copies of the histories, in which each slot has the past of whoever is in it now."""
        positions, visible = (
            np.array(positions, float, order="C"),
            np.array(visible, bool, order="C"),
        )
        for places, seen in zip(positions, visible, strict=True):
            starts = _untangle(places, seen, _EVEN, self._sprint)[0]
            if starts.any():
                places[:], seen[:] = cut(places, seen, starts)
        return positions, visible


def cut(
    positions: FloatArray, visible: BoolArray, starts: IntArray
) -> tuple[FloatArray, BoolArray]:
    """Histories (rows, N, 2) and (rows, N), without the rows before each track's start."""
    visible = visible & (np.arange(len(visible))[:, None] >= starts)
    return np.where(visible[..., None], positions, 0.0), visible


_EVEN = np.empty((0, 0))  # for times: the rows are one period apart

# Where a track was last seen, and where it was heading.
_COURSE = np.dtype(
    [
        ("place", np.complex128),
        ("velocity", np.complex128),  # 0 until it is known
        ("jump", np.complex128),  # the velocity that its last jump would mean, if it were real
        ("time", np.float64),
        ("measurements", np.int64),  # since its start
        ("start", np.int64),
        ("start_before", np.int64),
        ("slot_before", np.int64),  # which it had before the newest row
    ],
    align=True,
)


@kernel
def _associate(
    positions: FloatArray, visible: BoolArray, times: FloatArray, sprint: float, before: IntArray
) -> tuple[IntArray, IntArray]:
    """Untangle in place, then put everyone back into the column that they had `before`."""
    starts, moved_to = _untangle(positions, visible, times, sprint)
    slots = moved_to.copy()
    for column in range(len(before) if len(before) <= len(slots) else 0):
        slots[column] = moved_to[before[column]]
    for column in range(len(slots)):
        source = slots[column]
        while source < column:  # Its content has been moved on already.
            source = slots[source]
        if source != column:
            _swap_rows(positions, visible, times, column, source, len(visible))
            starts[column], starts[source] = starts[source], starts[column]
    return starts, slots


@kernel
def _untangle(
    positions: FloatArray, visible: BoolArray, times: FloatArray, sprint: float
) -> tuple[IntArray, IntArray]:
    """Give each slot, in place, the past of whoever is in it now.

    Returns the row of each slot's last jump, and where each slot's person went in the newest row.
    """
    rows, count = visible.shape
    courses, noise = np.zeros(count, _COURSE), _noise(positions, visible, sprint)
    points, moments = np.empty(count, np.complex128), np.empty(count)
    for row in range(rows):
        for slot in range(count):
            points[slot] = complex(positions[row, slot, 0], positions[row, slot, 1])
            moments[slot] = times[row, slot] if len(times) else row
            courses[slot].slot_before = slot
        for slot in range(count):
            if not (visible[row, slot] and courses[slot].measurements):
                continue
            if _miss(courses[slot], points[slot], moments[slot]) > SUSPECT:
                other = _partner(courses, points, moments, visible[row], slot, sprint, noise)
                if other != slot:
                    _swap_rows(positions, visible, times, slot, other, row)
                    own = courses[slot : slot + 1].copy()
                    courses[slot] = courses[other]
                    courses[other] = own[0]
        for slot in range(count):
            if visible[row, slot]:
                _extend(courses[slot], points[slot], moments[slot], row, sprint + 4 * noise)
    starts, moved_to = np.empty(count, np.int64), np.empty(count, np.int64)
    for slot in range(count):
        starts[slot], moved_to[courses[slot].slot_before] = courses[slot].start, slot
    return starts, moved_to


@also_in_kernels
def _partner(
    courses: NDArray[np.void],
    points: ComplexArray,
    moments: FloatArray,
    is_seen: BoolArray,
    slot: int,
    sprint: float,
    noise: float,
) -> int:
    """The slot with which `slot` has evidently been swapped, or else `slot` itself."""
    own, partner, least = (
        _miss(courses[slot], points[slot], moments[slot]),
        slot,
        sprint + 4 * noise,
    )
    for other in range(len(courses)):
        fit = _miss(courses[other], points[slot], moments[slot])
        if other == slot or not courses[other].measurements or fit >= min(least, own):
            continue
        if is_seen[other]:
            straight = own + _miss(courses[other], points[other], moments[other])
            crossed = fit + _miss(courses[slot], points[other], moments[other])
            has_course = max(courses[slot].measurements, courses[other].measurements) > 1
            # Without a course, a plain stride looks like a miss.
            is_evident = (has_course or own > sprint) and crossed < straight / 2
        else:
            # With only one of the two in view, it takes more to be sure.
            has_courses = min(courses[slot].measurements, courses[other].measurements) > 1
            is_recent = moments[slot] - min(courses[slot].time, courses[other].time) < 2.5
            is_evident = has_courses and is_recent and own > 2 * max(SUSPECT + noise, 1.5 * fit)
        if is_evident:
            partner, least = other, fit
    return partner


@also_in_kernels
def _extend(course: Course, point: complex, time: float, row: int, sprint: float) -> None:
    """Add a measurement to a course, which begins anew if that is a jump."""
    if course.measurements:
        span, way = time - course.time, point - course.place
        limit, velocity = sprint * max(span, 1.0), way * (1 / max(span, LEAST_SPAN))
        if (
            course.measurements == 1
            and course.start
            and _size(way - course.jump * span) < limit / 2
        ):
            course.start = course.start_before  # It goes on as fast, so that was no jump.
        elif min(_size(way), _miss(course, point, time)) > limit * (1 + _is_new(course)):
            course.start_before, course.start, course.measurements = course.start, row, 0
            course.jump, velocity = velocity, 0j
        elif span < LEAST_SPAN:
            return
        course.velocity = velocity
    course.place, course.time = point, time
    course.measurements += 1


@also_in_kernels
def _is_new(course: Course) -> bool:
    """Whether nothing is known of its speed, so that it may well be a runner's."""
    return bool(course.measurements == 1 and not course.start)


@also_in_kernels
def _miss(course: Course, point: complex, time: float) -> float:
    return _size(point - course.place - course.velocity * (time - course.time))


@also_in_kernels
def _size(way: complex) -> float:
    return math.sqrt(way.real * way.real + way.imag * way.imag)


@also_in_kernels
def _noise(positions: FloatArray, visible: BoolArray, sprint: float) -> float:
    """The median change of stride in metres, to within a bin; 0 if too few are known to tell."""
    counts, width = np.zeros(_BINS, np.int64), 2 * sprint / _BINS
    for row in range(2, len(visible)):
        for slot in range(visible.shape[1]):
            if visible[row, slot] and visible[row - 1, slot] and visible[row - 2, slot]:
                x = positions[row, slot, 0] - 2 * positions[row - 1, slot, 0]
                y = positions[row, slot, 1] - 2 * positions[row - 1, slot, 1]
                change = complex(x + positions[row - 2, slot, 0], y + positions[row - 2, slot, 1])
                share = _size(change) / width
                counts[int(share) if share < _BINS else _BINS - 1] += 1
    total, below = counts.sum(), 0
    for index in range(_BINS if total >= 5 else 0):  # One jump makes two changes.
        below += counts[index]
        if 2 * below >= total:
            return index * width
    return 0.0


@also_in_kernels
def _swap_rows(
    positions: FloatArray, visible: BoolArray, times: FloatArray, one: int, other: int, rows: int
) -> None:
    for row in range(rows):
        visible[row, one], visible[row, other] = visible[row, other], visible[row, one]
        if len(times):
            times[row, one], times[row, other] = times[row, other], times[row, one]
        for axis in range(2):
            kept = positions[row, one, axis]
            positions[row, one, axis] = positions[row, other, axis]
            positions[row, other, axis] = kept
