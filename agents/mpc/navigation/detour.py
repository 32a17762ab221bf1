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
GRID_ERROR = 0.02  # m by which the grid may understate a gap
# m for each second after a plan has run into an obstacle. It must outweigh the risk from people,
# or plans would escape them through walls.
CRASH_COST = 100.0
TURNING_PERIOD = 0.5  # s; turning needs trigonometry, so it is weighed only this often
# The turn that is left at a plan's end counts in full. Earlier ones are in the plan's own lateness
# already, and count only by this share, or the robot would be loath to turn away from someone.
TURNING_SHARE = 0.25
TURNING_REACH = 3.2  # m beyond which the distance no longer changes a turn's detour
REVERSING_COST = 0.3  # m for each metre up to that, so that a robot turns round for a long way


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
    """A soft cost, and the route that it follows. With no `field`, the way is straight.

    Attributes:
        afterwards: the seconds for which a plan's last cost-to-go counts on.
    """

    field: CostToGo | None
    terrain: Terrain
    position: FloatArray
    goal: FloatArray
    turning: Turning
    radius: float
    dt: float
    afterwards: float

    def costs(self, states: FloatArray) -> FloatArray:
        """(steps, plans), for states (steps + 1, n, plans)."""
        if self.field is None:
            to_go, rises, extra = _straight(states, self.goal[0], self.goal[1])
        else:
            field, terrain = self.field, self.terrain
            to_go, rises, extra = _routed(
                states,
                field.costs,
                field.frame,
                terrain.clearance,
                terrain.frame,
                self.radius,
                self.dt,
                self.afterwards,
            )
        goal = self.goal[0], self.goal[1]
        return _detours(
            states,
            goal,
            to_go,
            rises,
            extra,
            self.turning.table,
            self.turning.period,
            self.dt,
            self.afterwards,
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


# Both give the cost-to-go (steps, plans), its slope (steps, 2, plans), and a cost beside it.


@kernel
def _straight(states: FloatArray, x: float, y: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    steps, plans = len(states) - 1, states.shape[2]
    to_go, rises = np.empty((steps, plans)), np.empty((steps, 2, plans))
    for step in range(steps):
        for plan in range(plans):
            dx, dy = states[step + 1, 0, plan] - x, states[step + 1, 1, plan] - y
            rises[step, 0, plan], rises[step, 1, plan] = dx, dy
            to_go[step, plan] = math.sqrt(dx * dx + dy * dy)
    return to_go, rises, np.zeros((steps, plans))


@kernel
def _routed(
    states: FloatArray,
    costs: FloatArray,
    frame: Any,
    clearance: FloatArray,
    terrain_frame: Any,
    radius: float,
    dt: float,
    afterwards: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    steps, plans = len(states) - 1, states.shape[2]
    to_go, rises, extra = (
        np.zeros((steps, plans)),
        np.zeros((steps, 2, plans)),
        np.zeros((steps, plans)),
    )
    start_x, start_y = states[0, 0, 0], states[0, 1, 0]
    at_start = nearest_slope(costs, frame, start_x, start_y)[0]
    # A robot that is too near an obstacle already must be able to leave.
    least_gap = (
        min(slope_at(clearance, terrain_frame, start_x, start_y)[0] - radius, 0.0) - GRID_ERROR
    )
    for plan in range(plans):
        for step in range(steps):
            x, y = states[step + 1, 0, plan], states[step + 1, 1, plan]
            gap = slope_at(clearance, terrain_frame, x, y)[0] - radius
            if gap < least_gap:
                # All is charged at once, or a plan that arrives through a wall would be spared.
                stuck_at = to_go[step - 1, plan] if step else at_start
                extra[step, plan] = (steps - step + afterwards / dt) * (CRASH_COST + stuck_at)
                break
            cost, rises[step, 0, plan], rises[step, 1, plan] = slope_at(costs, frame, x, y)
            gain = STEEPEST_GAIN * math.sqrt((x - start_x) ** 2 + (y - start_y) ** 2)
            to_go[step, plan] = min(max(cost, at_start - gain), at_start + 2 * gain)
            extra[step, plan] = GRAZING_COST * min(max(1.0 - gap / GRAZING_GAP, 0.0), 1.0) ** 2
    return to_go, rises, extra


@kernel
def _detours(
    states: FloatArray,
    goal: tuple[float, float],
    to_go: FloatArray,
    rises: FloatArray,
    extra: FloatArray,
    turning: FloatArray,
    period: int,
    dt: float,
    afterwards: float,
) -> FloatArray:
    steps, plans = to_go.shape
    detours, turns = np.empty((steps, plans)), np.zeros(plans)
    for step in range(steps):
        weighs_turn = period > 0 and (steps - 1 - step) % period == 0
        for plan in range(plans if weighs_turn else 0):
            downhill = math.atan2(-rises[step, 1, plan], -rises[step, 0, plan])
            turns[plan] = _looked_up(
                turning, downhill - states[step + 1, 2, plan], to_go[step, plan]
            )
        for plan in range(plans):
            dx, dy = states[step + 1, 0, plan] - goal[0], states[step + 1, 1, plan] - goal[1]
            beyond_straight = to_go[step, plan] - math.sqrt(dx * dx + dy * dy)
            detours[step, plan] = dt * (
                beyond_straight
                + extra[step, plan]
                + weighs_turn * period * TURNING_SHARE * turns[plan]
            )
    for plan in range(plans):
        detours[-1, plan] += afterwards * (to_go[-1, plan] + turns[plan])
    return detours


@inlined
def _looked_up(table: FloatArray, bearing: float, distance: float) -> float:
    last = len(table) - 1.000001
    bearing = abs(bearing - math.tau * math.floor(bearing / math.tau + 0.5))
    row, column = last * bearing / math.pi, last * min(max(distance, 0.0) / TURNING_REACH, 1.0)
    return slope_at(table, (0.0, 0.0, 1.0), column, row)[0]
