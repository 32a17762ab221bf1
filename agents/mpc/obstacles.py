"""The constraints of the robot's surroundings: obstacles, and space that no laser has seen.

Both are `PlanConstraint`s. They are the paper's state sets X[τ], and need no probability.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.navigation import ObstacleMemory
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import (
    ComplexArray,
    away_from_segment,
    dot,
    segments_cross,
    squared,
    squared_to_segment,
    unit,
)
from crowdmpc.common.jit import inlined, kernel, part_of_kernels

# m. A robot that moves less in a step is at rest. Braking by float32 actions leaves a fifth of it.
AT_REST = 5e-7
MAP_PADDING = 1e-3  # m that are kept from a mapped wall, which is far more than rounding can cost
NO_OBSTACLE = 1e3  # m to the half-space that stands for no obstacle
ANOTHER_DIRECTION = 0.5  # Two obstacles face different ways if their normals' cosine is less.

# The points that a laser must have seen, in radii from the centre of a robot that moves along x.
# They lie beyond the rim, where a laser may be mounted, and so that no corner gets in between two.
FRONT = np.array([1.2, *1.1 * np.exp(1j * np.radians([20, -20, 40, -40, 60, -60, 80, -80]))])
TRIAL_MOVE = 0.05  # m by which the robot would move, to ask whether a direction has been seen


@dataclass(frozen=True, eq=False)
class ObstacleConstraint:
    """The robot's disc keeps clear of the obstacles within its reach, all through each step.

    Every obstacle is a segment. The centre of a disc is a segment of no length.

    Attributes:
        segments: (S, 2) their ends as x + iy, the nearest first.
        clearances: (S,) the metres to keep from each. A robot that is nearer already need only
            come no nearer, or it could never leave.
        slack: (S,) how far the robot can go before it must mind each, in ascending order.
        is_touched: Whether the robot overlaps one of them now.
        checked_steps: The number of a plan's first steps that must keep clear.
        kind: The index of the `Avoid` among the problem's constraints, whose `side` it shares.
    """

    segments: ComplexArray
    clearances: FloatArray
    slack: FloatArray
    is_touched: bool
    checked_steps: int
    kind: int
    is_obstacle = True

    @classmethod
    def around(
        cls,
        position: FloatArray,
        radius: float,
        walls: FloatArray,
        discs: FloatArray,
        checked_steps: int,
        kind: int,
    ) -> "ObstacleConstraint":
        """Return the constraint for a robot among `walls` (s, 4) and `discs` (k, 3)."""
        points = discs.take((0, 1, 0, 1), axis=1)
        segments = np.concatenate([walls, points]).view(np.complex128)
        paddings = np.concatenate([np.full(len(walls), MAP_PADDING), discs[:, 2]])
        starts, ends = segments.T
        distances = np.abs(away_from_segment(complex(*position.tolist()) - starts, ends - starts))
        clearances = np.minimum(radius + paddings, distances - 1e-12)
        slack = distances - clearances
        order = slack.argsort()
        is_touched = bool(np.count_nonzero(distances < radius))
        return cls(
            segments.take(order, axis=0),
            clearances[order],
            slack[order],
            is_touched,
            checked_steps,
            kind,
        )

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        return _margins(states, steps, self.segments, self.clearances, self.slack)

    def half_spaces(self, guess: FloatArray, first: int = 0) -> FloatArray:
        walls = self.along(np.ascontiguousarray(guess)[..., None], math.inf)[1][first:, :, :, 0]
        x, y = guess[first + 1 :, 0, None], guess[first + 1 :, 1, None]
        margins = walls[..., 0] * x + walls[..., 1] * y - walls[..., 2]
        half_spaces = np.full((len(guess), 2, 4), np.inf)
        half_spaces[first + 1 :, :, :3] = walls
        half_spaces[first + 1 :, :, 3] = margins
        return half_spaces

    def along(self, states: FloatArray, reach: float) -> tuple[FloatArray, FloatArray]:
        """Return what plans meet on their way.

        Args:
            states: (steps + 1, n, plans).
            reach: An obstacle is left out at a step if the robot's disc is so many metres from it.

        Returns:
            The states, in which a plan that runs into an obstacle stays where it last was free.
            And at those states, the free half-spaces (steps, 2, 3, plans), as normal and offset, of
            the nearest obstacle and of the nearest that faces another way.
        """
        walls = np.zeros((len(states) - 1, 2, 3, states.shape[2]))
        walls[:, :, 2] = -NO_OBSTACLE
        if not len(self.segments):
            return states, walls
        free = states.copy()
        _follow_plans(free, walls, self.segments, self.clearances, self.slack, reach)
        return free, walls


NO_OBSTACLES = ObstacleConstraint.around(np.zeros(2), 0.0, np.empty((0, 4)), np.empty((0, 3)), 0, 0)


@inlined
def _distance_between(start: complex, end: complex, first: complex, last: complex) -> float:
    """Return the distance between a step and an obstacle, which are both segments."""
    least = squared_to_segment(first, start, end)
    if first != last:
        if segments_cross(start, end, first, last):
            return 0.0
        least = min(least, squared_to_segment(last, start, end))
        least = min(least, squared_to_segment(start, first, last))
        least = min(least, squared_to_segment(end, first, last))
    return math.sqrt(least)


@kernel
def _margins(
    states: FloatArray,
    steps: int,
    segments: ComplexArray,
    clearances: FloatArray,
    slack: FloatArray,
) -> FloatArray:
    """A margin above 0 may be too large, since obstacles that a step can't reach are skipped."""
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
                distance = _distance_between(start, end, segments[index, 0], segments[index, 1])
                if not distance - clearances[index] >= margins[step, plan]:
                    margins[step, plan] = distance - clearances[index]
    return margins


