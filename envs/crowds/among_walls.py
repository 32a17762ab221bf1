"""What the crowds among obstacles share: how people take a step."""

import math

from crowdmpc.common.arrays import IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records, goal_of, position_of
from crowdmpc.envs.crowds.crowd import Obstacles, SimulatedCrowd
from crowdmpc.envs.crowds.orca import workspace
from crowdmpc.envs.crowds.orca_walls import MOST_WALLS, pedestrian_velocity
from crowdmpc.envs.crowds.placement import walks_by_itself
from crowdmpc.envs.maps.plane import scaled, squared, squared_to_segment
from crowdmpc.envs.maps.walls import is_obstructed


class CrowdAmongWalls(SimulatedCrowd):
    """People who keep off obstacles. A subclass places them, and says where each wants to go."""

    obstacles: Obstacles

    def _move(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        _walk(bodies, clocks, self._rules, scenes, self.obstacles.for_pedestrians, preferred)


@also_in_kernels
def wants_new_goal(body: Record, rule: Record) -> bool:
    """Whether a walker has arrived, or has been held up for too long, and follows no leader."""
    has_arrived = squared(goal_of(body) - position_of(body)) < rule.arrival_distance**2
    return bool((has_arrived or body.stalled_steps >= rule.stall_steps) and body.rank == 0)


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
                velocity, free = velocities[row, slot], 0.0
                if not rule.users_model:
                    velocity, free = pedestrian_velocity(here, slot, rule, tree, velocity, room)
                # ORCA heeds only the nearest segments, which on a ragged map may not be all that
                # matter. So nobody ends a step deep in a wall, or beyond one.
                start, end = position_of(body), position_of(body) + scaled(velocity, rule.dt)
                core = 0.9 * body.radius
                may_touch = free <= body.radius + math.sqrt(squared(end - start))
                if may_touch and is_obstructed(tree, start, end, core):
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
        if rule.stops_short:
            _stop_short_of_robots(here, rule)


@also_in_kernels
def _stop_short_of_robots(bodies: Records, rule: Record) -> None:
    """Take back the steps that run into a robot. In a jam, ORCA shares the overlap out to all."""
    for slot in range(rule.num_pedestrians):
        body = bodies[slot]
        if not (walks_by_itself(body) and body.sees_robot):
            continue
        for index in range(rule.num_pedestrians, len(bodies)):
            robot, start = bodies[index], complex(body.last_x, body.last_y)
            nearest = squared_to_segment(position_of(robot), start, position_of(body))
            allowed = (body.radius + robot.radius + rule.orca_margin) ** 2
            allowed = min(allowed, squared(position_of(robot) - start))
            if robot.identity != ABSENT and nearest < allowed:
                body.x, body.y, body.vx, body.vy = body.last_x, body.last_y, 0.0, 0.0
