"""The route and its cost-to-go, on maps and among people who stand."""

import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from crowdmpc.agents.navigation import Navigator, RouteTuning, Way, search, standing_people
from driving import RADIUS, box, door, floor_of, follow, laser, navigator_on

ROOM = box(-5, -3, 5, 3)
TWO_DOORS = [[(0, -3), (0, -0.45)], [(0, 0.45), (0, 2.0)]]


def cost(route, x, y):
    return float(route.at(np.array([x], float), np.array([y], float))[0][0])


def test_on_an_empty_plane_the_cost_is_the_distance_and_nothing_is_marched(monkeypatch):
    monkeypatch.setattr(search, "march", None)
    route = navigator_on(None).route(0, (0, 0), (300, 400), [(5, -5, 0.3)])
    x, y = np.random.default_rng(0).uniform(-5, 5, (2, 7, 3))
    distances = np.hypot(300 - x, 400 - y)
    np.testing.assert_allclose(
        route.at(x, y), [distances, (300 - x) / distances, (400 - y) / distances]
    )
    np.testing.assert_allclose(route.points, np.arange(121)[:, None] * [0.03, 0.04], atol=1e-9)


def test_in_the_open_the_cost_is_about_the_distance_and_the_points_end_at_the_goal():
    goal = (1.03, 0.46)
    route = navigator_on(floor_of(room=ROOM)).route(0, (-3, -1), goal, [])
    x, y = np.random.default_rng(0).uniform(-2.4, 2.4, (2, 500))
    np.testing.assert_allclose(route.at(x, y)[0], np.hypot(x - 1.03, y - 0.46), atol=0.1)
    assert cost(route, *goal) == 0 and tuple(route.points[-1]) == goal
    np.testing.assert_allclose(np.hypot(*np.diff(route.points[:-1], axis=0).T), route.SPACING)


@pytest.mark.parametrize(("blocked_for", "gives_up"), [(0, True), (9, False)])
def test_waiting_for_someone_in_a_narrow_gap_is_no_stall(blocked_for, gives_up):
    def last_cost(patience):
        floor, tuning = floor_of(*door(0.6), room=ROOM), RouteTuning(patience=patience)
        navigator = navigator_on(floor, tuning=tuning)
        for seconds in range(13):
            standing = [(0, 0, 0.3)] * (1 <= seconds <= blocked_for)
            route = navigator.route(seconds, (-0.6, 0), (3, 0), standing)
        return cost(route, -0.6, 0)

    penalty = last_cost(patience=8) - last_cost(patience=0)
    assert penalty > 1 if gives_up else penalty == 0


def test_the_cost_is_finite_and_continuous_everywhere():
    floor = floor_of(*door(0.9), box(2, 1, 4, 2.5), room=ROOM)
    route = navigator_on(floor).route(0, (-2, 2), (1, 2), [(-3, -1, 0.3)])
    x, y = np.random.default_rng(0).uniform(-9, 9, (2, 200_000))
    costs, downhill_x, downhill_y = route.at(x, y)
    np.testing.assert_allclose(np.hypot(downhill_x, downhill_y), 1)
    falls = costs - route.at(x + 1e-5 * downhill_x, y + 1e-5 * downhill_y)[0]
    assert np.abs(falls).max() < 0.01 and (falls > 0).mean() > 0.999


@pytest.mark.parametrize("is_mapped", [True, False], ids=["mapped", "scanned"])
@pytest.mark.parametrize(("width", "way"), [(0.6, Way.OPEN), (0.495, Way.NONE)])
def test_a_door_is_open_or_shut_however_it_lies_on_the_grid(width, way, is_mapped):
    random = np.random.default_rng(0)
    for angle in [0.0, math.pi / 4] * 5 + list(random.uniform(0, math.tau, 30)):
        shift, depth = random.uniform(0, 0.1, 2), random.choice([0.01, 0.3, 1.0])

        def placed(points, angle=angle, shift=shift):
            cos, sin = math.cos(angle), math.sin(angle)
            return np.array(points) @ [[cos, sin], [-sin, cos]] + shift

        walls = placed(box(0, -2, depth, -width / 2)), placed(box(0, width / 2, depth, 2))
        room, (start, goal) = placed(box(-2, -2, 3, 2)), placed([(-0.7, 0), (2, 0.5)])
        world = floor_of(*walls, room=room)
        navigator = navigator_on(world if is_mapped else floor_of(room=room))
        pose = (*start, angle)
        navigator.memory.update(0, pose, [laser(world, pose, rays=1440)], [])
        route = navigator.route(0, start, goal, [])
        assert route.way is way
        if way is Way.OPEN:
            assert math.dist(route.points[-1], goal) < 1e-9
            assert world.clearance(route.points).min() > RADIUS - 0.04


