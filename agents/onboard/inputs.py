"""The newest reading of each input, and whether the robot may rely on it."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

from crowdmpc.agents.onboard.localisation import Localisation, composed, inverted
from crowdmpc.agents.onboard.readings import (
    Command,
    Grid,
    Odometry,
    People,
    Place,
    Pose,
    Reading,
    Scan,
)
from crowdmpc.agents.onboard.settings import RobotSettings

# The inputs go by the names of their topics. Each laser is one more.
ODOMETRY, POSE, MAP, PEOPLE = "odom", "amcl_pose", "map", "people"
GOAL, NOMINAL = "goal_pose", "cmd_vel_smoothed"

LATE = 1.5  # control periods
_WITHOUT = {MAP: "use_map: false", PEOPLE: "use_people: false"}


@dataclasses.dataclass
class Stream:
    """What is known of one input."""

    reading: Any = None  # the newest good one
    heard_at: float = -math.inf  # when that came
    stamp: float = -math.inf  # the last that it had
    fault: str | None = None  # of the newest, if that was refused
    is_new: bool = False  # The controller has yet to see it.


class Inputs:
    """Checks each reading as it comes, and puts them all into one frame for the controller.

    Every `now` is in seconds on the clock of the stamps.

    Attributes:
        streams: by name, those that these settings ask for.
    """

    def __init__(self, settings: RobotSettings) -> None:
        self._settings, is_filter = settings, settings.mode == "filter"
        self._steady = [*settings.scan_topics, *[PEOPLE] * settings.use_people, ODOMETRY]
        sporadic = [MAP] * (settings.use_map and not settings.map_file)
        sporadic += [POSE, NOMINAL if is_filter else GOAL]
        self.streams = {name: Stream() for name in sporadic + self._steady}
        self.forget()

    def forget(self) -> None:
        """Keep only the map, as when the clock has jumped back."""
        self.streams |= {name: Stream() for name in self.streams if name != MAP}
        self.localisation = Localisation(self._settings.max_speed, self._settings.max_turn_rate)

    def newest(self, name: str) -> Any:
        """That input's newest good reading, or None."""
        return self.streams[name].reading if name in self.streams else None

    def take(self, name: str, read: Callable[[], Reading], now: float) -> None:
        """Take in the reading that `read` gives. If it raises, that is the input's fault."""
        stream = self.streams[name]
        try:
            reading = read()
            is_repeated = reading.stamp == stream.stamp
            if reading.stamp is not None:
                self._check_stamp(name, reading.stamp, now)
                stream.stamp = reading.stamp
            reading = self._checked(name, reading)
        except ValueError as error:
            stream.fault = f"{name}: {error}"
            return
        stream.reading, stream.fault = reading, None
        if not is_repeated:  # A driver that repeats itself has gone quiet.
            stream.heard_at, stream.is_new = now, True

    def _check_stamp(self, name: str, stamp: float, now: float) -> None:
        settings, stream = self._settings, self.streams[name]
        if stamp < stream.stamp:
            stream.stamp = stamp
            raise ValueError("its stamps jumped back in time")
        if name == POSE and now == 0:  # A latched one may come before a simulated clock does.
            return
        # Plans start from the odometry, whereas a late pose is matched with that of its stamp.
        oldest = {ODOMETRY: LATE * settings.dt + settings.delay, POSE: math.inf}
        if not -settings.timeout <= now - stamp <= oldest.get(name, settings.timeout):
            side = "ahead of" if stamp > now else "stuck or behind"
            raise ValueError(f"its stamps are {side} the clock (is use_sim_time set alike?)")

    def _checked(self, name: str, reading: Reading) -> Reading:
        settings = self._settings
        fixed, base = (settings.map_frame, settings.odom_frame), settings.base_frames
        match reading:
            case Odometry():
                _check(reading.frame, fixed, *reading.pose, *reading.speeds)
                _check(reading.child_frame, base)
                if not self.localisation.add_odometry(reading):
                    raise ValueError("its pose jumped")
            case Place() if name == POSE and reading.stamp is not None:
                _check(reading.frame, fixed[:1], *reading.pose)
                self.localisation.add_pose(reading.stamp, reading.pose)
            case Place():
                _check(reading.frame, fixed, *reading.pose)
            case People():
                for person in reading.tracked:
                    _check(person.frame, fixed, *person.position, person.radius)
                if len({person.id for person in reading.tracked}) < len(reading.tracked):
                    raise ValueError("two people have the same id")
            case Scan():
                poses = dict.fromkeys(base, (0.0, 0.0, 0.0)) | dict(settings.laser_poses)
                _check(reading.frame, poses, hint=f" (set laser_poses.{reading.frame})")
                scan = dataclasses.replace(
                    reading.scan, pose=poses[reading.frame], measured_at=reading.stamp, name=name
                )
                if scan.is_blind:
                    raise ValueError("next to all of its ranges are NaN or out of range")
                return reading._replace(scan=scan)
            case Command():
                _check(reading.frame, (*base, ""), *reading.speeds)
            case Grid():
                _check(reading.frame, fixed[:1], reading.resolution, *reading.origin)
        return reading

    def faults(self, now: float) -> list[str]:
        """Why the robot must brake. Each sentence stays the same while its cause lasts."""
        faults = []
        for name, stream in self.streams.items():
            if name == POSE:
                faults.append(self._fault_of_the_pose())
            elif stream.fault:
                faults.append(stream.fault)
            elif stream.reading is None and name not in (GOAL, NOMINAL):
                setting = _WITHOUT.get(name, 'scan_topics: [""]')
                hint = "" if name == ODOMETRY else f" (to do without, set {setting})"
                faults.append(f"{name}: nothing has come yet{hint}")
            elif name in self._steady and self._is_quiet(name, now):
                faults.append(f"{name}: it has gone quiet")
        return [fault for fault in faults if fault]

    def _is_quiet(self, name: str, now: float) -> bool:
        return now - self.streams[name].heard_at > self._settings.timeout

    def _fault_of_the_pose(self) -> str | None:
        """A pose is relied on only while something is in another frame than the plans."""
        odometry, people, settings = self.newest(ODOMETRY), self.newest(PEOPLE), self._settings
        placed = [odometry, self.newest(GOAL), *(people.tracked if people else ())]
        if odometry is None or all(each.frame == self.frame for each in placed if each):
            return None
        if fault := self.streams[POSE].fault:
            return fault
        if self.localisation.transform is None or odometry.frame == settings.map_frame:
            return f"{POSE}: no pose relates {settings.odom_frame!r} to {settings.map_frame!r}"
        if self.localisation.unconfirmed > settings.pose_distance:
            return f"{POSE}: it has gone quiet, and the robot has driven over pose_distance since"
        return None

    @property
    def frame(self) -> str:
        """That of the plans: the map's, or without a map the odometry's."""
        odometry = self.newest(ODOMETRY)
        return (
            self._settings.map_frame if self._settings.use_map or not odometry else odometry.frame
        )

    def _placed(self, frame: str, pose: Pose) -> Pose:
        transform = self.localisation.transform
        if frame == self.frame or transform is None:
            return pose
        return composed(
            inverted(transform) if frame == self._settings.map_frame else transform, pose
        )

    def people(self) -> dict[str, Any]:
        """The arguments of `Controller.observe`. Ask only while there are no `faults`."""
        settings, now = self._settings, self.newest(ODOMETRY).stamp
        stream = self.streams.get(PEOPLE, Stream(People([])))
        positions, radii, stamps = {}, {}, {}
        for person in stream.reading.tracked:
            x, y = person.position
            positions[person.id] = self._placed(person.frame, (x, y, 0.0))[:2]
            radii[person.id] = max(person.radius, settings.person_radius)
            stamp = stream.heard_at if person.stamp is None else person.stamp
            stamps[person.id] = min(stamp, now + settings.dt)
        return {"pedestrians": positions, "radius": radii, "measured_at": stamps, "now": now}

    def task(self, now: float) -> dict[str, Any] | None:
        """The goal or the nominal command, as arguments of `Controller.step`; None without one."""
        if goal := self.newest(GOAL):
            x, y, heading = self._placed(goal.frame, goal.pose)
            return {"goal": (x, y), "goal_heading": heading}
        if self.newest(NOMINAL) and not self._is_quiet(NOMINAL, now):
            return {"nominal": self.newest(NOMINAL).speeds}
        return None

    def robot(self, is_first: bool) -> dict[str, Any]:
        """The state, and the scans that are new to the controller; at its first step, all."""
        odometry, scans = self.newest(ODOMETRY), []
        for stream in (self.streams[name] for name in self._settings.scan_topics):
            if stream.is_new or is_first:
                scans.append(stream.reading.scan)
                stream.is_new = False
        state = (*self._placed(odometry.frame, odometry.pose), *odometry.speeds)
        return {"state": state, "scan": scans}


def _check(frame: str, expected: Collection[str], *numbers: float, hint: str = "") -> None:
    if frame not in expected:
        raise ValueError(f"its frame is {frame!r}, not {' or '.join(map(repr, expected))}{hint}")
    if not all(map(math.isfinite, numbers)):
        raise ValueError("it holds NaN or infinity")
