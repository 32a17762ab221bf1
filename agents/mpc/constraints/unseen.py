"""Keeping out of space that the robot's lasers haven't seen."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import AT_REST, HalfSpaces
from crowdmpc.agents.navigation import ObstacleMemory
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray

# The points that must have been seen, in radii from the centre of a robot that moves along x. They
# lie beyond the rim, where a laser may be mounted, and so that no corner gets in between two.
FRONT = np.array([1.2, *1.1 * np.exp(1j * np.radians([20, -20, 40, -40, 60, -60, 80, -80]))])
PROBE = 0.05  # m of a move by which a direction is tried


@dataclass(frozen=True, eq=False)
class Unseen:
    """A step may only take the front of the robot's disc where a ray has lately been."""

    memory: ObstacleMemory
    radius: float
    heading: Callable[[FloatArray], float]
    guarded: int
    kind: int
    is_obstacle = True

    def sight_of(
        self, ends: ComplexArray, moves: ComplexArray
    ) -> tuple[ComplexArray, BoolArray, BoolArray]:
        """For moves (k,) and their ends, as x + iy: the points (k, 9) of the robot's front, which
        of them have been seen, and which a laser has faced from here."""
        points = ends[:, None] + (self.radius * moves / np.abs(moves))[:, None] * FRONT
        is_seen, is_faced = self.memory.sight.of(points)
        # A laser at the front never sees the flanks of the square in which the robot set off.
        is_beside = np.abs(points - self.memory.set_off_at) < math.sqrt(2) * self.radius
        is_seen[:, 1:] |= (is_beside & ~is_faced)[:, 1:]
        return points, is_seen, is_faced

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        places = states[: steps + 1, 0] + 1j * states[: steps + 1, 1]
        moves, margins = np.diff(places, axis=0), np.full(places[1:].shape, np.inf)
        is_moving = np.abs(moves) > AT_REST
        is_seen = self.sight_of(places[1:][is_moving], moves[is_moving])[1]
        margins[is_moving] = np.where(is_seen.all(axis=1), np.inf, -np.abs(moves[is_moving]))
        return margins

    def half_spaces(self, guess: FloatArray, first: int = 0) -> HalfSpaces:
        """For the step that is decided: not forwards, or not backwards, if that way is unseen.

        Any other solution that leaves the seen space fails the check, and its guess goes on.
        """
        sides, margins = np.zeros((len(guess), 2, 3)), np.full((len(guess), 2), np.inf)
        if first < self.guarded:
            before, after = (complex(*state[:2]) for state in guess[self.guarded - 1 :][:2])
            ways = cmath.rect(1.0, self.heading(guess[self.guarded - 1])) * np.array([1, -1])
            is_seen = self.sight_of(before + PROBE * ways, ways)[1].all(axis=1)
            normals = -ways.conj()
            sides[self.guarded] = np.c_[-ways.real, -ways.imag, (normals * before).real]
            margins[self.guarded] = np.where(is_seen, np.inf, (normals * (after - before)).real)
        return HalfSpaces(sides, margins, self.kind)
