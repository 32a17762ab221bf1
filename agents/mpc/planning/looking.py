"""Going to look, when the plan leads into space that no laser has seen."""

import cmath

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import AT_REST
from crowdmpc.agents.mpc.constraints.unseen import Unseen
from crowdmpc.agents.mpc.planning.parking import turning_to
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.robot import Robot

LOOKED_AT, IN_THE_WAY = 0.5, 0.15  # m of the plan


def look(robot: Robot, state: FloatArray, path: FloatArray, unseen: Unseen) -> FloatArray | None:
    """The input that turns a standing robot to unseen space on its `path` (k, 2), if any.

    What stays unseen although a laser faces it, as before black cloth, is marked as an obstacle.
    So the route goes round it, and the mark is cleared if a ray passes through it after all.
    """
    places = path[:, 0] + 1j * path[:, 1]
    moves = np.diff(places)
    metres = np.abs(moves).cumsum() - np.abs(moves)
    is_next = (metres < LOOKED_AT) & (np.abs(moves) > AT_REST)
    points, is_seen, is_faced = unseen.sight_of(places[1:][is_next], moves[is_next])
    to_face = points[~is_seen & ~is_faced]
    if len(to_face) and robot.has_heading and robot.turns_on_the_spot:
        turns = np.angle((to_face - complex(*state[:2])) * cmath.rect(1, -state[2]))
        return turning_to(robot, state, state[2] + turns[np.abs(turns).argmin()])
    unseen.memory.mark(points[~is_seen & (metres[is_next, None] < IN_THE_WAY)])
    return None
