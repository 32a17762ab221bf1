"""Histories in slots, one control period apart, from a tracker's reports."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.sensing.report import Report
from crowdmpc.agents.mpc.sensing.resampling import resampled
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.predictors.association import Associator

_REPORTS_A_PERIOD = 3  # With more, the reports that are kept span less than the whole history.

# What is known of a slot's holder. Times are the tracker's, in seconds.
_HOLDER = np.dtype([("radius", float), ("measured_at", float), ("reported_at", float)])


class Tracked(NamedTuple):
    """The people, as `Controller.decide` takes them."""

    positions: FloatArray  # (history, N, 2)
    visible: BoolArray  # (history, N)
    radii: FloatArray  # (N,)
    age: float = 0.0  # the most periods for which anyone was carried on


class TrackHistory:
    """One task's reports. A pedestrian holds a slot until none of those kept has them.

    Args:
        history: how many control periods the histories span.
        period: their length in seconds, which only reports with time stamps need.
        coasting_steps: for how many periods someone may go unmeasured.
    """

    def __init__(self, history: int, period: float | None, coasting_steps: int) -> None:
        self._history, self._period, self._coasting_steps = history, period, coasting_steps
        self._associator = Associator(period)
        self._slots: dict[Hashable, int] = {}
        self._holders = np.zeros(0, _HOLDER)
        self._positions, self._visible = np.zeros((0, 0, 2)), np.zeros((0, 0), bool)
        self._stamps = np.zeros((0, 0))
        self._reports = 0
        self._now: float | None = None
        self._step_began: float | None = None

    def periods_until(self, report: Report) -> int:
        """How many control periods the report comes after the last step; 1 without stamps.

        Raises:
            ValueError: it doesn't follow the earlier reports.
        """
        now, period = report.now, self._period
        if self._reports and (now is None) != (self._now is None):
            raise ValueError("give `now` with every call of a task or with none; reset() between")
        if now is None or period is None or report.measured_at is None:
            return 1
        if self._now is not None and now < self._now:
            raise ValueError(f"now went backwards, from {self._now} to {now}")
        for name, stamp in zip(report.ids, report.measured_at.tolist(), strict=True):
            last = self._holders["measured_at"][self._slots[name]] if name in self._slots else stamp
            if stamp < last:
                raise ValueError(f"measured_at of {name!r} went backwards, from {last} to {stamp}")
        return 1 if self._step_began is None else round((now - self._step_began) / period)

    def append(self, report: Report, is_step: bool) -> Tracked:
        """Take in a report, which belongs to a step or comes before the task.

        Raises:
            ValueError: it doesn't follow the earlier reports. Nothing has changed then.
        """
        if self.periods_until(report) and is_step:
            self._step_began = report.now
        self._now, self._reports = report.now, self._reports + 1
        slots = self._slots_of(report.ids)
        rows = self._history if report.now is None else _REPORTS_A_PERIOD * (self._history + 1)
        shape, holders = (rows, len(self._slots)), self._holders
        self._positions, self._visible = (
            _moved_on(self._positions, shape),
            _moved_on(self._visible, shape),
        )
        self._positions[-1, slots], self._visible[-1, slots] = report.points, True
        holders["radius"][slots] = report.radii
        if report.now is None or report.measured_at is None or self._period is None:
            return Tracked(self._positions, self._visible, holders["radius"].copy())

        # A repeated stamp is a repeated measurement, and doesn't mean that someone stood still.
        self._visible[-1, slots] = report.measured_at > holders["measured_at"][slots]
        self._stamps = _moved_on(self._stamps, shape)
        self._stamps[-1, slots] = holders["measured_at"][slots] = report.measured_at
        holders["reported_at"][slots] = report.now
        return self._on_the_grid(report.now, self._period)

    def _on_the_grid(self, now: float, period: float) -> Tracked:
        # Ids are put right first, or resampling would smear a switch over several periods.
        times = (self._stamps - now) / period
        tracks = self._associator.update(self._reports, self._positions, self._visible, times)
        holders = self._holders[tracks.slots]
        reported = (holders["reported_at"] - now) / period
        longest_gap = self._coasting_steps + 2.0
        positions, visible = resampled(tracks, times, reported, self._history, longest_gap)
        # Someone who is missed now was carried on when they were last reported.
        ages = (holders["reported_at"] - holders["measured_at"]) / period
        age = float(ages[reported > -self._coasting_steps - 0.5].max(initial=0.0))
        return Tracked(positions, visible, holders["radius"].copy(), age)

    def _slots_of(self, ids: list[Hashable]) -> list[int]:
        """A newcomer takes the slot of someone who is forgotten, or else a new one."""
        if newcomers := [name for name in ids if name not in self._slots]:
            is_held, named = np.asarray(self._visible.any(axis=0)), set(ids)
            gone = [
                name for name, slot in self._slots.items() if not (is_held[slot] or name in named)
            ]
            gone.sort(key=self._slots.__getitem__)
            for name in newcomers:
                self._slots[name] = self._slots.pop(gone.pop(0)) if gone else len(self._slots)
            self._holders = np.resize(self._holders, len(self._slots))
            self._holders["measured_at"][[self._slots[name] for name in newcomers]] = -math.inf
        return [self._slots[name] for name in ids]


def _moved_on(rows: NDArray[Any], shape: tuple[int, int]) -> NDArray[Any]:
    """The (rows, slots) of a history in a new `shape`, less the oldest and with an empty newest."""
    moved = np.zeros((*shape, *rows.shape[2:]), rows.dtype)
    if len(rows):
        moved[:-1, : rows.shape[1]] = rows[1:]
    return moved


def period_of(problem: Problem, period: float | None) -> float | None:
    """The control period in seconds: a task's own, or the one that is given.

    Raises:
        ValueError: it isn't positive, or the two differ.
    """
    if period is not None and not 0 < period < math.inf:
        raise ValueError(f"period must be positive, in seconds, not {period}")
    if not isinstance(problem, Task):
        return period
    if period is not None and not math.isclose(period, problem.robot.dt):
        raise ValueError(f"period={period} is not the task's dt={problem.robot.dt}")
    return problem.robot.dt


def delay_of(problem: Problem, steps: int, seconds: float | None, period: float | None) -> int:
    """The delay in periods, from whichever of the two was given.

    Raises:
        ValueError: both were, it isn't a whole number of periods, or no plan is as long.
    """
    if seconds is not None:
        if steps:
            raise ValueError("give delay or delay_seconds, not both")
        steps = _in_steps(seconds, period)
    if not isinstance(steps, int | np.integer) or not 0 <= steps < problem.steps:
        raise ValueError(f"delay must be a whole number of steps, under a plan's, not {steps}")
    return int(steps)


def _in_steps(seconds: float, period: float | None) -> int:
    if period is None:
        raise ValueError("delay_seconds needs the control period: Controller(..., period=seconds)")
    if not 0 <= seconds < math.inf:
        raise ValueError(f"delay_seconds must be finite and not negative, not {seconds}")
    steps = math.ceil(seconds / period - 1e-6)
    if (rest := steps * period - seconds) > 1e-6 * period:
        raise ValueError(
            f"delay_seconds={seconds:g} is not a whole number of periods of {period:g} s: "
            f"give delay={steps}, and hold each input back for {rest:.3g} s before you send it"
        )
    return steps
