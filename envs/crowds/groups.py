"""People who walk in groups, in any layout and under any model.

A group holds neighbouring slots, and a body's `rank` counts from its leader's. Only the leader
picks goals, and the others' lie beside them. Walking together changes only the velocities that
people prefer, and never beyond their speed.
"""

import math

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
from crowdmpc.envs.crowds.placement import TRIES, enter, has_room, walks_by_itself
from crowdmpc.envs.maps.plane import scaled, squared, unit
from crowdmpc.envs.maps.walls import is_obstructed

ELBOW_ROOM = 0.2  # m between neighbours, beyond `placement_gap`
STRAYING = 0.5  # m outside the group, at which someone who is ahead stands and waits

_SEARCH_GROWTH = 0.01  # m by which each try may land farther from a member's place


@kernel
def form_groups(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scenes: IntArray,
    walls: Records,
    robot_distance: float,
) -> None:
    """Divide the walkers, who have just been placed one by one, and gather each group."""
    rule = rules[0]
    for scene in scenes:
        here, clock, rank, size = bodies[scene], clocks[scene], 0, 0
        for slot in range(rule.num_pedestrians):
            body = here[slot]
            body.rank = 0
            if not walks_by_itself(body):
                continue
            if rank == size:
                rank, size = 0, whole_number(clock, rule.least_group_size, rule.most_group_size)
            body.rank, rank = rank, rank + 1
            if body.rank and rule.users_layout:
                body.offset = goal_of(body) - goal_of(here[slot - body.rank])
            elif body.rank:
                _join(here, slot, clock, rule, walls[scene % len(walls)], robot_distance)
            body.speed = here[slot - body.rank].speed


@kernel
def replace_members(
    bodies: Records, clocks: Records, rules: Records, scenes: IntArray, walls: Records
) -> None:
    """Where a newcomer has replaced a leader, replace the rest of the group too."""
    rule = rules[0]
    for scene in scenes:
        people = bodies[scene, : rule.num_pedestrians]  # Newcomers don't heed the robot.
        for slot in range(len(people)):
            body, leader = people[slot], people[slot - people[slot].rank]
            if leader.identity > body.identity and not body.steered:
                _join(people, slot, clocks[scene], rule, walls[0], 0.0)
                body.speed = leader.speed


@also_in_kernels
def _join(
    bodies: Records, slot: int, clock: Record, rule: Record, walls: Records, robot_distance: float
) -> None:
    """Put a member abreast of its leader, or near that. With no room, it has to catch up."""
    body, leader = bodies[slot], bodies[slot - bodies[slot].rank]
    lead, start = position_of(leader), position_of(body)
    places_aside = (body.rank + 1) // 2 * (1 if body.rank % 2 else -1)
    spacing = body.radius + leader.radius + rule.placement_gap + ELBOW_ROOM
    body.offset = scaled(unit(goal_of(leader) - lead) * 1j, places_aside * spacing)
    body.identity = ABSENT
    for tries in range(TRIES):
        reach = tries * _SEARCH_GROWTH
        place = complex(uniform(clock, -reach, reach), uniform(clock, -reach, reach))
        place += lead + body.offset
        if (
            has_room(bodies, rule, place, body.radius, robot_distance)
            and not is_obstructed(walls, place, place, body.radius)
            and not is_obstructed(walls, lead, place, 0.0)
        ):
            start = place
            break
    enter(body, clock, start, goal_of(leader) + body.offset)
    body.destination = leader.destination


@kernel
def keep_together(
    bodies: Records, rules: Records, scenes: IntArray, walls: Records, preferred: ComplexArray
) -> None:
    """Pass on the leaders' goals, and turn whoever strays towards the middle of their group."""
    rule = rules[0]
    for row in range(len(scenes)):
        here, tree = bodies[scenes[row]], walls[scenes[row] % len(walls)]
        for slot in range(rule.num_pedestrians):
            body, leader = here[slot], here[slot - here[slot].rank]
            if not walks_by_itself(body):
                continue
            if body.rank:
                goal, body.destination = goal_of(leader) + body.offset, leader.destination
                body.goal_x, body.goal_y = goal.real, goal.imag
            middle, width = _extent(here, slot - body.rank, rule)
            way = middle - position_of(body)
            outside = math.sqrt(squared(way)) - width / 2
            if outside > 0.0 and not is_obstructed(tree, position_of(body), middle, 0.0):
                pull, own = 0.5 * min(outside / STRAYING, 1.0), preferred[row, slot]
                preferred[row, slot] = own + scaled(scaled(unit(way), body.speed) - own, pull)


@also_in_kernels
def _extent(bodies: Records, first: int, rule: Record) -> tuple[complex, float]:
    """The middle of a group, and the metres between its outermost centres when it is abreast."""
    total, radii, count = 0.0j, 0.0, 0
    for slot in range(first, rule.num_pedestrians):
        if bodies[slot].rank != slot - first:
            break
        if not bodies[slot].steered:
            total, radii = total + position_of(bodies[slot]), radii + bodies[slot].radius
            count += 1
    spacing = 2.0 * radii / count + rule.placement_gap + ELBOW_ROOM
    return scaled(total, 1.0 / count), (count - 1) * spacing
