"""People who follow routes across a floor map, from one destination to the next."""

from typing import Any

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, inlined, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records, goal_of, position_of, whole_number
from crowdmpc.envs.crowds.among_walls import CrowdAmongWalls, wants_new_goal
from crowdmpc.envs.crowds.placement import (
    TRIES,
    draw_numbers,
    draw_person,
    enter,
    has_room,
    vacate,
    walks_by_itself,
)
from crowdmpc.envs.maps.areas import Area, Signposts, signposts, usable_area
from crowdmpc.envs.maps.grid import NO_MOVE
from crowdmpc.envs.maps.outlines import MapError
from crowdmpc.envs.maps.plane import scaled, unit
from crowdmpc.envs.maps.walls import is_obstructed
from crowdmpc.envs.scenario import Scenario

TURNING_TIME = 0.5  # s in which a walker's velocity follows a bend of the route

_SHARE_OF_LONGEST = 0.8  # On a small map, trips are at least this share of its longest route.
_SEED = ("crowd_random", "stride")  # the fields of a clock that fix its trips
_GRID_DETOUR = 1.05  # A route on the grid may be this much longer than the shortest one.
_LOOKAHEAD = 24  # moves along the route, of which a walker aims at the farthest in plain view
# A way ahead is kept as its number, from 1, in a square of cells about its start.
_FARTHEST = 2 * _LOOKAHEAD
_SPAN = 2 * _FARTHEST + 1


