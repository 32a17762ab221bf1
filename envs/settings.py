"""Every setting of a scenario, with its unit and meaning. The manual's page is made from this file.

A new setting goes at the end, with a default that changes nothing: programs may give settings by
position, and stored calibrations name only those that differ from their defaults.
"""

# ruff: noqa: RUF009
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from crowdmpc.envs.recordings import Recording

Pair = tuple[float, float]
Counts = tuple[int, int]

SUBJECTS: list[str] = []


def _subject(title: str) -> Callable[[Any, str, str], Any]:
    """What declares a setting of this subject, from its default, its unit and its meaning."""
    SUBJECTS.append(title)
    return lambda default, unit, meaning: field(
        default=default, metadata={"subject": title, "unit": unit, "meaning": meaning}
    )


_task = _subject("Task")
_reward = _subject("Reward")
_robot = _subject("Robot")
_sensor = _subject("Sensors")
_crowd = _subject("Crowd")
_walk = _subject("Walking")
_layout = _subject("Layout")
_clutter = _subject("Clutter")
_doorway = _subject("Doorway")
_fault = _subject("Faults")
_laser = _subject("Faults of the laser")


@dataclass(frozen=True)
class Settings:
    """The fields of `Scenario`, which checks them. `scopes` says where each applies."""

    mission: bool = _task(False, "", "be at the goal at the time limit exactly, and not sooner")
    dt: float = _task(0.25, "s", "the length of a step")
    time_limit: float = _task(24.0, "s", "the longest episode")
    start: Pair | None = _task((0.0, -4.0), "m", "the robot's x and y; None draws them")
    goal: Pair | None = _task((0.0, 4.0), "m", "its goal; None if `start` is")
    arena_width: float = _task(12.0, "m", "the side of the square from which trips are drawn")
    shortest_trip: float = _task(8.0, "m", "from start to goal; on a map, along the route")
    goal_tolerance: float = _task(0.3, "m", "this near to the goal, the robot has arrived")
    norm: float = _task(2.0, "", "2 or inf, for the distances to people and to the goal")
    swept: bool = _task(True, "", "a collision counts between steps too; needs `norm=2`")
    end_on_collision: bool = _task(True, "", "if False it drives on, but the outcome is the same")

    robot: str = _robot("holonomic", "", "or `'bicycle'`, `'unicycle'` or `'differential'`")
    robot_radius: float = _robot(0.3, "m", "the robot is a disc")
    max_speed: float = _robot(1.0, "m/s", "the top speed; a bicycle leaves it to its driver")
    max_turn_rate: float = _robot(2.0, "rad/s", "the fastest turn")
    max_steering: float = _robot(math.pi / 6, "rad", "the largest steering angle")
    max_acceleration: float = _robot(5.0, "m/s²", "the limit on speeding up")
    wheelbase: float = _robot(0.5, "m", "the distance between the axles")
    max_deceleration: float | None = _robot(None, "m/s²", "for braking; None is `max_acceleration`")
    max_turn_acceleration: float = _robot(3.0, "rad/s²", "the limit on changing the turn rate")
    half_track: float = _robot(0.0, "m", "from the centre to a wheel; no wheel exceeds `max_speed`")

    history: int = _sensor(8, "steps", "how many positions of each person an observation holds")
    sensor_range: float = _sensor(math.inf, "m", "how far people are seen, between centres")
    sensor_noise: float = _sensor(0.0, "m", "the standard deviation of each measured coordinate")

    num_pedestrians: int = _crowd(5, "", "exactly so many, in place of a drawn number")
    pedestrian_radius: float | Pair = _crowd(0.3, "m", "a number or a range")
    pedestrian_speed: float | Pair = _crowd(1.0, "m/s", "the preferred one: a number or a range")
    slowing_distance: float = _walk(1.0, "m", "people slow down from this far before their goal")
    pedestrian_model: str | Callable[..., Any] = _walk(
        "orca", "", "or `'social-force'`, or a function of yours"
    )
    robot_visible: bool = _walk(
        False, "", "people see the robot. A model of yours does, unless you give False"
    )
    layout: str | Callable[..., Any] = _layout(
        "circle",
        "",
        "or `'square'`, `'clutter'`, `'doorway'`, `'map'` or `'recording'`; or a function of "
        "yours, which places people on the ground that the scenario had",
    )
    circle_radius: float = _layout(4.0, "m", "of the circle on which starts and new goals lie")
    placement_noise: Pair = _layout((-0.5, 0.5), "m", "moves a start off the circle, in x and in y")
    square_width: float = _layout(10.0, "m", "the side of the square that people cross")
    placement_gap: float = _layout(0.2, "m", "the least gap between bodies at their starts")
    head_start: int = _crowd(0, "steps", "how long the crowd walks before the robot starts")
    goal_change_period: float = _walk(5.0, "s", "how often people may pick a new goal")
    goal_change_probability: float = _walk(0.0, "", "the chance that a person does")
    replace_arrived: bool = _crowd(False, "", "a newcomer takes the slot of someone who arrives")
    orca_margin: float = _walk(0.01, "m", "added to a person's radius in avoiding others and walls")
    orca_neighbor_distance: float = _walk(10.0, "m", "others are avoided within this distance")
    orca_max_neighbors: int = _walk(10, "", "how many of the nearest are avoided")
    orca_time_horizon: float = _walk(5.0, "s", "how far ahead a collision with them is avoided")

    recording: str | Path | Recording | None = _layout(
        None, "", "the file or `Recording` that the layout `'recording'` replays"
    )
    recording_dt: float = _layout(0.4, "s", "the time between that file's frames")

    success_reward: float = _reward(1.0, "", "on success")
    collision_reward: float = _reward(-0.25, "", "on a collision")
    discomfort_distance: float = _reward(0.2, "m", "a smaller gap to someone costs reward")
    discomfort_factor: float = _reward(0.5, "1/(m s)", "times what the gap lacks, times `dt`")
    distance_factor: float = _reward(0.0, "1/m²", "a step costs this × squared distance to go")

    scan_rays: int = _sensor(0, "", "the rays of `scan`, which needs obstacles; 0 leaves it out")
    scan_range: float = _sensor(25.0, "m", "the length of a ray")
    occlusion: str = _sensor(
        "none",
        "",
        "or `'walls'`, which hide a person's centre; or `'rays'`, one of which must reach them "
        "past obstacles and other people",
    )

    map: Any = _layout(None, "", "a ROS map file, a list of polygons or a `FloorMap`")

    random_heading: bool = _task(False, "", "the robot starts facing anywhere, and not its goal")
    longest_trip: float = _task(math.inf, "m", "measured as `shortest_trip` is")
    obstacle_margin: float = _task(
        0.2, "m", "kept from obstacles at starts and goals; on a map, all along the robot's trip"
    )

    num_walking: Counts | None = _crowd(
        None, "", "a range for each episode; `num_pedestrians` becomes the most that there can be"
    )
    num_standing: Counts = _clutter((0, 0), "", "a range for the people who stand still")
    reacting_share: float = _walk(1.0, "", "the chance that a walker sees the robot")
    robot_distance: float = _layout(3.0, "m", "the least between a walker's start and the robot's")
    arrival_distance: float = _walk(0.25, "m", "this near to their goal, people pick another")
    stall_speed: float = _walk(0.1, "m/s", "someone who is slower counts as held up")
    stall_time: float = _walk(2.0, "s", "after being held up for so long, they pick another goal")
    orca_robot_margin: float = _walk(0.11, "m", "added to the robot's radius in avoiding it")
    orca_obstacle_horizon: float = _walk(5.0, "s", "how far ahead a wall is avoided")

    room_width: float = _clutter(12.0, "m", "the side of the square room")
    num_obstacles: Counts = _clutter((8, 12), "", "a range for the rectangles of an episode")
    obstacle_side: float = _clutter(1.0, "m", "the mean of their normally distributed sides")
    obstacle_side_deviation: float = _clutter(0.6, "m", "its standard deviation")
    obstacle_side_limits: Pair = _clutter((0.1, 5.0), "m", "a side is clipped to these")
    obstacle_corners: Pair = _clutter((-5.5, 3.5), "m", "a range for a lower left corner's x and y")
    obstacle_gap: float = _clutter(1.0, "m", "the least between any two, along x or along y")
    new_goal_noise: Pair = _clutter((0.0, 2.0), "m", "moves a new goal off the circle")
    standing_robot_distance: float = _clutter(1.5, "m", "nobody stands nearer to the robot's start")
    standing_goal_distance: float = _clutter(0.9, "m", "nobody stands nearer to its goal")

    hallway_width: float = _doorway(2.0, "m", "along x")
    hallway_length: float = _doorway(8.0, "m", "along y")
    door_width: float = _doorway(1.0, "m", "the door is at the origin")
    door_start_range: float = _doorway(1.3, "m", "people start up to this far before it")
    door_goal_range: float = _doorway(2.6, "m", "they stop up to this far beyond it")
    door_aim_distance: float = _doorway(0.5, "m", "they aim at its middle until they are this near")
    same_way_probability: float = _doorway(0.85, "", "the chance that someone goes the robot's way")

    missed_detections: float = _fault(0.0, "", "the chance, in a step, of missing someone in view")
    id_switches: float = _fault(
        0.0,
        "",
        "the chance, in a step, that someone in view swaps slots for good with the nearest other "
        "in view within 2 m. The slots' histories stay",
    )
    sensor_latency: float = _fault(0.0, "s", "people are reported where they were so long ago")
    sensor_jitter: float = _fault(0.0, "s", "up to so much longer, drawn uniformly for each step")
    action_delay: int = _fault(0, "steps", "until an action takes effect; zeros act until then")
    speed_lag: float = _fault(0.0, "s", "the time constant of the real speeds behind the model's")
    speed_gain: float = _fault(1.0, "", "the factor by which they are off")

    scan_latency: float = _laser(0.0, "s", "the scan is from the pose so long ago, or the start")
    scan_noise: float = _laser(0.0, "m", "the standard deviation of each hit's range")
    scan_dropouts: float = _laser(0.0, "", "a ray's chance of no measurement: a range of exactly 0")
    scan_false_returns: float = _laser(0.0, "", "a ray's chance of a uniformly random nearer range")
    scan_outages: float = _laser(0.0, "", "a step's chance that no ray has a measurement")

    field_of_view: float = _sensor(
        math.tau,
        "rad",
        "the whole angle in which people's centres are seen, about the heading. A holonomic robot "
        "faces the way it last moved, and at first its goal. The scan stays whole",
    )
    group_size: Counts = _crowd(
        (1, 1),
        "",
        "a range for the size of each group. Its members start abreast, share a speed and a goal, "
        "and wait for each other. The last group takes whoever is left",
    )
    num_slots: int | None = _crowd(
        None, "", "room in the observation for so many people, if that is more than the crowd needs"
    )
    placement: Callable[..., Any] | None = _layout(
        None, "", "holds the function that was given as `layout`"
    )
    max_reverse_speed: float | None = _robot(None, "m/s", "may be 0; None is as fast as forwards")
