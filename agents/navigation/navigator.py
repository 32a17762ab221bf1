"""Keeping a route up to date as the robot learns of obstacles and of people who stand."""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.navigation.berth import BLOCKING_GAP, NO_BERTH, Berth
from crowdmpc.agents.navigation.costmap import Costmap, costmap_of
from crowdmpc.agents.navigation.memory import ObstacleMemory
from crowdmpc.agents.navigation.route import CostToGo, Route, Way
from crowdmpc.agents.navigation.scan import LaserScan, finite_number
from crowdmpc.agents.navigation.search import RouteSearch
from crowdmpc.agents.navigation.standing import StandingMemory, distances_to_nearest
from crowdmpc.agents.navigation.tuning import DEFAULT_TUNING, TIME_TOLERANCE, RouteTuning
from crowdmpc.agents.navigation.walls import are_unobstructed, walking_distances
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.checks import checked_array, checked_size
from crowdmpc.common.geometry import as_complex, away_from_segment, length
from crowdmpc.envs import FloorMap

# Each of these changes is worth a new search.
COST_RISE = 2.0  # m by which the robot's cost-to-go has risen since the last search
DISPLACEMENT = 0.2  # m by which an obstacle or someone who stands has moved
CLEARANCE_CHANGE = 0.04  # m of clearance that the route has lost
# After this many renewal periods, such a change of clearance counts anywhere, and either way.
IDLE_PERIODS = 4
GOAL_DRIFT = 0.1  # The goal has moved by this share of the route that lies beyond `Route.LENGTH`.

NEW_GOAL = 1.0  # m. A goal that moves by less is the same goal, so the robot's stalls still count.

DETOUR_GAP = 1.0  # m. Someone who stands this near to the straight line calls for a search.
CHECKED_LENGTH = 100.0  # m of the route that are checked for blockers and for lost clearance
LOOKOUT_DISTANCE = 0.3  # m from the scanned obstacles that shut the way, where the robot waits
STALL_RADIUS = 1.0  # m. A robot that stays within this distance of a place makes no progress.

# The route to a goal beside an obstacle ends at the best of a grid of places within its tolerance.
PLACES_ACROSS = 41
ENOUGH_ROOM = 0.12  # m to spare, from both the obstacle and the edge of the tolerance


