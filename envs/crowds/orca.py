"""Optimal reciprocal collision avoidance (van den Berg, Guy, Lin and Manocha, 2011).

Each neighbour forbids a half-plane of velocities. A half-plane is a row (nx, ny, offset) with a
unit normal, and admits the velocities v with n·v ≥ offset.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import also_in_kernels, inlined, kernel
from crowdmpc.envs.bodies import Record, Records

_PARALLEL = 1e-9

# A workspace is one array, which is cheaper to hand around than three. These are its pages.
PLANES = 0  # a body's half-planes
_BISECTORS = 1  # the half-planes of the search for the least violation
NEAREST = 2  # its neighbours, nearest first, in the two columns below
_SQUARED_DISTANCE, INDEX = 0, 1


@inlined
def workspace(planes: int) -> FloatArray:
    """Room for the search of one body that has at most this many half-planes."""
    return np.empty((3, planes, 3))


@also_in_kernels
def preferred_velocity(body: Record, rule: Record) -> tuple[float, float]:
    """Towards the goal at full speed, slowing when it is near."""
    dx, dy = body.goal_x - body.x, body.goal_y - body.y
    pace = body.speed / max(math.sqrt(dx * dx + dy * dy), rule.slowing_distance)
    return dx * pace, dy * pace


@inlined
def orca_velocity(
    bodies: Records,
    own: int,
    seen: int,
    rule: Record,
    preferred: tuple[float, float],
    room: FloatArray,
) -> tuple[float, float]:
    """The next velocity of body `own`, which heeds the first `seen` of a scene's `bodies`."""
    count = add_neighbor_planes(bodies, own, seen, rule, room, 0, 0.0)
    return best_velocity(room, 0, count, bodies[own].speed, preferred[0], preferred[1])


@kernel
def velocity_of_first(bodies: Records, rules: Records) -> tuple[float, float]:
    """The next velocity of `bodies[0]` among all the others."""
    preferred = preferred_velocity(bodies[0], rules[0])
    return orca_velocity(bodies, 0, len(bodies), rules[0], preferred, workspace(len(bodies)))


@inlined
def add_neighbor_planes(
    bodies: Records,
    own: int,
    seen: int,
    rule: Record,
    room: FloatArray,
    planes: int,
    robot_berth: float,
) -> int:
    """Append a half-plane for each neighbour to the first `planes`, and return the new number.

    A robot is taken to be `robot_berth` metres wider in radius than a pedestrian of its size.
    """
    me, count = bodies[own], 0
    limit = rule.orca_neighbor_distance**2 if rule.orca_max_neighbors else 0.0
    for index in range(seen):
        other = bodies[index]
        squared = (other.x - me.x) ** 2 + (other.y - me.y) ** 2
        if index != own and other.identity >= 0 and squared < limit:
            count, limit = keep_nearest(room, count, rule.orca_max_neighbors, limit, squared, index)
    for rank in range(count):
        index = int(room[NEAREST, rank, INDEX])
        berth = robot_berth if index >= rule.num_pedestrians else 0.0
        row, plane = planes + rank, _half_plane(me, bodies[index], rule, berth)
        room[PLANES, row, 0], room[PLANES, row, 1], room[PLANES, row, 2] = plane
    return planes + count


@inlined
def keep_nearest(
    room: FloatArray, count: int, most: int, limit: float, squared: float, index: int
) -> tuple[int, float]:
    """Sort `index` into the list of the `most` nearest, at a `squared` distance under `limit`.

    Returns the list's new length, and the squared distance that a further entry must be under.
    """
    count = min(count + 1, most)
    rank = count - 1
    while rank > 0 and room[NEAREST, rank - 1, _SQUARED_DISTANCE] > squared:
        room[NEAREST, rank, _SQUARED_DISTANCE] = room[NEAREST, rank - 1, _SQUARED_DISTANCE]
        room[NEAREST, rank, INDEX] = room[NEAREST, rank - 1, INDEX]
        rank -= 1
    room[NEAREST, rank, _SQUARED_DISTANCE], room[NEAREST, rank, INDEX] = squared, index
    return count, room[NEAREST, count - 1, _SQUARED_DISTANCE] if count == most else limit


@inlined
def best_velocity(
    room: FloatArray, firm: int, count: int, speed: float, preferred_x: float, preferred_y: float
) -> tuple[float, float]:
    """The velocity within `count` half-planes that is nearest to the preferred one.

    If there is none, the first `firm` half-planes still hold, and the others give.
    """
    vx, vy, satisfied = _solve(room, PLANES, count, speed, preferred_x, preferred_y, False)
    if satisfied < count:
        vx, vy = _least_violating(room, firm, satisfied, count, speed, vx, vy)
    return vx, vy


