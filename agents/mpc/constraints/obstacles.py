"""Keeping clear of the map and of what the scan shows, all through each step."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import HalfSpaces
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels
from crowdmpc.envs.maps.plane import dot, scaled, segments_cross, squared, squared_to_segment, unit

MAP_PADDING = 1e-3  # m; far above what rounding can cost
FAR = 1e3  # m to the half-space that stands for no obstacle
ANOTHER_WAY = 0.5  # the cosine under which two obstacles face different ways


@dataclass(frozen=True, eq=False)
class Obstacles:
    """The obstacles within a plan's reach, as segments. A disc's centre is a segment of no length.

    Attributes:
        segments: (S, 2) their ends as x + iy, the nearest first.
        clearances: (S,) the metres to keep from each. A robot that is nearer already need only
            come no nearer, or it could never leave.
        slack: (S,) how far the robot can go before it must mind each; ascending.
        is_touched: the robot overlaps one of them now.
    """

    segments: ComplexArray
    clearances: FloatArray
    slack: FloatArray
    is_touched: bool
    guarded: int
    kind: int
    is_obstacle = True

    @classmethod
    def around(
        cls,
        position: FloatArray,
        radius: float,
        walls: FloatArray,
        discs: FloatArray,
        guarded: int,
        kind: int,
    ) -> "Obstacles":
        """From a map's `walls` (s, 4), and `discs` (k, 3) of x, y and radius."""
        points = discs[:, :2]
        segments = np.concatenate([walls, np.hstack([points, points])]).view(np.complex128)
        paddings = np.concatenate([np.full(len(walls), MAP_PADDING), discs[:, 2]])
        distances = _distances(complex(position[0], position[1]), segments)
        clearances = np.minimum(radius + paddings, distances - 1e-12)
        order = (distances - clearances).argsort()
        slack, is_touched = (distances - clearances)[order], bool((distances < radius).any())
        return cls(segments[order], clearances[order], slack, is_touched, guarded, kind)

    @classmethod
    @functools.cache
    def none(cls) -> "Obstacles":
        """For an empty plane."""
        return cls.around(np.zeros(2), 0.0, np.empty((0, 4)), np.empty((0, 3)), 0, 0)

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        return _margins(states, steps, self.segments, self.clearances, self.slack)

    def half_spaces(self, guess: FloatArray, first: int = 0) -> HalfSpaces:
        walls = self.along(np.ascontiguousarray(guess)[..., None], math.inf)[1]
        sides, margins = _with_margins(walls, np.ascontiguousarray(guess), first)
        return HalfSpaces(sides, margins, self.kind)

    def along(self, states: FloatArray, reach: float) -> tuple[FloatArray, FloatArray]:
        """What plans with these states (steps + 1, n, plans) meet.

        Args:
            reach: an obstacle is left out if the robot's disc stays so many metres from it.

        Returns:
            The states, in which a plan that runs into an obstacle stays where it last was free.
            And there, the free half-spaces (steps, 2, 3, plans), as normal and offset, of the
            nearest obstacle and of the nearest that faces another way.
        """
        return _along(states, self.segments, self.clearances, self.slack, reach)


@kernel
def _with_margins(
    walls: FloatArray, guess: FloatArray, first: int
) -> tuple[FloatArray, FloatArray]:
    """One plan's `walls` with a row for the present, and the margins after the step `first`."""
    sides, margins = np.zeros((len(guess), 2, 3)), np.full((len(guess), 2), math.inf)
    for step in range(1, len(guess)):
        for side in range(2):
            for entry in range(3):
                sides[step, side, entry] = walls[step - 1, side, entry, 0]
            if step > first:
                x, y = sides[step, side, 0] * guess[step, 0], sides[step, side, 1] * guess[step, 1]
                margins[step, side] = x + y - sides[step, side, 2]
    return sides, margins


@kernel
def _distances(point: complex, segments: ComplexArray) -> FloatArray:
    distances = np.empty(len(segments))
    for index in range(len(segments)):
        distances[index] = math.sqrt(
            squared_to_segment(point, segments[index, 0], segments[index, 1])
        )
    return distances


@inlined
def _between_segments(start: complex, end: complex, first: complex, last: complex) -> float:
    least = squared_to_segment(first, start, end)
    if first != last:
        if segments_cross(start, end, first, last):
            return 0.0
        least = min(least, squared_to_segment(last, start, end))
        least = min(
            least, squared_to_segment(start, first, last), squared_to_segment(end, first, last)
        )
    return math.sqrt(least)


