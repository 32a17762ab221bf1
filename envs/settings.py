"""Every setting of a scenario, declared once, with its unit, meaning, range and scope.

The checks of single settings, the `NoEffectWarning`s, what `configure` may change, the record that
kernels read and the manual's page of settings all follow from these declarations.

A new setting goes at the end, with a default that changes nothing: programs may give settings by
position, and stored calibrations name only those that differ from their defaults.
"""

# ruff: noqa: RUF009
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args

import numpy as np

from crowdmpc.common.checks import check_name
from crowdmpc.envs.recordings import Recording
from crowdmpc.envs.robots import ROBOTS

Pair = tuple[float, float]
Counts = tuple[int, int]

LAYOUTS = ("circle", "square", "recording", "clutter", "doorway", "map")

MOST_PEDESTRIANS = 10_000
MOST_STEPS = 1_000_000  # of an episode
MOST_STEPS_LATE = 100  # of any delay or latency


class NoEffectWarning(UserWarning):
    """A setting was given where it can have no effect."""


def warn_of_no_effect(name: str, where: str) -> None:
    """Issue a `NoEffectWarning` that `name` applies only `where`."""
    message = f"{name} has no effect here: it applies only {where}"
    if name.startswith("orca_") or name == "slowing_distance":
        message += " (though the orca agent may read it for itself)"
    # It always comes from this line, so that Python shows it once however many envs are made.
    warnings.warn(message, NoEffectWarning, stacklevel=1)


@dataclass(frozen=True)
class Scope:
    """A condition without which a setting has no effect.

    Attributes:
        where: The condition in words, to follow "it applies only".
        holds: Tells whether a `Scenario` meets the condition.
        refused_in: The layouts in which a value other than the default is an error. Wherever else
            the condition fails, giving the setting causes a warning.
    """

    where: str
    holds: Callable[[Any], bool]
    refused_in: Collection[str] = ()


@dataclass(frozen=True)
class Setting:
    """The declaration of one field of `Scenario`.

    Attributes:
        subject: The heading under which the manual lists the setting.
        default: The value in `CircleCrossing-v0`.
        unit: The unit of its numbers, if they have one.
        meaning: What the manual says of it, in one or more sentences.
        only: The scopes in all of which it has an effect.
        positive: Whether its numbers must be above 0. By default they may be 0 too.
        signed: Whether its numbers may be negative.
        most: Its numbers must be at most this.
        choices: The only values that it may have, if there are so few.
        may_be_infinite: Whether infinity is allowed, to say that there is no limit.
        is_point: Whether its pair of numbers is x and y. Any other pair is a range (low, high).
        is_fixed: Whether `configure` refuses to change it, because the same numbers in an
            observation or an action would then mean something else.
        name: The field's name.
        types: The types that the field's annotation allows.
    """

    subject: str
    default: Any
    unit: str
    meaning: str
    only: Sequence[Scope] = ()
    positive: bool = False
    signed: bool = False
    most: float = math.inf
    choices: Collection[object] = ()
    may_be_infinite: bool = False
    is_point: bool = False
    is_fixed: bool = False
    name: str = ""
    types: tuple[object, ...] = ()

    @functools.cached_property
    def is_range(self) -> bool:
        """Whether the value may be a pair (low, high), from which episodes draw."""
        return (Pair in self.types or Counts in self.types) and not self.is_point

    @functools.cached_property
    def number_type(self) -> type | None:
        """`int` or `float` if the value is one or two of those, and otherwise None."""
        if int in self.types or Counts in self.types:
            return int
        return float if float in self.types or Pair in self.types else None

    def checked(self, value: Any) -> Any:
        """Return `value` in the declared type, so that equal scenarios compare and store alike.

        Raises:
            ValueError: If the value is of another kind, or out of range.
        """
        if value is self.default or (value is None and NoneType in self.types):
            return value
        if bool in self.types:
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{self.name} must be True or False, not {value!r}")
            return bool(value)
        if self.number_type:
            value = self._as_numbers(value, self.number_type)
            self._check_range(value)
        if self.choices and not (callable(value) and Callable[..., Any] in self.types):
            check_name(self.name, value, self.choices)
        return value

    def unmet_scope(self, scenario: Any) -> Scope | None:
        """Return the first scope that a `Scenario` doesn't meet, or None if the setting applies."""
        return next((scope for scope in self.only if not scope.holds(scenario)), None)

    def is_refused_in(self, layout: object) -> bool:
        """Return whether a scenario with this layout must leave the setting at its default."""
        return any(layout in scope.refused_in for scope in self.only)

    def _as_numbers(self, value: Any, kind: type) -> Any:
        takes_one = kind in self.types or Counts in self.types
        takes_pair = self.is_range or self.is_point
        if takes_one and self._is_number(value):
            return (int(value), int(value)) if Counts in self.types else kind(value)
        is_pair = isinstance(value, list | tuple) and len(value) == 2
        is_pair |= isinstance(value, np.ndarray) and value.shape == (2,)
        if takes_pair and is_pair and all(map(self._is_number, value)):
            return kind(value[0]), kind(value[1])

        noun = "whole number" if kind is int else "finite number"
        if not takes_one:
            expected = f"a pair of {noun}s"
        else:
            expected = f"a {noun} or a pair of them" if takes_pair else f"a {noun}"
        raise ValueError(f"{self.name} must be {expected}, not {value!r}")

    def _is_number(self, value: Any) -> bool:
        if isinstance(value, bool):
            return False
        if self.number_type is int:
            return isinstance(value, Integral)
        if not isinstance(value, Real):
            return False
        return math.isfinite(value) or (self.may_be_infinite and value == math.inf)

    def _check_range(self, value: Any) -> None:
        first, second = as_range(value)
        if self.positive and min(first, second) <= 0:
            raise ValueError(f"{self.name} must be positive, not {value}")
        if not self.signed and min(first, second) < 0:
            raise ValueError(f"{self.name} must not be negative, not {value}")
        if self.is_range and first > second:
            raise ValueError(f"{self.name} must be (low, high), not {value}")
        if max(first, second) > self.most:
            raise ValueError(f"{self.name} must be at most {self.most:g}, not {value}")


