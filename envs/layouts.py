"""The layouts of a scenario: the ground that each has, and the settings that only it heeds."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.maps.plans import hallway_with_door, office, square_room
from crowdmpc.envs.maps.ros import read_map


@dataclass(frozen=True)
class Layout:
    """What a scenario needs to know of its layout. Its crowd is a class in `crowds`.

    Attributes:
        settings: Those of `LAYOUT_SETTINGS` that it heeds. The others must keep their defaults.
        floor: Gives a scenario's fixed map, or None.
        draws_obstacles: Whether an episode may add obstacles to that map.
    """

    settings: frozenset[str]
    floor: Callable[[Any], FloorMap | None]
    draws_obstacles: bool = False


_OPEN_GROUND = frozenset(
    {"arena_width", "circle_radius", "square_width", "placement_noise", "replace_arrived"}
    | {"goal_change_period", "goal_change_probability"}
)
_SIMULATED = frozenset({"num_walking", "num_slots", "placement"})
_AMONG_WALLS = _SIMULATED | {"reacting_share", "orca_robot_margin", "orca_obstacle_horizon"}
_ROAMING = frozenset(
    {"longest_trip", "obstacle_margin", "num_standing", "robot_distance"}
    | {"arrival_distance", "stall_speed", "stall_time"}
)
_CLUTTER = frozenset(
    {"arena_width", "circle_radius", "placement_noise", "new_goal_noise", "room_width"}
    | {"num_obstacles", "obstacle_side", "obstacle_side_deviation", "obstacle_side_limits"}
    | {"obstacle_corners", "obstacle_gap", "standing_robot_distance", "standing_goal_distance"}
)
_DOORWAY = frozenset(
    {"hallway_width", "hallway_length", "door_width", "door_start_range", "door_goal_range"}
    | {"door_aim_distance", "same_way_probability"}
)

LAYOUTS = {
    "circle": Layout(_OPEN_GROUND | _SIMULATED, lambda scenario: None),
    "square": Layout(_OPEN_GROUND | _SIMULATED, lambda scenario: None),
    "recording": Layout(_OPEN_GROUND | {"map"}, lambda scenario: scenario.map),
    "clutter": Layout(
        _AMONG_WALLS | _ROAMING | _CLUTTER,
        lambda scenario: square_room(scenario.room_width),
        draws_obstacles=True,
    ),
    "doorway": Layout(
        _AMONG_WALLS | _DOORWAY,
        lambda scenario: hallway_with_door(
            scenario.hallway_width, scenario.hallway_length, scenario.door_width
        ),
    ),
    "map": Layout(
        (_AMONG_WALLS | _ROAMING | {"map"}) - {"num_standing"},
        lambda scenario: scenario.map or office(),
    ),
}
LAYOUT_SETTINGS = frozenset().union(*(layout.settings for layout in LAYOUTS.values()))


def as_floor(map: Any) -> FloorMap | None:
    """The floor that the setting `map` gives: a ROS map file, a list of polygons, or a floor."""
    if map is None or isinstance(map, FloorMap):
        return map
    if isinstance(map, str | os.PathLike):
        return read_map(os.fspath(map))
    return FloorMap.from_polygons(map)
