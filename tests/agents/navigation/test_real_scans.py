"""Recordings of real lasers, replayed to a robot that is taken to stand."""

import itertools
import math

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from crowdmpc.agents.mpc import Controller, Reason, task_of
from crowdmpc.agents.navigation import LaserScan, Navigator
from crowdmpc.envs import make_scenario
from crowdmpc.predictors import ConstantVelocity
from support import DATA, needs_data

# The bags don't say where the lasers were. These places put the platform, which the outermost rays
# hit, within the robot's disc.
MOUNTS = {
    "laser": (0.15, 0.0, 0.0),
    "left_laser": (0.0, 0.3, math.pi / 2),
    "right_laser": (0.0, -0.3, -math.pi / 2),
    "rear_laser": (-0.3, 0.0, math.pi),
}


def scans_of(name):
    with AnyReader([DATA / "scans" / name]) as bag:
        for connection, _, raw in bag.messages():
            message = bag.deserialize(raw, connection.msgtype)
            fields = ("angle_min", "angle_increment", "range_min", "range_max")
            yield LaserScan(
                message.ranges,
                **{field: getattr(message, field) for field in fields},
                pose=MOUNTS[message.header.frame_id],
                measured_at=message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec,
            )


def hits_of(scan):
    rays = np.flatnonzero(np.isfinite(scan.readings))
    bearings = scan.pose[2] + scan.angle_min + scan.angle_increment * rays
    return complex(*scan.pose[:2]) + scan.readings[rays] * np.exp(1j * bearings)


@needs_data
@pytest.mark.parametrize(
    ("name", "radius"), [("standing_with_people.bag", 0.25), ("three_lasers.bag", 0.35)]
)
def test_a_bag_replays_without_a_freeze_or_a_phantom(name, radius):
    navigator, newest, now = Navigator(None, radius, 1.0, 0.3), {}, -math.inf
    phantoms, missed, can_go = [], [], []
    for index, scan in enumerate(scans_of(name)):
        now, newest[scan.pose] = max(now, scan.measured_at), scan
        navigator.memory.update(now, (0, 0, 0), [scan], [])
        assert navigator.memory.sight.is_working
        if index % 10 < 9:
            continue
        can_go.append(navigator.route(now, (0, 0), (1.0, 0), []).way == "open")
        discs = navigator.memory.discs_near((0, 0), 2.5)
        hits = np.concatenate([hits_of(each) for each in newest.values()])
        hits = hits[abs(hits) > radius]
        marks = discs[:, 0] + 1j * discs[:, 1]
        distances = abs(marks[:, None] - hits)
        # A phantom has no hit near it, nor one that hides it.
        origin = complex(*scan.pose[:2])
        rays = np.angle((marks - origin) * np.exp(-1j * scan.pose[2])) - scan.angle_min
        rays = np.rint(rays / scan.angle_increment).astype(int)
        beyond = np.pad(scan.readings, 1).take(rays + 1, mode="clip") - abs(marks - origin)
        phantoms.append(set(marks[(beyond > 0.3) & (distances.min(axis=1) > 0.2)]))
        missed.append((distances.min(axis=0, initial=9)[abs(hits) < 2.3] > 0.15).sum())
    assert not any(now & later for now, later in zip(phantoms, phantoms[3:], strict=False))
    assert len(missed) > 100 and max(missed) == 0
    assert np.mean(can_go) > 0.9


@needs_data
@pytest.mark.parametrize(
    ("name", "radius", "goal"),
    [("standing_with_people.bag", 0.25, (1.0, 0)), ("three_lasers.bag", 0.35, (-1.0, 0))],
)
def test_a_controller_keeps_wanting_to_go_through_a_bag(name, radius, goal):
    scenario = make_scenario("CircleCrossing-v0", robot="differential", robot_radius=radius)
    controller = Controller(task_of(scenario, 12), ConstantVelocity(), None)
    due, waiting, decisions = None, [], []
    for scan in itertools.islice(scans_of(name), 400):
        due = due or scan.measured_at
        waiting.append(scan)
        if scan.measured_at >= due:
            decisions.append(controller.step(np.zeros(5), {}, goal, scan=waiting, now=due))
            due, waiting = due + scenario.dt, []
    assert len(decisions) > 30 and not any(each.reason is Reason.NO_SCAN for each in decisions)
    assert np.mean([each.command.any() for each in decisions]) > 0.9