@pytest.mark.parametrize("x", [-0.14, -0.1, -0.24])
def test_from_within_a_margin_the_route_leads_out_and_not_through_the_wall(x):
    floor = floor_of(*door(0.9), room=ROOM)
    route = navigator_on(floor).route(0, (x, 2), (0.6, 2), [])
    assert route.way is Way.OPEN and route.points[1, 0] < x
    assert cost(route, x, 2) > cost(route, -0.3, 2) > 4
    assert floor.clearance(route.points[8:]).min() > RADIUS


@pytest.mark.parametrize("goal", [(3, 0), (40, 0)])
def test_if_the_map_shuts_the_way_the_route_stays(goal):
    route = navigator_on(floor_of(box(2, -1, 4, 1), room=ROOM)).route(0, (-2, 0), goal, [])
    assert route.way is Way.NONE and route.points.tolist() == [[-2, 0]]
    assert cost(route, -1, 0) == pytest.approx(1)


def test_a_long_way_round_is_found():
    route = navigator_on(floor_of([(0, -30), (0, 24)])).route(0, (-1, 0), (1, 0), [])
    assert cost(route, -1, 0) == pytest.approx(49.5, abs=1) and route.points[-1, 1] > 5


@pytest.mark.parametrize("goal", [(3, 3), (600, 500)])
def test_the_work_depends_neither_on_the_map_nor_on_empty_space(goal):
    far_off = [box(-200, -150, -199, -149)]
    route = navigator_on(floor_of(box(1, 1, 2, 2), *far_off)).route(0, (0, 0), goal, [])
    assert route.cost_to_go.costs.size < 130**2
    assert 0.1 < cost(route, 0, 0) - math.hypot(*goal) < 1.5


@pytest.mark.parametrize("x", [0.0, 0.05])
def test_people_who_stand_are_gone_round(x):
    row = [(x + offset, 0, 0.3) for offset in (-1.2, -0.4, 0.4, 1.2)]
    route = navigator_on(None).route(0, (x, -2), (x, 200), row)
    assert route.way is Way.OPEN and route.points[-1, 1] > 2
    assert np.linalg.norm(route.points[:, None] - np.array(row)[:, :2], axis=-1).min() > 0.6


@pytest.mark.parametrize(("penalty", "way"), [(12, Way.OPEN), (1, Way.BLOCKED), (0, Way.BLOCKED)])
def test_a_detour_is_taken_if_it_is_worth_the_penalty(penalty, way):
    tuning = RouteTuning(standing_penalty=penalty)
    navigator = navigator_on(floor_of(*TWO_DOORS, room=ROOM), tuning=tuning)
    route = navigator.route(0, (-2, 0), (2, 0), [(0, 0, 0.3)])
    assert route.way is way
    assert route.blockers.tolist() == ([[0, 0]] if way is Way.BLOCKED else [])


def test_the_wall_penalty_keeps_room_from_a_corner():
    floor = floor_of(box(-1, -3, 1, 0), room=ROOM)
    wary, tight = (
        floor.clearance(navigator_on(floor, tuning=tuning).route(0, (-2, -1), (2, -1), []).points)
        for tuning in (RouteTuning(), RouteTuning(wall_penalty=0))
    )
    assert wary.min() > tight.min() + 0.05


def test_it_does_not_turn_back_when_someone_who_stands_goes_out_of_view():
    def people(_, position):
        return [(0, 0, 0.3)] if abs(position[1]) < 0.5 and position[0] < 0 else []

    floor = floor_of(*TWO_DOORS, room=ROOM)
    assert follow(navigator_on(floor), (-3, 0, 0), (3, 0), people=people).seconds < 11
    forgetful = navigator_on(floor, tuning=RouteTuning(fade_seconds=0))
    assert follow(forgetful, (-3, 0, 0), (3, 0), people=people).seconds > 11


def test_someone_near_who_is_missed_for_a_moment_is_not_forgotten():
    navigator = navigator_on(floor_of(*door(0.9), room=ROOM))
    ways = [
        navigator.route(seconds, (-1.5, 0), (3, 0), [(0, 0, 0.3)] * (seconds == 0)).way
        for seconds in (0, 0.5, 2)
    ]
    assert ways == [Way.BLOCKED, Way.BLOCKED, Way.OPEN]


def test_someone_who_walks_off_is_forgotten():
    navigator = navigator_on(floor_of(*door(0.9), room=ROOM))
    ways = []
    for seconds, x, stands in [(0, 0.0, True), (1, 0.1, False), (2, 0.6, False)]:
        navigator.memory.update(seconds, (-4, 0, 0), [], [(x, 0, 0.3)])
        ways.append(navigator.route(seconds, (-4, 0), (3, 2), [(x, 0, 0.3)] * stands).way)
    assert ways == [Way.BLOCKED, Way.BLOCKED, Way.OPEN]


