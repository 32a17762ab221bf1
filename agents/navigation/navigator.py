"""Keeping a route up to date as the robot learns of obstacles and of people who stand."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.navigation.checks import checked_array
from crowdmpc.agents.navigation.cost_to_go import CostToGo
from crowdmpc.agents.navigation.costmap import Costmap, costmap_of
from crowdmpc.agents.navigation.memory import ObstacleMemory
from crowdmpc.agents.navigation.route import Route, Way
from crowdmpc.agents.navigation.search import Search
from crowdmpc.agents.navigation.stalls import STALLED_WITHIN, Stalls
from crowdmpc.agents.navigation.standing import StandingMemory
from crowdmpc.agents.navigation.tuning import DEFAULT_TUNING, RouteTuning
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.common.sizes import checked_size
from crowdmpc.envs.maps.floor import FloorMap

STRAYED = 2.0  # m by which the robot's cost-to-go may rise before it is marched farther
MOVED = 0.2  # m by which an obstacle or a person must move to be worth a new route
NARROWED = 0.04  # m by which the route must lose clearance to be worth a new one
IDLE_PERIODS = 4  # Any other change of the marks is taken in after so many renewal periods.
IN_THE_WAY = 1.0  # m of gap to the straight line, under which someone who stands calls for a route
BLOCKING_GAP = 0.1  # m from the route, under which they block it
LOOKOUT = 0.3  # m short of the marks that shut the way, from where the robot looks at them


class Navigator:
    """Finds the way to a goal: round the map, what the lasers have shown, and people who stand.

    The route is for a disc that can move in any direction. It is renewed when the goal changes,
    and otherwise only for news, which is looked for once in `tuning.renewal_period`.

    Args:
        floor: the map, if there is one. Its grid is sampled here.
        robot_radius: metres.
        max_speed: the robot's, in m/s.
        goal_tolerance: the metres within which the goal is reached.
        tuning: the penalties, and what is remembered.
        gap: the metres that the robot must keep from obstacles, such as a `tracking_error`.

    Attributes:
        memory: the scanned obstacles. Update it before asking for the `route`.
        tuning: as given.

    Example:
        >>> wall = FloorMap.from_polygons([[(-2, 0), (1, 0)]])
        >>> navigator = Navigator(wall, robot_radius=0.25, max_speed=1.0, goal_tolerance=0.3)
        >>> navigator.memory.update(0.0, (0, -1, 0), scans=[], people=[])
        >>> route = navigator.route(0.0, (0, -1), goal=(0, 1), standing=[])
        >>> route.way.value, bool(route.points[:, 0].max() > 1.25)
        ('open', True)
    """

    def __init__(
        self,
        floor: FloorMap | None,
        robot_radius: float,
        max_speed: float,
        goal_tolerance: float,
        tuning: RouteTuning = DEFAULT_TUNING,
        gap: float = 0.0,
    ) -> None:
        self.memory = ObstacleMemory(floor, robot_radius, tuning)
        self._floor, self._radius, self.tuning = floor, float(robot_radius), tuning
        self._max_speed = checked_size("max_speed", max_speed)
        self._tolerance = checked_size("goal_tolerance", goal_tolerance)
        self._mapped = costmap_of(floor, self._radius, checked_size("gap", gap), tuning.wall_margin)
        self._stalls = Stalls(floor, self._mapped.needed + self._mapped.cell / 2, tuning.patience)
        self.reset()

    def reset(self) -> None:
        """Forget the scanned obstacles, the people and the route."""
        self.memory.reset()
        self._standing = StandingMemory(self.tuning.fade_seconds)
        self._goal = np.full(2, math.nan)
        self._cost_to_go, self._way, self._blockers = CostToGo((0, 0)), Way.OPEN, np.empty((0, 2))
        self._searched: tuple[Search, Costmap] | None = None  # what the cost-to-go was made from
        self._looked_at = self._renewed_at = -math.inf

    def route(
        self, seconds: float, position: ArrayLike, goal: ArrayLike, standing: ArrayLike
    ) -> Route:
        """The route from the robot's `position` (x, y) to the `goal` (x, y), in this period.

        Args:
            seconds: now.
            position: metres.
            goal: metres.
            standing: (k, 3) x, y and radius of the people who are seen to stand.

        Raises:
            ValueError: if an argument is malformed.
        """
        seconds = float(checked_array("seconds", seconds, ()))
        start, goal = checked_array("position", position, (2,)), checked_array("goal", goal, (2,))
        standing = checked_array("standing", standing, (-1, 3))
        is_new = bool((goal != self._goal).any()) or seconds < self._looked_at
        if is_new:
            self._goal = goal
            self.memory.forget_faded()
            self._stalls.reset()
        if is_new or seconds - self._looked_at >= self.tuning.renewal_period - 1e-9:
            self._looked_at = seconds
            people = self._standing.update(seconds, start, standing, self.memory.people)
            if (
                is_new
                or self._has_stalled(seconds, start)
                or self._has_news(seconds, start, people)
            ):
                self._renewed_at = seconds
                self._renew(start, people)
            self._find_blockers(start, people)
        return Route(self._way, self._blockers, start, self._cost_to_go)

    def costmap(self, low: FloatArray, high: FloatArray) -> Costmap:
        """The map and the marks as they are now, between two corners (x, y)."""
        costmap = self._mapped.box(low, high)
        costmap.add(self.memory.points)
        return costmap

    def _has_stalled(self, seconds: float, start: FloatArray) -> bool:
        if self._way is not Way.OPEN or self._cost_to_go.cost_from(start) < STALLED_WITHIN:
            self._stalls.excuse()
            return False
        ahead = self._cost_to_go.path_from(start, Route.SPACING, STALLED_WITHIN)
        return self._stalls.update(seconds, ahead, self.memory.points)

    def _has_news(self, seconds: float, start: FloatArray, people: FloatArray) -> bool:
        """Whether a new search could find a route that is worth its cost."""
        if self._searched is None:
            return True
        search, then = self._searched
        if self._cost_to_go.cost_from(start) > self._cost_to_go.cost_from(search.start) + STRAYED:
            return True
        if not replace(search, marks=self.memory.points, start=start).fits(self._goal, then):
            return True
        if self.tuning.standing_penalty and _have_moved(search.people, self._shunned(people)):
            return True
        is_due = seconds - self._renewed_at >= IDLE_PERIODS * self.tuning.renewal_period - 1e-9
        if self._way is Way.NONE and is_due:  # Marks may have faded, or the robot have been moved.
            return len(search.marks) > 0 or math.dist(start, search.start) > MOVED
        if np.array_equal(search.marks, self.memory.points):
            return False
        now = self._mapped.cells_like(then)
        now.add(self.memory.points)
        gained = now.clearance - then.clearance
        if gained.max() > MOVED or (is_due and np.abs(gained).max() > NARROWED):
            return True
        return bool(gained[then.cells_of(self._path_from(start))].min() < -NARROWED)

    def _renew(self, start: FloatArray, people: FloatArray) -> None:
        """With no way, first forget what has faded, and then go and look at what is left."""
        marks, self._way = self.memory.points, Way.OPEN
        self._cost_to_go, self._searched = _straight_to(self._goal), None
        if self._floor is None and not len(marks) and not self._is_in_the_way(people, start):
            return
        search = Search(
            self._floor,
            self._mapped,
            marks,
            self._shunned(people),
            start,
            self._max_speed,
            self.tuning,
        )
        found, costmap = search.towards(self._goal, self._tolerance)
        if found is None and self.memory.forget_faded():
            self._renew(start, people)
            return
        if found is None:
            self._way, lookout = Way.NONE, self._lookout(search)
            found = _straight_to(start) if lookout is None else search.towards(lookout, 0.0)[0]
        self._cost_to_go, self._searched = found or _straight_to(start), (search, costmap)

    def _shunned(self, people: FloatArray) -> FloatArray:
        return np.concatenate([people, self._stalls.places])

    def _lookout(self, search: Search) -> FloatArray | None:
        """The place before the thinnest barrier of marks; None if the robot is to stay."""
        if not len(search.marks):
            return None
        through, costmap = search.towards(self._goal, self._tolerance, through_marks=True)
        if through is None:
            return None
        path = through.path_from(search.start, Route.SPACING, through.cost_from(search.start))
        is_open = costmap.is_open[costmap.cells_of(path)]
        entries = np.flatnonzero(is_open[:-1] & ~is_open[1:])
        index = entries[0] - round(LOOKOUT / Route.SPACING) if len(entries) else 0
        return np.asarray(path[index]) if index > 0 else None

    def _is_in_the_way(self, people: FloatArray, start: FloatArray) -> bool:
        if not (len(people) and self.tuning.standing_penalty):
            return False
        offsets, line = people[:, :2] - start, self._goal - start
        shares = np.clip(offsets @ line / max(line @ line, 1e-12), 0.0, 1.0)
        gaps = length(offsets - shares[:, None] * line, 2) - people[:, 2] - self._radius
        return bool((gaps < IN_THE_WAY).any())

    def _find_blockers(self, start: FloatArray, people: FloatArray) -> None:
        self._blockers = people[:0, :2]
        if self._way is Way.NONE:
            return
        if len(people):
            distances = length(self._path_from(start)[:, None] - people[:, :2], 2).min(axis=0)
            self._blockers = people[distances - people[:, 2] < self._radius + BLOCKING_GAP, :2]
        self._way = Way.BLOCKED if len(self._blockers) else Way.OPEN

    def _path_from(self, start: FloatArray) -> FloatArray:
        """The route's next 100 m."""
        return self._cost_to_go.path_from(start, Route.SPACING, 100.0)


def _straight_to(goal: FloatArray) -> CostToGo:
    return CostToGo((float(goal[0]), float(goal[1])))


def _have_moved(before: FloatArray, now: FloatArray) -> bool:
    """Whether the people (k, 3) who stand are others, or elsewhere."""
    is_same = length(before[:, None, :2] - now[:, :2], 2) < MOVED
    return not (is_same.any(axis=0).all() and is_same.any(axis=1).all())