@kernel
def _margins(
    states: FloatArray,
    steps: int,
    segments: ComplexArray,
    clearances: FloatArray,
    slack: FloatArray,
) -> FloatArray:
    """Only the sign is exact: an obstacle that a step can't reach is passed over."""
    margins = np.full((steps, states.shape[2]), math.inf)
    for plan in range(states.shape[2]):
        here = complex(states[0, 0, plan], states[0, 1, plan])
        for step in range(steps):
            start = complex(states[step, 0, plan], states[step, 1, plan])
            end = complex(states[step + 1, 0, plan], states[step + 1, 1, plan])
            farthest = math.sqrt(max(squared(start - here), squared(end - here)))
            for index in range(len(segments)):
                if slack[index] > farthest:
                    break
                distance = _between_segments(start, end, segments[index, 0], segments[index, 1])
                if not distance - clearances[index] >= margins[step, plan]:
                    margins[step, plan] = distance - clearances[index]
    return margins


@kernel
def _along(
    states: FloatArray,
    segments: ComplexArray,
    clearances: FloatArray,
    slack: FloatArray,
    reach: float,
) -> tuple[FloatArray, FloatArray]:
    steps, plans = len(states) - 1, states.shape[2]
    free, sides = states.copy(), np.zeros((steps, 2, 3, plans))
    sides[:, :, 2] = -FAR
    if not len(segments):
        return free, sides
    due, gaps = np.empty(len(segments)), np.empty(len(segments))
    normals = np.empty(len(segments), np.complex128)
    for plan in range(plans):
        # An obstacle needs no look until the plan has travelled far enough to come within reach.
        _assign(due, slack)
        travelled, place = 0.0, complex(states[0, 0, plan], states[0, 1, plan])
        for step in range(steps):
            end = complex(states[step + 1, 0, plan], states[step + 1, 1, plan])
            stride = math.sqrt(squared(end - place))
            travelled += stride
            near, has_crashed = 0, False
            for index in range(len(segments)):
                if slack[index] > travelled + reach:
                    break
                if due[index] > travelled + reach:
                    continue
                first, last = segments[index, 0], segments[index, 1]
                away = _away_from(end, first, last)
                gap = math.sqrt(squared(away)) - clearances[index]
                due[index] = travelled + gap
                if gap < stride - clearances[index] / 2:
                    has_crashed |= (
                        _between_segments(place, end, first, last) < clearances[index] / 2
                    )
                if gap < reach:
                    gaps[near], normals[near], near = gap, unit(away), near + 1
            if has_crashed:
                for near in range(len(segments)):
                    away = _away_from(place, segments[near, 0], segments[near, 1])
                    gaps[near], normals[near] = abs(away) - clearances[near], unit(away)
                _write_nearest(gaps, normals, len(segments), place, sides, step, plan)
                for later in range(step, steps):
                    free[later + 1, 0, plan], free[later + 1, 1, plan] = place.real, place.imag
                    for side in range(2):
                        _assign(sides[later, side, :, plan], sides[step, side, :, plan])
                break
            _write_nearest(gaps, normals, near, end, sides, step, plan)
            place = end
    return free, sides


@inlined
def _assign(target: FloatArray, values: FloatArray) -> None:
    """`target[:] = values`, whose error message alone takes Numba seconds to compile."""
    for index in range(len(target)):
        target[index] = values[index]


@inlined
def _away_from(point: complex, first: complex, last: complex) -> complex:
    """From the nearest place on a segment to the point."""
    along = last - first
    share = min(max(dot(point - first, along) / max(squared(along), 1e-300), 0.0), 1.0)
    return point - first - scaled(along, share)


@part_of_kernels
def _write_nearest(
    gaps: FloatArray,
    normals: ComplexArray,
    count: int,
    place: complex,
    sides: FloatArray,
    step: int,
    plan: int,
) -> None:
    """Of `count` obstacles, with these gaps to a place: the nearest, and the nearest across."""
    taken = 0j
    for side in range(2):
        best, least = -1, math.inf
        for index in range(count):
            if gaps[index] < least and dot(normals[index], taken) < ANOTHER_WAY:
                best, least = index, gaps[index]
        if best < 0:
            return
        taken = normals[best]
        sides[step, side, 0, plan], sides[step, side, 1, plan] = taken.real, taken.imag
        sides[step, side, 2, plan] = dot(taken, place) - least
