"""Stepping the robots of many scenes at once: by their model, or as a base that lags it."""

import math
from typing import Any

import numpy as np

from crowdmpc.common.arrays import Action, FloatArray, IntArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records
from crowdmpc.envs.robots import ROBOTS
from crowdmpc.envs.robots.bicycle import step as bicycle_step
from crowdmpc.envs.robots.differential import moved as differential_moved
from crowdmpc.envs.robots.differential import step as differential_step
from crowdmpc.envs.robots.holonomic import step as holonomic_step
from crowdmpc.envs.robots.robot import within_reverse_limit
from crowdmpc.envs.robots.unicycle import moved as unicycle_moved
from crowdmpc.envs.robots.unicycle import step as unicycle_step

# A kernel can't look a class up, so it is given the robot's place in ROBOTS. A robot that is added
# there makes this line fail until the kernels below know it too.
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
            control = _control(actions[scene, robot], rule)
            if rule.robot_code == _BICYCLE:
                _write(state, bicycle_step(rule, state, control, np))
            elif rule.robot_code == _HOLONOMIC:
                _write(state, holonomic_step(rule, state, control))
            elif rule.robot_code == _UNICYCLE:
                _write(state, unicycle_step(rule, state, control, np))
            elif rule.robot_code == _DIFFERENTIAL:
                _write(state, differential_step(rule, state, control, np))
            _move_body(body, state, rule)


@kernel
def drive_imperfectly(
    states: FloatArray,
    bodies: Records,
    actions: Action,
    rules: Records,
    scenes: IntArray,
    set_points: FloatArray,
    speeds: FloatArray,
) -> None:
    """As `drive`, but the model moves only the `set_points`, which the real `speeds` then follow.

    Both are (scenes, robots, 2): a holonomic robot's velocity, or else speed and turn rate. A
    bicycle has only the speed.
    """
    rule = rules[0]
    share = 1.0 - math.exp(-rule.dt / rule.speed_lag) if rule.speed_lag > 0.0 else 1.0
    for scene in scenes:
        for robot in range(states.shape[1]):
            body, state = bodies[scene, rule.num_pedestrians + robot], states[scene, robot]
            if body.identity == ABSENT:
                continue
            control = _control(actions[scene, robot], rule)
            wanted, real = set_points[scene, robot], speeds[scene, robot]
            wanted[0], wanted[1] = _next_set_point(wanted, control, rule)
            for entry in range(2):
                real[entry] += share * (rule.speed_gain * wanted[entry] - real[entry])
            if rule.robot_code == _BICYCLE:
                # As in its model, a new speed moves it only from the next step on.
                _write(state, bicycle_step(rule, state, control, np))
                state[3] = real[0]
            elif rule.robot_code == _HOLONOMIC:
                _write(state, holonomic_step(rule, state, real))
            elif rule.robot_code == _UNICYCLE:
                _write(state, unicycle_moved(rule, state, real[0], real[1], np))
            elif rule.robot_code == _DIFFERENTIAL:
                _write(state, differential_moved(rule, state, real[0], real[1], np))
            _move_body(body, state, rule)


@kernel
def saturated(action: Action, to_disc: bool) -> tuple[float, float]:
    """An action clipped to [-1, 1]² and, if `to_disc`, shortened to a length of at most 1."""
    first = min(max(np.float64(action[0]), -1.0), 1.0)
    second = min(max(np.float64(action[1]), -1.0), 1.0)
    length = max(math.sqrt(first * first + second * second), 1.0) if to_disc else 1.0
    return float(first / length), float(second / length)


@inlined
def _control(action: Action, rule: Record) -> tuple[float, float]:
    first, second = saturated(action, rule.robot_code == _HOLONOMIC)
    return first * rule.first_limit, second * rule.second_limit


@inlined
def _next_set_point(
    wanted: FloatArray, control: tuple[float, float], rule: Record
) -> tuple[float, float]:
    """The speeds that the model would have next, if it had the `wanted` ones now."""
    modelled = (0.0, 0.0, 0.0, wanted[0], wanted[1])
    if rule.robot_code == _BICYCLE:
        return bicycle_step(rule, modelled, control, np)[3], 0.0
    if rule.robot_code == _UNICYCLE:
        return within_reverse_limit(rule, control[0], np), control[1]
    if rule.robot_code == _DIFFERENTIAL:
        return differential_step(rule, modelled, control, np)[3:]
    return control


@inlined
def _move_body(body: Record, state: FloatArray, rule: Record) -> None:
    body.last_x, body.last_y = body.x, body.y
    body.x, body.y = state[0], state[1]
    body.vx, body.vy = (body.x - body.last_x) / rule.dt, (body.y - body.last_y) / rule.dt


@inlined
def _write(state: FloatArray, successor: tuple[Any, ...]) -> None:
    for entry in range(len(successor)):
        state[entry] = successor[entry]
