"""Social-force pedestrians (Helbing and Molnár, 1995), in the circular form."""

import math

from crowdmpc.common.jit import inlined
from crowdmpc.envs.bodies import Record, Records

RELAXATION_TIME = 0.5  # s
REPULSION = 3.0  # m/s² between bodies that touch
REPULSION_RANGE = 0.4  # m


@inlined
def social_force_velocity(
    bodies: Records, own: int, seen: int, rule: Record, preferred: tuple[float, float]
) -> tuple[float, float]:
    """The next velocity of body `own`, which heeds the first `seen` of a scene's `bodies`."""
    me = bodies[own]
    preferred_x, preferred_y = preferred
    relaxation = max(RELAXATION_TIME, rule.dt)  # A shorter one would overshoot.
    ax, ay = (preferred_x - me.vx) / relaxation, (preferred_y - me.vy) / relaxation
    for index in range(seen):
        other = bodies[index]
        dx, dy = me.x - other.x, me.y - other.y
        distance = math.sqrt(dx * dx + dy * dy)
        if other.identity >= 0 and distance > 0.0:
            push = REPULSION * math.exp((me.radius + other.radius - distance) / REPULSION_RANGE)
            ax, ay = ax + push * dx / distance, ay + push * dy / distance
    vx, vy = me.vx + rule.dt * ax, me.vy + rule.dt * ay
    excess = max(math.sqrt(vx * vx + vy * vy) / me.speed, 1.0)
    return vx / excess, vy / excess
