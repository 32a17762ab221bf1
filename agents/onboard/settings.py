"""What a user says about their robot, and the controller that follows from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.factory import make_controller
from crowdmpc.agents.mpc import Controller
from crowdmpc.agents.mpc.config import TRACKING_ERROR
from crowdmpc.agents.mpc.forecast.sources import conformal_source
from crowdmpc.agents.mpc_agent.options import MpcOptions
from crowdmpc.agents.mpc_agent.setup import caveats_of, robots_task
from crowdmpc.agents.onboard.localisation import SensorMount
from crowdmpc.common.checks import check_name, checked_array, checked_size
from crowdmpc.envs import FloorMap, Scenario, read_map
from crowdmpc.envs.registry import scenario_with
from crowdmpc.predictors.general.predictor import suits_period

USUAL_SENSOR_ERROR = 0.05  # m. No real tracker is exact, so the promise must not assume that.
_LIMITS = (
    *("dt", "robot_radius", "max_speed", "max_reverse_speed", "max_turn_rate", "half_track"),
    *("max_acceleration", "max_deceleration", "max_turn_acceleration", "goal_tolerance"),
)


@dataclass(frozen=True, kw_only=True)
class RobotSettings:
    """The parameters of the ROS node, in metres, seconds and radians.

    examples/ros_parameters.yaml explains each. The default robot is that of `Map-v0`.

    Raises:
        ValueError: A parameter is of the wrong kind, out of range, or at odds with another.
        OSError: A file can't be read.
    """

    mode: str = "navigator"
    enable_stamped_cmd_vel: bool = False
    dt: float = 0.1
    delay: float = 0.0

    robot_radius: float = 0.25
    max_speed: float = 1.0
    max_reverse_speed: float | None = None
    max_turn_rate: float = 1.5
    max_acceleration: float = 1.5
    max_deceleration: float | None = None
    max_turn_acceleration: float = 3.0
    half_track: float = 0.0
    goal_tolerance: float = 0.3
    tracking_error: float | None = None

    map_frame: str = "map"
    odom_frame: str = "odom"
    base_frames: tuple[str, ...] = ("base_link", "base_footprint")
    use_map: bool = True
    map_file: str = ""
    scan_topics: tuple[str, ...] = ("scan",)
    laser_poses: Mapping[str, Any] = field(default_factory=dict)
    zero_is_no_return: bool = False
    use_people: bool = True
    person_radius: float = 0.3

    timeout: float = 0.35
    clock_timeout: float = 0.5
    pose_distance: float = 1.5

    fallback: str = "stop"
    max_pedestrian_speed: float | None = None
    sensor_error: float | None = None
    calibration: str = ""
    predictor: str = ""

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "RobotSettings":
        """Return the settings for flat names, in which a laser's pose is `laser_poses.FRAME`."""
        given: dict[str, Any] = {}
        for name, value in parameters.items():
            if name.startswith("laser_poses."):
                given.setdefault("laser_poses", {})[name.partition(".")[2]] = value
            else:
                check_name("parameter", name, [each.name for each in fields(cls)])
                given[name] = value
        return cls(**given)

    def __post_init__(self) -> None:
        for each in fields(self):
            vars(self)[each.name] = _checked(each.name, getattr(self, each.name), each.default)
        check_name("mode", self.mode, ("navigator", "filter"))
        check_name("fallback", self.fallback, ("stop", "evade"))
        if not self.base_frames:
            raise ValueError("base_frames must name the robot's frame")
        if self.map_file and not self.use_map:
            raise ValueError("give map_file or use_map: false, not both")
        dt = self.scenario(self.floor).dt
        if not math.isclose(self.delay, self.delay_steps * dt):
            raise ValueError(f"delay must be a whole number of periods of {dt:g} s")
        if min(self.timeout, self.clock_timeout) <= dt:
            raise ValueError(f"timeout and clock_timeout must be longer than dt, {dt:g} s")
        if self.calibrated and (own := self.calibrated.figure("dt")) != dt:
            raise ValueError(f"the calibration is for dt: {own}, not {dt}")

    @property
    def delay_steps(self) -> int:
        """The `delay`, in control periods."""
        return round(self.delay / self.dt) if self.dt else 0

    @property
    def robot(self) -> dict[str, Any]:
        """The robot, as settings of a `Scenario`."""
        return {"robot": "differential"} | {name: getattr(self, name) for name in _LIMITS}

    @cached_property
    def stopping_time(self) -> float:
        """The seconds from a stop's being sent until the robot is at rest, at the longest."""
        return self.delay + self.scenario(None).dynamics.stopping_steps * self.dt

    @cached_property
    def mounts(self) -> dict[str, SensorMount]:
        """Where each frame that moves with the robot is, by its name."""
        poses = dict.fromkeys(self.base_frames, (0.0, 0.0, 0.0)) | dict(self.laser_poses)
        return {frame: SensorMount(pose) for frame, pose in poses.items()}

    @cached_property
    def floor(self) -> FloorMap | None:
        """The map in the `map_file`, if there is one."""
        return read_map(self.map_file) if self.map_file else None

    @cached_property
    def calibrated(self) -> Calibration | None:
        """The calibration in the file `calibration`, if there is one."""
        return Calibration.load(self.calibration) if self.calibration else None

    def scenario(self, floor: FloorMap | None) -> Scenario:
        """Return the scenario of the robot on a floor, or on an open plane."""
        settings = self.robot | {"action_delay": self.delay_steps, "map": floor}
        return scenario_with("CircleCrossing-v0" if floor is None else "Map-v0", settings)

    def controller(self, floor: FloorMap | None) -> Controller:
        """Return the controller for this robot on a floor, with all loaded that a step needs."""
        scenario = self.scenario(floor)
        names = ("fallback", "tracking_error", "max_pedestrian_speed", "sensor_error")
        options = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if self.calibrated is None:
            usual = "general" if suits_period(self.dt) else "constant-velocity"
            options.setdefault("sensor_error", USUAL_SENSOR_ERROR)
            made = make_controller(scenario, delta=0, predictor=self.predictor or usual, **options)
        else:
            made = _calibrated_controller(scenario, self.calibrated, self.predictor, options)
        made.warm_up(nominal=self.mode == "filter")
        return made

    def promise(self, controller: Controller) -> str:
        """Return what the controller promises on a robot that has these sensors."""
        if not self.use_people:
            return "None: with no tracker, people are only obstacles that seem to stand."
        return controller.promise


