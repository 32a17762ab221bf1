import copy
import itertools
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from crowdmpc.envs import Recording
from crowdmpc.envs.bodies import places_of
from support import EVERY_ID, SIMULATED, assert_same, make

STILL, NORTH = np.zeros(2, np.float32), np.array([0, 1], np.float32)


def steps_of(env, action):
    while True:
        yield (result := env.step(action))
        if result[2] or result[3]:
            return


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "settings"),
    [(name, {}) for name in EVERY_ID]
    + [
        ("Mission-v0", {"robot": "unicycle", "num_pedestrians": 0}),
        (
            "DenseCrowd-v0",
            {"robot": "bicycle", "sensor_noise": 0.1, "pedestrian_model": "social-force"},
        ),
    ],
)
def test_gymnasiums_checker_has_no_complaint(name, settings):
    check_env(
        make(name, render_mode="rgb_array", **settings).unwrapped,
        skip_render_check=name != "Mission-v0",
    )


@pytest.mark.parametrize("name", EVERY_ID)
def test_a_seed_fixes_the_crowd_whatever_the_robot_does(name):
    walks = []
    for robot, action in [("holonomic", STILL), ("bicycle", np.array([1, 0.3], np.float32))]:
        env = make(name, robot=robot, end_on_collision=False, sensor_noise=0.05).unwrapped
        env.reset(seed=5)
        foreseen = env.future(20)[0][1:]
        walks.append(
            [
                places_of(env.simulator.bodies[0, :-1])
                for _ in itertools.islice(steps_of(env, action), 20)
            ]
        )
        np.testing.assert_array_equal(walks[-1], foreseen)
    np.testing.assert_array_equal(*walks)


def test_a_crowd_that_sees_the_robot_gives_way():
    def collisions(**settings):
        env = make("CircleCrossing-v0", **settings)
        ends = [(env.reset(seed=seed), list(steps_of(env, NORTH))[-1][4]) for seed in range(40)]
        return sum(info["outcome"] == "collision" for _, info in ends)

    assert collisions(robot_visible=True) < collisions() - 5


def test_no_test_seed_gives_a_training_episode():
    def firsts(stream):
        env = make("CircleCrossing-v0", stream=stream)
        return {env.reset(seed=seed)[0]["pedestrians"].tobytes() for seed in range(200)}

    assert len(firsts("test") | firsts("training") | firsts("calibration")) == 600


def test_the_bicycle_follows_the_papers_equations():
    env = make("Mission-v0", num_pedestrians=0)
    x, y, heading, speed = env.reset(seed=0)[0]["robot"]
    assert (x, y, heading, speed) == (3.5, -3, math.atan2(4, -5.3), 0)
    for observation, *_ in steps_of(env, np.array([0.5, 7.0], np.float32)):
        x, y = x + speed * math.cos(heading) / 8, y + speed * math.sin(heading) / 8
        heading, speed = heading + speed / 0.5 * math.tan(math.pi / 12) / 8, speed + 5 / 8
        np.testing.assert_allclose(observation["robot"], [x, y, heading, speed])


def test_a_holonomic_robot_is_no_faster_on_the_diagonal():
    env = make("CircleCrossing-v0")
    start = env.reset(seed=0)[0]["robot"]
    assert math.dist(env.step(np.ones(2))[0]["robot"], start) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("name", "action", "expected"),
    [
        ("Mission-v0", STILL, (20, True, False, "timeout")),
        ("CircleCrossing-v0", STILL, (96, False, True, "timeout")),
        ("CircleCrossing-v0", NORTH, (31, True, False, "success")),
        ("DenseCrowd-v0", STILL, (196, False, True, "timeout")),
    ],
)
def test_how_an_empty_scene_ends(name, action, expected):
    env = make(name, num_pedestrians=0)
    env.reset(seed=0)
    observation, _, terminated, truncated, info = list(steps_of(env, action))[-1]
    assert (observation["step"][0], terminated, truncated, info["outcome"]) == expected
    assert info["is_success"] == (expected[-1] == "success")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(action)


