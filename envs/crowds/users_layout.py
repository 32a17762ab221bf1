"""Pedestrians who are placed by a user's function."""

import functools
from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.bodies import Records
from crowdmpc.envs.crowds.placement import draw_numbers, draw_person, enter
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.users_functions import UsersFunction


class People(NamedTuple):
    """An episode's pedestrians. The first `walking` walk, and the others stand."""

    starts: FloatArray
    goals: FloatArray
    walking: int


def ask_layout(
    layout: UsersFunction, scenario: Scenario, clocks: Records, rules: Records, scene: int
) -> People:
    """Draw the number of people for a scene's new episode, and let the `layout` place them.

    Raises:
        ValueError: If its answer has the wrong shape, or isn't finite.
    """
    walking, standing = _draw_numbers(clocks, rules, scene)
    if not (count := walking + standing):
        return People(np.empty((0, 2)), np.empty((0, 2)), 0)
    random = np.random.default_rng([clocks[scene][name] for name in ("stride", "crowd_random")])
    answer = layout(random, _with_exactly(scenario, count))
    try:
        starts, goals = answer
    except (TypeError, ValueError):
        raise ValueError(
            f"{layout.title} must return starts and goals, each of shape {count, 2}"
        ) from None
    starts, goals = layout.checked("starts", starts, count), layout.checked("goals", goals, count)
    return People(starts.copy(), goals.copy(), walking)


@functools.lru_cache(maxsize=256)
def _with_exactly(scenario: Scenario, people: int) -> Scenario:
    return scenario.changed_quietly(num_pedestrians=people, num_slots=None)


@kernel
def _draw_numbers(clocks: Records, rules: Records, scene: int) -> tuple[int, int]:
    return draw_numbers(clocks[scene], rules[0])


@kernel
def let_in(
    bodies: Records,
    clocks: Records,
    rules: Records,
    scene: int,
    starts: FloatArray,
    goals: FloatArray,
    walking: int,
) -> None:
    """Give `People` the first slots of a scene that has no pedestrians."""
    for slot in range(len(starts)):
        body, start = bodies[scene, slot], complex(starts[slot, 0], starts[slot, 1])
        draw_person(body, clocks[scene], rules[0])
        enter(body, clocks[scene], start, complex(goals[slot, 0], goals[slot, 1]))
        if slot >= walking:
            body.speed = 0.0
