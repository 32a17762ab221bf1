"""From a tracker's reports to each person's track, with one position for each control period.

A real tracker's ids are unreliable, it finds ghosts in walls, and it stamps its measurements at
uneven times. A predictor needs a fixed column for each person, and even steps.
"""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crowdmpc.agents.navigation import standing_people
from crowdmpc.agents.navigation.walls import WALL_TOLERANCE
from crowdmpc.agents.sensing.identities import NO_SLOT, Identities
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.checks import checked_array
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.common.jit import kernel, part_of_kernels
from crowdmpc.envs import FloorMap
from crowdmpc.predictors.association import ASSUMED_PERIOD, LEAST_SPAN, Associated, Associator

Positions = Mapping[Any, ArrayLike] | ArrayLike
PerPerson = Mapping[Any, float] | ArrayLike

OLDEST_STAMP = 2.0  # s. An older stamp is from another clock, or from a tracker that has stopped.
# Stamped reports may come more often than steps. With more than this many in a period, the reports
# that are kept span less than the whole history.
REPORTS_PER_PERIOD = 3
PROMPT = 0.01  # periods within which a measurement is not late
FIRST_STEP = 0.1  # m from where someone stood, which show that they have set off

# What is known of the person who holds a slot. The times are in the tracker's seconds.
_SLOT = np.dtype([("radius", float), ("measured_at", float), ("reported_at", float)])


@dataclass(eq=False)
class People:
    """The tracks of the people. A column stays with one person, even if their id is swapped.

    Attributes:
        positions: (history, N, 2) metres, oldest first, one control period apart.
        visible: (history, N) which of the positions are observations.
        radii: (N,) metres.
        starts: (N,) the row of each track's last jump, or 0. A predictor reads nothing before it.
        slots: (N,) the slot in which the tracker now reports each person.
        period: The seconds from one row to the next, if they are known.
        age: The most periods for which anyone's position was extrapolated to the present.
        sightings: (N, 3) for stamped tracks, the x and y of each person's last measurement as it
            was made, and its age in periods.
        head_starts: (N,) the periods by which each person's disc of the speed bound is to be ahead,
            for a base that comes to rest later than its plans; or one number for all.
        sheltered_steps: (N,) for how many steps the mapped walls keep each person from the robot,
            if that has been worked out.
    """

    positions: FloatArray
    visible: BoolArray
    radii: FloatArray
    starts: IntArray
    slots: IntArray
    period: float | None = None
    age: float = 0.0
    sightings: FloatArray | None = None
    head_starts: FloatArray | float = 0.0
    sheltered_steps: IntArray | None = None

    def discs(self, chosen: BoolArray | bool = True) -> FloatArray:
        """Return x, y and radius (k, 3) of those among the `chosen` (N,) who are in view."""
        everyone = np.concatenate((self.positions[-1], self.radii[:, None]), axis=1)
        return everyone.compress(chosen & self.visible[-1], axis=0)

    @cached_property
    def are_standing(self) -> BoolArray:
        """(N,) who is in view and stands. It needs the `period`."""
        assert self.period is not None
        return standing_people(self.positions, self.visible, self.period)

    def setting_off(self, sensor_error: float) -> BoolArray:
        """Return (N,) who has just left the place where they were, by more than noise explains."""
        counts = np.maximum(self.visible.sum(axis=0), 1)
        means = np.where(self.visible, as_complex(self.positions), 0).sum(axis=0) / counts
        noise = 2 * sensor_error * (1 + self.age)  # Extrapolation magnifies it.
        return np.asarray(np.abs(as_complex(self.positions[-1]) - means) > FIRST_STEP + noise)

    def equal(self, other: "People") -> bool:
        """Return whether the other tracks hold the same observations."""
        return (
            np.array_equal(self.positions, other.positions)
            and np.array_equal(self.visible, other.visible)
            and np.array_equal(self.radii, other.radii)
        )


class TrackerReport(NamedTuple):
    """What a tracker says at one time. Without time stamps, the last two fields are None."""

    ids: list[Hashable]
    points: FloatArray  # (n, 2) metres
    radii: FloatArray  # (n,) metres
    now: float | None  # seconds
    measured_at: FloatArray | None  # (n,) seconds


