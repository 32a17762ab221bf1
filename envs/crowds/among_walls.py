"""What the crowds among obstacles share: how people enter a scene, and how they take a step."""

import math
from abc import abstractmethod

import numpy as np

from crowdmpc.common.arrays import IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import (
    ABSENT,
    Record,
    Records,
    goal_of,
    position_of,
    uniform,
    whole_number,
)
from crowdmpc.envs.crowds.crowd import Obstacles, SimulatedCrowd
from crowdmpc.envs.crowds.orca import workspace
from crowdmpc.envs.crowds.orca_walls import MOST_WALLS, pedestrian_velocity
from crowdmpc.envs.maps.plane import scaled, squared
from crowdmpc.envs.maps.walls import is_obstructed


class CrowdAmongWalls(SimulatedCrowd):
    """People who keep off obstacles. A subclass places them, and says where each wants to go."""

    obstacles: Obstacles

    def walk(self, bodies: Records, clocks: Records, scenes: IntArray) -> None:
        preferred = np.zeros((len(scenes), self.scenario.num_pedestrians), np.complex128)
        self._aim(bodies, clocks, scenes, preferred)
        _walk(bodies, clocks, self._rules, scenes, self.obstacles.for_pedestrians, preferred)

    @abstractmethod
    def _aim(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        """Renew goals, and fill in the `preferred` velocities (len(scenes), pedestrians)."""


@also_in_kernels
def draw_numbers(clock: Record, rule: Record) -> tuple[int, int]:
    """How many people walk in an episode, and how many stand."""
    standing = whole_number(clock, rule.least_num_standing, rule.most_num_standing)
    if rule.draws_walking:
        return whole_number(clock, rule.least_num_walking, rule.most_num_walking), standing
    standing = min(standing, rule.num_pedestrians)
    return rule.num_pedestrians - standing, standing


@also_in_kernels
def draw_person(body: Record, clock: Record, rule: Record) -> None:
    """Give an empty slot the traits of a new person, who has yet to `enter`."""
    body.radius = uniform(clock, rule.least_pedestrian_radius, rule.most_pedestrian_radius)
    body.speed = uniform(clock, rule.least_pedestrian_speed, rule.most_pedestrian_speed)
    body.sees_robot = uniform(clock, 0.0, 1.0) < rule.reacting_share and rule.robot_visible


@also_in_kernels
def enter(body: Record, clock: Record, start: complex, goal: complex) -> None:
    """Put a body into the scene, at rest."""
    body.x, body.y, body.last_x, body.last_y = start.real, start.imag, start.real, start.imag
    body.goal_x, body.goal_y, body.vx, body.vy = goal.real, goal.imag, 0.0, 0.0
    body.steered, body.stalled_steps, body.identity = False, 0, clock.next_identity
    clock.next_identity += 1


@also_in_kernels
def vacate(bodies: Records, rule: Record) -> None:
    """Empty the pedestrians' slots of a scene, leaving no trace of the last episode."""
    for slot in range(rule.num_pedestrians):
        body = bodies[slot]
        body.identity, body.radius, body.steered = ABSENT, rule.most_pedestrian_radius, False
        body.x = body.y = body.last_x = body.last_y = body.vx = body.vy = 0.0


@also_in_kernels
def has_room(
    bodies: Records, rule: Record, start: complex, radius: float, robot_distance: float
) -> bool:
    """Whether a newcomer leaves `placement_gap` to all, and `robot_distance` to robots' centres."""
    for slot in range(len(bodies)):
        other = bodies[slot]
        least = radius + other.radius + rule.placement_gap
        if slot >= rule.num_pedestrians:
            least = max(least, robot_distance)
        if other.identity != ABSENT and squared(position_of(other) - start) < least * least:
            return False
    return True


@also_in_kernels
def walks_by_itself(body: Record) -> bool:
    """Whether a slot holds someone who neither stands nor is steered from outside."""
    return bool(body.identity != ABSENT and body.speed > 0.0 and not body.steered)


@also_in_kernels
def wants_new_goal(body: Record, rule: Record) -> bool:
    """Whether a walker has arrived, or has been held up for too long."""
    has_arrived = squared(goal_of(body) - position_of(body)) < rule.arrival_distance**2
    return bool(has_arrived or body.stalled_steps >= rule.stall_steps)


@also_in_kernels
def towards_goal(body: Record, rule: Record) -> complex:
    """The velocity straight to the goal: at full speed, slowing when it is near."""
    way = goal_of(body) - position_of(body)
    return scaled(way, body.speed / max(math.sqrt(squared(way)), rule.slowing_distance))


@kernel
def _walk(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    walls: Records,
    velocities: ComplexArray,
) -> None:
    """`velocities` come as the preferred ones, and are replaced by those that people take."""
    rule = rules[0]
    room = workspace(bodies.shape[1] + MOST_WALLS)
    for row in range(len(scenes)):
        here, tree = bodies[scenes[row]], walls[scenes[row] % len(walls)]
        # All choose before any moves.
        for slot in range(rule.num_pedestrians):
            body = here[slot]
            velocity = complex(body.vx, body.vy) if body.steered else 0.0j
            if walks_by_itself(body):
                velocity = pedestrian_velocity(here, slot, rule, tree, velocities[row, slot], room)
                # ORCA heeds only the nearest segments, which on a ragged map may not be all that
                # matter. So nobody ends a step deep in a wall, or beyond one.
                start, end = position_of(body), position_of(body) + scaled(velocity, rule.dt)
                core = 0.9 * body.radius
                if is_obstructed(tree, start, end, core):
                    was_clear = not is_obstructed(tree, start, start, core)
                    if was_clear or is_obstructed(tree, start, end, 0.0):
                        velocity = 0.0j
            velocities[row, slot] = velocity
        for slot in range(rule.num_pedestrians):
            body, velocity = here[slot], velocities[row, slot]
            was_slow = body.vx**2 + body.vy**2 < min(rule.stall_speed, body.speed / 2) ** 2
            body.stalled_steps = body.stalled_steps + 1 if was_slow else 0
            body.last_x, body.last_y = body.x, body.y
            body.vx, body.vy = velocity.real, velocity.imag
            body.x, body.y = body.x + rule.dt * body.vx, body.y + rule.dt * body.vy
        clocks[scenes[row]].frame += 1
