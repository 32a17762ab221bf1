"""ORCA's half-planes for walls (van den Berg, Guy, Lin and Manocha, 2011, section 5.4).

The velocities that reach a segment within the horizon form a cone, cut off near its tip. Its
outline has a left leg, a right leg and, between them, the segment itself, scaled by 1 / horizon and
widened by the body's radius. The half-plane touches that outline where it is nearest to the present
velocity. A wall doesn't give way, so the body makes the whole change.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import Record, Records, position_of
from crowdmpc.envs.crowds.orca import (
    INDEX,
    NEAREST,
    PLANES,
    add_neighbor_planes,
    best_velocity,
    keep_nearest,
    preferred_velocity,
    workspace,
)
from crowdmpc.envs.crowds.social_force import social_force_velocity
from crowdmpc.envs.maps.plane import cross, dot, scaled, squared, squared_to_segment, unit
from crowdmpc.envs.maps.walls import squared_to_box, wall_tree

MOST_WALLS = 48  # A body heeds this many of the nearest segments.

_NO_PLANE = (0.0j, 0.0)
_ROUNDING = 1e-5


def velocity_among_obstacles(
    bodies: Records, rules: Records, segments: FloatArray
) -> tuple[float, float]:
    """The ORCA velocity of `bodies[0]` among the other bodies and some walls.

    Args:
        bodies: Records of `BODY`.
        rules: From `Scenario.rules`.
        segments: (S, 4) rows of x1, y1, x2, y2 with the blocked side on the left, as a `FloorMap`
            gives them; the hits of a scan must be joined clockwise. Only those matter that lie
            within `orca_obstacle_horizon` × speed + radius + `orca_margin`.

    Returns:
        vx and vy in m/s.
    """
    segments = np.asarray(segments, np.float64).reshape(-1, 4)
    walls = wall_tree(segments[(segments[:, :2] != segments[:, 2:]).any(axis=1)])
    return _velocity_of_first(bodies, rules, walls)


@kernel
def _velocity_of_first(bodies: Records, rules: Records, walls: Records) -> tuple[float, float]:
    rule, room = rules[0], workspace(len(bodies) + MOST_WALLS)
    firm, _ = add_wall_planes(walls, bodies[0], rule, room)
    count = add_neighbor_planes(bodies, 0, len(bodies), rule, room, firm, 0.0)
    preferred_x, preferred_y = preferred_velocity(bodies[0], rule)
    return best_velocity(room, firm, count, bodies[0].speed, preferred_x, preferred_y)


@also_in_kernels
def pedestrian_velocity(
    bodies: Records, own: int, rule: Record, walls: Records, preferred: complex, room: FloatArray
) -> tuple[complex, float]:
    """The next velocity of pedestrian `own`, and the metres within which it has no wall.

    Under either model, walls bound the velocity as in ORCA.
    """
    me, wanted = bodies[own], (preferred.real, preferred.imag)
    seen = len(bodies) if me.sees_robot else rule.num_pedestrians
    firm, free = add_wall_planes(walls, me, rule, room)
    count = firm
    if rule.social_force:
        wanted = social_force_velocity(bodies, own, seen, rule, wanted)
    else:
        robot_berth = rule.orca_robot_margin - rule.orca_margin
        count = add_neighbor_planes(bodies, own, seen, rule, room, firm, robot_berth)
    vx, vy = best_velocity(room, firm, count, me.speed, wanted[0], wanted[1])
    return complex(vx, vy), free


@also_in_kernels
def add_wall_planes(
    walls: Records, me: Record, rule: Record, room: FloatArray
) -> tuple[int, float]:
    """Write the half-planes of the walls near `me` to the workspace.

    Returns their number, and the metres from its centre within which there is no wall.
    """
    here, radius = position_of(me), me.radius + rule.orca_margin
    horizon = max(rule.orca_obstacle_horizon, rule.dt)
    limit, count, index = (horizon * me.speed + radius) ** 2, 0, 0
    nearest = limit
    while index < len(walls):
        node = walls[index]
        if squared_to_box(node, here) >= limit:
            index += node.size
            continue
        if node.size == 1:
            distance = squared_to_segment(here, node.start, node.end)
            nearest = min(nearest, distance)
            if distance < limit and cross(node.end - node.start, here - node.start) < 0.0:
                count, limit = keep_nearest(room, count, MOST_WALLS, limit, distance, index)
        index += 1

    planes, rate = 0, 1.0 / horizon
    for rank in range(count):
        wall = walls[int(room[NEAREST, rank, INDEX])]
        start, end = scaled(wall.start - here, rate), scaled(wall.end - here, rate)
        is_covered = False  # by the half-plane of a nearer wall
        for row in range(planes):
            normal = complex(room[PLANES, row, 0], room[PLANES, row, 1])
            farthest_in = max(dot(normal, start), dot(normal, end)) + radius * rate
            is_covered |= farthest_in <= room[PLANES, row, 2] + _ROUNDING
        if is_covered:
            continue
        if squared_to_segment(0.0j, start, end) <= (radius * rate) ** 2:
            normal, offset = _plane_in_contact(wall, start, end)
        else:
            normal, offset = _plane(wall, start, end, radius * rate, complex(me.vx, me.vy))
        if normal != 0.0:
            room[PLANES, planes, 0], room[PLANES, planes, 1] = normal.real, normal.imag
            room[PLANES, planes, 2] = offset
            planes += 1
    return planes, math.sqrt(nearest)


@also_in_kernels
def _plane_in_contact(wall: Record, start: complex, end: complex) -> tuple[complex, float]:
    """A body that touches a wall may come no nearer. A corner is left to one of its two sides."""
    along = unit(end - start)
    if dot(start, along) > 0.0:
        return (-unit(start), 0.0) if cross(wall.before, along) >= 0.0 else _NO_PLANE
    if dot(end, along) < 0.0:
        is_ours = cross(along, wall.after) >= 0.0 and cross(end, wall.after) >= 0.0
        return (-unit(end), 0.0) if is_ours else _NO_PLANE
    return along * -1j, 0.0


@also_in_kernels
def _plane(
    wall: Record, left: complex, right: complex, radius: float, velocity: complex
) -> tuple[complex, float]:
    """The normal and offset for a wall whose ends, as velocities, are `left` and `right`."""
    along, before, after = unit(right - left), wall.before, wall.after
    left_juts, right_juts = cross(before, along) >= 0.0, cross(along, after) >= 0.0

    # Seen end-on, the wall is hidden behind the disc round its nearer end.
    is_end_on = abs(cross(along, left)) <= radius
    if is_end_on:
        if dot(left, along) > 0.0:
            right, right_juts, after = left, left_juts, along
        else:
            left, left_juts, before = right, right_juts, along
        if not left_juts:
            return _NO_PLANE

    # At an inner corner a leg goes straight on. At an outer one it is a tangent, unless that runs
    # into the next wall, whose own half-plane then takes over.
    left_leg = _tangent(left, radius) if left_juts else -along
    right_leg = _tangent(right, -radius) if right_juts else along
    left_is_next_wall = left_juts and cross(left_leg, -before) >= 0.0
    right_is_next_wall = right_juts and cross(right_leg, after) <= 0.0
    left_leg = -before if left_is_next_wall else left_leg
    right_leg = after if right_is_next_wall else right_leg

    from_left, from_right = velocity - left, velocity - right
    up_left, up_right = dot(from_left, left_leg), dot(from_right, right_leg)
    is_before = not is_end_on and dot(from_left, along) < 0.0
    is_beyond = not is_end_on and dot(from_right, along) > 0.0
    if up_left < 0.0 and (is_before or (is_end_on and up_right < 0.0)):
        return _touching(left, unit(from_left), radius)
    if up_right < 0.0 and is_beyond:
        return _touching(right, unit(from_right), radius)

    to_wall = math.inf if is_end_on or is_before or is_beyond else abs(cross(along, from_left))
    to_left = math.inf if up_left < 0.0 else abs(cross(left_leg, from_left))
    to_right = math.inf if up_right < 0.0 else abs(cross(right_leg, from_right))
    if to_wall <= min(to_left, to_right):
        return _touching(left, along * -1j, radius)
    if to_left <= to_right:
        return _NO_PLANE if left_is_next_wall else _touching(left, left_leg * 1j, radius)
    return _NO_PLANE if right_is_next_wall else _touching(right, right_leg * -1j, radius)


@also_in_kernels
def _tangent(centre: complex, radius: float) -> complex:
    """The direction from the origin past the left of a disc or, if `radius` < 0, its right."""
    length = math.sqrt(max(squared(centre) - radius * radius, 0.0))
    return scaled(centre * complex(length, radius), 1.0 / squared(centre))


@also_in_kernels
def _touching(centre: complex, normal: complex, radius: float) -> tuple[complex, float]:
    """The half-plane with this `normal` that just leaves out a disc."""
    return normal, dot(normal, centre) + radius