@pytest.mark.parametrize(
    ("settings", "side", "clearance", "reward"),
    [
        ({"swept": True}, 0.5, -0.1, -0.25),
        ({"swept": True}, 0.7, 0.1, (0.1 - 0.2) * 0.5 * 0.25),
        ({"swept": False}, 0.5, math.hypot(1, 0.5) - 0.6, 0.0),
        ({"norm": math.inf}, 0.5, 0.4, 0.0),
    ],
)
def test_someone_who_rushes_past_between_two_steps(settings, side, clearance, reward):
    rusher = Recording([0, 1], [1, 1], [(-1, side), (1, side)], dt=0.25)
    env = make("Replay-v0", recording=rusher, **settings)
    env.reset(seed=0, options={"frame": 0, "start": (0, 0), "goal": (0, -9)})
    _, given, terminated, _, info = env.step(STILL)
    assert (info["clearance"], given) == pytest.approx((clearance, reward))
    assert terminated == info["cost"] == (clearance < 0)


def test_the_sensor_shows_only_who_is_in_range_and_no_newcomer_inherits_a_track():
    env = make("DenseCrowd-v0", end_on_collision=False).unwrapped
    env.reset(seed=1)
    for observation, *_ in steps_of(env, STILL):
        places, visible = places_of(env.simulator.bodies[0, :-1]), observation["visible"] > 0
        np.testing.assert_array_equal(
            visible[-1], np.hypot(*(places - observation["robot"]).T) <= 5
        )
        assert not observation["pedestrians"][~visible].any()
        strides = np.linalg.norm(np.diff(observation["pedestrians"], axis=0), axis=-1)
        assert (strides[visible[1:] & visible[:-1]] <= 1.5 * 0.25 + 1e-9).all()
    assert env.simulator.bodies["identity"][0, :-1].max() > 30


def test_sensor_noise_has_the_given_deviation():
    clean, noisy = (make("Mission-v0", sensor_noise=noise) for noise in (0, 0.1))
    errors = [
        noisy.reset(seed=s)[0]["pedestrians"] - clean.reset(seed=s)[0]["pedestrians"]
        for s in range(50)
    ]
    assert (np.mean(errors), np.std(errors)) == pytest.approx((0, 0.1), abs=0.005)


@pytest.mark.parametrize("name", SIMULATED[1:])
def test_starts_keep_their_distance(name):
    env = make(name).unwrapped
    for seed in range(30):
        env.reset(seed=seed)
        bodies = env.simulator.bodies[0]
        places = places_of(bodies)
        gaps = (
            np.linalg.norm(places[:, None] - places, axis=-1)
            - bodies["radius"]
            - bodies["radius"][:, None]
        )
        assert gaps[~np.eye(len(bodies), dtype=bool)].min() >= env.scenario.placement_gap


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("name", ["DenseCrowd-v0", "Replay-v0"])
def test_a_copy_goes_on_alike_and_apart(name, duplicate):
    env = make(name)
    kept = env.reset(seed=3)[0]
    before, twin = copy.deepcopy(kept), duplicate(env)
    ahead = [env.step(NORTH)[0] for _ in range(3)] + [env.reset()[0]]
    for expected, got in zip(
        ahead, [twin.step(NORTH)[0] for _ in range(3)] + [twin.reset()[0]], strict=True
    ):
        assert_same(expected, got)
    assert_same(kept, before)


def test_pictures_show_the_robot_moving():
    env = make("CircleCrossing-v0", render_mode="rgb_array", num_pedestrians=0)
    env.reset(seed=0)
    rows = []
    for _ in range(2):
        rows.append(np.nonzero((env.render() == (0x15, 0x65, 0xC0)).all(axis=-1))[0].mean())
        env.step(NORTH)
    assert rows[1] < rows[0] - 5


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ([np.nan, 0], "finite"),
        ([0, np.inf], "finite"),
        ([0, 0, 0], "shape"),
        ([[0, 0]], "shape"),
        ("left", "numbers"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(action, cause):
    env, twin = make("Mission-v0").unwrapped, make("Mission-v0")
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match=cause):
        env.step(action)
    assert_same(env.step(NORTH)[0], twin.step(NORTH)[0])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"num_pedestrians": 500}, "can't place 500 pedestrians.*circle_radius"),
        ({"num_pedestrians": -1}, "num_pedestrians must not be negative"),
        ({"num_pedestrians": 2.5}, "num_pedestrians must be a whole number"),
        ({"dt": math.nan}, "dt must be a finite number"),
        ({"robot": "tank"}, "known: bicycle, holonomic, unicycle"),
        ({"pedestrians": 3}, "unknown setting 'pedestrians'.*num_pedestrians"),
        ({"pedestrian_speed": (2, 1)}, "low, high"),
        ({"start": None, "goal": None, "shortest_trip": 99}, "can't place"),
        ({"recording": "walk.txt"}, "Replay-v0"),
    ],
)
def test_bad_settings_name_the_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        make("CircleCrossing-v0", **settings)