class Tracker:
    """Keeps the tracks of one task. A person holds a slot for as long as a kept report has them.

    Args:
        history: The number of control periods that the tracks span.
        period: The control period in seconds, which only reports with time stamps need.
        coasting_steps: The number of periods for which someone may go unmeasured.
        association_period: The period for which swaps and jumps are judged. It must be the one
            that the predictor was calibrated with.
        sensor_error: The most metres by which a measured position is off.
        floor: The map. Whoever is reported deep inside one of its walls is left out.

    Attributes:
        sensor_error: The one that was given.
        has_extrapolated: Whether a late measurement has ever been carried on to the present.
    """

    def __init__(
        self,
        history: int,
        period: float | None,
        coasting_steps: int,
        association_period: float | None,
        sensor_error: float = 0.0,
        floor: FloorMap | None = None,
    ) -> None:
        self.has_extrapolated = False
        self.sensor_error = sensor_error
        self._floor = floor
        self._history = history
        self._period = period
        self._coasting_steps = coasting_steps
        self._longest_gap = coasting_steps + 2.0  # periods, after which a track begins anew
        self._report_seconds = period or association_period or ASSUMED_PERIOD
        self._association_period = association_period
        self.reset()

    def reset(self) -> None:
        """Forget everyone."""
        self._associator = Associator(self._association_period)
        seconds = self._report_seconds
        self._identities = Identities(seconds, self._longest_gap * seconds, self.sensor_error)
        self._slots = np.zeros(0, _SLOT)
        # These three have a row for each kept report, and a column for each slot.
        self._positions = np.zeros((0, 0, 2))
        self._visible = np.zeros((0, 0), bool)
        self._stamps = np.zeros((0, 0))
        self._reports = 0
        self._now: float | None = None
        self._step_began: float | None = None

    def checked_report(
        self,
        pedestrians: Positions,
        radius: PerPerson,
        now: float | None,
        measured_at: PerPerson | None,
    ) -> TrackerReport:
        """Return the arguments of `Controller.step`, which explains them, as a report.

        Raises:
            ValueError: An argument is malformed, or the report doesn't follow the earlier ones.
        """
        has_ids = isinstance(pedestrians, Mapping)
        places = list(pedestrians.values()) if isinstance(pedestrians, Mapping) else pedestrians
        points = checked_array("the pedestrians' positions", places, ("N", 2))
        ids: list[Hashable] = list(pedestrians if has_ids else range(len(points)))  # type: ignore[arg-type]
        radii = _for_each_person("radius", radius, ids)
        if (radii < 0).any():
            raise ValueError(f"radius must be finite and not negative, not {radii.tolist()}")
        stamps = None
        if now is not None or measured_at is not None:
            stamps = self._checked_stamps(ids, now, measured_at)
        if self._reports and (now is None) != (self._now is None):
            raise ValueError("give `now` with every call of a task or with none; reset() between")
        return TrackerReport(ids, points, radii, None if now is None else float(now), stamps)

    def _checked_stamps(
        self, ids: list[Hashable], now: float | None, measured_at: PerPerson | None
    ) -> FloatArray:
        period = self._period
        if now is None or not (isinstance(now, Real) and math.isfinite(now)):
            raise ValueError(
                f"now must be a finite number of seconds, as measured_at is, not {now!r}"
            )
        if period is None:
            raise ValueError("time stamps need the control period: Controller(..., period=seconds)")
        stamps = _for_each_person("measured_at", now if measured_at is None else measured_at, ids)

        # The people may well be measured just after the state. An empty report has a stamp too.
        rounding = 1e-9 + 4 * math.ulp(now)
        for stamp in [measured_at] if isinstance(measured_at, Real) else stamps.tolist():
            if not -period - rounding <= now - stamp <= max(OLDEST_STAMP, 2 * period) + rounding:
                raise ValueError(
                    f"measured_at={stamp} is {abs(now - stamp):.3g} s "
                    f"{'after' if stamp > now else 'before'} now={now}: are both in seconds and "
                    "from one clock, and is the tracker running?"
                )
        if self._now is not None and now < self._now:
            raise ValueError(f"now went backwards, from {self._now} to {now}")
        for name, stamp in zip(ids, stamps.tolist(), strict=True):
            if self._now is not None and stamp < (last := self._identities.measured_at(name)):
                raise ValueError(f"measured_at of {name!r} went backwards, from {last} to {stamp}")
        return stamps

    def periods_until(self, report: TrackerReport) -> int:
        """Return how many control periods the report comes after the last step; 1 if unknown."""
        if report.now is None or self._period is None or self._step_began is None:
            return 1
        return round((report.now - self._step_began) / self._period)

    def observe(self, report: TrackerReport) -> None:
        """Add a report to the tracks."""
        self._now = report.now
        self._reports += 1
        report = self._without_ghosts(report)
        seconds = report.measured_at
        if seconds is None:
            seconds = np.full(len(report.ids), self._reports * self._report_seconds)
        in_use = np.asarray(self._visible.any(axis=0))
        slots, is_new = self._identities.assign(
            report.ids, as_complex(report.points), seconds, in_use
        )
        is_kept = slots != NO_SLOT
        slots = slots[is_kept]

        rows = self._history if report.now is None else REPORTS_PER_PERIOD * (self._history + 1)
        shape = rows, self._identities.count
        self._slots = np.resize(self._slots, self._identities.count)
        self._positions = _with_an_empty_last_row(self._positions, shape)
        self._visible = _with_an_empty_last_row(self._visible, shape)
        self._positions[-1, slots] = report.points[is_kept]
        # A repeated measurement doesn't mean that someone stood still.
        self._visible[-1, slots] = is_new[is_kept]
        self._slots["radius"][slots] = report.radii[is_kept]
        if report.now is not None:
            self._stamps = _with_an_empty_last_row(self._stamps, shape)
            self._stamps[-1, slots] = self._slots["measured_at"][slots] = seconds[is_kept]
            self._slots["reported_at"][slots] = report.now

    def _without_ghosts(self, report: TrackerReport) -> TrackerReport:
        """Return the report without those who are too deep inside a mapped wall to be real."""
        if self._floor is None or not report.ids:
            return report
        is_real = self._floor.clearance(report.points) >= -WALL_TOLERANCE - self.sensor_error
        stamps = None if report.measured_at is None else report.measured_at[is_real]
        ids = list(itertools.compress(report.ids, is_real))
        return TrackerReport(ids, report.points[is_real], report.radii[is_real], report.now, stamps)

    def step(self, report: TrackerReport) -> People:
        """Add the report of a step, and return everyone's tracks up to the present."""
        if self.periods_until(report):
            self._step_began = report.now
        self.observe(report)
        if report.now is None or self._period is None:
            radii = self._slots["radius"]
            return self.associated(self._reports, self._positions, self._visible, radii)
        return self._resampled(report.now, self._period)

    def associated(
        self, count: int, positions: FloatArray, visible: BoolArray, radii: FloatArray
    ) -> People:
        """Return tracks that are one period apart already, with swapped ids put right.

        Args:
            count: The number of the newest row. The last one may be given again.
            positions: (history, N, 2) metres, oldest first.
            visible: (history, N) which of the positions are observations.
            radii: (N,) metres.
        """
        tracks = self._associator.update(count, positions, visible)
        radii = radii[tracks.slots]
        return People(
            tracks.positions, tracks.visible, radii, tracks.starts, tracks.slots, self._period
        )

    def _resampled(self, now: float, period: float) -> People:
        """Return the stamped tracks on a grid of whole periods that ends `now`."""
        # Ids are put right first, or resampling would smear a swap over several periods.
        times = (self._stamps - now) / period
        tracks = self._associator.update(self._reports, self._positions, self._visible, times)
        slots = self._slots[tracks.slots]
        reported = (slots["reported_at"] - now) / period
        positions = np.zeros((self._history, len(slots), 2))
        visible = np.zeros((self._history, len(slots)), bool)
        starts = _resample(tracks, times, reported, self._longest_gap, positions, visible)

        # Someone who is missed now was extrapolated when they were last reported.
        ages = (slots["reported_at"] - slots["measured_at"]) / period
        is_tracked = reported > -self._coasting_steps - 0.5
        age = float(ages[is_tracked].max(initial=0.0))
        self.has_extrapolated |= age > PROMPT
        last = len(times) - 1 - tracks.visible[::-1].argmax(axis=0), np.arange(len(slots))
        sightings = np.column_stack([tracks.positions[last], np.abs(times[last])])
        radii = slots["radius"].copy()
        return People(positions, visible, radii, starts, tracks.slots, period, age, sightings)