@kernel
def _follow_plans(
    states: FloatArray,
    walls: FloatArray,
    segments: ComplexArray,
    clearances: FloatArray,
    slack: FloatArray,
    reach: float,
) -> None:
    """Write the two results of `ObstacleConstraint.along` into `states` and `walls`."""
    steps, _, _, plans = walls.shape
    # The gaps to the obstacles that are near a step's end, and the directions away from them.
    gaps = np.empty(len(segments))
    normals = np.empty(len(segments), np.complex128)
    for plan in range(plans):
        # An obstacle needs no look until the plan has travelled far enough to come within reach.
        due = slack.copy()
        travelled = 0.0
        place = complex(states[0, 0, plan], states[0, 1, plan])
        for step in range(steps):
            end = complex(states[step + 1, 0, plan], states[step + 1, 1, plan])
            stride = math.sqrt(squared(end - place))
            travelled += stride
            near = 0
            has_crashed = False
            for index in range(len(segments)):
                if slack[index] > travelled + reach:
                    break
                if due[index] > travelled + reach:
                    continue
                first, last = segments[index, 0], segments[index, 1]
                away = away_from_segment(end - first, last - first)
                gap = math.sqrt(squared(away)) - clearances[index]
                due[index] = travelled + gap
                # A plan has crashed if it goes so deep that a half-space could push it through.
                deepest = clearances[index] / 2
                if gap < stride - deepest and _distance_between(place, end, first, last) < deepest:
                    has_crashed = True
                if gap < reach:
                    gaps[near] = gap
                    normals[near] = unit(away)
                    near += 1
            if not has_crashed:
                _write_nearest(gaps[:near], normals, end, walls[step, :, :, plan])
                place = end
                continue

            for index in range(len(segments)):
                first, last = segments[index, 0], segments[index, 1]
                away = away_from_segment(place - first, last - first)
                gaps[index] = abs(away) - clearances[index]
                normals[index] = unit(away)
            for later in range(step, steps):
                states[later + 1, 0, plan], states[later + 1, 1, plan] = place.real, place.imag
                _write_nearest(gaps[:], normals, place, walls[later, :, :, plan])
            break


@part_of_kernels
def _write_nearest(
    gaps: FloatArray, normals: ComplexArray, place: complex, half_spaces: FloatArray
) -> None:
    """Write the half-spaces (2, 3) of the nearest obstacle and the nearest on another side."""
    taken = 0j
    for side in range(2):
        best, least = -1, math.inf
        for index in range(len(gaps)):
            if gaps[index] < least and dot(normals[index], taken) < ANOTHER_DIRECTION:
                best, least = index, gaps[index]
        if best < 0:
            return
        taken = normals[best]
        half_spaces[side, 0], half_spaces[side, 1] = taken.real, taken.imag
        half_spaces[side, 2] = dot(taken, place) - least


@dataclass(frozen=True, eq=False)
class SeenSpaceConstraint:
    """A step may take the front of the robot's disc only where a laser's ray has lately been.

    Attributes:
        memory: Knows where rays have been.
        radius: The robot's, in metres.
        heading: Gives the direction in which the robot faces, from its state.
        checked_steps: The number of a plan's first steps that must keep to seen space.
        kind: The index of the `Avoid` among the problem's constraints, whose `side` it shares.
    """

    memory: ObstacleMemory
    radius: float
    heading: Callable[[FloatArray], float]
    checked_steps: int
    kind: int
    is_obstacle = True

    def sight_of(
        self, ends: ComplexArray, moves: ComplexArray
    ) -> tuple[ComplexArray, BoolArray, BoolArray]:
        """Return what has been seen of the robot's front after each of some moves.

        Args:
            ends: (k,) where the moves end, as x + iy.
            moves: (k,) the moves, which give the robot's direction.

        Returns:
            The points (k, 9) of the front, which of them have been seen, and which of them a laser
            has faced from here.
        """
        points = ends[:, None] + (self.radius * moves / np.abs(moves))[:, None] * FRONT
        is_seen, is_faced = self.memory.sight.of(points)
        # A laser at the front never sees the flanks of the square in which the robot set off.
        is_beside = np.abs(points - self.memory.set_off_at) < math.sqrt(2) * self.radius
        is_seen[:, 1:] |= (is_beside & ~is_faced)[:, 1:]
        return points, is_seen, is_faced

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        places = states[: steps + 1, 0] + 1j * states[: steps + 1, 1]
        moves = np.diff(places, axis=0)
        is_moving = np.abs(moves) > AT_REST
        _, is_seen, _ = self.sight_of(places[1:][is_moving], moves[is_moving])
        margins = np.full(moves.shape, np.inf)
        margins[is_moving] = np.where(is_seen.all(axis=1), np.inf, -np.abs(moves[is_moving]))
        return margins

    def half_spaces(self, guess: FloatArray, first: int = 0) -> FloatArray:
        # The solver is only told not to go forwards, or backwards, in the step that is decided, if
        # that way is unseen. Any other solution that leaves the seen space fails the exact check.
        half_spaces = np.full((len(guess), 2, 4), np.inf)
        if first < self.checked_steps:
            state, successor = guess[self.checked_steps - 1], guess[self.checked_steps]
            before, after = complex(*state[:2]), complex(*successor[:2])
            ways = cmath.rect(1.0, self.heading(state)) * np.array([1, -1])
            _, is_seen, _ = self.sight_of(before + TRIAL_MOVE * ways, ways)
            normals = -ways
            offsets = (normals.conj() * before).real
            margins = np.where(
                is_seen.all(axis=1), np.inf, (normals.conj() * (after - before)).real
            )
            half_spaces[self.checked_steps] = np.c_[normals.real, normals.imag, offsets, margins]
        return half_spaces
