"""People who follow routes across a floor map, from one destination to the next."""

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, inlined, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records, position_of, whole_number
from crowdmpc.envs.crowds.among_walls import (
    CrowdAmongWalls,
    draw_numbers,
    draw_person,
    enter,
    has_room,
    vacate,
    walks_by_itself,
    wants_new_goal,
)
from crowdmpc.envs.crowds.placement import TRIES
from crowdmpc.envs.maps.areas import Area, Signposts, signposts, usable_area
from crowdmpc.envs.maps.grid import NO_MOVE
from crowdmpc.envs.maps.outlines import MapError
from crowdmpc.envs.maps.plane import scaled, squared, squared_to_segment, unit
from crowdmpc.envs.scenario import Scenario

TURNING_TIME = 0.5  # s in which a walker's velocity follows a bend of the route

_SHARE_OF_LONGEST = 0.8  # On a small map, trips are at least this share of its longest route.
_GRID_DETOUR = 1.05  # A route on the grid may be this much longer than the shortest one.
_LOOKAHEAD = 24  # moves along the route, of which a walker aims at the farthest in plain view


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

    def walk(self, bodies: Records, clocks: Records, scenes: IntArray) -> None:
        super().walk(bodies, clocks, scenes)
        _stop_short_of_robots(bodies, self._rules, scenes)

    def _given_trips(self, scenario: Scenario) -> FloatArray:
        if self._robots > 1 and scenario.start is not None:
            raise ValueError("several robots can't share one start: leave start and goal out")
        return super()._given_trips(scenario)

    def _place(self, bodies: Records, clocks: Records, scenes: IntArray, trips: FloatArray) -> None:
        count = self.scenario.num_pedestrians
        for scene in scenes:
            robots, clock = bodies[scene, count:], clocks[scene]
            random = np.random.default_rng([clock["crowd_random"], clock["stride"]])
            ends = trips if len(trips) else self._draw_trips(random)
            robots["x"], robots["y"], robots["goal_x"], robots["goal_y"] = ends.T
            robots["identity"] = 0
        if self._signposts and not _place(bodies, clocks, self._rules, scenes, self._signposts):
            area = len(self._signposts.places) * self._signposts.cell**2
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
        trips = np.empty((0, 2), np.complex128)
        for _ in range(TRIES):
            start = random.choice(area.cells)
            if len(goals := area.cells_at(start, shortest, longest)):
                trip = area.grid.centres([start, random.choice(goals)])
                if (np.abs(trips - trip) >= spacing).all():
                    trips = np.vstack([trips, trip])
            if len(trips) == self._robots:
                return trips.view(np.float64)
        raise MapError(
            f"can't place {self._robots} robot(s) on the map with trips of {shortest:.1f} to "
            f"{longest:g} m"
        )

    def _aim(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        if self._signposts:
            _aim(bodies, clocks, self._rules, scenes, self._signposts, preferred)


@kernel
def _place(
    bodies: Records, clocks: Records, rules: Records, scenes: IntArray, signs: Signposts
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
                start = signs.places[whole_number(clock, 0, len(signs.places) - 1)]
                if has_room(here, rule, start, body.radius, rule.robot_distance):
                    enter(body, clock, start, start)
            _pick_destination(body, clock, signs.destinations)
    return True


@also_in_kernels
def _pick_destination(body: Record, clock: Record, destinations: ComplexArray) -> None:
    body.destination = whole_number(clock, 0, len(destinations) - 1)
    goal = destinations[body.destination]
    body.goal_x, body.goal_y, body.stalled_steps = goal.real, goal.imag, 0


@kernel
def _stop_short_of_robots(bodies: Records, rules: Records, scenes: IntArray) -> None:
    """Take back the steps that run into a robot. In a jam, ORCA shares the overlap out to all."""
    rule = rules[0]
    for scene in scenes:
        for slot in range(rule.num_pedestrians):
            body = bodies[scene, slot]
            if not (walks_by_itself(body) and body.sees_robot):
                continue
            for index in range(rule.num_pedestrians, bodies.shape[1]):
                robot, start = bodies[scene, index], complex(body.last_x, body.last_y)
                nearest = squared_to_segment(position_of(robot), start, position_of(body))
                allowed = (body.radius + robot.radius + rule.orca_margin) ** 2
                allowed = min(allowed, squared(position_of(robot) - start))
                if robot.identity != ABSENT and nearest < allowed:
                    body.x, body.y, body.vx, body.vy = body.last_x, body.last_y, 0.0, 0.0


@kernel
def _aim(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    signs: Signposts,
    preferred: ComplexArray,
) -> None:
    rule = rules[0]
    for row in range(len(scenes)):
        for slot in range(rule.num_pedestrians):
            body = bodies[scenes[row], slot]
            if not walks_by_itself(body):
                continue
            if wants_new_goal(body, rule):
                _pick_destination(body, clocks[scenes[row]], signs.destinations)
            here, velocity = position_of(body), complex(body.vx, body.vy)
            wanted = scaled(unit(_waypoint(signs, here, body.destination) - here), body.speed)
            share = min(rule.dt / TURNING_TIME, 1.0)
            preferred[row, slot] = velocity + scaled(wanted - velocity, share)


@inlined
def _waypoint(signs: Signposts, here: complex, destination: int) -> complex:
    """A point ahead on the route, straight to which one passes walls no nearer than the route."""
    columns, offset = signs.columns, scaled(here - signs.first, 1.0 / signs.cell)
    row = min(max(round(offset.imag), 0), len(signs.tolls) // columns - 1)
    first = signs.nearest[row * columns + min(max(round(offset.real), 0), columns - 1)]
    origin, lookahead = complex(first % columns, first // columns), _LOOKAHEAD
    while True:
        cell, highest_toll, moves = np.int64(first), signs.tolls[first], 0
        while moves < lookahead and signs.first_moves[destination, cell] != NO_MOVE:
            cell += signs.moves[signs.first_moves[destination, cell]]
            highest_toll, moves = max(highest_toll, signs.tolls[cell]), moves + 1
        target, is_plain = complex(cell % columns, cell // columns), True
        for sample in range(1, moves):
            point = origin + scaled(target - origin, sample / moves)
            toll = signs.tolls[int(point.imag + 0.5) * columns + int(point.real + 0.5)]
            is_plain &= 0 < toll <= highest_toll
        if is_plain:
            return signs.first + scaled(target, signs.cell)
        lookahead = moves // 2
