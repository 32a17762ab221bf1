"""Rays mark and clear, what isn't seen again fades, and with no way the robot goes to look."""

import dataclasses
import math

import numpy as np
import pytest

from crowdmpc.agents.navigation import BareScan, ObstacleMemory, RouteTuning, Way
from driving import DT, RADIUS, box, door, floor_of, follow, laser, navigator_on
from support import make

ROOM = box(-5, -3, 5, 3)
EMPTY, WITH_BOX = floor_of(room=ROOM), floor_of(box(1, -0.5, 2, 0.5), room=ROOM)
WITH_DOOR, SHUT = floor_of(*door(0.9), room=ROOM), floor_of([(0, -3), (0, 3)], room=ROOM)
CORRIDOR = floor_of(room=box(0, -0.75, 20, 0.75))
ORIGIN = (0.0, 0.0, 0.0)
LASERS = {"all round": {}, "ahead": {"view": math.pi, "rays": 512, "mount": (0.15, 0, 0)}}
each_laser = pytest.mark.parametrize("kind", LASERS.values(), ids=LASERS)


def memory_after(*scans, floor=EMPTY, people=(), **tuning):
    memory = ObstacleMemory(floor, RADIUS, RouteTuning(**tuning))
    for step, scan in enumerate(scans):
        memory.update(step * DT, ORIGIN, [scan], people)
    return memory


def discs(memory):
    return memory.discs_near((0, 0), 10)