@pytest.mark.parametrize("dt", [0.1, 0.25, 0.4])
def test_who_stands_is_told_despite_noise(dt):
    speeds = np.repeat([0.0, 0.5], 500)
    positions = np.random.default_rng(0).normal(3, 0.05, (8, 1000, 2))
    positions[..., 0] += dt * np.arange(8)[:, None] * speeds
    visible = np.ones((8, 1000), bool)
    stands = standing_people(positions, visible, dt)
    assert stands[:500].mean() > 0.97 and stands[500:].mean() < 0.01
    visible[:-1], positions[:-1] = False, np.nan
    assert not standing_people(positions, visible, dt).any()


def test_a_goal_that_moves_is_searched_for_only_if_the_plans_could_tell():
    floor = floor_of([(20, 0.5), (40, 0.5)], room=box(-2, -3, 45, 3))

    def is_searched(start, new_goal):
        navigator = navigator_on(floor)
        before = navigator.route(0, start, (30, 0), [])
        return navigator.route(0.1, start, new_goal, []).cost_to_go is not before.cost_to_go

    assert not is_searched((0, 0), (30.8, -0.3))
    assert is_searched((0, 0), (34, 0))
    assert is_searched((0, 0), (30, 1))  # It is behind the wall.
    assert is_searched((25, 0), (30.05, 0))


def test_a_goal_that_moves_a_little_does_not_restart_the_patience():
    def last_cost(patience):
        floor, tuning = floor_of(*door(0.6), room=ROOM), RouteTuning(patience=patience)
        navigator = navigator_on(floor, tuning=tuning)
        for seconds in range(13):
            route = navigator.route(seconds, (-0.6, 0), (3, 0.01 * seconds), [])
        return cost(route, -0.6, 0)

    assert last_cost(patience=8) > last_cost(patience=0) + 1


def test_the_route_is_not_renewed_without_news():
    world = floor_of(*door(0.9), room=ROOM)
    navigator, fields = navigator_on(world), []
    for step in range(30):
        pose = (-4 + 0.1 * step, 0, 0)
        navigator.memory.update(step, pose, [laser(world, pose)], [])
        fields.append(navigator.route(step, pose[:2], (3, 0), [(2, 2, 0.3)]).cost_to_go)
    assert len(set(fields)) == 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_acts_as_the_original(clone):
    world = floor_of(box(-1, -1, 0, 1), box(1, 0, 2, 3), room=ROOM)

    def step(navigator, k):
        pose = (-4 + 0.1 * k, -0.08 * k, 0)
        navigator.memory.update(0.2 * k, pose, [clone(laser(world, pose, view=3))], [])
        route = clone(navigator.route(0.2 * k, pose[:2], (4, 0), [(3, -1, 0.3)]))
        return np.append(route.points, navigator.memory.discs_near(pose[:2], 3))

    original = navigator_on(floor_of(room=ROOM))
    for k in range(8):
        step(original, k)
    twin = clone(original)
    for k in range(8, 25):
        np.testing.assert_array_equal(step(original, k), step(twin, k))


def test_after_the_warm_up_nothing_is_compiled_and_nothing_heavy_is_loaded():
    code = """
import sys, numba.core.dispatcher, numpy as np
from crowdmpc.agents.navigation import LaserScan, Navigator, warm_up
from crowdmpc.envs import FloorMap
warm_up()
numba.core.dispatcher.Dispatcher.compile = None
for floor in (None, FloorMap.from_polygons([[(5, 5), (6, 5), (6, 7)]])):
    navigator = Navigator(floor, 1, 1, 1)
    for k in range(6):
        scan = LaserScan([k + 2] * 90, angle_min=0, angle_increment=-0.07, range_min=0, range_max=9)
        navigator.memory.update(k, (k, 0, 0), [scan] * (k > 0), [(1, 1, 1)])
        route = navigator.route(k, (k, 0), (20, 0), [])
        route.at(*route.points.T), navigator.memory.sight.of(route.points @ (1, 1j))
print(*{"torch", "casadi", "crowdmpc.agents.mpc"} & set(sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.stdout.strip(), result.stderr) == ("", "")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: RouteTuning(wall_penalty=-1), "wall_penalty must be a number of 0 or more"),
        (lambda: RouteTuning(fade_seconds=math.nan), "fade_seconds must be a number"),
        (lambda: RouteTuning(wall_margin=math.inf), "wall_margin must be finite"),
        (lambda: Navigator(None, -1, 1, 1), "robot_radius must be finite and not negative"),
        (lambda: navigator_on(None).route(0, (0, 0, 0), (1, 1), []), "position must have shape"),
        (lambda: navigator_on(None).route(0, (0, 0), (1, math.nan), []), "goal must be finite"),
        (lambda: navigator_on(None).route(0, (0, 0), (1, 1), [(1, 1)]), r"shape \(k, 3\)"),
        (lambda: navigator_on(None).memory.update(0, (0, 0, 0), [[1.0]], []), "LaserScan"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