def _calibrated_controller(
    scenario: Scenario, calibration: Calibration, predictor: str, options: dict[str, Any]
) -> Controller:
    """Return the controller for a site's own calibration.

    The node uses any calibration as it is. `make_controller` does so only for one of recorded
    people, and would replace one that was made in another simulated crowd.
    """
    if calibration.certified_options.get("tracking_error") == 0:
        # The certificate is for an env's exact robot and simulated people. Its settings would be
        # unsafe here, so the usual ones apply, and the controller drops it with a warning.
        options = {"tracking_error": TRACKING_ERROR, "max_pedestrian_speed": math.inf} | options
    belongs_to, chosen = calibration.belongs_to, MpcOptions(**options)
    found = find_predictor(predictor or None, scenario, calibrated_for=belongs_to["predictor"])
    task = robots_task(scenario, belongs_to["window"], chosen)
    calibration.check_fits(found, norm=task.norm, dt=scenario.dt)
    reacting = scenario.changed_quietly(robot_visible=True)  # Real people react to a robot.
    caveats = caveats_of(reacting, has_other_robots=False)
    source = conformal_source(calibration, task.steps, is_a_trip=True, caveats=caveats)
    return Controller(task, found, source, delay=scenario.action_delay, **options)


def _checked(name: str, value: Any, default: object) -> object:
    """Return a parameter, which must be of its default's kind, or a number if that is None."""
    if name == "laser_poses":
        if not isinstance(value, Mapping):
            raise ValueError("give a laser's pose as laser_poses.FRAME: [x, y, heading]")
        return {frame: _checked_pose(f"{name}.{frame}", pose) for frame, pose in value.items()}
    if isinstance(default, tuple):
        if not (isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)):
            raise ValueError(f"{name} must be a list of names, not {value!r}")
        return tuple(dict.fromkeys(filter(None, value)))  # ROS has no empty list, but [""].
    if isinstance(default, bool | str):
        if not isinstance(value, type(default)):
            kind = "a text" if isinstance(default, str) else "true or false"
            raise ValueError(f"{name} must be {kind}, not {value!r}")
        return value
    return None if value is None and default is None else checked_size(name, value)


def _checked_pose(name: str, pose: object) -> tuple[float, ...]:
    numbers = checked_array(name, pose, (...,))
    if numbers.shape not in ((3,), (6,)):
        raise ValueError(
            f"{name} must have shape (3,) for x, y and heading, or (6,) for x, y, z, roll, pitch "
            f"and yaw, not {numbers.shape}"
        )
    return tuple(numbers.tolist())