class RoutedCrowd(CrowdAmongWalls):
    """People who walk between destinations all over the largest connected part of a map.

    Someone who arrives, or is held up for `stall_time`, picks another destination. Someone who
    sees the robot never steps into it, even when pushed by others.

    Raises:
        MapError: If the map is too small or too cut up for the robot's trips or for the crowd.
    """

    def __init__(self, scenario: Scenario, scenes: int, robots: int) -> None:
        super().__init__(scenario, scenes, robots)
        floor = scenario.floor
        assert floor is not None
        self._area: Area | None = None
        self._signposts: Signposts | None = None
        if scenario.start is None:
            radius = scenario.robot_radius + scenario.obstacle_margin
            self._area = usable_area(floor, radius, "robot")
        if scenario.num_pedestrians:
            self._signposts = signposts(floor, scenario.radius_range[1])

    def _given_trips(self, scenario: Scenario) -> FloatArray:
        if self._robots > 1 and scenario.start is not None:
            raise ValueError("several robots can't share one start: leave start and goal out")
        return super()._given_trips(scenario)

    def _place(self, bodies: Records, clocks: Records, scenes: IntArray, trips: FloatArray) -> None:
        count = self.scenario.num_pedestrians
        for scene in scenes:
            random = np.random.default_rng([clocks[key].item(scene) for key in _SEED])
            ends = trips if len(trips) else self._draw_trips(random)
            for slot, trip in enumerate(ends.tolist(), count):
                robot = bodies[scene, slot]
                robot["x"], robot["y"], robot["goal_x"], robot["goal_y"] = trip
                robot["identity"] = 0
        signs, rules = self._signposts, self._placing_rules
        if signs and not _place(bodies, clocks, rules, scenes, signs.places, signs.destinations):
            area = len(signs.places) * signs.cell**2
            raise MapError(
                f"can't place {count} pedestrians on the {area:,.0f} m² of the map where they can "
                f"walk, {self.scenario.robot_distance:g} m from the robot: lower num_pedestrians"
            )

    def _draw_trips(self, random: np.random.Generator) -> FloatArray:
        """(robots, 4) starts and goals. No two robots start, or end, on top of each other."""
        scenario, area = self.scenario, self._area
        assert area is not None
        shortest, longest = scenario.shortest_trip, scenario.longest_trip
        shortest = min(_GRID_DETOUR * shortest, (shortest + longest) / 2)
        shortest = min(shortest, _SHARE_OF_LONGEST * area.longest_route)
        spacing = 2 * scenario.robot_radius + scenario.placement_gap
        trips: list[ComplexArray] = []
        for _ in range(TRIES):
            start = int(area.cells[random.integers(len(area.cells))])
            if (goal := area.draw_cell(start, shortest, longest, random)) is not None:
                trip = np.array([area.grid.centres(start), area.grid.centres(goal)])
                if all(np.abs(other - trip).min() >= spacing for other in trips):
                    trips.append(trip)
            if len(trips) == self._robots:
                return np.array(trips).view(np.float64)
        raise MapError(
            f"can't place {self._robots} robot(s) on the map with trips of {shortest:.1f} to "
            f"{longest:g} m"
        )

    def _aim(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        if signs := self._signposts:
            _aim(bodies, clocks, self._rules, scenes, preferred, *signs)
            if self._has_groups or self.scenario.placement:
                walls = self._walls[0]
                _aim_off_route(bodies, self._rules, scenes, preferred, walls, signs.destinations)

    def _note_given_goals(self, people: Records) -> None:
        """Each heads for the nearest destination from which their goal is in view, if any."""
        assert self._signposts is not None
        places, walls = self._signposts.destinations, self._walls[0]
        for body in people:
            goal = complex(body["goal_x"], body["goal_y"])
            nearest = np.argsort(np.abs(places - goal))
            in_view = (
                each for each in nearest if not is_obstructed(walls, places[each], goal, 0.0)
            )
            body["destination"] = next(in_view, nearest[0])


@kernel
def _place(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    places: ComplexArray,
    destinations: ComplexArray,
) -> bool:
    rule = rules[0]
    for scene in scenes:
        here, clock = bodies[scene], clocks[scene]
        vacate(here, rule)
        for slot in range(draw_numbers(clock, rule)[0]):
            body, tries = here[slot], 0
            draw_person(body, clock, rule)
            while body.identity == ABSENT:
                if (tries := tries + 1) > TRIES:
                    return False
                start = places[whole_number(clock, 0, len(places) - 1)]
                if has_room(here, rule, start, body.radius, rule.robot_distance):
                    enter(body, clock, start, start)
            _pick_destination(body, clock, destinations)
    return True


@also_in_kernels
def _pick_destination(body: Record, clock: Record, destinations: ComplexArray) -> None:
    body.destination = whole_number(clock, 0, len(destinations) - 1)
    goal = destinations[body.destination]
    body.goal_x, body.goal_y, body.stalled_steps = goal.real, goal.imag, 0


@kernel
def _aim(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    preferred: ComplexArray,
    *fields: Any,
) -> None:
    """The `fields` are those of `Signposts`, which take longer to pass as a whole."""
    rule, signs = rules[0], Signposts(*fields)
    for row in range(len(scenes)):
        for slot in range(rule.num_pedestrians):
            body = bodies[scenes[row], slot]
            if not walks_by_itself(body):
                continue
            if wants_new_goal(body, rule):
                _pick_destination(body, clocks[scenes[row]], signs.destinations)
            waypoint = _waypoint(signs, position_of(body), body.destination)
            preferred[row, slot] = _turning_to(waypoint, body, rule)


@kernel
def _aim_off_route(
    bodies: Records,
    rules: Records,
    scenes: IntArray,
    preferred: ComplexArray,
    walls: Records,
    destinations: ComplexArray,
) -> None:
    """Someone whose goal isn't a destination leaves the route once they see their goal."""
    for row in range(len(scenes)):
        for slot in range(rules[0].num_pedestrians):
            body = bodies[scenes[row], slot]
            is_off = walks_by_itself(body) and goal_of(body) != destinations[body.destination]
            if is_off and not is_obstructed(walls, position_of(body), goal_of(body), body.radius):
                preferred[row, slot] = _turning_to(goal_of(body), body, rules[0])


@also_in_kernels
def _turning_to(point: complex, body: Record, rule: Record) -> complex:
    velocity, wanted = complex(body.vx, body.vy), unit(point - position_of(body))
    share = min(rule.dt / TURNING_TIME, 1.0)
    return velocity + scaled(scaled(wanted, body.speed) - velocity, share)


@inlined
def _waypoint(signs: Signposts, here: complex, destination: int) -> complex:
    """A point ahead on the route. It depends only on the cell, so each is searched for once."""
    columns, offset = signs.columns, scaled(here - signs.first, 1.0 / signs.cell)
    row = min(max(round(offset.imag), 0), len(signs.penalties) // columns - 1)
    cell = signs.nearest[row * columns + min(max(round(offset.real), 0), columns - 1)]
    origin, way = _on_grid(cell, columns), signs.ways_ahead[destination, cell]
    if not way:
        found = _in_plain_view(signs, cell, destination) - origin + _FARTHEST * (1 + 1j)
        way = signs.ways_ahead[destination, cell] = np.uint16(1 + found.imag * _SPAN + found.real)
    target = origin + _on_grid(way - 1, _SPAN) - _FARTHEST * (1 + 1j)
    return signs.first + scaled(target, signs.cell)


@also_in_kernels
def _in_plain_view(signs: Signposts, first: int, destination: int) -> complex:
    """A cell ahead on the route, straight to which one passes walls no nearer than the route."""
    columns = signs.columns
    origin, lookahead = _on_grid(first, columns), _LOOKAHEAD
    while True:
        cell, highest_penalty, moves = np.int64(first), signs.penalties[first], 0
        while moves < lookahead and signs.first_moves[destination, cell] != NO_MOVE:
            cell += signs.moves[signs.first_moves[destination, cell]]
            highest_penalty, moves = max(highest_penalty, signs.penalties[cell]), moves + 1
        target = _on_grid(cell, columns)
        for sample in range(1, moves):
            point = origin + scaled(target - origin, sample / moves)
            penalty = signs.penalties[int(point.imag + 0.5) * columns + int(point.real + 0.5)]
            if not 0 < penalty <= highest_penalty:
                break
        else:
            return target
        lookahead = moves // 2


@also_in_kernels
def _on_grid(cell: Any, columns: int) -> complex:
    """A numbered cell's column + i × its row."""
    row, column = divmod(np.uint32(cell), np.uint32(columns))
    return complex(column, row)
