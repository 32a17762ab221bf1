"""Pedestrians who are moved by a user's function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.envs.bodies import ABSENT, Records
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.users_functions import UsersFunction

FAR_AWAY = 1e9  # m; where a robot is said to be that people can't see


@dataclass(frozen=True)
class CrowdState:
    """What a function that is given as `pedestrian_model` is called with, for one env and step.

    The function returns the velocities (N, 2) of the N people who are in the scene, in m/s. They
    are not limited, but a step into an obstacle isn't taken, and those who stand or are controlled
    don't heed theirs. It must depend on nothing but this state: it serves many envs, and is also
    called to look ahead. The arrays are copies.

    Attributes:
        positions: (N, 2) metres.
        velocities: (N, 2) m/s, of the last step.
        goals: (N, 2) metres.
        radii: (N,) metres.
        speeds: (N,) the preferred ones, drawn from `pedestrian_speed`.
        preferred_velocities: (N, 2) m/s that take each towards the goal: by the door or the map's
            route, and with their group.
        groups: (N,) the index of each one's leader, which is their own if they walk alone.
        robots: (robots, 2) metres. A robot that is gone or not `robot_visible` is 10⁹ m away, as
            all are when the env looks ahead. So a force that fades with distance needs no test.
        robot_velocities: (robots, 2) m/s.
        time: Seconds since the crowd began to walk.
        scenario: The settings, such as `dt`.

    Example:
        >>> import gymnasium as gym
        >>> def stroll(crowd):
        ...     return crowd.preferred_velocities + crowd.rng.normal(0, 0.1, crowd.positions.shape)
        >>> env = gym.make("CrowdMPC/CircleCrossing-v0", pedestrian_model=stroll)
    """

    positions: FloatArray
    velocities: FloatArray
    goals: FloatArray
    radii: FloatArray
    speeds: FloatArray
    preferred_velocities: FloatArray
    groups: IntArray
    robots: FloatArray
    robot_velocities: FloatArray
    time: float
    scenario: Scenario = field(repr=False)
    _seed: list[int] = field(repr=False)
    _floor: Callable[[], FloorMap | None] = field(repr=False)

    @property
    def robot(self) -> FloatArray:
        """The position (2,) of the first of the `robots`."""
        return np.asarray(self.robots[0])

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that the episode's seed and the time fix. Draw from no others."""
        return np.random.default_rng(self._seed)

    @property
    def floor(self) -> FloorMap | None:
        """The episode's obstacles, or None on an empty plane."""
        return self._floor()


def ask_model(
    model: UsersFunction,
    scenario: Scenario,
    bodies: Records,
    clocks: Records,
    scenes: IntArray,
    floor_of: Callable[[int], FloorMap | None],
    velocities: ComplexArray,
) -> None:
    """Replace the preferred `velocities` (len(scenes), pedestrians) by the `model`'s.

    Raises:
        ValueError: If its answer has the wrong shape, or isn't finite.
    """
    slots, copies = scenario.num_pedestrians, bodies[scenes]
    positions, moves, goals = (
        np.stack([copies[x], copies[y]], axis=-1)
        for x, y in (("x", "y"), ("vx", "vy"), ("goal_x", "goal_y"))
    )
    is_present = copies["identity"] != ABSENT
    is_present[:, slots:] &= scenario.crowd_reacts
    positions[~is_present], moves[~is_present] = FAR_AWAY, 0.0
    radii, speeds = copies["radius"].copy(), copies["speed"].copy()
    groups = np.arange(slots) - copies["rank"][:, :slots]
    pairs = velocities[..., None].view(np.float64)
    seeds = clocks[["crowd_random", "stride", "frame"]][scenes].tolist()
    # Those who are present hold the first slots.
    for row, count in enumerate(is_present[:, :slots].sum(axis=1).tolist()):
        if not count:
            continue
        people, robots = np.s_[row, :count], np.s_[row, slots:]
        state = CrowdState(
            positions=positions[people],
            velocities=moves[people],
            goals=goals[people],
            radii=radii[people],
            speeds=speeds[people],
            preferred_velocities=pairs[people].copy(),
            groups=groups[people],
            robots=positions[robots],
            robot_velocities=moves[robots],
            time=seeds[row][-1] * scenario.dt,
            scenario=scenario,
            _seed=list(seeds[row]),
            _floor=partial(floor_of, int(scenes[row])),
        )
        pairs[people] = model.checked("velocities", model(state), count)