class Navigator:
    """Finds a route to a goal: round the map, the scanned obstacles, and people who stand.

    The route is for a disc that can move in any direction. It is searched again when the goal
    changes, unless a distant goal has moved only a little. Otherwise the navigator checks once in
    each `tuning.renewal_period` whether enough has changed to be worth a search.

    Args:
        floor: The map, if there is one. It is drawn into a grid here.
        robot_radius: In metres.
        max_speed: The robot's top speed, in m/s.
        goal_tolerance: The metres within which the goal counts as reached.
        tuning: The penalties, and what is remembered.
        gap: The metres that the robot must keep from obstacles, such as a `tracking_error`.

    Attributes:
        memory: The scanned obstacles. Update it before asking for the `route`.
        tuning: The tuning that was given.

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
        self.tuning = tuning
        self._floor = floor
        self._radius = float(robot_radius)
        self._max_speed = checked_size("max_speed", max_speed)
        self._tolerance = checked_size("goal_tolerance", goal_tolerance)
        self._gap = checked_size("gap", gap)
        self._mapped = costmap_of(floor, self._radius, self._gap, tuning.wall_margin)
        tight = self._mapped.needed + self._mapped.cell / 2
        self._stalls = StallDetector(floor, tight, tuning.patience)
        self.reset()

    def reset(self) -> None:
        """Forget the scanned obstacles, the people and the route."""
        self.memory.reset()
        self._standing = StandingMemory(self.tuning.fade_seconds)
        self._goal = np.full(2, math.nan)
        self._way = Way.OPEN
        self._blockers = np.empty((0, 2))
        self._cost_to_go = CostToGo((0, 0))
        self._last_search: tuple[RouteSearch, Costmap] | None = None  # None for a straight route
        self._checked_at = self._searched_at = self._open_at = -math.inf
        self._berth = NO_BERTH
        self._goes_round = False  # whether it has given up waiting for people to make way

    def route(
        self,
        seconds: float,
        position: ArrayLike,
        goal: ArrayLike,
        standing: ArrayLike,
        berth: Berth = NO_BERTH,
    ) -> Route:
        """Return this control period's route from the robot to its goal.

        Args:
            seconds: The present time.
            position: The robot's x and y.
            goal: The goal's x and y.
            standing: (k, 3) The x, y and radius of the people who are seen to stand.
            berth: The room that the robot needs from them, if it must always be able to stop.

        Raises:
            ValueError: If an argument is malformed.
        """
        seconds = finite_number("seconds", seconds)
        start = checked_array("position", position, (2,))
        goal = checked_array("goal", goal, (2,))
        standing = checked_array("standing", standing, ("k", 3))

        needs_a_route = seconds < self._checked_at or not self._leads_to(goal, start)
        is_same_trip = seconds >= self._checked_at and math.dist(goal, self._goal) < NEW_GOAL
        is_new_trip = needs_a_route and not is_same_trip
        if needs_a_route:
            self._goal = goal
        if is_new_trip:
            self.memory.forget_faded()
            self._stalls.reset()
            self._goes_round = False
        if is_new_trip or self._way is not Way.BLOCKED:
            self._open_at = seconds
        if needs_a_route or self._have_passed(1, seconds - self._checked_at):
            self._checked_at = seconds
            self._berth = berth
            people = self._standing.update(seconds, start, standing, self.memory.people)
            is_held_up = not is_new_trip and (
                self._has_stalled(seconds, start) or self._gives_up_waiting(seconds)
            )
            if needs_a_route or is_held_up or self._is_outdated(seconds, start, people):
                self._searched_at = seconds
                self._search(start, people)
            self._find_blockers(start, people)
        return Route(self._way, self._blockers, start, self._cost_to_go)

    def costmap(self, low: FloatArray, high: FloatArray) -> Costmap:
        """Return a costmap of the map and the scanned obstacles, between two corners (x, y)."""
        costmap = self._mapped.box(low, high)
        costmap.add(self.memory.points)
        return costmap

    def _leads_to(self, goal: FloatArray, start: FloatArray) -> bool:
        """Return whether the last search still serves for a goal that may have moved since.

        A small move of a distant goal changes only the far end of the route, which no plan reads.
        And it is for a distant goal that a search is slow.
        """
        moved = math.dist(goal, self._goal)
        if moved == 0:
            return True
        if self._last_search is None or self._way is Way.NONE:
            return False
        metres_left = Route.SPACING * len(self._cost_to_go.path_from(start, CHECKED_LENGTH))
        if moved > GOAL_DRIFT * (metres_left - Route.LENGTH):
            return False
        return self._floor is None or bool(
            are_unobstructed(self._floor.walls, complex(*self._goal), as_complex(goal[None]))[0]
        )

    def _have_passed(self, periods: int, seconds: float) -> bool:
        """Return whether `seconds` amount to that many renewal periods."""
        return seconds >= periods * self.tuning.renewal_period - TIME_TOLERANCE

    def _has_stalled(self, seconds: float, start: FloatArray) -> bool:
        """Tell the stall detector of the route ahead, and return whether it found a new stall."""
        if self._way is not Way.OPEN or self._cost_to_go.cost_from(start) < STALL_RADIUS:
            self._stalls.restart_timer()  # The robot has a reason to wait, or is nearly there.
            return False
        ahead = self._cost_to_go.path_from(start, STALL_RADIUS)
        return self._stalls.update(seconds, ahead, self.memory.points)

    def _gives_up_waiting(self, seconds: float) -> bool:
        """Return whether it is now time for any detour round the people who block the route.

        A robot that keeps a berth can't come near enough to be sure that they notice it.
        """
        patience = self.tuning.patience
        if self._goes_round or not (self._berth.ample and patience):
            return False
        self._goes_round = seconds - self._open_at >= patience
        return self._goes_round

    def _is_outdated(self, seconds: float, start: FloatArray, people: FloatArray) -> bool:
        """Return whether enough has changed since the last search to be worth a new one."""
        if self._last_search is None:
            return True
        search, searched = self._last_search
        marks = self.memory.points

        # The robot has strayed, or it or the obstacles have left the box that was searched.
        cost_from = self._cost_to_go.cost_from
        if cost_from(start) > cost_from(search.start) + COST_RISE:
            return True
        if not replace(search, marks=marks, start=start).fits(self._goal, searched):
            return True

        if self.tuning.standing_penalty and _have_moved(search.people, people):
            return True
        if len(people) and abs(search.berth.least - self._berth.least) > BLOCKING_GAP:
            return True

        is_due = self._have_passed(IDLE_PERIODS, seconds - self._searched_at)
        if self._way is Way.NONE and is_due:  # Marks may have faded, or the robot may be elsewhere.
            return len(search.marks) > 0 or math.dist(start, search.start) > DISPLACEMENT

        # The scanned obstacles have made room somewhere, or have narrowed the route.
        if np.array_equal(search.marks, marks):
            return False
        present = self._mapped.cells(searched.first, searched.size)
        present.add(marks)
        gained = present.clearance - searched.clearance
        if gained.max() > DISPLACEMENT or (is_due and np.abs(gained).max() > CLEARANCE_CHANGE):
            return True
        path = self._cost_to_go.path_from(start, CHECKED_LENGTH)
        return bool(gained[searched.cells_of(path)].min() < -CLEARANCE_CHANGE)

    def _search(self, start: FloatArray, people: FloatArray) -> None:
        """Compute a new cost-to-go.

        If there is no way, the marks that have faded are forgotten first. If there is still none,
        the route leads to a place from which the lasers can check the obstacles that remain.
        """
        marks = self.memory.points
        self._way = Way.OPEN
        if self._floor is None and not len(marks) and not self._is_anyone_in_the_way(people, start):
            self._cost_to_go = _straight_to(self._goal)
            self._last_search = None
            return
        search = RouteSearch(
            floor=self._floor,
            mapped=self._mapped,
            marks=marks,
            people=people,
            stalls=self._stalls.places,
            berth=self._berth,
            goes_round=False,
            start=start,
            max_speed=self._max_speed,
            tuning=self.tuning,
        )
        cost_to_go, costmap = self._best_route(search)
        if cost_to_go is None and self.memory.forget_faded():
            self._search(start, people)
            return
        if cost_to_go is None:
            self._way = Way.NONE
            lookout = self._lookout(search)
            if lookout is not None:
                cost_to_go, _ = search.towards(lookout, 0.0)
        self._cost_to_go = cost_to_go or _straight_to(start)
        self._last_search = search, costmap

    def _best_route(self, search: RouteSearch) -> tuple[CostToGo | None, Costmap]:
        """Return the result of the most demanding search that finds a way."""
        ends = [(self._goal, self._tolerance)]
        if (place := self._place_beside_the_goal(search.marks)) is not None:
            ends.insert(0, (place, 1.5 * self._mapped.cell))
        searches = [replace(search, goes_round=True), search] if self._goes_round else [search]
        for attempt, (end, tolerance) in itertools.product(searches, ends):
            cost_to_go, costmap = attempt.towards(end, tolerance)
            if cost_to_go is not None:
                break
        return cost_to_go, costmap

    def _place_beside_the_goal(self, marks: FloatArray) -> FloatArray | None:
        """Return the best place to arrive at, if the robot fits near its goal but not on it."""
        goal, needed = self._goal[None], self._radius + self._gap
        if _clearances(self._floor, marks, goal)[0] >= needed:
            return None
        ticks = np.linspace(-self._tolerance, self._tolerance, PLACES_ACROSS)
        offsets = np.dstack(np.meshgrid(ticks, ticks)).reshape(-1, 2)
        distances = length(offsets, 2)
        near = marks[length(marks - goal, 2) < self._tolerance + needed + ENOUGH_ROOM]
        clearances = _clearances(self._floor, near, goal + offsets)
        room = np.minimum(clearances - needed, self._tolerance - distances).clip(max=ENOUGH_ROOM)
        best = np.lexsort((distances, -room))[0]
        return np.asarray(self._goal + offsets[best]) if room[best] > 0 else None

    def _lookout(self, search: RouteSearch) -> FloatArray | None:
        """Return the place before the thinnest barrier of marks, or None if the robot must stay."""
        if not len(search.marks):
            return None
        through, costmap = search.towards(self._goal, self._tolerance, through_marks=True)
        if through is None:
            return None
        path = through.path_from(search.start, through.cost_from(search.start))
        is_open = costmap.is_open[costmap.cells_of(path)]
        entries = np.flatnonzero(is_open[:-1] & ~is_open[1:])
        if not len(entries):
            return None
        index = entries[0] - round(LOOKOUT_DISTANCE / Route.SPACING)
        return np.asarray(path[index]) if index > 0 else None

    def _is_anyone_in_the_way(self, people: FloatArray, start: FloatArray) -> bool:
        """Return whether one of the `people` (k, 3) stands near the straight line to the goal."""
        if not (len(people) and self.tuning.standing_penalty):
            return False
        offsets, line = as_complex(people[:, :2] - start), complex(*(self._goal - start))
        gaps = np.abs(away_from_segment(offsets, line)) - people[:, 2] - self._radius
        return bool((gaps < DETOUR_GAP + self._berth.ample).any())

    def _find_blockers(self, start: FloatArray, people: FloatArray) -> None:
        """Note which of the `people` (k, 3) stand on the route, and so whether it is blocked."""
        self._blockers = np.empty((0, 2))
        if self._way is Way.NONE:
            return
        if len(people):
            path = as_complex(self._cost_to_go.path_from(start, CHECKED_LENGTH))
            gaps = [
                self._berth.gaps(self._floor, complex(x, y), path, radius + self._radius).min()
                for x, y, radius in people
            ]
            self._blockers = people[np.less(gaps, self._berth.least + BLOCKING_GAP), :2]
        self._way = Way.BLOCKED if len(self._blockers) else Way.OPEN


class StallDetector:
    """Finds the gaps that are open on the grid, but that the robot doesn't get through.

    A gap may be too narrow for a noisy laser or a real base. So when the robot makes no progress,
    the tightest place on its recent routes gets the same penalty as someone who stands. The place
    isn't shut, since it may be the only way.

    Args:
        floor: The map, if there is one.
        tight: Only a place with less clearance than this, in metres, can be the cause of a stall.
        patience: The seconds without progress that make a stall. With 0, nothing does.

    Attributes:
        places: (k, 3) The x, y and a radius of 0, for each stall so far.
    """

    def __init__(self, floor: FloorMap | None, tight: float, patience: float) -> None:
        self._floor = floor
        self._tight = tight
        self._patience = patience
        self.reset()

    def reset(self) -> None:
        """Forget the stalls, as for a new goal."""
        self.places = np.empty((0, 3))
        self._routes: list[FloatArray] = []  # those since the robot last made progress
        self._since = math.inf

    def restart_timer(self) -> None:
        """Don't count the time until now towards a stall."""
        self._routes = []

    def update(self, seconds: float, route: FloatArray, marks: FloatArray) -> bool:
        """Take in the `route` (k, 2) from the robot on, and return whether a place was added."""
        if not self._routes or math.dist(route[0], self._routes[0][0]) > STALL_RADIUS:
            self._routes = []
            self._since = seconds
        self._routes.append(route)
        if seconds - self._since < self._patience:
            return False
        points = np.concatenate(self._routes)
        self.restart_timer()
        clearances = _clearances(self._floor, marks, points)
        if not (self._patience and clearances.min() < self._tight):
            return False
        self.places = np.vstack([self.places, [*points[clearances.argmin()], 0.0]])
        return True


