"""Going to look, when the plan leads into space that no laser has seen."""

import cmath

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import AT_REST
from crowdmpc.agents.mpc.constraints.unseen import Unseen
from crowdmpc.agents.mpc.planning.parking import turning_to
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.robot import Robot

LOOKED_AT, IN_THE_WAY = 0.5, 0.15  # m of the plan


class Looking:
    """Turns a robot that stands towards the unseen places on its path, one after the other.

    What stays unseen although a laser faces it, as before black cloth, is marked as an obstacle.
    So the route goes round it, and the mark is cleared if a ray passes through it after all.
    """

    def __init__(self, robot: Robot) -> None:
        self._robot, self._target = robot, np.empty(0, complex)

    def nominal_input(
        self, state: FloatArray, path: FloatArray, unseen: Unseen
    ) -> FloatArray | None:
        """For the state at which it will apply, and the last plan's `path` (k, 2)."""
        places, robot = path[:, 0] + 1j * path[:, 1], self._robot
        moves = np.diff(places)
        metres = np.abs(moves).cumsum() - np.abs(moves)
        is_next = (metres < LOOKED_AT) & (np.abs(moves) > AT_REST)
        points, is_seen, is_faced = unseen.sight_of(places[1:][is_next], moves[is_next])
        to_face = points[~is_seen & ~is_faced]
        if not (len(to_face) and robot.has_heading and robot.turns_on_the_spot):
            unseen.memory.mark(points[~is_seen & (metres[is_next, None] < IN_THE_WAY)])
            self._target = to_face[:0]
            return None
        # It keeps to one place until that is faced, or a wavering plan would turn it to and fro.
        if len(self._target) and not np.any(unseen.memory.sight.of(self._target)):
            to_face = self._target
        turns = np.angle((to_face - complex(*state[:2])) * cmath.rect(1, -state[2]))
        nearest = np.abs(turns).argmin()
        self._target = to_face[[nearest]]
        return turning_to(robot, state, state[2] + turns[nearest])
