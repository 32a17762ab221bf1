import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import VecMonitor

from crowdmpc.envs import make_scenario, parallel_env
from crowdmpc.envs.sb3 import make_sb3_env
from support import assert_same, make

CIRCLE = "CrowdMPC/CircleCrossing-v0"


def in_view(observation):
    return observation["visible"][..., -1, :].sum(axis=-1).tolist()


def test_settings_change_at_the_next_reset_and_the_spaces_stay():
    env, unchanged = make("CircleCrossing-v0"), make("CircleCrossing-v0")
    env.reset(seed=0), unchanged.reset(seed=0)
    env.unwrapped.configure(num_pedestrians=2)
    env.unwrapped.configure(pedestrian_speed=0.5)
    assert_same(env.step([0, 1])[0], unchanged.step([0, 1])[0])

    small = make("CircleCrossing-v0", num_pedestrians=2, pedestrian_speed=0.5)
    env.reset(seed=1), small.reset(seed=1)
    seen = env.step([0, 1])[0]
    assert in_view(seen) == 2 and seen in unchanged.observation_space
    np.testing.assert_array_equal(seen["pedestrians"][:, :2], small.step([0, 1])[0]["pedestrians"])

    env.unwrapped.configure(num_pedestrians=5, pedestrian_speed=1.0)
    assert env.unwrapped.scenario == make_scenario(CIRCLE)


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("CircleCrossing-v0", {"num_walking": (3, 6)}, "num_walking .* 'pedestrians' .* shape"),
        ("CircleCrossing-v0", {"time_limit": 50}, "'step' would reach 200"),
        ("CircleCrossing-v0", {"pedestrian_radius": 0.4}, "'radii' would reach 0.4"),
        ("CircleCrossing-v0", {"dt": 0.5}, "can't change dt"),
        ("CircleCrossing-v0", {"circle_radius": 0.1}, "can't place"),
        ("CircleCrossing-v0", {"people": 3}, "unknown setting"),
        ("Doorway-v0", {"scan_rays": 0}, "'scan' would come or go"),
        ("Clutter-v0", {"num_pedestrians": 3}, "give num_walking"),
        ("Replay-v0", {"num_walking": 3}, "no effect on the recording"),
    ],
)
def test_what_doesnt_fit_is_refused_and_changes_nothing(name, settings, cause):
    env = make(name)
    with pytest.raises(ValueError, match=cause):
        env.unwrapped.configure(**settings)
    assert_same(env.reset(seed=0)[0], make(name).reset(seed=0)[0])


@pytest.mark.parametrize(("mode", "threads"), [("NextStep", 1), ("SameStep", 2)])
@pytest.mark.parametrize("name", ["CircleCrossing-v0", "Doorway-v0"])
def test_each_env_of_a_vector_changes_at_its_own_reset(name, mode, threads):
    name, settings = f"CrowdMPC/{name}", {"time_limit": 5, "action_delay": 1}
    ours = gym.make_vec(name, 6, autoreset_mode=mode, threads=threads, **settings)
    singles = gym.make_vec(name, 6, "sync", {"autoreset_mode": mode}, **settings)
    changes = {
        3: {"num_walking": (1, 2), "missed_detections": 0.2, "time_limit": 3},
        16: {"collision_reward": -3.0, "missed_detections": 0.0, "group_size": 2},
        17: {"pedestrian_model": lambda crowd: 0.5 * crowd.preferred_velocities},
    }
    ours.reset(seed=0), singles.reset(seed=0)
    random = np.random.default_rng(0)
    for step in range(50):
        if step in changes:
            ours.unwrapped.configure(**changes[step])
            singles.call("configure", **changes[step])
        actions = random.normal((0.5, 1), 0.7, (6, 2)).astype(np.float32)
        got, expected = ours.step(actions), singles.step(actions)
        assert_same(got[0], expected[0])
        np.testing.assert_array_equal(got[1:4], expected[1:4])
        np.testing.assert_array_equal(got[4]["clearance"], expected[4]["clearance"])
    assert max(in_view(got[0])) <= 2
    assert not ours.unwrapped._outgoing


def test_stable_baselines_and_pettingzoo_envs_have_it():
    envs = VecMonitor(make_sb3_env(CIRCLE, 2, monitor=False, time_limit=0.5))
    envs.reset()
    envs.env_method("configure", num_walking=2)
    assert [in_view(envs.step(np.zeros((2, 2)))[0]) for _ in range(2)] == [[5, 5], [2, 2]]
    envs.configure(num_walking=4)
    assert in_view(envs.reset()) == [4, 4]
    with pytest.raises(NotImplementedError, match="all at once"):
        envs.env_method("configure", num_walking=2, indices=0)

    env = parallel_env(CIRCLE, num_robots=2, controlled_pedestrians=2)
    env.configure(num_walking=3)
    assert in_view(env.reset(seed=0)[0]["robot_0"]) == 4
    with pytest.raises(ValueError, match="controlled_pedestrians"):
        env.configure(num_walking=(1, 3))
