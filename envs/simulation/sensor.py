"""What the actors see of the other bodies."""

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.bodies import ABSENT, Records, sensor_error


@kernel
def sense(
    bodies: Records,
    clocks: Records,
    actors: IntArray,
    rules: Records,
    scenes: IntArray,
    positions: FloatArray,
    visible: NDArray[np.int8],
    radii: FloatArray,
    identities: IntArray,
) -> None:
    """Append the present to each actor's history.

    `positions` is (scenes, actors, history, slots, 2) and `visible` lacks its last axis; `radii`
    and `identities` are (scenes, actors, slots). The slots are all bodies but the actor's own.
    """
    rule = rules[0]
    history, slots = visible.shape[2:]
    flat_positions, flat_visible = positions.reshape(-1), visible.reshape(-1)
    for scene in scenes:
        for actor in range(len(actors)):
            # Unsigned indices spare the test for negative ones, so these loops vectorise.
            first, row = (
                np.uint64((scene * len(actors) + actor) * history * slots),
                np.uint64(slots),
            )
            last, two = first + np.uint64((history - 1) * slots), np.uint64(2)
            for entry in range(first, last):
                flat_visible[entry] = flat_visible[entry + row]
            for entry in range(two * first, two * last):
                flat_positions[entry] = flat_positions[entry + two * row]

            me = bodies[scene, actors[actor]]
            for slot in range(slots):
                other = bodies[scene, slot + (slot >= actors[actor])]
                if other.identity not in (ABSENT, identities[scene, actor, slot]):
                    # A newcomer doesn't inherit the track of the slot's last holder.
                    positions[scene, actor, :, slot] = 0.0
                    visible[scene, actor, :, slot] = 0
                    identities[scene, actor, slot] = other.identity
                x, y = other.x, other.y
                squared = (x - me.x) ** 2 + (y - me.y) ** 2
                in_view = other.identity != ABSENT and squared <= rule.sensor_range**2
                if rule.sensor_noise > 0.0:
                    # Drawn for the unseen too: every robot meets the same errors.
                    error_x, error_y = sensor_error(clocks[scene], rule.sensor_noise)
                    x, y = x + error_x, y + error_y
                positions[scene, actor, -1, slot, 0] = x if in_view else 0.0
                positions[scene, actor, -1, slot, 1] = y if in_view else 0.0
                visible[scene, actor, -1, slot] = in_view
                radii[scene, actor, slot] = other.radius