def ahead(value):
    """An edit of a scan's middle ray."""
    return lambda ranges: np.where(np.arange(len(ranges)) == len(ranges) // 2, value, ranges)


def noisy(sigma, random):
    return lambda ranges: ranges + random.normal(0, sigma, len(ranges))


def test_hits_are_placed_whichever_way_the_laser_is_mounted_and_turns():
    scan = laser(WITH_BOX, ORIGIN, view=4, mount=(0.2, -0.1, 0.7))
    last = scan.angle_min + 179 * scan.angle_increment
    clockwise = dataclasses.replace(
        scan, ranges=scan.ranges[::-1], angle_min=last, angle_increment=-scan.angle_increment
    )
    found = discs(memory_after(scan))
    np.testing.assert_allclose(found[:, 0], 1)
    assert np.ptp(found[:, 1]) > 0.95
    np.testing.assert_allclose(discs(memory_after(clockwise)), found)


@pytest.mark.parametrize(
    ("value", "is_kept"), [(math.nan, True), (0.0, True), (0.01, True), (10.0, False)]
)
def test_only_a_measurement_clears(value, is_kept):
    spoilt = laser(EMPTY, ORIGIN, edit=lambda ranges: np.full_like(ranges, value))
    memory = memory_after(laser(WITH_BOX, ORIGIN), spoilt)
    assert len(discs(memory)) == is_kept * len(discs(memory_after(laser(WITH_BOX, ORIGIN))))
    memory.update(0.55, ORIGIN, [spoilt], [])
    assert memory.sight.has_failed == is_kept


def test_something_too_near_to_measure_is_put_at_the_robots_edge():
    scan = dataclasses.replace(laser(EMPTY, ORIGIN, edit=ahead(-math.inf)), range_min=0.5)
    np.testing.assert_allclose(discs(memory_after(scan))[:, :2], [[RADIUS, 0]], atol=1e-5)


@pytest.mark.parametrize(("seconds", "is_kept"), [(5, True), (20, False)])
def test_a_mark_under_the_robot_is_kept_unless_it_had_faded_before(seconds, is_kept):
    def scan_at(pose, **edit):
        return dataclasses.replace(laser(EMPTY, pose, view=math.pi, **edit), range_min=0.15)

    memory = memory_after(scan_at(ORIGIN, edit=ahead(1.0)))
    past_it = (1.05, 0.0, 0.0)
    for now in range(seconds, seconds + 30):
        memory.update(now, past_it, [scan_at(past_it)], [])
    assert len(discs(memory)) == is_kept


def test_noise_on_a_mapped_wall_is_no_obstacle_but_a_thin_shelf_in_an_exact_scan_is():
    edit = noisy(0.03, np.random.default_rng(0))
    scans = [laser(EMPTY, ORIGIN, rays=720, edit=edit) for _ in range(20)]
    assert sum(len(discs(memory_after(scan))) for scan in scans) <= 2
    assert len(discs(memory_after(scans[0], map_tolerance=0))) > 100
    assert len(discs(memory_after(laser(floor_of(box(-2, 2.97, 2, 3), room=ROOM), ORIGIN)))) > 20


def test_a_dense_noisy_laser_gives_few_discs_that_do_not_pile_up():
    world, edit = floor_of(room=box(-9, -1, 9, 1)), noisy(0.02, np.random.default_rng(0))
    scans = [laser(world, ORIGIN, view=4.7, rays=768, edit=edit) for _ in range(100)]
    assert 40 < len(memory_after(*scans, floor=None).discs_near((0, 0), 2.5)) < 160  # of 560 hits


def test_legs_of_someone_tracked_are_left_out():
    scan = laser(floor_of(box(1, 0.1, 1.1, 0.2), box(1.35, -0.2, 1.45, -0.1), room=ROOM), ORIGIN)
    assert len(discs(memory_after(scan)))
    assert not len(discs(memory_after(scan, people=[(1.05, 0.05, 0.3)])))


def test_a_stamped_scan_is_placed_where_the_robot_was():
    def pose(seconds):
        return -seconds, 0.0, math.remainder(3.0 + 2 * seconds, math.tau)

    memory = ObstacleMemory(EMPTY, RADIUS)
    for seconds in (0.0, 0.1, 0.2):
        memory.update(seconds, pose(seconds), [], [])
    scan = laser(WITH_BOX, pose(0.06), measured_at=0.06)
    memory.update(0.3, pose(0.3), [scan], [])
    once = discs(memory)
    memory.update(0.3, pose(0.3), [scan], [])
    np.testing.assert_allclose(once[:, 0], 1)
    np.testing.assert_array_equal(discs(memory), once)
    memory.update(5.0, pose(1.0), [scan], [])
    np.testing.assert_array_equal(discs(memory), once)
    assert len(once) and memory.sight.has_failed


def test_a_laser_does_not_clear_what_a_lower_one_has_just_seen():
    low, high = laser(WITH_BOX, ORIGIN, mount=(0.1, 0, 0)), laser(EMPTY, ORIGIN)
    assert len(discs(memory_after(low, high, high)))
    assert not len(discs(memory_after(low, *[high] * 6)))


def test_what_is_out_of_view_is_remembered_until_it_fades():
    memory = memory_after(laser(WITH_BOX, ORIGIN, view=2))
    away = (0, 0, math.pi)
    for seconds, is_known in [(14, True), (16, False)]:
        memory.update(seconds, away, [laser(WITH_BOX, away, view=2)], [])
        assert bool(len(discs(memory))) == memory.sight.of(np.array([0.7 + 0j]))[0][0] == is_known


def test_seen_space_is_where_rays_went():
    memory = ObstacleMemory(None, RADIUS)
    scan = laser(WITH_BOX, ORIGIN, view=math.pi, rays=90, edit=ahead(math.nan))
    memory.update(0.1, (1000, 500, 0), [scan], [])
    places = np.array([0.8, 3 + 2.5j, 1.5 + 0.2j, 3, -1 + 1j]) + complex(1000, 500)
    is_seen, is_faced = memory.sight.of(places)
    assert is_seen.tolist() == [True, True, False, False, False]
    assert is_faced[2:].tolist() == [True, True, False]


@pytest.mark.parametrize("seed", range(100_000, 100_002))
def test_keeping_off_the_discs_keeps_off_the_obstacles(seed):
    env, random = make("Clutter-v0"), np.random.default_rng(seed)
    seen, scenario = env.reset(seed=seed)[0], env.unwrapped.scenario
    world, radius = env.unwrapped.simulator.floor_of(0), scenario.robot_radius
    navigator = navigator_on(scenario.floor)
    trip = follow(navigator, seen["robot"][:3], seen["goal"], lambda _, at: [laser(world, at[-1])])
    memory, tried, counts = ObstacleMemory(scenario.floor, radius), 0, []
    for step, pose in enumerate(trip.poses[::2]):
        ranges = np.roll(laser(world, pose).ranges, 90)
        memory.update(step * DT, pose, [BareScan.of(ranges, 10)], [])
        near = memory.discs_near(pose[:2], 2.5)
        bearings = random.uniform(0, math.tau, 200)[:, None, None]
        ways = np.concatenate([np.cos(bearings), np.sin(bearings)], axis=2)
        paths = pose[:2] + np.linspace(0, 1, 40)[:, None] * ways
        gaps = np.linalg.norm(paths[:, :, None] - near[:, :2], axis=-1) - near[:, 2]
        gaps = np.minimum(gaps.min(axis=2, initial=9), scenario.floor.clearance(paths))
        is_passed = np.logical_and.accumulate(gaps >= radius, axis=1)
        assert world.clearance(paths[is_passed]).min() >= radius
        counts.append(len(near))
        tried += (~is_passed[:, -1]).sum()
    assert tried > 100 and np.mean(counts) < 110


@each_laser
def test_one_false_return_in_a_door_costs_no_time(kind):
    def scans(now, poses):
        return [laser(WITH_DOOR, poses[-1], edit=ahead(1.9) if now == 0 else None, **kind)]

    trip = follow(navigator_on(WITH_DOOR), (-2, 0, 0), (2, 0), scans)
    assert trip.ways[0] is Way.NONE and trip.seconds < 4.5


@each_laser
def test_a_door_that_opens_is_taken(kind):
    def scans(now, poses):
        return [laser(SHUT if now < 1 else WITH_DOOR, poses[-1], **kind)]

    trip = follow(navigator_on(WITH_DOOR), (-4, 0, 0), (2, 0), scans)
    assert trip.ways[5] is Way.NONE and trip.seconds < 6.5


@each_laser
def test_with_no_way_it_goes_to_look_and_waits_there(kind):
    def scans(now, poses):
        return [laser(SHUT if now < 30 else WITH_DOOR, poses[-1], **kind)]

    trip = follow(navigator_on(WITH_DOOR), (-2, 2, -1), (2, 0), scans)
    assert set(trip.ways[:300]) == {Way.NONE} and trip.seconds < 35
    assert math.dist(trip.poses[299, :2], (0, 0)) < 1


def test_a_phantom_that_no_ray_can_clear_fades():
    def scans(now, poses):
        scan = laser(WITH_DOOR, poses[-1], edit=ahead(2.0) if now == 0 else None)
        return [dataclasses.replace(scan, ranges=np.where(scan.ranges < 2.5, scan.ranges, 0.0))]

    assert 15 < follow(navigator_on(WITH_DOOR), (-2, 0, 0), (2, 0), scans).seconds < 22


def test_a_long_detour_is_not_given_up_when_its_cause_fades():
    room, walls = box(-3, -2, 3, 22), [[(0, -2), (0, -0.5)], [(0, 0.5), (0, 20)]]
    world = floor_of([(0, -2), (0, 20)], room=room)
    navigator = navigator_on(floor_of(*walls, room=room), tuning=RouteTuning(fade_seconds=3))
    trip = follow(navigator, (-1, 0, 0), (2, 0), lambda _, at: [laser(world, at[-1])], seconds=60)
    assert trip.seconds < 46


@each_laser
@pytest.mark.parametrize("is_mapped", [True, False], ids=["mapped", "unmapped"])
@pytest.mark.parametrize("fault", ["late", "jump", "noise"])
def test_faults_leave_no_lasting_phantoms(fault, is_mapped, kind):
    edit = noisy(0.03 * (fault == "noise"), np.random.default_rng(0))

    def scans(_, poses):
        return [laser(CORRIDOR, poses[-2:][0 if fault == "late" else -1], edit=edit, **kind)]

    def error(now):
        return np.array([0, 0.6 * (fault == "jump" and 4 <= now < 4.5), 0])

    navigator = navigator_on(CORRIDOR if is_mapped else None)
    trip = follow(navigator, (1, 0, math.pi / 2), (19, 0), scans, error)
    assert trip.seconds < 22 and CORRIDOR.clearance(trip.poses[:, :2]).min() > RADIUS


@each_laser
@pytest.mark.parametrize(("width", "arrives"), [(0.7, True), (0.48, False)])
def test_an_unmapped_gap_is_taken_only_if_the_robot_fits(width, arrives, kind):
    world = floor_of(box(0, -3, 0.2, -width / 2), box(0, width / 2, 0.2, 3), room=ROOM)
    trip = follow(
        navigator_on(EMPTY), (-4, 1, 0), (3, -1), lambda _, at: [laser(world, at[-1], **kind)]
    )
    assert (trip.seconds < 12) == arrives
    assert world.clearance(trip.poses[:, :2]).min() > RADIUS


def test_a_wall_that_is_seen_at_a_slant_gets_no_holes():
    world = floor_of(box(0, -3, 0.3, -0.25), box(0, 0.25, 0.3, 7), room=box(-5, -3, 5, 8))
    navigator = navigator_on(floor_of(room=box(-5, -3, 5, 8)))
    assert follow(navigator, (-4, 0, 0), (2, 0), lambda _, at: [laser(world, at[-1])]).seconds < 25


def test_with_no_map_obstacles_far_along_a_long_trip_are_gone_round():
    world = floor_of(box(3, -1, 4, 1), box(25, -3, 26, 3))
    trip = follow(
        navigator_on(None), (0, 0, 0), (400, 0), lambda _, at: [laser(world, at[-1])], seconds=35
    )
    assert trip.poses[-1, 0] > 30 and world.clearance(trip.poses[:, :2]).min() > RADIUS