def _for_each_person(name: str, given: PerPerson, ids: list[Hashable]) -> FloatArray:
    """Return (n,) from one number for all, a mapping by id, or an array in the order of the ids."""
    if isinstance(given, Mapping):
        if missing := [each for each in ids if each not in given]:
            raise ValueError(f"{name} has no entry for {missing[0]!r}")
        given = [given[each] for each in ids]
    values = checked_array(name, given, (...,))
    if values.shape not in ((), (len(ids),)):
        raise ValueError(
            f"{name} must be a number, or one for each of {len(ids)} people, not {values.shape}"
        )
    return np.full(len(ids), values)


def _with_an_empty_last_row(rows: NDArray[Any], shape: tuple[int, int]) -> NDArray[Any]:
    """Return a history (rows, slots, ...) without its oldest row, and padded to a new `shape`."""
    moved = np.zeros((*shape, *rows.shape[2:]), rows.dtype)
    if len(rows):
        moved[:-1, : rows.shape[1]] = rows[1:]
    return moved


@kernel
def _resample(
    tracks: Associated,
    times: FloatArray,
    reported: FloatArray,
    longest_gap: float,
    positions: FloatArray,
    visible: BoolArray,
) -> IntArray:
    """Fill a grid of whole periods from measurements. Times are in periods, and 0 is the present.

    Args:
        tracks: The measurements.
        times: (rows, N) when each was made.
        reported: (N,) when the tracker last named each person, until when they are extrapolated.
        longest_gap: A track begins anew after a longer time without a measurement.
        positions: (history, N, 2) the grid to fill.
        visible: (history, N) which of its entries are filled.

    Returns:
        (N,) the row of the grid at which each track goes on after its last jump, or 0.
    """
    rows, count = times.shape
    starts = np.zeros(count, np.int64)
    # The measurements of one unbroken stretch of a track, as x + iy, and their times.
    points = np.empty(rows, np.complex128)
    moments = np.empty(rows)
    for slot in range(count):
        grid = positions[:, slot], visible[:, slot]
        size = 0
        has_jumped = False
        for row in range(rows):
            if not tracks.visible[row, slot] or (size and times[row, slot] <= moments[size - 1]):
                continue
            if size and times[row, slot] - moments[size - 1] > longest_gap:
                size = 0
            if size and row == tracks.starts[slot]:
                # A jump stays a jump, at which the regions fail. Nothing is interpolated across it.
                _fill(points[:size], moments[:size], reported[slot], *grid)
                size = 0
                has_jumped = True
            points[size] = complex(tracks.positions[row, slot, 0], tracks.positions[row, slot, 1])
            moments[size] = times[row, slot]
            size += 1
        if size:
            first_row = _fill(points[:size], moments[:size], reported[slot], *grid)
            if has_jumped:
                starts[slot] = first_row
    return starts


