"""A supervisor with the real controller, on a clock that the tests move."""

import functools
import math
import threading
import time

import numpy as np
import pytest

from crowdmpc.agents.mpc import LaserScan
from crowdmpc.agents.onboard.inputs import GOAL, MAP, NOMINAL, ODOMETRY, PEOPLE, POSE, InputMonitor
from crowdmpc.agents.onboard.localisation import composed, inverted
from crowdmpc.agents.onboard.readings import (
    CommandReading,
    MapReading,
    NoMeasurementError,
    OdometryReading,
    PeopleReading,
    PersonReading,
    PoseReading,
    ScanReading,
)
from crowdmpc.agents.onboard.settings import RobotSettings
from crowdmpc.agents.onboard.supervisor import LOADING, OVERRUN, STOP, Supervisor

ODOMETRY_ORIGIN = (3.0, -2.0, 2.0)  # in the map
HALL = MapReading("map", bytes(12 * 30), (12, 30), 1.0, (-5.0, -6.0, 0.0))


@functools.cache
def controller_for(mode, floor):
    return RobotSettings(mode=mode).controller(floor)


def scan_of(metres):
    limits = {"range_min": 0.05, "range_max": 4.0}
    return LaserScan(np.full(90, metres), angle_min=0, angle_increment=math.tau / 90, **limits)


class Robot:
    """It obeys each report, and hands every input to `spoil` first. None cuts one."""

    def __init__(self, make=None, **settings):
        self.settings = settings = RobotSettings(**{"clock_timeout": 600.0} | settings)
        self.now, self.state, self.reports, self.nominal = 100.0, np.zeros(5), [], None
        self.model, self.spoil, self.person = settings.scenario(None).dynamics, {}, (0.0, 5.0)
        make = make or functools.partial(controller_for, settings.mode)
        self.supervisor = Supervisor(settings, lambda: self.now, self.reports.append, make)
        self.tell(MAP, HALL)

    def tell(self, name, reading):
        spoil = self.spoil.get(name, lambda same: same)
        is_cut = spoil is not labels and spoil(reading) is None
        if not is_cut and name in self.supervisor.inputs.states:
            self.supervisor.receive(name, lambda: spoil(reading))

    def measure(self):
        now, pose = self.now, tuple(self.state[:3])
        self.tell(POSE, PoseReading(now, "map", pose))
        self.tell("scan", ScanReading(now, "base_link", scan_of(math.inf)))
        self.tell(PEOPLE, PeopleReading([PersonReading(7, now, "map", self.person, 0.0)]))
        if self.nominal:
            self.tell(NOMINAL, CommandReading(None, "", self.nominal))
        by_odometry = composed(inverted(ODOMETRY_ORIGIN), pose)
        self.tell(
            ODOMETRY, OdometryReading(now, "odom", "base_link", by_odometry, tuple(self.state[3:]))
        )

    def run(self, periods, waits=True):
        for _ in range(periods):
            if waits:
                self.supervisor.wait()
            self.now += self.settings.dt
            self.measure()
            if waits:
                self.supervisor.wait()
            self.supervisor.watch()
            asked = (self.reports[-1].command - self.state[3:]) / self.settings.dt
            self.state = np.array(self.model.successor(self.state, self.model.received(asked)))
        return self.reports[-1]

    def under_way(self):
        self.nominal = (1.0, 0.0)
        self.tell(GOAL, PoseReading(None, "map", (20.0, 0.0, 0.0)))
        self.run(10)
        assert self.state[3] > 0.8
        return self


def changed(**fields):
    return lambda reading: reading._replace(**fields)


def of_the_person(**fields):
    return lambda people: PeopleReading([people.tracked[0]._replace(**fields)])


def shifted(seconds):
    return lambda reading: reading._replace(stamp=reading.stamp + seconds)


def labels(_=None):
    raise NoMeasurementError("only labels")


@pytest.mark.parametrize("frame", ["map", "odom"])
def test_it_comes_to_rest_at_a_goal_in_either_frame_and_stays(frame):
    robot, goal = Robot(), (2.0, -1.0, 1.5)
    assert robot.run(2).summary == "idle: there is no goal"
    given = goal if frame == "map" else composed(inverted(ODOMETRY_ORIGIN), goal)
    robot.tell(GOAL, PoseReading(None, frame, given))
    assert robot.run(70).status == "arrived"
    assert math.dist(robot.state[:2], goal[:2]) < 0.3 and abs(robot.state[2] - goal[2]) < 0.1
    robot.person = robot.state[0] + 0.6, robot.state[1]
    assert robot.run(3).command == STOP and "never moves into" in robot.reports[-1].promise


