"""Keeping a cost-to-go up to date as the robot learns of obstacles and of people who stand."""

import math
from collections import deque

import numpy as np

from crowdmpc.agents.mpc.decision import Way
from crowdmpc.agents.mpc.navigation.asking_way import Asked, Asking
from crowdmpc.agents.mpc.navigation.bystanders import Bystanders
from crowdmpc.agents.mpc.navigation.detour import Detour, Turning
from crowdmpc.agents.mpc.navigation.field import WALL_BERTH, CostToGo, Trip, cost_to_go
from crowdmpc.agents.mpc.navigation.terrain import Terrain
from crowdmpc.agents.mpc.scan import Scan
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.envs.maps.grid import Grid, grid_of

RENEWAL_PERIOD = 0.5  # s; the route is renewed at most this often
STALL_SECONDS, STALL_PACE = 2.0, 0.2  # Slower progress than this share of top speed is a stall.
# Seconds for which a plan's last cost-to-go counts on. While a car stalls on an open way they grow,
# by so many for each second, until backing up to turn is worth it.
AFTERWARDS, LONGEST_AFTERWARDS, IMPATIENCE = 1.0, 12.0, 2.0
PLANE_CELL, PLANE_BORDER = 0.15, 10.0  # m; with no map, a grid is laid round the trip
FARTHEST_GOAL, INTERIM_TOLERANCE = 30.0, 2.0  # m; with no map, a farther one is taken in stages
BLOCKING_GAP = 0.1  # m from the route, under which a bystander blocks it
IDLE_LOOKS = 4  # Obstacles that are off the route renew it only at every so many periods.
IN_THE_WAY = 1.0  # m of gap to the straight line, under which a bystander calls for a route