def warm_up() -> None:
    """Load or compile every kernel of navigation, so that no real step has to."""
    floor = FloorMap.from_polygons([[(-1, 2), (1, 2)]])
    navigator = Navigator(floor, 0.25, 1.0, 0.3)
    scan = LaserScan(np.ones(8), angle_min=0, angle_increment=0.7, range_min=0, range_max=5)
    for seconds in (0.0, 1.0):
        navigator.memory.update(seconds, (0, 0, 0), [scan], [])
        navigator.route(seconds, (0, 0), (0, 3), [(0, 2.5, 0.3)])
    navigator.memory.sight.of(np.zeros(1, complex))
    walking_distances(floor, 0j, np.array([2.5j]), 3.0, 0.0)


def _clearances(floor: FloorMap | None, marks: FloatArray, points: FloatArray) -> FloatArray:
    """Return the metres from each of the points (k, 2) to the nearest wall or mark."""
    clearances = distances_to_nearest(points, marks)
    return clearances if floor is None else np.minimum(clearances, floor.clearance(points))


def _straight_to(goal: FloatArray) -> CostToGo:
    return CostToGo((float(goal[0]), float(goal[1])))


def _have_moved(before: FloatArray, now: FloatArray) -> bool:
    """Return whether any of the discs (k, 3) has moved, appeared or gone."""
    if not (len(before) and len(now)):
        return len(before) != len(now)
    is_same = length(before[:, None, :2] - now[:, :2], 2) < DISPLACEMENT
    return not (is_same.any(axis=0).all() and is_same.any(axis=1).all())
