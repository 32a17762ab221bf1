"""A scenario: every figure of the environment. Each is a keyword of `gym.make`."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any, get_args

import numpy as np

from crowdmpc.common.names import check_name
from crowdmpc.envs.bodies import Records
from crowdmpc.envs.recordings import Recording
from crowdmpc.envs.robots import ROBOTS
from crowdmpc.envs.robots.robot import Robot

Pair = tuple[float, float]

MOST_PEDESTRIANS = 10_000
MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class Scenario:
    """Metres, seconds and radians. The defaults are those of `CircleCrossing-v0`."""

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

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = _as_declared(field.name, field.type, getattr(self, field.name))
            object.__setattr__(self, field.name, value)
        self._check_ranges()
        self._check_combinations()

    def _check_ranges(self) -> None:
        for name in _POSITIVE:
            if getattr(self, name) is not None and np.min(getattr(self, name)) <= 0:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")
        for name in _NOT_NEGATIVE:
            if getattr(self, name) < 0:
                raise ValueError(f"{name} must not be negative, not {getattr(self, name)}")
        for name in ("pedestrian_radius", "pedestrian_speed", "placement_noise"):
            low, high = _range(getattr(self, name))
            if low > high:
                raise ValueError(f"{name} must be (low, high), not {(low, high)}")
        for name, most in _AT_MOST.items():
            if getattr(self, name) > most:
                raise ValueError(f"{name} must be at most {most:g}, not {getattr(self, name)}")
        check_name("robot", self.robot, ROBOTS)
        check_name("pedestrian_model", self.pedestrian_model, ("orca", "social-force"))
        check_name("layout", self.layout, ("circle", "square", "recording"))
        check_name("norm", self.norm, (2.0, math.inf))

    def _check_combinations(self) -> None:
        if not 1 <= self.steps <= MOST_STEPS:
            raise ValueError(f"time_limit / dt must be 1 to {MOST_STEPS} steps, not {self.steps}")
        if (self.start is None) != (self.goal is None):
            raise ValueError("give both start and goal, or neither")
        if self.swept and self.norm != 2:
            raise ValueError("swept collisions are between discs: they need norm=2")
        if self.layout != "recording" and self.recording is not None:
            raise ValueError("a recording is replayed by CrowdMPC/Replay-v0, not by this scenario")
        if self.layout == "recording" and self.recording is None:
            raise ValueError("Replay-v0 needs a recording: gym.make(id, recording=path)")
        if self.layout == "recording" and self.robot_visible:
            raise ValueError("recorded people can't see the robot: robot_visible must be False")

    def changed(self, **settings: Any) -> "Scenario":
        """A copy with other figures."""
        for name in settings:
            check_name("setting", name, [field.name for field in dataclasses.fields(self)])
        return dataclasses.replace(self, **settings)

    @property
    def steps(self) -> int:
        """The time limit, in steps."""
        return round(min(self.time_limit / self.dt, 1e18))

    @property
    def goal_change_steps(self) -> int:
        return max(round(self.goal_change_period / self.dt), 1)

    @cached_property
    def dynamics(self) -> Robot:
        """The robot's model."""
        robot = ROBOTS[self.robot]
        return robot(**{f.name: getattr(self, f.name) for f in dataclasses.fields(robot)})

    @property
    def radius_range(self) -> Pair:
        return _range(self.pedestrian_radius)

    @property
    def speed_range(self) -> Pair:
        return _range(self.pedestrian_speed)

    def rules(self) -> Records:
        """The numbers as one record, which a kernel takes far quicker than many arguments."""
        figures = {name: value for name, value in vars(self).items() if isinstance(value, Real)}
        pairs = {
            ("least_radius", "most_radius"): self.radius_range,
            ("least_speed", "most_speed"): self.speed_range,
            ("least_noise", "most_noise"): self.placement_noise,
            ("first_limit", "second_limit"): self.dynamics.limits,
        }
        rules: dict[str, Any] = {
            **figures,
            "max_deceleration": 0.0,  # Every robot's rules must have one layout.
            **vars(self.dynamics),
            **{name: pair[i] for names, pair in pairs.items() for i, name in enumerate(names)},
            "steps": self.steps,
            "goal_change_steps": self.goal_change_steps,
            "robot_code": list(ROBOTS).index(self.robot),
            "square": self.layout == "square",
            "social_force": self.pedestrian_model == "social-force",
        }
        layout = np.dtype([(name, type(value)) for name, value in rules.items()], align=True)
        return np.array([tuple(rules.values())], layout)


_POSITIVE = (
    *("dt", "time_limit", "arena_width", "goal_tolerance", "max_speed", "max_turn_rate"),
    *("max_steering", "max_acceleration", "wheelbase", "history", "sensor_range"),
    *("max_deceleration", "max_turn_acceleration"),
    *("pedestrian_radius", "pedestrian_speed", "circle_radius", "square_width"),
    *("goal_change_period", "orca_time_horizon", "recording_dt", "slowing_distance"),
)
_NOT_NEGATIVE = (
    *("shortest_trip", "robot_radius", "sensor_noise", "num_pedestrians", "placement_gap"),
    *("head_start", "goal_change_probability", "orca_margin", "orca_neighbor_distance"),
    *("orca_max_neighbors", "discomfort_distance", "half_track"),
)
_AT_MOST = {
    "num_pedestrians": MOST_PEDESTRIANS,
    "history": 1000,
    "head_start": MOST_STEPS,
    "goal_change_probability": 1,
    "max_steering": 1.5,
}


def _range(figure: float | Pair) -> Pair:
    return figure if isinstance(figure, tuple) else (figure, figure)


def _as_declared(name: str, declared: Any, value: Any) -> Any:
    """`value` in its declared type, so that equal scenarios compare, store and compile alike."""

    def is_number(number: Any) -> bool:
        may_be_infinite = name in ("norm", "sensor_range") and number == math.inf
        return (
            isinstance(number, Real)
            and not isinstance(number, bool)
            and (math.isfinite(number) or may_be_infinite)
        )

    if name == "recording" or declared is str:
        return value
    if declared in (Pair | None, float | None):
        return value if value is None else _as_declared(name, get_args(declared)[0], value)
    if declared is bool and isinstance(value, bool | np.bool_):
        return bool(value)
    if declared is int and isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if declared in (float, float | Pair) and isinstance(value, Real) and is_number(value):
        return float(value)
    is_sequence = isinstance(value, list | tuple | np.ndarray) and np.shape(value) == (2,)
    if declared not in (bool, int, float) and is_sequence and all(map(is_number, value)):
        return (float(value[0]), float(value[1]))
    expected = {
        bool: "True or False",
        int: "a whole number",
        float: "a finite number",
        float | Pair: "a finite number or a pair of them",
    }.get(declared, "a pair of finite numbers")
    raise ValueError(f"{name} must be {expected}, not {value!r}")