def as_range(value: Any) -> tuple[Any, Any]:
    """Return (low, high) for a setting's value, which is such a pair or one number."""
    return value if isinstance(value, tuple) else (value, value)


def _one_of(options: Sequence[str]) -> str:
    *others, last = map(repr, options)
    return f"{', '.join(others)} or {last}" if others else last


def _for_robots(*kinds: str) -> Scope:
    return Scope(f"where robot is {_one_of(kinds)}", lambda s: s.robot in kinds)


def _for_layouts(*layouts: str, tolerated_in: Sequence[str] = ()) -> Scope:
    """Return the scope of a setting that other layouts refuse, unless it is `tolerated_in` them."""
    refused_in = set(LAYOUTS) - {*layouts, *tolerated_in}
    return Scope(f"where layout is {_one_of(layouts)}", lambda s: s.layout in layouts, refused_in)


def _with_positive(name: str) -> Scope:
    return Scope(f"where {name} is above 0", lambda s: getattr(s, name) > 0)


# These layouts tolerate each other's settings, so that an id on the empty plane takes any of them.
_OPEN_GROUND = ("circle", "square", "recording")

_CROSSING = _for_layouts("circle", "square", tolerated_in=_OPEN_GROUND)
_AMONG_WALLS = _for_layouts("clutter", "doorway", "map")
_ROAMING = _for_layouts("clutter", "map")
_ON_A_CIRCLE = Scope(
    "where layout is 'circle' or 'clutter', or 'square' with a goal_change_probability above 0",
    lambda s: (
        s.layout in ("circle", "clutter")
        or (s.layout == "square" and s.goal_change_probability > 0)
    ),
    refused_in=("doorway", "map"),
)
_SIMULATED = Scope("to simulated people", lambda s: s.layout != "recording")
_NEVER_RECORDED = dataclasses.replace(_SIMULATED, refused_in=("recording",))
_ANYONE = _with_positive("num_pedestrians")
_ORCA = Scope("where pedestrian_model is 'orca'", lambda s: s.pedestrian_model == "orca")
_DRAWN_TRIPS = Scope(
    "to trips that are drawn, where start and goal are None", lambda s: s.start is None
)
_ANYONE_STANDS = Scope("where num_standing can be above 0", lambda s: s.num_standing[1] > 0)
_RECTANGLES = Scope("where num_obstacles can be above 0", lambda s: s.num_obstacles[1] > 0)
_WITH_A_SCAN = _with_positive("scan_rays")
_FOR_DIFFERENTIAL = _for_robots("differential")