FAULTS = [
    (ODOMETRY, lambda _: None, "odom: it has gone quiet"),
    ("scan", lambda _: None, "scan: it has gone quiet"),
    (PEOPLE, lambda _: None, "people: it has gone quiet"),
    (POSE, lambda _: None, "amcl_pose: it has gone quiet"),
    (ODOMETRY, changed(speeds=(math.nan, 0.0)), "odom: it holds NaN"),
    (POSE, changed(pose=(0.0, math.inf, 0.0)), "amcl_pose: it holds NaN"),
    (PEOPLE, of_the_person(position=(math.nan, 0.0)), "people: it holds NaN"),
    ("scan", changed(scan=scan_of(math.nan)), "scan: next to all of its ranges are NaN"),
    (ODOMETRY, changed(frame="world"), "odom: its frame is 'world'"),
    (ODOMETRY, changed(child_frame="odom"), "odom: its frame is 'odom'"),
    (POSE, changed(frame="odom"), "amcl_pose: its frame is 'odom'"),
    (PEOPLE, of_the_person(frame="camera"), "people: its frame is 'camera'"),
    ("scan", changed(frame="laser"), "(set laser_poses.laser)"),
    (PEOPLE, lambda people: PeopleReading(2 * people.tracked), "the same id"),
    (ODOMETRY, shifted(-5), "odom: its stamps jumped back"),
    (POSE, shifted(-5), "amcl_pose: its stamps jumped back"),
    ("scan", shifted(1e9), "scan: its stamps are ahead of the clock"),
    (PEOPLE, of_the_person(stamp=101.05), "people: its stamps are stuck"),
    (PEOPLE, of_the_person(stamp=100.95), "people: its stamps jumped back"),
    (PEOPLE, labels, "people: only labels"),
    ("scan", changed(scan=scan_of(0.0)), "set zero_is_no_return: true"),
    ("scan", changed(scan=scan_of(-math.inf)), "is the laser covered?"),
]


@pytest.mark.parametrize(("name", "spoil", "reason"), FAULTS, ids=[each[2] for each in FAULTS])
def test_a_faulty_input_stops_the_robot_until_it_is_mended(name, spoil, reason):
    robot = Robot(pose_distance=0.3, timeout=0.32).under_way()
    robot.spoil[name], before = spoil, len(robot.reports)
    last = robot.run(11)  # 0.7 s to stop, and 0.4
    assert last.status == "braking" and not robot.state[3:].round(6).any()
    assert any(reason in each.reason for each in robot.reports[before:]), robot.reports[-1].reason
    robot.spoil.clear()
    assert robot.run(8).status == "safe" and robot.state[3] > 0


def test_nobody_is_there_is_no_fault_but_a_tracker_that_never_spoke_is():
    robot = Robot()
    robot.spoil[PEOPLE] = lambda _: None
    robot.tell(GOAL, PoseReading(None, "map", (20.0, 0.0, 0.0)))
    assert robot.run(10).reason.startswith("people: nothing has come") and not robot.state.any()
    robot.spoil[PEOPLE] = lambda _: PeopleReading([])
    assert robot.run(10).status == "safe" and robot.state[3] > 0.8


@pytest.mark.parametrize("use_map", [False, True])
def test_with_only_odometry_people_and_a_goal_it_names_the_settings_that_let_it_drive(use_map):
    robot = Robot()
    robot.supervisor.wait()
    robot.supervisor.inputs = InputMonitor(robot.settings)  # with no map
    robot.spoil = {"scan": lambda _: None}
    reason = robot.run(1).reason
    assert "set use_map: false" in reason and 'set scan_topics: [""]' in reason

    settings = {"use_map": use_map, "scan_topics": [""]}
    robot = Robot(RobotSettings(**settings).controller, **settings).under_way()
    assert "they are measured to 0.05 m" in robot.reports[-1].promise


