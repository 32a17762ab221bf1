"""Collisions, arrivals and rewards."""

import math

import numpy as np

from crowdmpc.common.arrays import IntArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records

OUTCOMES = (None, "success", "collision", "timeout")
RUNNING, SUCCESS, COLLISION, TIMEOUT = range(4)

OBSTRUCTIONS = (None, "pedestrian", "obstacle")
NOTHING, PEDESTRIAN, OBSTACLE = range(3)

# How one step went for one actor.
VERDICT = np.dtype(
    [
        ("reward", np.float64),
        ("clearance", np.float64),  # m to the nearest other body
        ("outcome", np.int64),
        ("terminated", np.bool_),
        ("truncated", np.bool_),
        ("is_colliding", np.bool_),  # in this step
        ("collided_with", np.int8),  # in the episode's latest collision
        ("touches_obstacle", np.bool_),  # found before `judge`, where there are obstacles
    ],
    align=True,
)


@kernel
def judge(
    bodies: Records,
    clocks: Records,
    verdicts: Records,
    actors: IntArray,
    rules: Records,
    scenes: IntArray,
) -> None:
    """Fill `verdicts` (scenes, actors) for the step that the bodies have just made."""
    rule = rules[0]
    for scene in scenes:
        step = clocks[scene].step
        for actor in range(len(actors)):
            me, verdict = bodies[scene, actors[actor]], verdicts[scene, actor]
            gap = math.inf
            for index in range(bodies.shape[1]):
                other = bodies[scene, index]
                if index != actors[actor] and other.identity != ABSENT:
                    distance = _distance(me, other, rule.swept and step > 0, rule.norm)
                    gap = min(gap, distance - (me.radius + other.radius))
            verdict.clearance = gap
            verdict.is_colliding = gap < 0.0 or verdict.touches_obstacle
            if step == 0:
                verdict.reward, verdict.outcome, verdict.collided_with = 0.0, RUNNING, NOTHING
                verdict.terminated = verdict.truncated = False
            else:
                _decide(verdict, me, step >= rule.steps, rule)


@also_in_kernels
def _decide(verdict: Record, me: Record, is_over: bool, rule: Record) -> None:
    dx, dy, gap = me.goal_x - me.x, me.goal_y - me.y, verdict.clearance
    has_arrived = _length(dx, dy, rule.norm) <= rule.goal_tolerance and (
        is_over or not rule.mission
    )
    if verdict.is_colliding:
        verdict.collided_with = OBSTACLE if verdict.touches_obstacle else PEDESTRIAN
    if verdict.is_colliding and rule.end_on_collision:
        verdict.outcome = COLLISION
    elif has_arrived or is_over:
        ending = SUCCESS if has_arrived else TIMEOUT
        verdict.outcome = ending if verdict.collided_with == NOTHING else COLLISION

    verdict.reward = -rule.distance_factor * (dx * dx + dy * dy)
    if verdict.is_colliding:
        verdict.reward += rule.collision_reward
    elif verdict.outcome == SUCCESS:
        verdict.reward += rule.success_reward
    elif gap < rule.discomfort_distance:
        verdict.reward += (gap - rule.discomfort_distance) * rule.discomfort_factor * rule.dt

    # A mission's end belongs to the task; any other time limit only cuts the episode short.
    is_final = has_arrived or rule.mission or (verdict.is_colliding and rule.end_on_collision)
    verdict.terminated = verdict.outcome != RUNNING and is_final
    verdict.truncated = verdict.outcome != RUNNING and not is_final


@also_in_kernels
def _distance(me: Record, other: Record, swept: bool, norm: float) -> float:
    """Between the centres: now or, if `swept`, at their nearest within the step."""
    dx, dy = other.x - me.x, other.y - me.y
    if swept:
        back_x, back_y = other.last_x - me.last_x - dx, other.last_y - me.last_y - dy
        travel = back_x * back_x + back_y * back_y
        if travel > 0.0:
            share = min(max(-(dx * back_x + dy * back_y) / travel, 0.0), 1.0)
            dx, dy = dx + share * back_x, dy + share * back_y
    return _length(dx, dy, norm)


@also_in_kernels
def _length(dx: float, dy: float, norm: float) -> float:
    return math.sqrt(dx * dx + dy * dy) if norm == 2.0 else max(abs(dx), abs(dy))
