"""Where each setting applies. One that no scope names applies everywhere."""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from crowdmpc.envs.layouts import LAYOUT_SETTINGS, LAYOUTS
from crowdmpc.envs.recordings import Recording
from crowdmpc.envs.robots import ROBOTS


class NoEffectWarning(UserWarning):
    """A setting was given where it can have no effect."""


@dataclass(frozen=True)
class Scope:
    """A condition without which some settings have no effect. A setting may have several.

    Attributes:
        settings: Fields of `Scenario`.
        where: The condition in words, to follow "it applies only".
        holds: Whether a scenario meets it.
    """

    settings: tuple[str, ...]
    where: str
    holds: Callable[[Any], bool]


def _only_with(choice: str, options: Collection[str], *settings: str) -> Scope:
    where = f"where {choice} is {' or '.join(map(repr, options))}"
    return Scope(settings, where, lambda scenario: getattr(scenario, choice) in options)


_ROBOT_SETTINGS = {
    kind: {field.name for field in dataclasses.fields(robot)} - {"dt", "max_speed"}
    for kind, robot in ROBOTS.items()
}
SCAN_FAULTS = ("scan_latency", "scan_noise", "scan_dropouts", "scan_false_returns", "scan_outages")
_ORCA = ("orca_neighbor_distance", "orca_max_neighbors", "orca_time_horizon", "orca_robot_margin")
_WALKING = (
    *("pedestrian_model", "pedestrian_speed", "slowing_distance", "robot_visible", "orca_margin"),
    *(*_ORCA, "group_size"),
)
_PEOPLE = ("num_pedestrians", "num_walking", "num_slots", "placement")
_RECTANGLES = (
    *("obstacle_side", "obstacle_side_deviation", "obstacle_side_limits", "obstacle_corners"),
    "obstacle_gap",
)

SCOPES = (
    *(
        _only_with("robot", [kind for kind, own in _ROBOT_SETTINGS.items() if name in own], name)
        for name in sorted(set().union(*_ROBOT_SETTINGS.values()))
    ),
    Scope(
        ("max_reverse_speed",),
        "up to max_speed, which holds in reverse too",
        lambda s: (s.max_reverse_speed or 0.0) <= s.max_speed,
    ),
    Scope(("random_heading",), "to a robot that has a heading", lambda s: s.dynamics.has_heading),
    # `LAYOUTS` says which settings a layout accepts. Some accept more than they use.
    _only_with("layout", ["circle", "square", "clutter"], "arena_width"),
    _only_with("layout", ["circle", "clutter"], "placement_noise"),
    _only_with("layout", ["square"], "square_width"),
    _only_with(
        "layout",
        ["circle", "square"],
        *("replace_arrived", "goal_change_period", "goal_change_probability"),
    ),
    Scope(
        ("circle_radius",),
        "where layout is 'circle' or 'clutter', or 'square' with a goal_change_probability above 0",
        lambda s: (
            s.layout in ("circle", "clutter")
            or (s.layout == "square" and s.goal_change_probability > 0)
        ),
    ),
    *(
        _only_with("layout", [kind for kind, own in LAYOUTS.items() if name in own.settings], name)
        for name in sorted(LAYOUT_SETTINGS - set(_PEOPLE))
    ),
    Scope(
        ("recording_dt",),
        "where recording is a file: a Recording has its own dt",
        lambda s: not isinstance(s.recording, Recording | None),
    ),
    Scope(
        (*_PEOPLE, "placement_gap", "head_start", *_WALKING),
        "to simulated people, and not to recorded ones",
        lambda s: s.layout != "recording",
    ),
    Scope(_WALKING, "where num_pedestrians is above 0", lambda s: s.num_pedestrians > 0),
    _only_with("layout", ["circle", "square", "clutter", "doorway"], "slowing_distance"),
    _only_with("pedestrian_model", ["orca"], *_ORCA),
    Scope(
        ("orca_margin",),
        "where pedestrian_model is 'orca', or there are walls",
        lambda s: s.pedestrian_model == "orca" or s.floor is not None,
    ),
    Scope(("reacting_share",), "where robot_visible is True", lambda s: s.robot_visible),
    Scope(("reacting_share",), "to our pedestrian models", lambda s: not s.has_users_model),
    Scope(
        ("robot_visible",),
        "where reacting_share is above 0, or the model is yours",
        lambda s: s.reacting_share > 0 or s.has_users_model,
    ),
    Scope(("orca_robot_margin",), "where people see the robot", lambda s: s.crowd_reacts),
    Scope(
        ("goal_change_probability",),
        "where goal_change_period passes before the time limit",
        lambda s: s.goal_change_steps <= s.head_start + s.steps,
    ),
    Scope(
        ("goal_change_period",),
        "where goal_change_probability is above 0",
        lambda s: s.goal_change_probability > 0,
    ),
    Scope(
        ("standing_robot_distance", "standing_goal_distance"),
        "where num_standing can be above 0",
        lambda s: s.num_standing[1] > 0,
    ),
    Scope(_RECTANGLES, "where num_obstacles can be above 0", lambda s: s.num_obstacles[1] > 0),
    Scope(
        ("arena_width", "shortest_trip", "longest_trip"),
        "to trips that are drawn, where start and goal are None",
        lambda s: s.start is None,
    ),
    Scope(
        ("obstacle_margin",),
        "to trips that are drawn, and anywhere in the layout 'clutter'",
        lambda s: s.layout == "clutter" or s.start is None,
    ),
    Scope(("scan_range", *SCAN_FAULTS), "where scan_rays is above 0", lambda s: s.scan_rays > 0),
    Scope(
        ("discomfort_distance",),
        "where discomfort_factor isn't 0",
        lambda s: s.discomfort_factor != 0,
    ),
    Scope(
        ("discomfort_factor",),
        "where discomfort_distance is above 0",
        lambda s: s.discomfort_distance > 0,
    ),
)

# No scenario knows whether a wrapper replaces its reward, so the wrapper warns of these.
OWN_REWARD = Scope(
    (
        *("success_reward", "collision_reward", "discomfort_distance", "discomfort_factor"),
        "distance_factor",
    ),
    "to the env's own reward, which the shaped one replaces. To learn from the env's, use "
    "make_sb3_env, or RobotCentred with shaped_reward=False",
    lambda s: True,
)


def unmet_scope(scenario: Any, setting: str) -> Scope | None:
    """The first condition of `setting` that a `Scenario` doesn't meet, or None if it applies."""
    return next((s for s in SCOPES if setting in s.settings and not s.holds(scenario)), None)


def warn_of_idle_settings(scenario: Any, given: dict[str, Any]) -> None:
    """Warn of each `given` setting that has no effect in the `Scenario`. None asks for nothing."""
    for name, value in given.items():
        if value is not None and (scope := unmet_scope(scenario, name)):
            warn_of_no_effect(name, scope.where)


def warn_of_no_effect(name: str, where: str) -> None:
    """Issue a `NoEffectWarning` that `name` applies only `where`."""
    message = f"{name} has no effect here: it applies only {where}"
    if name.startswith("orca_") or name == "slowing_distance":
        message += " (though the orca agent may read it for itself)"
    # Always from this line, so that Python shows it once however many envs are made.
    warnings.warn(message, NoEffectWarning, stacklevel=1)
