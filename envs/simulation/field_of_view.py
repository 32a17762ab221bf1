"""A sensor that sees people only in front of it."""

import math

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.bodies import Records, goal_of, position_of
from crowdmpc.envs.maps.plane import cross, dot, squared
from crowdmpc.envs.simulation.surroundings import hide

_AT_REST = 1e-3  # m/s; what rounding leaves of a velocity must not turn anyone


class FieldOfView:
    """Takes whoever is too far to the side out of the newest observations.

    An actor with no heading faces the way in which it last moved, and at first its goal.

    Args:
        angle: The whole field, in radians.
        scenes: The number of scenes.
        actors: The actors' slots among a scene's bodies.
    """

    def __init__(self, angle: float, scenes: int, actors: IntArray) -> None:
        self._half, self._actors = angle / 2, actors
        self._ahead = np.zeros((scenes, len(actors)), np.complex128)

    def look(
        self,
        bodies: Records,
        clocks: Records,
        states: FloatArray,
        positions: FloatArray,
        visible: NDArray[np.int8],
        scenes: IntArray,
    ) -> None:
        """Call it whenever the sensor has added to the histories."""
        _turn(bodies, clocks, states, self._actors, scenes, self._ahead)
        _hide_aside(bodies, self._actors, scenes, self._ahead, self._half, positions, visible)


@kernel
def _turn(
    bodies: Records,
    clocks: Records,
    states: FloatArray,
    actors: IntArray,
    scenes: IntArray,
    ahead: ComplexArray,
) -> None:
    for scene in scenes:
        for actor in range(len(actors)):
            me = bodies[scene, actors[actor]]
            if actor < states.shape[1] and states.shape[2] > 2:
                heading = states[scene, actor, 2]
                ahead[scene, actor] = complex(math.cos(heading), math.sin(heading))
            elif clocks[scene].step == 0:
                ahead[scene, actor] = goal_of(me) - position_of(me)
            elif squared(complex(me.vx, me.vy)) > _AT_REST**2:
                ahead[scene, actor] = complex(me.vx, me.vy)


@kernel
def _hide_aside(
    bodies: Records,
    actors: IntArray,
    scenes: IntArray,
    ahead: ComplexArray,
    half: float,
    positions: FloatArray,
    visible: NDArray[np.int8],
) -> None:
    for scene in scenes:
        for actor in range(len(actors)):
            here, front = position_of(bodies[scene, actors[actor]]), ahead[scene, actor]
            for slot in range(visible.shape[3]):
                way = position_of(bodies[scene, slot + (slot >= actors[actor])]) - here
                if abs(math.atan2(cross(front, way), dot(front, way))) > half:
                    hide(positions, visible, scene, actor, slot)