def test_after_one_bad_reading_it_comes_to_rest_before_it_goes_on():
    robot = Robot().under_way()
    robot.tell(PEOPLE, PeopleReading([PersonReading(7, None, "map", (math.nan, 0.0), 0.0)]))
    assert robot.reports[-1].command == STOP
    assert "people: it holds NaN" in robot.run(7).reason and abs(robot.state[3]) < 1e-6
    assert robot.run(3).command[0] > 0


@pytest.mark.parametrize("goal", [("base_link", (1, 0, 0)), ("map", (math.nan, 0, 0))])
def test_a_bad_goal_ends_the_trip(goal):
    robot = Robot().under_way()
    robot.tell(GOAL, PoseReading(None, *goal))
    assert robot.run(12).reason.startswith("goal_pose: ") and robot.reports[-1].command == STOP
    robot.under_way()


def test_a_cancelled_goal_stops_the_robot_at_once_even_during_a_step(monkeypatch):
    robot, release = Robot().under_way(), threading.Event()
    controller = controller_for("navigator", HALL.floor())
    step, before = controller.step, len(robot.reports)
    monkeypatch.setattr(controller, "step", lambda **given: release.wait() and step(**given))
    robot.now += 0.1
    robot.measure()
    robot.supervisor.cancel_goal()
    assert len(robot.reports) == before + 1
    release.set()
    robot.run(10)
    said = {(each.command, each.summary) for each in robot.reports[before:]}
    assert said == {(STOP, "idle: there is no goal, since it was cancelled")}
    robot.under_way()


def test_a_refused_goal_can_be_cancelled():
    robot = Robot()
    robot.tell(GOAL, PoseReading(None, "nowhere", (1, 0, 0)))
    robot.supervisor.cancel_goal()
    assert robot.run(2).summary == "idle: there is no goal"


def test_it_rests_only_when_it_has_stood_for_two_seconds_with_nothing_to_do():
    robot = Robot(mode="filter").under_way()
    robot.nominal = None
    assert not robot.run(25).is_resting and robot.run(10).is_resting
    robot.spoil["scan"] = lambda _: None
    assert robot.run(5).is_resting
    robot.nominal = STOP
    robot.spoil.clear()
    assert not robot.run(1).is_resting


def test_a_laser_that_sends_zeros_in_a_large_room_lets_it_drive():
    robot = Robot(zero_is_no_return=True)
    ranges = np.zeros(90)
    ranges[45] = 3.0
    robot.spoil["scan"] = changed(scan=scan_of(ranges))
    robot.under_way()


def test_a_clock_that_jumps_back_drops_the_goal():
    robot = Robot().under_way()
    robot.now, before = 3.0, len(robot.reports)
    assert robot.run(12).summary == "idle: there is no goal"
    assert robot.reports[before].reason == "the clock jumped back in time"
    assert {each.command for each in robot.reports[before:]} == {STOP}
    robot.under_way()


def test_a_clock_that_stands_still_stops_the_robot(monkeypatch):
    robot, real = Robot().under_way(), time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: real() + 601)
    robot.supervisor.watch()
    assert robot.reports[-1].summary == "braking: the clock stands still"


def test_a_latched_pose_may_come_before_the_simulated_clock():
    robot = Robot()
    robot.now = 0.0
    robot.tell(POSE, PoseReading(40.0, "map", (0.0, 0.0, 0.0)))
    robot.now, robot.spoil[POSE] = 100.0, lambda _: None
    robot.under_way()


def test_odometry_that_is_reset_needs_a_new_pose():
    robot = Robot().under_way()
    robot.spoil = {POSE: lambda _: None, ODOMETRY: changed(pose=(0.0, 0.0, 0.0))}
    assert "odom: its pose jumped" in robot.run(1).reason
    assert "no pose relates 'odom' to 'map'" in robot.run(10).reason


def test_without_a_map_no_pose_is_needed_while_all_is_in_the_odometrys_frame():
    robot = Robot(use_map=False)
    robot.spoil = {POSE: lambda _: None, PEOPLE: of_the_person(frame="odom")}
    robot.tell(
        GOAL, PoseReading(None, "odom", composed(inverted(ODOMETRY_ORIGIN), (9.0, 0.0, 0.0)))
    )
    assert robot.run(10).frame == "odom" and robot.state[3] > 0.8
    del robot.spoil[PEOPLE]
    assert "no pose relates" in robot.run(1).reason


