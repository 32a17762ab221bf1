"""Keeping clear of the map and of what the scan shows, all through each step."""

import math
from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import HalfSpaces
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.envs.maps.plane import cross, dot, segments_cross, squared, squared_to_segment, unit

MAP_PADDING = 1e-3  # m; far above what rounding can cost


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

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        return _margins(states, steps, self.segments, self.clearances, self.slack)

    def add_risks(self, states: FloatArray, risks: FloatArray, cautious: bool) -> None:
        """There is no doubt where an obstacle is, and so no risk in passing it."""

    def half_spaces(self, guide: FloatArray, reach: FloatArray) -> HalfSpaces:
        sides, margins = _half_spaces(np.ascontiguousarray(guide), self.segments, self.clearances)
        return HalfSpaces(sides, margins, self.kind)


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
def _half_spaces(
    guide: FloatArray, segments: ComplexArray, clearances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """At each step, one for the nearest obstacle on the guide's left, and one for its right."""
    sides, margins = np.zeros((len(guide) - 1, 2, 3)), np.full((len(guide) - 1, 2), math.inf)
    for step in range(len(sides)):
        point = complex(guide[step + 1, 0], guide[step + 1, 1])
        course = point - complex(guide[step, 0], guide[step, 1])
        for index in range(len(segments)):
            first, along = segments[index, 0], segments[index, 1] - segments[index, 0]
            share = min(max(dot(point - first, along) / max(squared(along), 1e-300), 0.0), 1.0)
            nearest = first + share * along
            side = 0 if cross(course, nearest - point) > 0.0 else 1
            margin = math.sqrt(squared(point - nearest)) - clearances[index]
            if margin < margins[step, side]:
                normal, margins[step, side] = unit(point - nearest), margin
                sides[step, side, 0], sides[step, side, 1] = normal.real, normal.imag
                sides[step, side, 2] = dot(normal, nearest) + clearances[index]
    return sides, margins