class Navigator:
    """Gives each step its detour from the straight line.

    Attributes:
        way: as of the last step.
    """

    def __init__(self, task: Task, sensor_error: float, may_follow: bool) -> None:
        self._sensor_error, self._may_follow = sensor_error, may_follow
        self._task, self._robot, self._turning = (
            task,
            task.robot,
            Turning(task.robot, min(task.comfort, 1)),
        )
        self._cell = min(max(task.robot_radius / 2.5, 0.05), 0.1)
        self._beyond = 2 * task.robot.max_speed * task.robot.dt * task.steps
        self._period = max(round(RENEWAL_PERIOD / task.robot.dt), 1)
        if task.floor is not None:
            grid_of(task.floor, self._cell)  # It is cached, and no step has to sample it.
        self.reset()

    def reset(self) -> None:
        """Forget the scanned obstacles, the people and the route."""
        self._terrain: Terrain | None = None
        self._bystanders = Bystanders(self._robot.dt, self._robot.max_speed, self._may_follow)
        self._asking = Asking(self._robot.dt, self._sensor_error)
        self._field: CostToGo | None = None
        self._goal = self._aim = np.full(2, np.nan)
        self._trail: deque[FloatArray] = deque(maxlen=round(STALL_SECONDS / self._robot.dt) + 1)
        self._looked_at, self._looks_since_renewal, self._afterwards = 0, 0, AFTERWARDS
        self._route, self._route_gaps, self._routed_round = (
            np.empty((0, 2)),
            np.empty(0),
            np.empty((0, 3)),
        )
        self.way, self._blockers = Way.OPEN, np.empty((0, 2))

    def update(
        self,
        time: int,
        position: FloatArray,
        goal: FloatArray,
        scan: Scan | None,
        people: tuple[FloatArray, BoolArray, FloatArray],
    ) -> Detour:
        """Take in a step's measurements. `people` is their histories, visibility and radii."""
        self._trail.append(position.copy())
        is_lost = (goal != self._goal).any() or self._has_strayed(position)
        if is_lost:
            self._goal = goal.copy()
            self._terrain = self._terrain_for(position, goal, scan is not None)
        terrain = self._terrain
        assert terrain is not None
        if scan is not None:
            terrain.add(scan.hits)
        if is_lost or not 0 <= time - self._looked_at < self._period:
            seconds = self._robot.dt * max(time - self._looked_at, 0)
            is_stalled = self._is_stalled()
            self._bystanders.update(*people, position, seconds, is_stalled)
            if not self._robot.turns_on_the_spot:
                self._grow_impatient(is_stalled and self.way is Way.OPEN, seconds)
            if scan is not None and len(terrain.hits):
                terrain.forget_what_has_gone(scan.ranges, position, scan.heading)
            self._renew(terrain, position, is_lost)
            self._looked_at = time
        task = self._task
        return Detour(
            self._field,
            terrain,
            position,
            goal,
            self._turning,
            task.robot_radius,
            self._robot.dt,
            self._afterwards,
        )

    def whom_to_ask(
        self, position: FloatArray, positions: FloatArray, visible: BoolArray
    ) -> Asked | None:
        """Those who stand on the route, and are to be asked for way."""
        blockers = self._blockers if self.way is Way.BLOCKED else self._blockers[:0]
        return self._asking.update(blockers, position, positions, visible)

    def _grow_impatient(self, is_stuck: bool, seconds: float) -> None:
        afterwards = self._afterwards + IMPATIENCE * (seconds if is_stuck else -seconds)
        self._afterwards = min(max(afterwards, AFTERWARDS), LONGEST_AFTERWARDS)

    def _renew(self, terrain: Terrain, position: FloatArray, is_lost: bool) -> None:
        task, people = self._task, self._bystanders.people
        is_open_plane = task.floor is None and not len(terrain.hits)
        if is_open_plane and not self._someone_is_in_the_way(position):
            self._field, self.way = None, Way.OPEN
            return
        self._looks_since_renewal += 1
        if not (is_lost or self._field is None or self._has_news(terrain)):
            return
        self._routed_round, self._looks_since_renewal = self._bystanders.summary(), 0
        terrain.has_changed = False
        tolerance = task.goal_tolerance if self._aim is self._goal else INTERIM_TOLERANCE
        trip = Trip(position, self._aim, tolerance, task.robot_radius, self._beyond)
        self._field, self.way = cost_to_go(terrain, self._bystanders, trip), Way.OPEN
        if self._field.at_start == math.inf:
            staying = trip._replace(goal=position, tolerance=task.robot_radius)
            self._field, self.way = cost_to_go(terrain, self._bystanders, staying), Way.NONE
        self._route = self._field.route_from(position, 0.1, 1000)
        self._route_gaps = terrain.clearance_at(self._route) - task.robot_radius
        gaps = length(self._route[:, None] - people["place"], 2) - people["radius"]
        self._blockers = people["place"][(gaps < task.robot_radius + BLOCKING_GAP).any(axis=0)]
        if len(self._blockers) and self.way is Way.OPEN:
            self.way = Way.BLOCKED

    def _has_news(self, terrain: Terrain) -> bool:
        """Whether people or obstacles have changed enough to be worth a new route."""
        people = self._bystanders.summary()
        if people.shape != self._routed_round.shape or (abs(people - self._routed_round) > 1).any():
            return True
        if not terrain.has_changed:
            return False
        gaps = terrain.clearance_at(self._route) - self._task.robot_radius
        narrows_route = (gaps < np.minimum(self._route_gaps, WALL_BERTH) - 0.02).any()
        return bool(narrows_route) or self._looks_since_renewal >= IDLE_LOOKS

    def _terrain_for(self, position: FloatArray, goal: FloatArray, scans: bool) -> Terrain:
        task, self._aim = self._task, self._goal
        if task.floor is not None:
            ends = np.array([position - 2, position + 2, goal - 2, goal + 2])
            grid = grid_of(task.floor, self._cell, ends)
        else:
            if (distance := math.dist(position, goal)) > FARTHEST_GOAL:
                self._aim = position + (goal - position) * FARTHEST_GOAL / distance
            low, high = np.sort([position, self._aim], axis=0) + PLANE_BORDER * np.c_[[-1, 1]]
            cell = self._cell if scans else PLANE_CELL
            shape = np.ceil((high - low)[::-1] / cell).astype(int)
            grid = Grid(complex(*low), cell, np.full(shape, 2 * PLANE_BORDER))
        if self._terrain is not None and self._terrain.grid is grid:
            return self._terrain
        return Terrain(grid, task.robot_radius, self._terrain.hits if self._terrain else None)

    def _has_strayed(self, position: FloatArray) -> bool:
        """Whether the robot has left the part of the world for which the route was made."""
        floor, field = self._task.floor, self._field
        assert self._terrain is not None
        if not (floor and floor.is_enclosed) and not self._terrain.covers(position, 1.5):
            return True
        if self._aim is not self._goal and math.dist(position, self._aim) < FARTHEST_GOAL / 2:
            return True
        return field is not None and field.at(position) > field.at_start + self._beyond / 2

    def _is_stalled(self) -> bool:
        if self._field is None or len(self._trail) != self._trail.maxlen:
            return False
        progress = self._field.at(self._trail[0]) - self._field.at(self._trail[-1])
        progress = min(progress, math.dist(self._trail[0], self._trail[-1]))
        return progress < STALL_PACE * self._robot.max_speed * STALL_SECONDS

    def _someone_is_in_the_way(self, position: FloatArray) -> bool:
        people, way = self._bystanders.people, self._aim - position
        if not len(people):
            return False
        offsets = people["place"] - position
        shares = np.clip(offsets @ way / max(way @ way, 1e-12), 0.0, 1.0)
        gaps = length(offsets - shares[:, None] * way, 2) - people["radius"]
        return bool((gaps < self._task.robot_radius + IN_THE_WAY).any())