def test_a_stop_is_sent_while_a_step_still_runs_and_its_command_never_is(monkeypatch):
    robot, release = Robot().under_way(), threading.Event()
    controller = controller_for("navigator", HALL.floor())
    step, before = controller.step, len(robot.reports)
    monkeypatch.setattr(controller, "step", lambda **given: release.wait() and step(**given))
    assert robot.run(2, waits=False).reason == OVERRUN
    robot.run(1, waits=False)
    release.set()
    robot.supervisor.wait()
    assert {each.command for each in robot.reports[before:]} == {STOP}
    assert robot.run(3).status == "safe" and robot.reports[-1].command[0] > 0


def test_a_step_that_raises_stops_the_robot(monkeypatch):
    robot = Robot().under_way()
    monkeypatch.setattr(controller_for("navigator", HALL.floor()), "step", lambda **_: 1 / 0)
    last = robot.run(1)
    assert last.command == STOP and "a step raised ZeroDivisionError" in last.reason
    monkeypatch.undo()
    assert robot.run(12).command[0] > 0


def test_nothing_moves_while_a_controller_loads_and_only_a_new_map_loads_one():
    loaded, release = [], threading.Event()

    def make(floor):
        release.wait()
        loaded.append(floor)
        return controller_for("navigator", floor)

    robot = Robot(make)
    robot.tell(GOAL, PoseReading(None, "map", (20.0, 0.0, 0.0)))
    assert robot.run(10, waits=False).reason == LOADING and not robot.state.any()
    release.set()
    robot.under_way().tell(MAP, HALL._replace(cells=bytes(len(HALL.cells))))
    assert robot.run(1).status == "safe" and len(loaded) == 1

    robot.tell(
        MAP, HALL._replace(cells=(bytes(7) + bytes([100]) + bytes(22)) * 12)
    )  # a wall at x = 2
    assert robot.reports[-1].reason == LOADING
    assert robot.run(30).reason == "there is no way to the goal" and robot.state[0] < 1.75
    robot.tell(MAP, HALL._replace(shape=(5, 5)))
    assert "the map has 360 cells" in robot.run(2).reason


def test_the_stop_is_sent_before_a_new_map_begins_to_load(monkeypatch):
    robot, sent = Robot().under_way(), []
    monkeypatch.setattr(threading.Thread, "start", lambda _: sent.append(robot.reports[-1].command))
    robot.tell(MAP, HALL._replace(resolution=2.0))
    assert sent == [STOP]


def test_nothing_follows_the_stop_at_its_end():
    robot = Robot().under_way()
    robot.supervisor.close()
    count = len(robot.reports)
    assert robot.run(3).command == STOP and len(robot.reports) == count


@pytest.mark.parametrize("rate", [9.8, 10.3, 15, 25, 50])
def test_it_steps_once_in_a_period_at_any_rate_of_odometry(rate):
    robot, jitter = Robot(), np.random.default_rng(0).uniform(0, 0.01, 1000)
    robot.run(2)
    start, before = robot.now, len(robot.reports)
    for count in range(1, round(6 * rate)):
        robot.now = start + count / rate + jitter[count]
        robot.measure()
        robot.supervisor.wait()
    assert {each.status for each in robot.reports[before:]} == {"idle"}
    periods = np.diff([each.stamp for each in robot.reports[before:]]) / 0.1
    assert periods.mean() == pytest.approx(1, abs=0.04) and np.all(periods.round() == 1)


def test_a_filter_passes_a_harmless_command_exactly_and_stops_without_one():
    robot = Robot(mode="filter")
    robot.nominal = (0.3, -0.1)
    assert robot.run(5).command == (0.3, -0.1)
    robot.nominal = None
    last = robot.run(4)
    assert (last.command, last.reason) == (STOP, "cmd_vel_smoothed: it has gone quiet")
    robot.nominal = (math.nan, 0.0)
    assert robot.run(1).summary == "braking: cmd_vel_smoothed: it holds NaN or infinity"


def test_a_filter_never_moves_a_robot_that_is_told_to_stop():
    robot = Robot(mode="filter")
    robot.nominal = STOP
    for x in np.arange(2.5, 0.5, -0.1):
        robot.person = x, 0.1
        assert robot.run(1).summary == "idle: it is told to stop"
    assert not robot.state.any()