@part_of_kernels
def _fill(
    points: ComplexArray,
    moments: FloatArray,
    until: float,
    positions: FloatArray,
    visible: BoolArray,
) -> int:
    """Fill one person's grid, straight between measurements and at a constant velocity beyond.

    Returns:
        The first row that was filled, or 0 if none was.
    """
    first, last = moments[0], moments[-1]
    span = min(last - first, 1.0)
    has_velocity = span >= LEAST_SPAN
    # Without a velocity only one row is filled, since a second would claim that the person stands.
    since = first if has_velocity else until
    first_row = 0
    for row in range(len(visible) - 1, -1, -1):
        time = row + 1.0 - len(visible)
        if not since - 0.5 < time <= until + 0.5:
            continue
        if not has_velocity:
            point = points[-1]
        elif time > last:
            stride = points[-1] - _interpolated(points, moments, last - span)
            point = points[-1] + stride * ((time - last) / span)
        elif time < first:
            stride = _interpolated(points, moments, first + span) - points[0]
            point = points[0] + stride * ((time - first) / span)
        else:
            point = _interpolated(points, moments, time)
        positions[row, 0], positions[row, 1] = point.real, point.imag
        visible[row] = True
        first_row = row
    return first_row


@part_of_kernels
def _interpolated(points: ComplexArray, moments: FloatArray, time: float) -> complex:
    after = 1
    while after < len(moments) - 1 and moments[after] < time:
        after += 1
    share = (time - moments[after - 1]) / (moments[after] - moments[after - 1])
    return complex(points[after - 1] + (points[after] - points[after - 1]) * share)
