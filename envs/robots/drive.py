"""Stepping the robots of many scenes at once."""

import math
from typing import Any

import numpy as np

from crowdmpc.common.arrays import Action, FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.envs.bodies import ABSENT, Records
from crowdmpc.envs.robots import ROBOTS
from crowdmpc.envs.robots.bicycle import step as bicycle_step
from crowdmpc.envs.robots.differential import step as differential_step
from crowdmpc.envs.robots.holonomic import step as holonomic_step
from crowdmpc.envs.robots.unicycle import step as unicycle_step

# A kernel can't look a class up, so it is given the robot's place in ROBOTS. A robot that is added
# there makes this line fail until `drive` knows it too.
_BICYCLE, _HOLONOMIC, _UNICYCLE, _DIFFERENTIAL = range(len(ROBOTS))


@kernel
def drive(
    states: FloatArray, bodies: Records, actions: Action, rules: Records, scenes: IntArray
) -> None:
    """Advance the robots' `states` (scenes, robots, n) by `actions` (scenes, actors, 2)."""
    rule = rules[0]
    for scene in scenes:
        for robot in range(states.shape[1]):
            body, state = bodies[scene, rule.num_pedestrians + robot], states[scene, robot]
            if body.identity == ABSENT:
                continue
            first, second = saturated(actions[scene, robot], rule.robot_code == _HOLONOMIC)
            control = (first * rule.first_limit, second * rule.second_limit)
            if rule.robot_code == _BICYCLE:
                _write(state, bicycle_step(rule, state, control, np))
            elif rule.robot_code == _HOLONOMIC:
                _write(state, holonomic_step(rule, state, control))
            elif rule.robot_code == _UNICYCLE:
                _write(state, unicycle_step(rule, state, control, np))
            elif rule.robot_code == _DIFFERENTIAL:
                _write(state, differential_step(rule, state, control, np))
            body.last_x, body.last_y = body.x, body.y
            body.x, body.y = state[0], state[1]
            body.vx, body.vy = (body.x - body.last_x) / rule.dt, (body.y - body.last_y) / rule.dt


@kernel
def saturated(action: Action, to_disc: bool) -> tuple[float, float]:
    """An action clipped to [-1, 1]² and, if `to_disc`, shortened to a length of at most 1."""
    first = min(max(np.float64(action[0]), -1.0), 1.0)
    second = min(max(np.float64(action[1]), -1.0), 1.0)
    length = max(math.sqrt(first * first + second * second), 1.0) if to_disc else 1.0
    return float(first / length), float(second / length)


@inlined
def _write(state: FloatArray, successor: tuple[Any, ...]) -> None:
    for entry in range(len(successor)):
        state[entry] = successor[entry]