SUBJECTS: list[str] = []  # in the manual's order


def _subject(title: str, *shared: Scope) -> Callable[..., Any]:
    """Return the function that declares the settings of one subject, which have `shared` scopes."""
    SUBJECTS.append(title)

    def declare(default: Any, unit: str, meaning: str, *only: Scope, **rest: Any) -> Any:
        setting = Setting(title, default, unit, meaning, (*shared, *only), **rest)
        return dataclasses.field(default=default, metadata={"setting": setting})

    return declare


_task = _subject("Task")
_reward = _subject("Reward")
_robot = _subject("Robot")
_sensor = _subject("Sensors")
_crowd = _subject("Crowd")
_walk = _subject("Walking", _SIMULATED, _ANYONE)
_layout = _subject("Layout")
_clutter = _subject("Clutter", _for_layouts("clutter"))
_doorway = _subject("Doorway", _for_layouts("doorway"))
_fault = _subject("Faults")
_laser = _subject("Faults of the laser", _WITH_A_SCAN)


@dataclass(frozen=True)
class ScenarioFields:
    """The fields of `Scenario`: each with its default, unit, meaning, scopes and range."""

    mission: bool = _task(
        False,
        "",
        "If True, the robot must be at its goal exactly at the time limit, as in the paper. If "
        "False, the episode ends when the robot arrives.",
        is_fixed=True,
    )
    dt: float = _task(
        0.25,
        "s",
        "The length of one step, which is also the control period.",
        positive=True,
        is_fixed=True,
    )
    time_limit: float = _task(24.0, "s", "The length of the longest episode.", positive=True)
    start: Pair | None = _task(
        (0.0, -4.0),
        "m",
        "The x and y at which the robot starts. With None, each episode draws a start.",
        signed=True,
        is_point=True,
    )
    goal: Pair | None = _task(
        (0.0, 4.0),
        "m",
        "The x and y of the robot's goal. It must be None exactly when `start` is None.",
        signed=True,
        is_point=True,
    )
    arena_width: float = _task(
        12.0,
        "m",
        "The side of the square in which the robot's start and goal are drawn.",
        _for_layouts("circle", "square", "clutter", tolerated_in=_OPEN_GROUND),
        _DRAWN_TRIPS,
        positive=True,
    )
    shortest_trip: float = _task(
        8.0,
        "m",
        "The least distance from the start to the goal. On a map, it is measured along the route.",
        _DRAWN_TRIPS,
    )
    goal_tolerance: float = _task(
        0.3, "m", "The robot has arrived when it is this near to its goal.", positive=True
    )
    norm: float = _task(
        2.0,
        "",
        "The norm in which the distances to people and to the goal are measured.",
        choices=(2.0, math.inf),
        may_be_infinite=True,
    )
    swept: bool = _task(
        True, "", "If True, a collision between two steps counts too. This needs `norm=2`."
    )
    end_on_collision: bool = _task(
        True,
        "",
        "If False, the episode goes on after a collision. Its outcome is still a collision.",
    )

    robot: str = _robot(
        "holonomic", "", "The model of the robot's dynamics.", choices=ROBOTS, is_fixed=True
    )
    robot_radius: float = _robot(0.3, "m", "The radius of the robot's disc.")
    max_speed: float = _robot(
        1.0,
        "m/s",
        "The robot's top speed. A bicycle's dynamics don't enforce it, so the agent must.",
        positive=True,
    )
    max_turn_rate: float = _robot(
        2.0,
        "rad/s",
        "The robot's highest turn rate.",
        _for_robots("unicycle", "differential"),
        positive=True,
    )
    max_steering: float = _robot(
        math.pi / 6,
        "rad",
        "The largest steering angle.",
        _for_robots("bicycle"),
        positive=True,
        most=1.5,
    )
    max_acceleration: float = _robot(
        5.0,
        "m/s²",
        "The largest acceleration.",
        _for_robots("bicycle", "differential"),
        positive=True,
    )
    wheelbase: float = _robot(
        0.5, "m", "The distance between the axles.", _for_robots("bicycle"), positive=True
    )
    max_deceleration: float | None = _robot(
        None,
        "m/s²",
        "The hardest braking. With None, it equals `max_acceleration`.",
        _FOR_DIFFERENTIAL,
        positive=True,
    )
    max_turn_acceleration: float = _robot(
        3.0, "rad/s²", "The fastest change of the turn rate.", _FOR_DIFFERENTIAL, positive=True
    )
    half_track: float = _robot(
        0.0,
        "m",
        "The distance from the robot's centre to each wheel. No wheel exceeds `max_speed`, so a "
        "turn costs speed.",
        _FOR_DIFFERENTIAL,
    )

    history: int = _sensor(
        8,
        "steps",
        "The number of positions of each person that an observation holds.",
        positive=True,
        most=1000,
    )
    sensor_range: float = _sensor(
        math.inf,
        "m",
        "The robot sees people whose centres are within this distance of its own.",
        positive=True,
        may_be_infinite=True,
    )
    sensor_noise: float = _sensor(
        0.0, "m", "The standard deviation of the noise on each coordinate of a person's position."
    )

    num_pedestrians: int = _crowd(
        5,
        "",
        "The exact number of people. Use `num_walking` for a random number.",
        _SIMULATED,
        most=MOST_PEDESTRIANS,
    )
    pedestrian_radius: float | Pair = _crowd(
        0.3, "m", "A person's radius, as a number or a range.", positive=True
    )
    pedestrian_speed: float | Pair = _crowd(
        1.0,
        "m/s",
        "A person's preferred speed, as a number or a range.",
        _SIMULATED,
        _ANYONE,
        positive=True,
    )
    slowing_distance: float = _walk(
        1.0,
        "m",
        "People begin to slow down at this distance from their goal.",
        _for_layouts("circle", "square", "clutter", "doorway", tolerated_in=LAYOUTS),
        positive=True,
    )
    pedestrian_model: str | Callable[..., Any] = _walk(
        "orca",
        "",
        "The model by which people avoid each other. It may also be a function of yours.",
        choices=("orca", "social-force"),
    )
    robot_visible: bool = _walk(
        False,
        "",
        "If True, people see the robot and avoid it. The default is True for a `pedestrian_model` "
        "of yours.",
        Scope(
            "where reacting_share is above 0, or the model is yours",
            lambda s: s.reacting_share > 0 or s.has_users_model,
        ),
    )
    layout: str | Callable[..., Any] = _layout(
        "circle",
        "",
        "The kind of place, which decides the obstacles and where people start and go. It may "
        "also be a function of yours that places the people, and the obstacles then stay as they "
        "were.",
        choices=LAYOUTS,
    )
    circle_radius: float = _layout(
        4.0,
        "m",
        "The radius of the circle on which people's starts and new goals lie.",
        _ON_A_CIRCLE,
        positive=True,
    )
    placement_noise: Pair = _layout(
        (-0.5, 0.5),
        "m",
        "The range of the random offset, in x and in y, of a start from the circle.",
        _for_layouts("circle", "clutter", tolerated_in=_OPEN_GROUND),
        signed=True,
    )
    square_width: float = _layout(
        10.0,
        "m",
        "The side of the square that people cross.",
        _for_layouts("square", tolerated_in=_OPEN_GROUND),
        positive=True,
    )
    placement_gap: float = _layout(
        0.2, "m", "The least gap between any two discs at their starts.", _SIMULATED
    )
    head_start: int = _crowd(
        0,
        "steps",
        "The crowd walks for so many steps before the robot starts.",
        _SIMULATED,
        most=10_000,
    )
    goal_change_period: float = _walk(
        5.0,
        "s",
        "The time between the moments at which people may pick a new goal.",
        _CROSSING,
        _with_positive("goal_change_probability"),
        positive=True,
    )
    goal_change_probability: float = _walk(
        0.0,
        "",
        "The probability that a person picks a new goal in each `goal_change_period`.",
        _CROSSING,
        Scope(
            "where goal_change_period passes before the time limit",
            lambda s: s.goal_change_steps <= s.head_start + s.steps,
        ),
        most=1,
    )
    replace_arrived: bool = _crowd(
        False,
        "",
        "If True, a person who arrives leaves, and a newcomer takes their slot.",
        _CROSSING,
    )
    orca_margin: float = _walk(
        0.01,
        "m",
        "People add this to their radius when they avoid each other and the walls.",
        Scope(
            "where pedestrian_model is 'orca', or there are walls",
            lambda s: s.pedestrian_model == "orca" or s.floor is not None,
        ),
    )
    orca_neighbor_distance: float = _walk(
        10.0, "m", "People avoid the others who are within this distance.", _ORCA
    )
    orca_max_neighbors: int = _walk(
        10, "", "Each person avoids at most this many of the nearest others.", _ORCA
    )
    orca_time_horizon: float = _walk(
        5.0,
        "s",
        "People avoid the collisions with others that would happen within this time.",
        _ORCA,
        positive=True,
    )

    recording: str | Path | Recording | None = _layout(
        None, "", "The file or the `Recording` that `Replay-v0` replays."
    )
    recording_dt: float | None = _layout(
        None,
        "s",
        "The time between two observations of one person, if the file does not state it. With "
        "None, 0.4 s is assumed for ETH/UCY text, obsmat and TrajNet++ files, and any other such "
        "file is refused.",
        Scope(
            "where recording is a file: a Recording has its own dt",
            lambda s: not isinstance(s.recording, Recording | None),
        ),
        positive=True,
    )

    success_reward: float = _reward(1.0, "", "The reward for a success.", signed=True)
    collision_reward: float = _reward(-0.25, "", "The reward for a collision.", signed=True)
    discomfort_distance: float = _reward(
        0.2,
        "m",
        "A step is penalised if the gap between the robot and a person is smaller than this.",
        Scope("where discomfort_factor isn't 0", lambda s: s.discomfort_factor != 0),
    )
    discomfort_factor: float = _reward(
        0.5,
        "1/(m s)",
        "That penalty is this factor × (`discomfort_distance` - the gap) × `dt`.",
        _with_positive("discomfort_distance"),
        signed=True,
    )
    distance_factor: float = _reward(
        0.0,
        "1/m²",
        "Every step is penalised by this factor × the squared distance to the goal.",
        signed=True,
    )

    scan_rays: int = _sensor(
        0,
        "",
        "The number of rays in the observation's `scan`, which needs a scenario with obstacles. "
        "With 0, there is no scan.",
        most=10_000,
    )
    scan_range: float = _sensor(
        25.0, "m", "The length of each ray of the scan.", _WITH_A_SCAN, positive=True
    )
    occlusion: str = _sensor(
        "none",
        "",
        "What can hide a person from the robot. With `'walls'`, a person is hidden if an obstacle "
        "hides their centre. With `'rays'`, a person is seen only if a ray of the scan reaches "
        "them, past the obstacles and the other people.",
        choices=("none", "walls", "rays"),
    )

    map: Any = _layout(
        None,
        "",
        "The floor, as a ROS map file, a list of polygons or a `FloorMap`.",
        _for_layouts("recording", "map"),
    )

    random_heading: bool = _task(
        False,
        "",
        "If True, the robot starts with a random heading. If False, it faces its goal.",
        Scope("to a robot that has a heading", lambda s: s.dynamics.has_heading),
    )
    longest_trip: float = _task(
        math.inf,
        "m",
        "The greatest distance from the start to the goal. On a map, it is measured along the "
        "route.",
        _ROAMING,
        _DRAWN_TRIPS,
        positive=True,
        may_be_infinite=True,
    )
    obstacle_margin: float = _task(
        0.2,
        "m",
        "The least gap to obstacles at starts and goals. On a map, the robot has a route that "
        "keeps this gap all the way.",
        _ROAMING,
        Scope(
            "to trips that are drawn, and anywhere in the layout 'clutter'",
            lambda s: s.layout == "clutter" or s.start is None,
        ),
    )

    num_walking: Counts | None = _crowd(
        None,
        "",
        "The range from which each episode draws the number of people who walk. `num_pedestrians` "
        "then becomes the most people that an episode can have.",
        _NEVER_RECORDED,
        most=MOST_PEDESTRIANS,
    )
    num_standing: Counts = _clutter(
        (0, 0),
        "",
        "The range from which each episode draws the number of people who stand still.",
        most=MOST_PEDESTRIANS,
    )
    reacting_share: float = _walk(
        1.0,
        "",
        "The probability that a person who walks sees the robot.",
        _AMONG_WALLS,
        Scope("where robot_visible is True", lambda s: s.robot_visible),
        Scope("to our pedestrian models", lambda s: not s.has_users_model),
        most=1,
    )
    robot_distance: float = _layout(
        3.0,
        "m",
        "The least distance between the robot's start and that of a person who walks.",
        _ROAMING,
    )
    arrival_distance: float = _walk(
        0.25, "m", "People who are this near to their goal pick another.", _ROAMING, positive=True
    )
    stall_speed: float = _walk(
        0.1, "m/s", "A person who is slower than this counts as held up.", _ROAMING
    )
    stall_time: float = _walk(
        2.0, "s", "People who are held up for this long pick another goal.", _ROAMING, positive=True
    )
    orca_robot_margin: float = _walk(
        0.11,
        "m",
        "People add this to the robot's radius when they avoid it.",
        _AMONG_WALLS,
        _ORCA,
        Scope("where people see the robot", lambda s: s.crowd_reacts),
    )
    orca_obstacle_horizon: float = _walk(
        5.0,
        "s",
        "People avoid the collisions with walls that would happen within this time.",
        _AMONG_WALLS,
        positive=True,
    )

    room_width: float = _clutter(12.0, "m", "The side of the square room.", positive=True)
    num_obstacles: Counts = _clutter(
        (8, 12), "", "The range from which each episode draws the number of rectangles.", most=1000
    )
    obstacle_side: float = _clutter(
        1.0,
        "m",
        "The mean length of a rectangle's side, which is normally distributed.",
        _RECTANGLES,
        positive=True,
    )
    obstacle_side_deviation: float = _clutter(
        0.6, "m", "The standard deviation of that length.", _RECTANGLES
    )
    obstacle_side_limits: Pair = _clutter(
        (0.1, 5.0), "m", "The range to which that length is clipped.", _RECTANGLES, positive=True
    )
    obstacle_corners: Pair = _clutter(
        (-5.5, 3.5),
        "m",
        "The range of the x and the y of a rectangle's lower left corner.",
        _RECTANGLES,
        signed=True,
    )
    obstacle_gap: float = _clutter(
        1.0, "m", "The least gap between two rectangles, along x or along y.", _RECTANGLES
    )
    new_goal_noise: Pair = _clutter(
        (0.0, 2.0),
        "m",
        "The range of the random offset of a person's new goal from the circle.",
        signed=True,
    )
    standing_robot_distance: float = _clutter(
        1.5, "m", "Nobody stands nearer than this to the robot's start.", _ANYONE_STANDS
    )
    standing_goal_distance: float = _clutter(
        0.9, "m", "Nobody stands nearer than this to the robot's goal.", _ANYONE_STANDS
    )

    hallway_width: float = _doorway(2.0, "m", "The hallway's size along x.", positive=True)
    hallway_length: float = _doorway(8.0, "m", "The hallway's size along y.", positive=True)
    door_width: float = _doorway(
        1.0, "m", "The width of the door, which is at the origin.", positive=True
    )
    door_start_range: float = _doorway(
        1.3, "m", "People start up to this far before the door.", positive=True
    )
    door_goal_range: float = _doorway(
        2.6, "m", "People stop up to this far beyond the door.", positive=True
    )
    door_aim_distance: float = _doorway(
        0.5, "m", "People aim at the middle of the door until they are this near to it."
    )
    same_way_probability: float = _doorway(
        0.85,
        "",
        "The probability that a person goes through the door in the robot's direction.",
        most=1,
    )

    missed_detections: float = _fault(
        0.0,
        "",
        "The probability, in each step, that the tracker misses a person who is in view.",
        most=1,
    )
    id_switches: float = _fault(
        0.0,
        "",
        "The probability, in each step, that the tracker confuses a person with the nearest other "
        "who is in view within 2 m. The two then swap slots for good, and each slot keeps its "
        "earlier history.",
        most=1,
    )
    sensor_latency: float = _fault(0.0, "s", "The tracker reports where people were this long ago.")
    sensor_jitter: float = _fault(
        0.0, "s", "Each step adds a random latency, which is drawn uniformly from 0 to this."
    )
    action_delay: int = _fault(
        0,
        "steps",
        "An action takes effect after so many steps. The first steps of an episode have actions "
        "of zero.",
        most=MOST_STEPS_LATE,
    )
    speed_lag: float = _fault(
        0.0, "s", "The time constant with which the robot's real speeds follow the commanded ones."
    )
    speed_gain: float = _fault(
        1.0,
        "",
        "The ratio of the robot's real speeds to the commanded ones.",
        positive=True,
        most=10,
    )

    scan_latency: float = _laser(
        0.0,
        "s",
        "The scan is taken from the pose that the robot had this long ago, or else from its first "
        "pose.",
    )
    scan_noise: float = _laser(
        0.0,
        "m",
        "The standard deviation of the noise on the range of each ray that hits something.",
    )
    scan_dropouts: float = _laser(
        0.0,
        "",
        "The probability that a ray has no measurement, which shows as a range of exactly 0.",
        most=1,
    )
    scan_false_returns: float = _laser(
        0.0,
        "",
        "The probability that a ray reports a random range that is shorter than the true one.",
        most=1,
    )
    scan_outages: float = _laser(
        0.0, "", "The probability, in each step, that no ray has a measurement.", most=1
    )

    field_of_view: float = _sensor(
        math.tau,
        "rad",
        "The whole angle, centred on the robot's heading, in which it sees people's centres. A "
        "holonomic robot faces the way it last moved, and at first its goal. The scan still "
        "covers the full circle.",
        positive=True,
        most=math.tau,
    )
    group_size: Counts = _crowd(
        (1, 1),
        "",
        "The range from which the size of each group of people is drawn. A group's members start "
        "abreast, share a speed and a goal, and wait for each other. The last group takes whoever "
        "is left.",
        _SIMULATED,
        _ANYONE,
        positive=True,
        most=100,
    )
    num_slots: int | None = _crowd(
        None,
        "",
        "The observation gets slots for this many people, if the crowd needs fewer. Use it to "
        "give one policy crowds of several sizes.",
        _NEVER_RECORDED,
        most=MOST_PEDESTRIANS,
    )
    placement: Callable[..., Any] | None = _layout(
        None,
        "",
        "A function that is given as `layout` is kept here. You needn't set it yourself.",
        _NEVER_RECORDED,
    )
    max_reverse_speed: float | None = _robot(
        None,
        "m/s",
        "The top speed in reverse. With None, the robot is as fast in reverse as forwards.",
        _for_robots("bicycle", "unicycle", "differential"),
        Scope(
            "up to max_speed, which holds in reverse too",
            lambda s: (s.max_reverse_speed or 0.0) <= s.max_speed,
        ),
    )


SETTINGS: dict[str, Setting] = {
    field.name: dataclasses.replace(
        field.metadata["setting"],
        name=field.name,
        types=get_args(field.type) if isinstance(field.type, UnionType) else (field.type,),
    )
    for field in dataclasses.fields(ScenarioFields)
}

SCAN_FAULTS = tuple(name for name in SETTINGS if SETTINGS[name].subject == "Faults of the laser")
REWARDS = tuple(name for name in SETTINGS if SETTINGS[name].subject == "Reward")
