"""A scenario: every setting of the environment. Each is a keyword of `gym.make`."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from crowdmpc.envs.bodies import Records
from crowdmpc.envs.checks import (
    MOST_STEPS,
    RANGES,
    Counts,
    Pair,
    as_declared,
    as_range,
    check_combinations,
    check_known,
    check_ranges,
)
from crowdmpc.envs.layouts import LAYOUTS, as_floor
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.recordings import Recording
from crowdmpc.envs.robots import ROBOTS
from crowdmpc.envs.robots.robot import Robot
from crowdmpc.envs.scopes import SCAN_FAULTS, warn_of_idle_settings

_SPEED_ROUNDING = 1e-7  # m/s that rounded positions can add to a step, even in UTM coordinates


@dataclass(frozen=True)
class Scenario:
    """The settings of an environment, in metres, seconds and radians.

    `make_scenario` gives those of a registered id; the defaults here are `CircleCrossing-v0`'s.
    docs/environments.md explains the settings.

    Raises:
        ValueError: If a setting is of the wrong kind, out of range, or at odds with another.
        MapError: If `map` can't be read.

    Warns:
        NoEffectWarning: For a given setting that can have no effect.

    Example:
        >>> scenario = Scenario().changed(dt=0.1, time_limit=5)
        >>> scenario.steps, scenario.floor
        (50, None)
    """

    # The task. A mission must end at the goal exactly at the time limit; other tasks end on
    # arrival. Without a start and a goal, both are drawn from the arena.
    mission: bool = False
    dt: float = 0.25
    time_limit: float = 24.0
    start: Pair | None = (0.0, -4.0)
    goal: Pair | None = (0.0, 4.0)
    arena_width: float = 12.0
    shortest_trip: float = 8.0
    goal_tolerance: float = 0.3
    norm: float = 2.0
    swept: bool = True
    end_on_collision: bool = True

    # The robot. Each class in `robots` says which of these it heeds.
    robot: str = "holonomic"
    robot_radius: float = 0.3
    max_speed: float = 1.0
    max_turn_rate: float = 2.0
    max_steering: float = math.pi / 6
    max_acceleration: float = 5.0
    wheelbase: float = 0.5
    max_deceleration: float | None = None
    max_turn_acceleration: float = 3.0
    half_track: float = 0.0
    max_reverse_speed: float | None = None  # by default, as fast as forwards

    # What it sees.
    history: int = 8
    sensor_range: float = math.inf
    sensor_noise: float = 0.0

    # The crowd. A pair for a radius or a speed is a range to draw from.
    num_pedestrians: int = 5
    pedestrian_radius: float | Pair = 0.3
    pedestrian_speed: float | Pair = 1.0
    slowing_distance: float = 1.0
    pedestrian_model: str = "orca"
    robot_visible: bool = False
    layout: str = "circle"
    circle_radius: float = 4.0
    placement_noise: Pair = (-0.5, 0.5)
    square_width: float = 10.0
    placement_gap: float = 0.2
    head_start: int = 0
    goal_change_period: float = 5.0
    goal_change_probability: float = 0.0
    replace_arrived: bool = False
    orca_margin: float = 0.01
    orca_neighbor_distance: float = 10.0
    orca_max_neighbors: int = 10
    orca_time_horizon: float = 5.0

    # With layout="recording": a file or a Recording, and the seconds of a file's frame step.
    recording: str | Path | Recording | None = None
    recording_dt: float = 0.4

    # The reward.
    success_reward: float = 1.0
    collision_reward: float = -0.25
    discomfort_distance: float = 0.2
    discomfort_factor: float = 0.5
    distance_factor: float = 0.0

    # Sensing among obstacles. Ray i of the scan points at the heading + 2πi / scan_rays. With
    # occlusion "walls" a person is seen if no obstacle hides their centre; with "rays", if a ray
    # reaches them past obstacles and other people.
    scan_rays: int = 0
    scan_range: float = 25.0
    occlusion: str = "none"

    # With layout="map" or "recording": a ROS map file, a list of polygons or a FloorMap. Whichever
    # is given, this holds the FloorMap.
    map: Any = None

    # Trips among obstacles.
    random_heading: bool = False
    longest_trip: float = math.inf
    obstacle_margin: float = 0.2  # kept from obstacles at drawn ends; on a map, all the way

    # People among obstacles. With `num_walking`, their number is drawn for each episode, and
    # `num_pedestrians` becomes the most that there can be.
    num_walking: Counts | None = None
    num_standing: Counts = (0, 0)
    reacting_share: float = 1.0  # the chance that a walker sees the robot, if `robot_visible`
    robot_distance: float = 3.0  # the least between a walker's start and the robot's
    arrival_distance: float = 0.25  # this near to their goal, they pick another
    stall_speed: float = 0.1  # and so they do after being slower than this
    stall_time: float = 2.0  # for this long
    orca_robot_margin: float = 0.11  # added to the robot's radius, as `orca_margin` is to theirs
    orca_obstacle_horizon: float = 5.0

    # With layout="clutter": rectangles in a square room, drawn for each episode.
    room_width: float = 12.0
    num_obstacles: Counts = (8, 12)
    obstacle_side: float = 1.0  # the mean of a normal distribution
    obstacle_side_deviation: float = 0.6
    obstacle_side_limits: Pair = (0.1, 5.0)
    obstacle_corners: Pair = (-5.5, 3.5)  # the range of a lower left corner's x and y
    obstacle_gap: float = 1.0  # between any two, along x or along y
    new_goal_noise: Pair = (0.0, 2.0)
    standing_robot_distance: float = 1.5
    standing_goal_distance: float = 0.9

    # With layout="doorway": a hallway along y, with a door at the origin.
    hallway_width: float = 2.0
    hallway_length: float = 8.0
    door_width: float = 1.0
    door_start_range: float = 1.3  # people start up to this far before the door
    door_goal_range: float = 2.6  # and stop up to this far beyond it
    door_aim_distance: float = 0.5  # they aim at its middle until they are this near
    same_way_probability: float = 0.85

    # The faults of a real robot. The chances are for each person in each step.
    missed_detections: float = 0.0  # the chance that someone in view isn't reported
    id_switches: float = 0.0  # the chance of swapping tracks with the nearest other within 2 m
    sensor_latency: float = 0.0  # people are reported where they were so long ago
    sensor_jitter: float = 0.0  # and up to so much longer, drawn anew in each step
    action_delay: int = 0  # the steps after which a robot's action takes effect
    speed_lag: float = 0.0  # the time constant with which the real speeds follow the model's
    speed_gain: float = 1.0  # and the factor by which they are off

    # The faults of its laser. A ray with no measurement has a range of exactly 0.
    scan_latency: float = 0.0  # the scan was taken so long ago, from the robot's pose then
    scan_noise: float = 0.0  # the standard deviation of each hit's range
    scan_dropouts: float = 0.0  # the chance, for each ray, of no measurement
    scan_false_returns: float = 0.0  # the chance, for each ray, of a random nearer range
    scan_outages: float = 0.0  # the chance, for each step, that no ray has a measurement

    def __new__(cls, *values: Any, **given: Any) -> "Scenario":
        """Note the caller's keywords. A copy by `dataclasses.replace` gives all, and means none."""
        self = super().__new__(cls)
        if 0 < len(given) < len(dataclasses.fields(cls)):
            vars(self)["_given"] = given
        return self

    def __post_init__(self) -> None:
        settings = {
            field.name: as_declared(field.name, field.type, getattr(self, field.name))
            for field in dataclasses.fields(self)
        }
        if settings["num_walking"] is not None:
            settings["num_pedestrians"] = settings["num_walking"][1] + settings["num_standing"][1]
        check_ranges(settings)
        settings["map"] = as_floor(self.map)
        vars(self).update(settings)
        check_combinations(self)
        warn_of_idle_settings(self, vars(self).pop("_given", {}))

    def changed(self, **settings: Any) -> "Scenario":
        """A copy with other settings. A new `num_pedestrians` replaces a drawn number of people.

        Raises:
            ValueError: If a setting is wrong or unknown. If unknown, it is a `TypeError` too.

        Warns:
            NoEffectWarning: For a setting that can have no effect.
        """
        changed = self.changed_quietly(**settings)
        warn_of_idle_settings(changed, settings)
        return changed

    def changed_quietly(self, **settings: Any) -> "Scenario":
        """As `changed`, for settings that no user gave, and that deserve no warning."""
        check_known(settings, [field.name for field in dataclasses.fields(self)])
        if "num_pedestrians" not in settings:
            return dataclasses.replace(self, **settings)
        settings.setdefault("num_walking", None)
        changed = dataclasses.replace(self, **settings)
        if changed.num_pedestrians != settings["num_pedestrians"]:
            raise ValueError("give num_pedestrians or num_walking, not both")
        return changed

    @property
    def steps(self) -> int:
        """The time limit, in steps."""
        return round(min(self.time_limit / self.dt, 1e18))

    @property
    def goal_change_steps(self) -> int:
        """`goal_change_period`, in steps."""
        return max(round(self.goal_change_period / self.dt), 1)

    @cached_property
    def dynamics(self) -> Robot:
        """The robot's model."""
        robot = ROBOTS[self.robot]
        return robot(**{f.name: getattr(self, f.name) for f in dataclasses.fields(robot)})

    @cached_property
    def floor(self) -> FloorMap | None:
        """The obstacles that are the same in every episode, or None on an empty plane."""
        return LAYOUTS[self.layout].floor(self)

    @property
    def draws_obstacles(self) -> bool:
        """Whether episodes have obstacles besides `floor`, which only `scan` shows."""
        return LAYOUTS[self.layout].draws_obstacles and self.num_obstacles[1] > 0

    @property
    def crowd_reacts(self) -> bool:
        """Whether anyone may see the robot, so that the crowd's walk depends on what it does."""
        return self.robot_visible and self.reacting_share > 0

    @property
    def sensor_is_late(self) -> bool:
        """Whether people are reported where they were, and not where they are."""
        return self.sensor_latency > 0 or self.sensor_jitter > 0

    @property
    def base_is_imperfect(self) -> bool:
        """Whether an action changes the robot's set-points, which its speeds only follow."""
        return self.speed_lag > 0 or self.speed_gain != 1

    @property
    def tracker_is_faulty(self) -> bool:
        """Whether people are reported late, missed or mixed up."""
        return self.sensor_is_late or self.missed_detections > 0 or self.id_switches > 0

    @property
    def scan_is_faulty(self) -> bool:
        """Whether there is a scan, and it may be late, noisy, wrong or missing."""
        return self.scan_rays > 0 and any(getattr(self, name) > 0 for name in SCAN_FAULTS)

    @property
    def fewest_walking(self) -> int:
        """The number of people who walk in every episode. They hold the first slots."""
        if self.num_walking is not None:
            return self.num_walking[0]
        return max(self.num_pedestrians - self.num_standing[1], 0)

    @property
    def radius_range(self) -> Pair:
        """The least and the greatest radius of a pedestrian."""
        low, high = as_range(self.pedestrian_radius)
        return low, high

    @property
    def speed_range(self) -> Pair:
        """The least and the greatest preferred speed of a pedestrian."""
        low, high = as_range(self.pedestrian_speed)
        return low, high

    @property
    def max_pedestrian_speed(self) -> float | None:
        """A bound in m/s on how far anyone moves in a step, over `dt`; None for a recording.

        Every crowd model picks a velocity within the person's preferred speed, and nothing else
        moves them. The bound is on true positions, not on measured ones. It doesn't cover a
        newcomer's taking over a slot, or other robots.
        """
        return None if self.layout == "recording" else self.speed_range[1] + _SPEED_ROUNDING

    def rules(self) -> Records:
        """The numbers as one record, which a kernel takes far quicker than many arguments.

        A range `name` becomes `least_name` and `most_name`. Every scenario's record has the same
        fields, so a kernel is compiled once for all of them.
        """
        rules: dict[str, Any] = {
            **{name: value for name, value in vars(self).items() if isinstance(value, Real)},
            "max_deceleration": 0.0,  # Only some robots have one.
            **vars(self.dynamics),
            "reverse_speed": self.dynamics.reverse_speed,
            "first_limit": self.dynamics.limits[0],
            "second_limit": self.dynamics.limits[1],
            "steps": self.steps,
            "goal_change_steps": self.goal_change_steps,
            "stall_steps": max(round(min(self.stall_time / self.dt, MOST_STEPS)), 1),
            "robot_code": list(ROBOTS).index(self.robot),
            "square": self.layout == "square",
            "social_force": self.pedestrian_model == "social-force",
            "draws_walking": self.num_walking is not None,
        }
        rules.pop("max_reverse_speed", None)  # It may be None; kernels read `reverse_speed`.
        for name in RANGES:
            rules.pop(name, None)
            value = getattr(self, name)
            rules[f"least_{name}"], rules[f"most_{name}"] = as_range(0 if value is None else value)
        names = sorted(rules)
        record = _record_type(tuple((name, type(rules[name]).__name__) for name in names))
        return np.array([tuple(rules[name] for name in names)], record)


@functools.cache
def _record_type(fields: tuple[tuple[str, str], ...]) -> np.dtype[np.void]:
    """One object for equal types: at each call, Numba would compare two of them field by field."""
    return np.dtype(list(fields), align=True)