@inlined
def _half_plane(
    me: Record, other: Record, rule: Record, berth: float
) -> tuple[float, float, float]:
    px, py = other.x - me.x, other.y - me.y
    vx, vy = me.vx - other.vx, me.vy - other.vy
    reach = me.radius + other.radius + 2.0 * rule.orca_margin + berth
    squared = px * px + py * py
    overlapping = squared <= reach * reach

    # The velocities that collide form a cone, cut off by a disc. Bodies that overlap already
    # must part within one step.
    rate = 1.0 / (rule.dt if overlapping else rule.orca_time_horizon)
    wx, wy = vx - rate * px, vy - rate * py
    along, w_squared = wx * px + wy * py, wx * wx + wy * wy
    if overlapping or (along < 0.0 and along * along > reach * reach * w_squared):
        length = math.sqrt(w_squared)
        nx, ny = (wx / length, wy / length) if length > 0.0 else (1.0, 0.0)
        depth = reach * rate - length
    else:
        leg = math.sqrt(squared - reach * reach)
        if px * wy - py * wx <= 0.0:
            leg = -leg
        nx, ny = (-px * reach - py * leg) / squared, (px * leg - py * reach) / squared
        depth = -(vx * nx + vy * ny)
    # Each of the two makes half of the change.
    return nx, ny, nx * me.vx + ny * me.vy + 0.5 * depth


@inlined
def _solve(
    room: FloatArray, page: int, count: int, speed: float, x: float, y: float, farthest: bool
) -> tuple[float, float, int]:
    """The admissible velocity nearest to (x, y) or, if `farthest`, farthest in that direction.

    Half-planes are added one by one. Also returns how many could be met together.
    """
    vx, vy = (x * speed, y * speed) if farthest else (x, y)
    for new in range(count):
        nx, ny, offset = room[page, new, 0], room[page, new, 1], room[page, new, 2]
        if nx * vx + ny * vy >= offset:
            continue
        # The optimum moves to the new boundary: offset·n + s·(ny, -nx), with low ≤ s ≤ high.
        if abs(offset) > speed:
            return vx, vy, new
        high = math.sqrt(speed * speed - offset * offset)
        low = -high
        for old in range(new):
            mx, my = room[page, old, 0], room[page, old, 1]
            slope = mx * ny - my * nx
            lack = room[page, old, 2] - offset * (mx * nx + my * ny)
            if slope > _PARALLEL:
                low = max(low, lack / slope)
            elif slope < -_PARALLEL:
                high = min(high, lack / slope)
            elif lack > 0.0:
                return vx, vy, new
        if low > high:
            return vx, vy, new
        s = x * ny - y * nx
        s = (high if s > 0.0 else low) if farthest else min(max(s, low), high)
        vx, vy = offset * nx + s * ny, offset * ny - s * nx
    return vx, vy, count


@also_in_kernels
def _least_violating(
    room: FloatArray, firm: int, first: int, count: int, speed: float, vx: float, vy: float
) -> tuple[float, float]:
    """In a jam no velocity is admissible: take the one whose worst violation is smallest."""
    worst = 0.0
    for new in range(first, count):
        nx, ny, offset = room[PLANES, new, 0], room[PLANES, new, 1], room[PLANES, new, 2]
        if offset - (nx * vx + ny * vy) <= worst:
            continue
        # Violate the new half-plane as little as possible, no earlier one more than it, and no
        # firm one at all.
        bisectors = 0
        for old in range(max(new, firm)):
            mx, my, bound = room[PLANES, old, 0], room[PLANES, old, 1], room[PLANES, old, 2]
            if old >= firm:
                mx, my, bound = mx - nx, my - ny, bound - offset
            length = math.sqrt(mx * mx + my * my)
            if length > _PARALLEL:
                room[_BISECTORS, bisectors, 0] = mx / length
                room[_BISECTORS, bisectors, 1] = my / length
                room[_BISECTORS, bisectors, 2] = bound / length
                bisectors += 1
        x, y, satisfied = _solve(room, _BISECTORS, bisectors, speed, nx, ny, True)
        if satisfied == bisectors:  # Only rounding can make it fail.
            vx, vy = x, y
        worst = offset - (nx * vx + ny * vy)
    return vx, vy
