"""What holds in every scenario with obstacles, and in every kind of env."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import shapely
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

from crowdmpc.envs import FloorMap, make_scenario, parallel_env, record_crowd
from crowdmpc.envs.bodies import places_of
from crowdmpc.envs.maps.outlines import pixel_outlines
from crowdmpc.envs.maps.plans import rectangle
from crowdmpc.envs.simulation import observer
from crowdmpc.envs.simulation.referee import OBSTACLE
from support import assert_same, make

IDS = ["Clutter-v0", "Doorway-v0", "Map-v0"]
PILLARS = [rectangle(-1, -0.5, 1, 0.5), [(-7, 4.5), (7, 4.5)]]
CASES = [*((name, {}) for name in IDS), ("Replay-v0", {"map": PILLARS})]
EAST, STILL = np.array([1, 0], np.float32), np.zeros(2, np.float32)


def outline_of(floor):
    return shapely.multilinestrings(floor.segments.reshape(-1, 2, 2))


def rays_of(observation, scenario):
    """(rays, 2) unit vectors."""
    heading = observation["robot"][2] if scenario.dynamics.has_heading else 0.0
    angles = heading + 2 * np.pi * np.arange(scenario.scan_rays) / scenario.scan_rays
    return np.c_[np.cos(angles), np.sin(angles)]


def facing_a_wall(**settings):
    """A holonomic robot at the origin, with a thin wall at x = 1."""
    task = {"robot": "holonomic", "num_pedestrians": 0, "start": (0, 0), "goal": (9, 0)}
    return {"map": [[(1, -5), (1, 5)]], **task, **settings}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "settings"), CASES)
def test_gymnasiums_checker_has_no_complaint(name, settings):
    env = make(name, **settings).unwrapped
    check_env(env, skip_render_check=True)
    assert env.observation_space["scan"].shape == (180,)


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_vector_envs_and_copies_play_the_single_envs_episodes(name, settings):
    settings = {**settings, "time_limit": 2.0}
    env = make(name, **settings)
    envs = gym.make_vec(env.spec.id, 3, **{**env.spec.kwargs, **settings})
    env.reset(seed=7), envs.reset(seed=5)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    is_over = False
    for _ in range(45):
        results = [one.reset() if is_over else one.step(EAST / 4) for one in (env, *twins)]
        is_over = not is_over and any(results[0][2:4])
        stacked = envs.step(np.tile(EAST / 4, (3, 1)))[0]
        for result in results:
            assert_same(result[0], {key: value[2] for key, value in stacked.items()})


@pytest.mark.parametrize("name", IDS)
def test_the_future_is_the_crowd_that_does_not_see_the_robot(name):
    futures = []
    for robot in ("differential", "holonomic"):
        env = make(name, robot=robot, robot_visible=False, end_on_collision=False).unwrapped
        env.reset(seed=3)
        futures.append(env.future(30)[0])
        recording = record_crowd(env)
        np.testing.assert_array_equal(recording.positions[0], futures[-1][0, 0])
        for foreseen in futures[-1][1:]:
            env.step(-EAST / 8)
            np.testing.assert_array_equal(places_of(env.simulator.bodies[0, :-1]), foreseen)
    np.testing.assert_array_equal(*futures)
    assert (make_scenario(name).crowd_reacts, env.scenario.crowd_reacts) == (True, False)


RAGGED = FloorMap(0.25 * pixel_outlines(np.random.default_rng(0).random((60, 60)) < 0.015), True)


@pytest.mark.parametrize(
    ("name", "settings"),
    [*CASES, ("Map-v0", {"map": RAGGED, "scan_rays": 77}), ("Map-v0", {"scan_rays": 1})],
)
def test_the_scan_is_the_distance_to_the_first_obstacle_along_each_ray(name, settings):
    env = make(name, **settings).unwrapped
    for seed in range(6):
        env.reset(seed=seed)
        observation = env.step(np.array([0.3, 0.7], np.float32))[0]
        here, reach = observation["robot"][:2], env.scenario.scan_range
        tips = here + reach * rays_of(observation, env.scenario)
        hits = shapely.intersection(
            [shapely.LineString([here, tip]) for tip in tips], outline_of(env.simulator.floor_of(0))
        )
        expected = np.nan_to_num(shapely.distance(shapely.Point(here), hits), nan=reach)
        np.testing.assert_allclose(observation["scan"], expected, atol=1e-7)


def test_in_clutter_only_those_are_seen_whom_a_ray_reaches():
    env, hidden_by_people = make("Clutter-v0").unwrapped, 0
    for seed in range(60):
        observation = env.reset(seed=seed)[0]
        offsets = places_of(env.simulator.bodies[0, :-1]) - observation["robot"][:2]
        along = rays_of(observation, env.scenario) @ offsets.T
        with np.errstate(invalid="ignore"):
            entries = along - np.sqrt(0.3**2 - (offsets**2).sum(axis=1) + along**2)
        entries = np.where(
            (entries > 0) & (entries < observation["scan"][:, None]), entries, np.inf
        )
        reached = set(entries.argmin(axis=1)[np.isfinite(entries).any(axis=1)])
        assert set(np.flatnonzero(observation["visible"][-1])) == reached
        assert not observation["pedestrians"][observation["visible"] == 0].any()
        hidden_by_people += np.isfinite(entries).any(axis=0).sum() - len(reached)
    assert hidden_by_people > 0


def test_on_a_map_walls_hide_people():
    env, hidden = make("Map-v0", num_pedestrians=30).unwrapped, 0
    for seed in range(10):
        observation = env.reset(seed=seed)[0]
        here, people = observation["robot"][:2], places_of(env.simulator.bodies[0, :-1])
        sights = np.array([shapely.LineString([here, there]) for there in people])
        # A line of sight that grazes a corner is left to rounding.
        outline = outline_of(env.scenario.floor)
        is_plain = shapely.distance(sights, outline) > 1e-9
        is_cut = shapely.crosses(sights, outline.buffer(1e-9)) & ~is_plain
        in_range = shapely.length(sights) <= 10
        assert observation["visible"][-1, is_plain & in_range].all()
        assert not observation["visible"][-1, is_cut | ~in_range].any()
        hidden += (is_cut & in_range).sum()
    assert hidden > 30


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_a_collision_with_an_obstacle_is_a_disc_that_touches_a_segment(name, settings):
    env = make(name, robot="holonomic", max_speed=1.5, end_on_collision=False, **settings).unwrapped
    random, collisions = np.random.default_rng(0), 0
    for seed in range(25):
        before = env.reset(seed=seed)[0]["robot"]
        outline, action = outline_of(env.simulator.floor_of(0)), random.uniform(-1, 1, 2)
        for _ in range(40):
            observation, reward, *ends, info = env.step(action)
            path = [before, before := observation["robot"]]
            shape = shapely.LineString(path) if env.scenario.swept else shapely.Point(before)
            touches = shape.distance(outline) < env.scenario.robot_radius
            assert touches == (info.get("collided_with") == "obstacle")
            if touches:
                assert (info["cost"], reward) == (1, -0.25)
                collisions += 1
            if touches or any(ends):
                break
    assert collisions >= 5


@pytest.mark.parametrize("swept", [True, False])
def test_nobody_jumps_across_a_wall(swept):
    env = make("Map-v0", **facing_a_wall(max_speed=8, swept=swept))
    env.reset(seed=0)
    observation, _, terminated, _, info = env.step(EAST)
    assert (observation["robot"][0], terminated) == (2, True)
    assert info == {
        "clearance": np.inf,
        "cost": 1,
        "collided_with": "obstacle",
        "outcome": "collision",
        "is_success": False,
    }


def test_a_robot_that_drives_on_is_told_of_its_collision_again_at_the_end():
    settings = facing_a_wall(max_speed=8, end_on_collision=False, time_limit=0.75)
    env, envs = make("Map-v0", **settings), gym.make_vec("CrowdMPC/Map-v0", 2, **settings)
    env.reset(seed=0), envs.reset(seed=0)
    for expected in ("obstacle", None, "obstacle"):
        assert env.step(EAST)[4].get("collided_with") == expected
        infos = envs.step(np.array([EAST, STILL]))[4]
        assert list(infos.get("collided_with", [None, None])) == [expected, None]
        assert list(infos.get("_collided_with", [False, False])) == [bool(expected), False]


def test_every_kind_of_env_says_what_was_hit():
    from crowdmpc.envs.sb3 import make_sb3_env

    envs = make_sb3_env("Map-v0", 2, **facing_a_wall(max_speed=8))
    envs.reset()
    hit, unharmed = envs.step(np.array([EAST, STILL]))[3]
    assert (hit["collided_with"], hit["cost"], unharmed["cost"]) == ("obstacle", 1, 0)
    assert "collided_with" not in unharmed
    assert hit["terminal_observation"]["scan"].shape == (180,)

    env = parallel_env("Doorway-v0", robot="holonomic", max_speed=4, num_pedestrians=0)
    env.reset(seed=0)
    infos = env.step({"robot_0": EAST, "robot_1": STILL})[4]
    assert [info.get("collided_with") for info in infos.values()] == ["obstacle", None]
    env.reset(seed=0)
    while env.agents:
        infos = env.step({"robot_0": [0, 0.3], "robot_1": [0, -0.3]})[4]
    assert [info["collided_with"] for info in infos.values()] == ["pedestrian"] * 2


@pytest.mark.parametrize("name", IDS)
def test_pettingzoos_checker_has_no_complaint(name):
    env = parallel_env(name, num_robots=2, controlled_pedestrians=2, time_limit=5)
    parallel_api_test(env, num_cycles=60)
    observations, infos = env.reset(seed=0)
    for agent, observation in observations.items():
        assert observation in env.observation_space(agent)
        assert infos[agent]["cost"] == 0


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("count", [0, 1, 6])
def test_num_pedestrians_is_the_number_of_people(name, count):
    env = make(name, num_pedestrians=count).unwrapped
    assert env.scenario == make_scenario(name).changed(num_pedestrians=count)
    for seed in range(5):
        assert env.reset(seed=seed)[0]["radii"].shape == (count,)
        assert np.isfinite(env.future(3)[0]).all()


@pytest.mark.parametrize("name", IDS)
def test_the_observer_follows_the_route_through_the_envs_episodes(name, monkeypatch):
    scenario, trail = make_scenario(name), []

    class Watched(observer.Simulator):
        def step(self, actions, scenes):
            super().step(actions, scenes)
            trail.append(self.states[:, 0].copy())
            assert not (self.verdicts["last_obstruction"] == OBSTACLE).any()

    monkeypatch.setattr(observer, "Simulator", Watched)
    tracks = observer.simulated_tracks(scenario, 8, "test", lookahead=4)
    env, now = make(name).unwrapped, scenario.history - 1
    for seed, duration in enumerate(tracks.durations):
        observation = env.reset(seed=seed)[0]
        both = (tracks.identities[seed, now] >= 0) & (observation["visible"][-1] > 0)
        np.testing.assert_array_equal(
            tracks.observed[seed, now, both], observation["pedestrians"][-1, both]
        )
        assert np.hypot(*(trail[duration - 1][seed] - observation["goal"])) < 1e-6
        assert np.hypot(*(trail[duration - 3][seed] - observation["goal"])) > 0.01
    assert (tracks.identities[:, now:] >= 0).mean() > 0.1


def test_an_observer_without_a_route_waits_until_the_time_limit():
    walled_in = FloorMap.from_polygons([[(4, 0), (4, 5)]], room=rectangle(0, 0, 10, 5))
    settings = {"start": (1, 1), "goal": (9, 1), "time_limit": 5, "num_pedestrians": 2}
    scenario = make_scenario("Map-v0", map=walled_in, **settings)
    tracks = observer.simulated_tracks(scenario, 2, "training")
    assert tracks.durations.tolist() == [20, 20]


def test_pictures_show_each_episodes_obstacles():
    env = make("Clutter-v0", render_mode="rgb_array", num_pedestrians=0).unwrapped
    for seed in range(2):
        env.reset(seed=seed)
        is_obstacle = (env.render() == (215, 204, 200)).all(axis=-1)
        is_blocked = env.simulator.floor_of(0).picture(600, (-6.5, -6.5, 6.5, 6.5))
        assert not (is_obstacle & ~is_blocked).any()
        assert is_obstacle.sum() > 0.9 * is_blocked.sum()


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("CircleCrossing-v0", {"map": PILLARS}, "a map is for"),
        ("CircleCrossing-v0", {"scan_rays": 9}, "need a scenario with obstacles"),
        ("Map-v0", {"num_obstacles": 3}, "no effect on the map layout.*clutter"),
        ("Map-v0", {"start": (0.1, 10), "goal": (5, 5)}, "0.10 m from an obstacle"),
        ("Map-v0", {"start": (-3, 10), "goal": (5, 5)}, "is blocked"),
        ("Map-v0", {"shortest_trip": 40}, "under longest_trip"),
        ("Map-v0", {"num_pedestrians": 2000}, "can't place 2000 pedestrians"),
        ("Map-v0", {"map": FloorMap.from_polygons([], rectangle(0, 0, 2, 2))}, "too small"),
        ("Map-v0", {"map": RAGGED, "pedestrian_radius": 3}, "cut up for a pedestrian"),
        ("Clutter-v0", {"num_obstacles": 90}, "can't place up to 90 obstacles"),
        ("Clutter-v0", {"num_obstacles": (3, 2.5)}, "whole number"),
        ("Clutter-v0", {"num_walking": (9, 5)}, "low, high"),
        ("Clutter-v0", {"num_walking": 3, "num_pedestrians": 9}, "not both"),
        ("Clutter-v0", {"num_pedestrians": 300}, "can't place 300 pedestrians"),
        ("Clutter-v0", {"arena_width": 2}, "can't place 1 robot"),
        ("Clutter-v0", {"scan_rays": 0}, "needs scan_rays"),
        ("Doorway-v0", {"door_width": 2}, "under hallway_width"),
        ("Doorway-v0", {"num_pedestrians": 60}, "can't place 60 pedestrians"),
        ("Doorway-v0", {"start": None, "goal": None}, "give start and goal"),
        ("Replay-v0", {"map": [rectangle(-9, -9, 9, 9)]}, "same frame"),
    ],
)
def test_bad_settings_name_the_cause(name, settings, cause):
    with pytest.raises(ValueError, match=cause):
        make(name, **settings)
