"""Pedestrians who cross a circle or a square on an empty plane."""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records, uniform
from crowdmpc.envs.crowds.crowd import NO_ROOM, NO_TRIP, PLACED, SimulatedCrowd
from crowdmpc.envs.crowds.groups import replace_members
from crowdmpc.envs.crowds.orca import orca_velocity, preferred_velocity, workspace
from crowdmpc.envs.crowds.placement import change_goal, draw_trip, place_crowd, place_one
from crowdmpc.envs.crowds.social_force import social_force_velocity

_STRAIGHT = np.empty((0, 0), np.complex128)  # in place of preferred velocities


class CrossingCrowd(SimulatedCrowd):
    """People who start on a circle or in a square, and walk straight for the other side."""

    def walk(self, bodies: Records, clocks: Records, scenes: IntArray) -> None:
        if not (self._has_groups or self._model):  # A step is so short that each call counts.
            _walk(bodies, clocks, self._rules, scenes, _STRAIGHT)
            return
        super().walk(bodies, clocks, scenes)
        if self._has_groups and self.scenario.replace_arrived:
            replace_members(bodies, clocks, self._rules, scenes, self._walls)

    def _aim(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        _aim(bodies, self._rules, scenes, preferred)

    def _move(
        self, bodies: Records, clocks: Records, scenes: IntArray, preferred: ComplexArray
    ) -> None:
        _walk(bodies, clocks, self._rules, scenes, preferred)

    def _place(self, bodies: Records, clocks: Records, scenes: IntArray, trips: FloatArray) -> None:
        scenario, result = self.scenario, _place(bodies, clocks, self._placing_rules, scenes, trips)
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
def _aim(bodies: Records, rules: Records, scenes: IntArray, preferred: ComplexArray) -> None:
    for row in range(len(scenes)):
        for slot in range(rules[0].num_pedestrians):
            x, y = preferred_velocity(bodies[scenes[row], slot], rules[0])
            preferred[row, slot] = complex(x, y)


@kernel
def _walk(
    bodies: Records, clocks: Records, rules: Records, scenes: IntArray, aims: ComplexArray
) -> None:
    """The `aims` are the preferred velocities. With no rows, people aim straight at their goals."""
    rule = rules[0]
    count = rule.num_pedestrians
    seen = bodies.shape[1] if rule.robot_visible else count
    room, velocities = workspace(seen), np.empty((count, 2))
    for row in range(len(scenes)):
        here, clock = bodies[scenes[row]], clocks[scenes[row]]
        # All choose before any moves.
        for slot in range(count):
            if len(aims):
                preferred = aims[row, slot].real, aims[row, slot].imag
            else:
                preferred = preferred_velocity(here[slot], rule)
            if here[slot].steered or here[slot].identity == ABSENT:
                velocity = here[slot].vx, here[slot].vy
            elif rule.users_model:
                velocity = preferred
            elif rule.social_force:
                velocity = social_force_velocity(here, slot, seen, rule, preferred)
            else:
                velocity = orca_velocity(here, slot, seen, rule, preferred, room)
            velocities[slot, 0], velocities[slot, 1] = velocity
        for slot in range(count):
            body = here[slot]
            body.last_x, body.last_y = body.x, body.y
            body.vx, body.vy = velocities[slot, 0], velocities[slot, 1]
            body.x, body.y = body.x + rule.dt * body.vx, body.y + rule.dt * body.vy
        clock.frame += 1
        if rule.goal_change_probability > 0.0 or rule.replace_arrived:
            _renew(here, clock, rule)


@also_in_kernels
def _renew(bodies: Records, clock: Record, rule: Record) -> None:
    """New goals and new pedestrians. Neither heeds the robot, so the crowd doesn't depend on it."""
    is_due = clock.frame % rule.goal_change_steps == 0
    for slot in range(rule.num_pedestrians):
        body = bodies[slot]
        if body.steered or body.rank or body.identity == ABSENT:
            continue
        if is_due and uniform(clock, 0.0, 1.0) < rule.goal_change_probability:
            change_goal(bodies, slot, clock, rule)
        has_arrived = math.hypot(body.goal_x - body.x, body.goal_y - body.y) < body.radius
        if rule.replace_arrived and has_arrived:
            # With no room for a newcomer, this one waits at its goal for the next step.
            place_one(bodies, slot, rule.num_pedestrians, clock, rule)
