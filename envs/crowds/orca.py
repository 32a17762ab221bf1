"""Optimal reciprocal collision avoidance (van den Berg, Guy, Lin and Manocha, 2011).

Each neighbour forbids a half-plane of velocities. A half-plane is a row (nx, ny, offset) with a
unit normal, and admits the velocities v with n·v ≥ offset.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.envs.bodies import Record, Records

_PARALLEL = 1e-9


@inlined
def workspace(bodies: int) -> FloatArray:
    """Room for one body's half-planes, those of the fallback, and its list of neighbours."""
    return np.empty((3, bodies, 3))


@inlined
def preferred_velocity(body: Record, rule: Record) -> tuple[float, float]:
    """Towards the goal at full speed, slowing when it is near."""
    dx, dy = body.goal_x - body.x, body.goal_y - body.y
    pace = body.speed / max(math.sqrt(dx * dx + dy * dy), rule.slowing_distance)
    return dx * pace, dy * pace


@inlined
def orca_velocity(
    bodies: Records, own: int, seen: int, rule: Record, room: FloatArray
) -> tuple[float, float]:
    """The next velocity of body `own`, which heeds the first `seen` of a scene's `bodies`."""
    me = bodies[own]
    count = _list_neighbors(bodies, own, seen, rule, room)
    for rank in range(count):
        plane = _half_plane(me, bodies[int(room[2, rank, 1])], rule)
        room[0, rank, 0], room[0, rank, 1], room[0, rank, 2] = plane
    wish_x, wish_y = preferred_velocity(me, rule)
    vx, vy, satisfied = _solve(room, 0, count, me.speed, wish_x, wish_y, False)
    if satisfied < count:
        vx, vy = _least_violating(room, satisfied, count, me.speed, vx, vy)
    return vx, vy


@kernel
def velocity_of_first(bodies: Records, rules: Records) -> tuple[float, float]:
    """The next velocity of `bodies[0]` among all the others."""
    return orca_velocity(bodies, 0, len(bodies), rules[0], workspace(len(bodies)))


@inlined
def _list_neighbors(bodies: Records, own: int, seen: int, rule: Record, room: FloatArray) -> int:
    """Fill room[2] with (squared distance, index), nearest first, and return their number."""
    me, count = bodies[own], 0
    limit = rule.orca_neighbor_distance**2 if rule.orca_max_neighbors else 0.0
    for index in range(seen):
        other = bodies[index]
        squared = (other.x - me.x) ** 2 + (other.y - me.y) ** 2
        if index == own or other.identity < 0 or squared >= limit:
            continue
        count = min(count + 1, rule.orca_max_neighbors)
        rank = count - 1
        while rank > 0 and room[2, rank - 1, 0] > squared:
            room[2, rank, 0], room[2, rank, 1] = room[2, rank - 1, 0], room[2, rank - 1, 1]
            rank -= 1
        room[2, rank, 0], room[2, rank, 1] = squared, index
        if count == rule.orca_max_neighbors:
            limit = room[2, count - 1, 0]
    return count


@inlined
def _half_plane(me: Record, other: Record, rule: Record) -> tuple[float, float, float]:
    px, py = other.x - me.x, other.y - me.y
    vx, vy = me.vx - other.vx, me.vy - other.vy
    reach = me.radius + other.radius + 2.0 * rule.orca_margin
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


@kernel
def _least_violating(
    room: FloatArray, first: int, count: int, speed: float, vx: float, vy: float
) -> tuple[float, float]:
    """In a jam no velocity is admissible: take the one whose worst violation is smallest."""
    worst = 0.0
    for new in range(first, count):
        nx, ny, offset = room[0, new, 0], room[0, new, 1], room[0, new, 2]
        if offset - (nx * vx + ny * vy) <= worst:
            continue
        # Violate the new half-plane as little as possible, and no earlier one more than it.
        bisectors = 0
        for old in range(new):
            mx, my = room[0, old, 0] - nx, room[0, old, 1] - ny
            length = math.sqrt(mx * mx + my * my)
            if length > _PARALLEL:
                room[1, bisectors, 0], room[1, bisectors, 1] = mx / length, my / length
                room[1, bisectors, 2] = (room[0, old, 2] - offset) / length
                bisectors += 1
        x, y, satisfied = _solve(room, 1, bisectors, speed, nx, ny, True)
        if satisfied == bisectors:  # Only rounding can make it fail.
            vx, vy = x, y
        worst = offset - (nx * vx + ny * vy)
    return vx, vy
