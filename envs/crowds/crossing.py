"""ORCA or social-force pedestrians who cross a circle or a square on an empty plane."""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records, uniform
from crowdmpc.envs.crowds.crowd import NO_ROOM, NO_TRIP, PLACED, SimulatedCrowd
from crowdmpc.envs.crowds.orca import orca_velocity, preferred_velocity, workspace
from crowdmpc.envs.crowds.placement import change_goal, draw_trip, place_crowd, place_one
from crowdmpc.envs.crowds.social_force import social_force_velocity


class CrossingCrowd(SimulatedCrowd):
    """People who start on a circle or in a square, and walk straight for the other side."""

    def walk(self, bodies: Records, clocks: Records, scenes: IntArray) -> None:
        _walk(bodies, clocks, self._rules, scenes)

    def _place(self, bodies: Records, clocks: Records, scenes: IntArray, trips: FloatArray) -> None:
        scenario, result = self.scenario, _place(bodies, clocks, self._rules, scenes, trips)
        if result == NO_TRIP:
            raise ValueError(
                f"can't place {self._robots} robot(s) with trips of {scenario.shortest_trip} m "
                f"in an arena {scenario.arena_width} m wide"
            )
        if result == NO_ROOM:
            size = "square_width" if scenario.layout == "square" else "circle_radius"
            raise ValueError(
                f"can't place {scenario.num_pedestrians} pedestrians with "
                f"{size}={getattr(scenario, size):g}: lower num_pedestrians or raise {size}"
            )


@kernel
def _place(
    bodies: Records, clocks: Records, rules: Records, scenes: IntArray, trips: FloatArray
) -> int:
    rule = rules[0]
    for scene in scenes:
        here, clock = bodies[scene], clocks[scene]
        for slot in range(len(here)):
            here[slot].identity = ABSENT
        for slot in range(rule.num_pedestrians, len(here)):
            robot = here[slot]
            if len(trips):
                robot.x, robot.y, robot.goal_x, robot.goal_y = trips[slot - rule.num_pedestrians]
            elif not draw_trip(here, slot, clock, rule):
                return NO_TRIP
            robot.identity = 0
        if not place_crowd(here, clock, rule):
            return NO_ROOM
    return PLACED


@kernel
def _walk(bodies: Records, clocks: Records, rules: Records, scenes: IntArray) -> None:
    rule = rules[0]
    count = rule.num_pedestrians
    seen = bodies.shape[1] if rule.robot_visible else count
    room, velocities = workspace(seen), np.empty((count, 2))
    for scene in scenes:
        here = bodies[scene]
        # All choose before any moves.
        for slot in range(count):
            if here[slot].steered:
                velocity = here[slot].vx, here[slot].vy
            elif rule.social_force:
                preferred = preferred_velocity(here[slot], rule)
                velocity = social_force_velocity(here, slot, seen, rule, preferred)
            else:
                velocity = orca_velocity(here, slot, seen, rule, room)
            velocities[slot, 0], velocities[slot, 1] = velocity
        for slot in range(count):
            body = here[slot]
            body.last_x, body.last_y = body.x, body.y
            body.vx, body.vy = velocities[slot, 0], velocities[slot, 1]
            body.x, body.y = body.x + rule.dt * body.vx, body.y + rule.dt * body.vy
        clocks[scene].frame += 1
        if rule.goal_change_probability > 0.0 or rule.replace_arrived:
            _renew(here, clocks[scene], rule)


@kernel
def _renew(bodies: Records, clock: Record, rule: Record) -> None:
    """New goals and new pedestrians. Neither heeds the robot, so the crowd doesn't depend on it."""
    is_due = clock.frame % rule.goal_change_steps == 0
    for slot in range(rule.num_pedestrians):
        body = bodies[slot]
        if body.steered:
            continue
        if is_due and uniform(clock, 0.0, 1.0) < rule.goal_change_probability:
            change_goal(bodies, slot, clock, rule)
        has_arrived = math.hypot(body.goal_x - body.x, body.goal_y - body.y) < body.radius
        if rule.replace_arrived and has_arrived:
            # With no room for a newcomer, this one waits at its goal for the next step.
            place_one(bodies, slot, rule.num_pedestrians, clock, rule)
