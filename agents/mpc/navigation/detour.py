"""What a plan's lateness gains over the straight-line distance, which is the problem's own cost."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crowdmpc.agents.mpc.navigation.field import CostToGo, nearest_slope, slope_at
from crowdmpc.agents.mpc.navigation.terrain import Terrain
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.envs.robots.robot import Robot

ROUTE_SPACING, ROUTE_POINTS = 0.05, 120  # m, and how many: 6 m, farther than any plan gets
WAYPOINT_DISTANCE = 3.0  # m
# Through a bystander the cost-to-go falls steeply. That must not pay for driving into them.
STEEPEST_GAIN = 2.0
GRAZING_GAP, GRAZING_COST = 0.1, 2.0  # m of gap under which a second costs up to so many metres
CRASH_COST = 3.0  # m for each second after a plan has run into an obstacle
TURNING_PERIOD = 0.5  # s; turning needs trigonometry, so it is weighed only this often
TURNING_REACH = 3.2  # m beyond which the distance no longer changes a turn's detour
REVERSING_COST = 0.3  # m for each metre up to that, so that a robot turns round for a long way
AFTERWARDS = 1.0  # s for which the plan's last cost-to-go counts on


class Turning:
    """A table of a robot's `turning_detour`, forwards or in reverse, by bearing and distance.

    With a `reluctance` of 0 the robot is as ready to reverse as to drive forwards.
    """

    def __init__(self, robot: Robot, reluctance: float) -> None:
        bearings = np.linspace(0.0, np.pi, 33)[:, None]
        distances = np.linspace(0.0, TURNING_REACH, 33)
        forwards = robot.turning_detour(bearings, distances)
        self.table = np.minimum(forwards, forwards[::-1] + reluctance * REVERSING_COST * distances)
        self.period = max(round(TURNING_PERIOD / robot.dt), 1) if robot.has_heading else 0


@dataclass(frozen=True, eq=False)
class Detour:
    """A soft cost, and the route that it follows. With no `field`, the way is straight."""

    field: CostToGo | None
    terrain: Terrain
    position: FloatArray
    goal: FloatArray
    turning: Turning
    radius: float
    dt: float

    def costs(self, states: FloatArray) -> FloatArray:
        """(steps, plans), for states (steps + 1, n, plans)."""
        field = self.field or _NO_FIELD
        goal = float(self.goal[0]), float(self.goal[1])
        return _detours(
            states,
            goal,
            field.costs,
            field.frame,
            self.terrain.clearance,
            self.terrain.frame,
            self.radius,
            self.turning.table,
            self.turning.period,
            self.dt,
            (AFTERWARDS, GRAZING_GAP, GRAZING_COST, CRASH_COST),
        )

    @cached_property
    def points(self) -> FloatArray:
        """(k, 2) from the robot on, `ROUTE_SPACING` apart."""
        if self.field is not None:
            return self.field.route_from(self.position, ROUTE_SPACING, ROUTE_POINTS)
        distance = math.dist(self.position, self.goal)
        marks = np.minimum(ROUTE_SPACING * np.arange(ROUTE_POINTS), distance)[:, None]
        return np.asarray(self.position + marks * (self.goal - self.position) / max(distance, 1e-9))

    def waypoints(self, states: FloatArray) -> FloatArray:
        """(steps, 2): the distance to each has the slope of the cost-to-go at its state."""
        if self.field is None:
            return np.broadcast_to(self.goal, (len(states), 2))
        return self.field.downhill(states[:, :2], WAYPOINT_DISTANCE)


_NO_FIELD = CostToGo(np.empty((0, 0)), (0.0, 0.0, 1.0), 0.0)


@kernel
def _detours(
    states: FloatArray,
    goal: tuple[float, float],
    costs: FloatArray,
    frame: Any,
    clearance: FloatArray,
    terrain_frame: Any,
    radius: float,
    turning: FloatArray,
    period: int,
    dt: float,
    tuning: Any,
) -> FloatArray:
    afterwards, grazing_gap, grazing_cost, crash_cost = tuning
    steps, plans = len(states) - 1, states.shape[2]
    detours = np.empty((steps, plans))
    start_x, start_y = states[0, 0, 0], states[0, 1, 0]
    at_start = nearest_slope(costs, frame, start_x, start_y)[0] if costs.size else 0.0
    # The grid errs a little, and a robot that is too near already must be able to leave.
    least_gap = min(slope_at(clearance, terrain_frame, start_x, start_y)[0] - radius, 0.0) - 0.02
    to_go, has_crashed = np.full(plans, at_start), np.zeros(plans, np.bool_)
    for step in range(steps):
        is_last = step == steps - 1
        for plan in range(plans):
            x, y = states[step + 1, 0, plan], states[step + 1, 1, plan]
            rise_x, rise_y = x - goal[0], y - goal[1]
            straight, extra = math.sqrt(rise_x * rise_x + rise_y * rise_y), 0.0
            if not costs.size:
                to_go[plan] = straight
            elif not has_crashed[plan]:
                gap = slope_at(clearance, terrain_frame, x, y)[0] - radius
                has_crashed[plan] = gap < least_gap
                extra = grazing_cost * min(max(1.0 - gap / grazing_gap, 0.0), 1.0) ** 2
                cost, rise_x, rise_y = slope_at(costs, frame, x, y)
                moved = math.sqrt((x - start_x) ** 2 + (y - start_y) ** 2)
                cost = min(
                    max(cost, at_start - STEEPEST_GAIN * moved),
                    at_start + 2 * STEEPEST_GAIN * moved,
                )
                to_go[plan] = to_go[plan] if has_crashed[plan] else cost
                if has_crashed[plan]:
                    # Charged at once, or a plan that arrives through a wall would be spared it.
                    rest = steps - step + afterwards / dt
                    extra = rest * (crash_cost + to_go[plan])
            else:
                detours[step, plan] = -dt * straight
                continue
            turn = 0.0
            if period and (steps - 1 - step) % period == 0:
                bearing = math.atan2(-rise_y, -rise_x) - states[step + 1, 2, plan]
                turn = _looked_up(turning, bearing, to_go[plan])
            detours[step, plan] = dt * (to_go[plan] - straight + extra + period * turn)
            if is_last and not has_crashed[plan]:
                detours[step, plan] += afterwards * (to_go[plan] + turn)
    return detours


@inlined
def _looked_up(table: FloatArray, bearing: float, distance: float) -> float:
    last = len(table) - 1.000001
    bearing = abs(bearing - math.tau * math.floor(bearing / math.tau + 0.5))
    row, column = last * bearing / math.pi, last * min(distance / TURNING_REACH, 1.0)
    return slope_at(table, (0.0, 0.0, 1.0), column, row)[0]
