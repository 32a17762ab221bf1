"""A room with rectangles that are drawn for each episode, and people who roam among them."""

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import (
    ABSENT,
    Record,
    Records,
    goal_of,
    normal,
    position_of,
    uniform,
    whole_number,
)
from crowdmpc.envs.crowds.among_walls import CrowdAmongWalls, towards_goal, wants_new_goal
from crowdmpc.envs.crowds.crowd import NO_OBSTACLES, NO_ROOM, NO_TRIP, PLACED, Obstacles
from crowdmpc.envs.crowds.placement import (
    RESTARTS,
    TRIES,
    draw_numbers,
    draw_person,
    enter,
    has_room,
    on_circle,
    vacate,
    walks_by_itself,
)
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.maps.plane import squared
from crowdmpc.envs.maps.plans import rectangle
from crowdmpc.envs.maps.walls import (
    NODES_OF_A_RECTANGLE,
    WALL,
    write_nothing,
    write_rectangle,
)
from crowdmpc.envs.scenario import Scenario


class ClutterCrowd(CrowdAmongWalls):
    """People who head straight for one goal after another, and some who stand.

    They avoid the rectangles, but ignore the room's walls.
    """

    def __init__(self, scenario: Scenario, scenes: int, robots: int) -> None:
        super().__init__(scenario, scenes, robots)
        room = self.obstacles.for_robots
        self._room_nodes = room.shape[1]
        self._floors = np.full(scenes, None, object)  # each made when it is first asked for
        nodes = scenario.num_obstacles[1] * NODES_OF_A_RECTANGLE
        everything = np.zeros((scenes, self._room_nodes + nodes), WALL)
        everything[:, : self._room_nodes] = room
        self.obstacles = Obstacles(everything, for_pedestrians=np.zeros((scenes, nodes), WALL))
        write_nothing(self.obstacles.for_pedestrians[0].view(np.recarray))
        self.obstacles.for_pedestrians[1:] = self.obstacles.for_pedestrians[0]
        everything[:, self._room_nodes :] = self.obstacles.for_pedestrians

    def rectangles(self, scene: int) -> FloatArray:
        """The obstacles of a scene's episode, as rows of xmin, ymin, xmax, ymax."""
        boxes = self.obstacles.for_pedestrians[scene, ::NODES_OF_A_RECTANGLE]
        boxes = boxes[np.logical_and.accumulate(np.isfinite(boxes["low"]))]
        low, high = boxes["low"], boxes["high"]
        return np.column_stack([low.real, low.imag, high.real, high.imag])

    def floor_of(self, scene: int) -> FloorMap:
        floor: FloorMap | None = self._floors[scene]
        if floor is None:
            boxes, half = self.rectangles(scene).tolist(), self.scenario.room_width / 2
            room = rectangle(-half, -half, half, half)
            floor = FloorMap.from_polygons([rectangle(*box) for box in boxes], room)
            self._floors[scene] = floor
        return floor

    def _place(self, bodies: Records, clocks: Records, scenes: IntArray, trips: FloatArray) -> None:
        scenario, rectangles = self.scenario, self.obstacles.for_pedestrians
        result = _place(bodies, clocks, self._placing_rules, scenes, trips, rectangles)
        self.obstacles.for_robots[scenes, self._room_nodes :] = rectangles[scenes]
        self._floors[scenes] = None
        if result == NO_OBSTACLES:
            raise ValueError(
                f"can't place up to {scenario.num_obstacles[1]} obstacles "
                f"{scenario.obstacle_gap:g} m apart: lower num_obstacles or obstacle_gap"
            )
        if result == NO_TRIP:
            raise ValueError(
                f"can't place {self._robots} robot(s) with trips of {scenario.shortest_trip:g} to "
                f"{scenario.longest_trip:g} m among the obstacles of an arena "
                f"{min(scenario.arena_width, scenario.room_width):g} m wide"
            )
        if result == NO_ROOM:
            raise ValueError(
                f"can't place {scenario.num_pedestrians} pedestrians among the obstacles with "
                f"circle_radius={scenario.circle_radius:g} and robot_distance="
                f"{scenario.robot_distance:g}: lower num_pedestrians or robot_distance"
            )

    def _aim(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        _aim(bodies, clocks, self._rules, scenes, self.obstacles.for_pedestrians, preferred)


@kernel
def _place(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    trips: FloatArray,
    rectangles: Records,
) -> int:
    rule = rules[0]
    for scene in scenes:
        here, clock, result = bodies[scene], clocks[scene], PLACED
        obstacles = whole_number(clock, rule.least_num_obstacles, rule.most_num_obstacles)
        walking, standing = draw_numbers(clock, rule)
        for _ in range(RESTARTS):
            vacate(here, rule)
            for robot in range(len(here) - rule.num_pedestrians):
                body = here[rule.num_pedestrians + robot]
                body.identity = ABSENT
                if len(trips):
                    x, y, goal_x, goal_y = trips[robot]
                    enter(body, clock, complex(x, y), complex(goal_x, goal_y))
            if not _draw_rectangles(rectangles[scene], obstacles, here, clock, rule):
                result = NO_OBSTACLES
            elif not _draw_trips(here, clock, rule, rectangles[scene]):
                result = NO_TRIP
            elif not _draw_people(here, walking, standing, clock, rule, rectangles[scene]):
                result = NO_ROOM
            else:
                result = PLACED
                break
        if result != PLACED:
            return result
    return PLACED


@also_in_kernels
def _draw_rectangles(
    rectangles: Records, count: int, bodies: Records, clock: Record, rule: Record
) -> bool:
    """Draw `count` rectangles, apart from each other and from the robots' given trips.

    As in HEIGHT, the most that there can be are placed, and a random choice of them is kept. That
    leaves the middle of the room a little emptier than placing only `count` would.
    """
    for first in range(0, len(rectangles), NODES_OF_A_RECTANGLE):
        fits = False
        for _ in range(TRIES):
            size = complex(_draw_side(clock, rule), _draw_side(clock, rule))
            least, most = rule.least_obstacle_corners, rule.most_obstacle_corners
            low = complex(uniform(clock, least, most), uniform(clock, least, most))
            write_rectangle(rectangles[first:], low, low + size)
            new, fits = rectangles[first], True
            for earlier in range(0, first, NODES_OF_A_RECTANGLE):
                above, below = (
                    new.low - rectangles[earlier].high,
                    rectangles[earlier].low - new.high,
                )
                gap = max(max(above.real, above.imag), max(below.real, below.imag))
                fits &= gap > rule.obstacle_gap
            for slot in range(rule.num_pedestrians, len(bodies)):
                robot = bodies[slot]
                if robot.identity != ABSENT:
                    gap = min(_gap_to(new, position_of(robot)), _gap_to(new, goal_of(robot)))
                    fits &= gap > robot.radius + rule.obstacle_margin
            if fits:
                break
        if not fits:
            return False
    for last in range(rule.most_num_obstacles - 1, count - 1, -1):
        dropped = whole_number(clock, 0, last) * NODES_OF_A_RECTANGLE
        moved = rectangles[last * NODES_OF_A_RECTANGLE]
        write_rectangle(rectangles[dropped:], moved.low, moved.high)
    write_nothing(rectangles[count * NODES_OF_A_RECTANGLE :])
    return True


@also_in_kernels
def _draw_side(clock: Record, rule: Record) -> float:
    side = normal(clock, rule.obstacle_side, rule.obstacle_side_deviation)
    return float(min(max(side, rule.least_obstacle_side_limits), rule.most_obstacle_side_limits))


@also_in_kernels
def _draw_trips(bodies: Records, clock: Record, rule: Record, rectangles: Records) -> bool:
    """Draw a trip for each robot that has none."""
    room = rule.robot_radius + rule.obstacle_margin
    half = max(min(rule.arena_width / 2, rule.room_width / 2 - room), 0.0)
    for slot in range(rule.num_pedestrians, len(bodies)):
        robot, tries = bodies[slot], 0
        while robot.identity == ABSENT:
            if (tries := tries + 1) > TRIES:
                return False
            start = complex(uniform(clock, -half, half), uniform(clock, -half, half))
            goal = complex(uniform(clock, -half, half), uniform(clock, -half, half))
            if (
                rule.shortest_trip**2 <= squared(goal - start) <= rule.longest_trip**2
                and _is_off(rectangles, start, room)
                and _is_off(rectangles, goal, room)
                and has_room(bodies, rule, start, robot.radius, 0.0)
            ):
                enter(robot, clock, start, goal)
    return True


@also_in_kernels
def _draw_people(
    bodies: Records, walking: int, standing: int, clock: Record, rule: Record, rectangles: Records
) -> bool:
    """The walkers take the first slots, and those who stand the next."""
    for slot in range(walking + standing):
        body, stands, tries = bodies[slot], slot >= walking, 0
        draw_person(body, clock, rule)
        room = body.radius + rule.obstacle_margin
        robot_distance = rule.standing_robot_distance if stands else rule.robot_distance
        while body.identity == ABSENT:
            if (tries := tries + 1) > TRIES:
                return False
            x, y = on_circle(clock, rule, rule.least_placement_noise, rule.most_placement_noise)
            start = complex(x, y)
            goal = start if stands else -start
            fits = _is_off(rectangles, start, room) and _is_off(rectangles, goal, room)
            for robot in range(rule.num_pedestrians, len(bodies) if stands else 0):
                fits &= squared(goal_of(bodies[robot]) - start) >= rule.standing_goal_distance**2
            if fits and has_room(bodies, rule, start, body.radius, robot_distance):
                enter(body, clock, start, goal)
        if stands:
            body.speed = 0.0
    return True


@also_in_kernels
def _is_off(rectangles: Records, point: complex, room: float) -> bool:
    """Whether `point` is more than `room` from every rectangle."""
    index = 0
    while index < len(rectangles):
        if _gap_to(rectangles[index], point) <= room:
            return False
        index += rectangles[index].size
    return True


@also_in_kernels
def _gap_to(box: Record, point: complex) -> float:
    """Along x or along y, whichever is greater."""
    before, beyond = box.low - point, point - box.high
    return float(max(max(before.real, before.imag), max(beyond.real, beyond.imag)))


@kernel
def _aim(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    rectangles: Records,
    preferred: ComplexArray,
) -> None:
    rule = rules[0]
    for row in range(len(scenes)):
        scene = scenes[row]
        for slot in range(rule.num_pedestrians):
            body = bodies[scene, slot]
            if not walks_by_itself(body):
                continue
            # If no free place is found, the old goal stays for another step.
            for _ in range(TRIES if wants_new_goal(body, rule) else 0):
                least, most = rule.least_new_goal_noise, rule.most_new_goal_noise
                x, y = on_circle(clocks[scene], rule, least, most)
                if _is_off(rectangles[scene], complex(x, y), body.radius + rule.obstacle_margin):
                    body.goal_x, body.goal_y, body.stalled_steps = x, y, 0
                    break
            preferred[row, slot] = towards_goal(body, rule)
