"""People who pass through the door in a hallway, and stay where they arrive."""

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records, goal_of, position_of, uniform
from crowdmpc.envs.crowds.among_walls import CrowdAmongWalls, towards_goal
from crowdmpc.envs.crowds.placement import (
    RESTARTS,
    TRIES,
    draw_crowd_size,
    draw_person,
    enter,
    has_room,
    vacate,
)
from crowdmpc.envs.maps.plane import scaled, squared, unit
from crowdmpc.envs.maps.walls import is_obstructed

_GROWTH = 1.1  # of the ranges of a start and a goal, after each draw that doesn't fit


class DoorwayCrowd(CrowdAmongWalls):
    """People who start on one side of the door, most of them on the robot's."""

    def _place(self, bodies: Records, clocks: Records, scenes: IntArray, trips: FloatArray) -> None:
        scenario = self.scenario
        if not len(trips):
            raise ValueError("the doorway layout draws no trips: give start and goal")
        walls = self.obstacles.for_pedestrians[0]
        if not _place(bodies, clocks, self._placing_rules, scenes, trips, walls):
            raise ValueError(
                f"can't place {scenario.num_pedestrians} pedestrians in a hallway of "
                f"{scenario.hallway_width:g} m × {scenario.hallway_length:g} m: lower "
                "num_pedestrians, or raise hallway_width or hallway_length"
            )

    def _aim(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        _aim(bodies, self._rules, scenes, preferred)


@kernel
def _place(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    trips: FloatArray,
    walls: Records,
) -> bool:
    rule = rules[0]
    for scene in scenes:
        here, clock, placed = bodies[scene], clocks[scene], 0
        for robot in range(len(trips)):
            x, y, goal_x, goal_y = trips[robot]
            enter(here[rule.num_pedestrians + robot], clock, complex(x, y), complex(goal_x, goal_y))
        count = draw_crowd_size(clock, rule)
        for _ in range(RESTARTS):
            vacate(here, rule)
            placed = 0
            while placed < count and _place_one(here, placed, clock, rule, walls):
                placed += 1
            if placed == count:
                break
        if placed < count:
            return False
    return True


@also_in_kernels
def _place_one(bodies: Records, slot: int, clock: Record, rule: Record, walls: Records) -> bool:
    body, robot = bodies[slot], bodies[rule.num_pedestrians]
    draw_person(body, clock, rule)
    goes_along = uniform(clock, 0.0, 1.0) < rule.same_way_probability
    way = 1.0 if goes_along == (robot.goal_y >= robot.y) else -1.0
    across, end = max(rule.hallway_width / 2 - body.radius, 0.0), rule.hallway_length / 2
    before, beyond = min(rule.door_start_range, end), min(rule.door_goal_range, end)
    for _ in range(TRIES):
        start = complex(uniform(clock, -across, across), -way * uniform(clock, 0.0, before))
        goal = complex(uniform(clock, -across, across), way * uniform(clock, 0.0, beyond))
        fits = has_room(bodies, rule, start, body.radius, 0.0)
        for place in (start, goal):
            fits &= not is_obstructed(walls, place, place, body.radius)
        for index in range(len(bodies)):
            other = bodies[index]
            least = body.radius + other.radius + rule.placement_gap
            fits &= other.identity == ABSENT or squared(goal_of(other) - goal) >= least * least
        if fits:
            enter(body, clock, start, goal)
            return True
        before, beyond = min(before * _GROWTH, end), min(beyond * _GROWTH, end)
    return False


@kernel
def _aim(bodies: Records, rules: Records, scenes: IntArray, preferred: ComplexArray) -> None:
    rule = rules[0]
    for row in range(len(scenes)):
        for slot in range(rule.num_pedestrians):
            body = bodies[scenes[row], slot]
            to_door = -position_of(body)
            if body.y * body.goal_y < 0.0 and squared(to_door) > rule.door_aim_distance**2:
                preferred[row, slot] = scaled(unit(to_door), body.speed)
            else:
                preferred[row, slot] = towards_goal(body, rule)
