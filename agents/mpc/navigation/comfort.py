"""Being pleasant to walk beside: keeping out of people's paths, and driving smoothly."""

import math
from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import kernel

PATH_SECONDS = 1.25  # A person's path is where they will walk in this time.
PATH_BERTH = 0.3  # m beyond touching, over which the cost fades
WALKING_SPEED = 0.4  # m/s from which someone's path counts in full
INTRUSION_COST = 15.0  # m of lateness, for a second in a path
PATH_MEMORY = 2.0  # s in which the weight of an intrusion falls by a factor of e
ACCELERATION_COST = 0.45  # for each m/s by which the velocity changes
SHARPNESS_COST = 0.1  # for each (m/s²)² over a second


@dataclass(frozen=True, eq=False)
class Comfort:
    """A soft cost.

    Attributes:
        weight: the `comfort` setting.
        people: their predictions are in its newest layer.
        velocity: (2,) the robot's, in the last step.
    """

    weight: float
    people: KeepOut
    velocity: FloatArray
    dt: float

    def costs(self, states: FloatArray) -> FloatArray:
        """(steps, plans), for states (steps + 1, n, plans)."""
        centres, clearances = self.people.centres[-1], self.people.clearances
        return _discomfort(states, centres, clearances, self.velocity, self.dt, float(self.weight))


@kernel
def _discomfort(
    states: FloatArray,
    centres: FloatArray,
    clearances: FloatArray,
    velocity: FloatArray,
    dt: float,
    weight: float,
) -> FloatArray:
    steps, plans = len(states) - 1, states.shape[2]
    costs, intrusions = np.empty((steps, plans)), np.empty(plans)
    last_x, last_y = np.full(plans, velocity[0]), np.full(plans, velocity[1])
    ahead = max(round(PATH_SECONDS / dt), 1)
    for step in range(steps):
        intrusions[:] = 0.0
        # Near the plan's end, a path is taken to go on as its last known part does.
        later = min(step + ahead, steps - 1)
        earlier = max(later - ahead, 0)
        stretch = ahead / max(later - earlier, 1)
        for slot in range(len(clearances)):
            x, y = centres[step, slot, 0], centres[step, slot, 1]
            path_x = stretch * (centres[later, slot, 0] - centres[earlier, slot, 0])
            path_y = stretch * (centres[later, slot, 1] - centres[earlier, slot, 1])
            squared = path_x * path_x + path_y * path_y
            if not squared > 1e-4:
                continue
            walks = min(math.sqrt(squared) / (WALKING_SPEED * PATH_SECONDS), 1.0)
            outer = clearances[slot] + PATH_BERTH
            for plan in range(plans):
                dx, dy = states[step + 1, 0, plan] - x, states[step + 1, 1, plan] - y
                share = min(max((dx * path_x + dy * path_y) / squared, 0.0), 1.0)
                distance = math.sqrt((dx - share * path_x) ** 2 + (dy - share * path_y) ** 2)
                intrusions[plan] += walks * min(
                    max((outer - distance) / (2 * PATH_BERTH), 0.0), 1.0
                )
        per_intrusion = dt * INTRUSION_COST * math.exp(-dt * step / PATH_MEMORY)
        for plan in range(plans):
            vx = (states[step + 1, 0, plan] - states[step, 0, plan]) / dt
            vy = (states[step + 1, 1, plan] - states[step, 1, plan]) / dt
            change = (vx - last_x[plan]) ** 2 + (vy - last_y[plan]) ** 2
            last_x[plan], last_y[plan] = vx, vy
            roughness = ACCELERATION_COST * math.sqrt(change) + SHARPNESS_COST * change / dt
            # To be in two paths at once is no worse, or no way through a dense crowd would do.
            costs[step, plan] = weight * (per_intrusion * min(intrusions[plan], 1.0) + roughness)
    return costs
