"""A policy of any wrapped env works wherever an agent goes, and an expert teaches in its spaces."""

import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor

from crowdmpc.agents import WrappedPolicy, certify, collect, evaluate
from crowdmpc.agents.rl import RobotCentred, VectorRobotCentred, WithPredictions, make_training_env
from crowdmpc.agents.shield import Shield, ShieldWrapper
from support import make

CIRCLE = "CircleCrossing-v0"
MOVES = np.array([[0, 0], [1, 0], [0, 1], [0, -1], [-1, 0]], np.float32)
pytestmark = pytest.mark.filterwarnings("error:.* raised in")


class Twice(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if any(result[2:4]) else self.env.step(action)


class Swapped(gym.Wrapper):
    def step(self, action):
        return self.env.step(np.asarray(action)[::-1])


def rescaled(env):
    return wrappers.RescaleAction(env, *np.float32([-2, 6]))


def discrete(env):
    return wrappers.TransformAction(env, MOVES.__getitem__, gym.spaces.Discrete(len(MOVES)))


def in_single_precision(env):
    parts = env.observation_space.items()
    space = gym.spaces.Dict({key: gym.spaces.Box(-1e9, 1e9, part.shape) for key, part in parts})
    return wrappers.TransformObservation(
        env, lambda seen: {key: np.float32(part) for key, part in seen.items()}, space
    )


def as_in_cleanrl(env):
    env = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(RobotCentred(env)))
    env = wrappers.NormalizeObservation(wrappers.ClipAction(env))
    env.reset(seed=99)
    while not any(env.step([0.5, 0.2])[2:4]):
        pass
    env.update_running_mean = False
    env = wrappers.TransformObservation(env, lambda view: view.clip(-10, 10), env.observation_space)
    return wrappers.NormalizeReward(env)


STACKS = {
    "centred": RobotCentred,
    "cleanrl": as_in_cleanrl,
    "frames": lambda env: wrappers.FrameStackObservation(RobotCentred(env), 3),
    "frames of dicts": lambda env: wrappers.FrameStackObservation(env, 2),
    "predictions": WithPredictions,
    "fewer keys": lambda env: wrappers.FilterObservation(env, ["robot", "goal"]),
    "other types": in_single_precision,
    "rescaled": rescaled,
    "swapped": lambda env: Swapped(rescaled(RobotCentred(env))),
    "discrete": lambda env: discrete(RobotCentred(env)),
    "twice": lambda env: Twice(RobotCentred(env)),
}
CONTINUOUS = [name for name in STACKS if name not in ("discrete", "twice")]


def policy_for(env):
    """A function of every number in the env's observation, which refuses any other env's."""
    size = gym.spaces.flatdim(env.observation_space)
    weights = np.random.default_rng(0).normal(0, size**-0.5, (2, size))

    def policy(observation):
        action = 0.6 * np.tanh(weights @ gym.spaces.flatten(env.observation_space, observation))
        return int(action[0] > 0) + 1 if env.action_space.shape == () else np.float32(action)

    return policy


def actions_of(agent, env):
    return np.concatenate([row["actions"] for row in evaluate(agent, env, 2).rows])


def short(name=CIRCLE, **settings):
    return make(name, time_limit=2, **settings)


@pytest.mark.parametrize("stack", STACKS)
def test_a_policy_acts_in_the_bare_env_as_in_its_wrappers(stack):
    wrapped = STACKS[stack](short())
    policy = policy_for(wrapped)
    at_home = actions_of(policy, wrapped)
    away = actions_of(WrappedPolicy(policy, wrapped), short())
    if stack == "twice":  # The wrapped env's rows have only each second action.
        away = away[1::2]
    np.testing.assert_array_equal(away, at_home)


@pytest.mark.parametrize("stack", STACKS)
def test_a_shield_drives_the_bare_env_and_the_wrapped_one_alike(stack):
    env = make("Mission-v0")
    wrapped = STACKS[stack](env)
    policy = policy_for(wrapped)
    (expected,) = evaluate(Shield(WrappedPolicy(policy, wrapped), env), env, 1).rows
    shield = Shield(policy, wrapped)
    for each in (make("Mission-v0"), wrapped):
        summary, (row,) = evaluate(shield, each, 1)
        assert (row["actions"], row["statuses"]) == (expected["actions"], expected["statuses"])
        assert summary["interventions"] == expected["interventions"] is not None
        assert summary["promise"].startswith("P(")


@pytest.mark.parametrize("stack", ["centred", "predictions", "rescaled", "swapped"])
def test_a_shield_in_a_loop_of_the_users_answers_in_the_wrapped_envs_space(stack):
    wrapped = STACKS[stack](make(CIRCLE))
    ahead = {"centred": [1, 0], "predictions": [0, 1], "rescaled": [2, 6], "swapped": [2, 6]}[stack]
    shield = Shield(lambda _: np.float32(ahead), wrapped)
    (row,) = evaluate(shield, wrapped, 1).rows
    assert row["interventions"] > 0
    observation, applied = wrapped.reset(seed=0)[0], []
    for _ in range(16):
        action = shield.act(observation)
        assert wrapped.action_space.contains(action)
        observation, *_ = wrapped.step(action)
        applied.append(wrapped.unwrapped.last_action)
    np.testing.assert_allclose(applied, row["actions"][:16], atol=0.02)


def test_a_shield_refuses_the_views_of_an_env_that_it_cannot_read():
    own, other = RobotCentred(make(CIRCLE)), RobotCentred(make(CIRCLE))
    shield = Shield(lambda _: [1, 0], own)
    own.reset(seed=0)
    action = shield.act(other.reset(seed=0)[0])
    with pytest.raises(ValueError, match="has not moved"):
        shield.act(other.step(action)[0])
    with pytest.raises(ValueError, match="put the other wrappers round it"):
        ShieldWrapper(own)


def test_a_torch_module_is_a_policy_and_a_shield_round_it_can_be_pickled_and_certified():
    wrapped = RobotCentred(make("Mission-v0"))
    network = torch.nn.Linear(46, 2)
    network.weight.data = torch.full((2, 46), 1e-4)
    network.bias.data = torch.tensor([0.0, 0.45])
    by_hand = actions_of(
        lambda view: network(torch.tensor(view[None]))[0].detach().numpy(), wrapped
    )
    np.testing.assert_array_equal(actions_of(network, wrapped), by_hand)
    shield = pickle.loads(pickle.dumps(Shield(network, wrapped)))
    bare, shielded = certify([network, shield], wrapped, risk=0.5).candidates
    assert (bare.errors, shielded.errors) == (0, 0)
    assert shielded.collisions < bare.collisions


def test_our_agents_act_beneath_a_view_but_keep_the_other_wrappers(tmp_path):
    world = wrappers.TransformAction(make(CIRCLE), lambda action: action / 2, None)
    wrapped = wrappers.TimeLimit(Monitor(RobotCentred(world), str(tmp_path / "log")), 5)
    expected = actions_of("orca", wrappers.TimeLimit(world, 5))
    np.testing.assert_array_equal(actions_of("orca", wrapped), expected)
    assert len(expected) == 10
    assert len(actions_of(WrappedPolicy(lambda _: [1, 0], wrapped), short())) == 16


def test_statistics_that_still_learn_are_neither_certified_nor_changed():
    wrapped = wrappers.NormalizeObservation(RobotCentred(short()))
    policy = policy_for(wrapped)
    with pytest.raises(ValueError, match="update_running_mean"):
        certify(policy, wrapped, risk=0.5)
    count = wrapped.obs_rms.count
    assert certify(WrappedPolicy(policy, wrapped), short(), risk=0.5).chosen.errors == 0
    assert wrapped.obs_rms.count == count


def test_a_view_of_a_fixed_width_lets_a_model_move_between_crowds(tmp_path):
    few, many = (RobotCentred(make(name), people=8) for name in (CIRCLE, "DenseCrowd-v0"))
    assert few.observation_space == many.observation_space
    view, usual = few.reset(seed=0)[0], RobotCentred(make(CIRCLE)).reset(seed=0)[0]
    np.testing.assert_array_equal(view, np.r_[usual, np.zeros(36)])
    envs = VectorRobotCentred(gym.make_vec(f"CrowdMPC/{CIRCLE}", 2), people=8)
    np.testing.assert_array_equal(envs.reset(seed=0)[0][0], view)

    PPO("MlpPolicy", make_training_env(CIRCLE, 2, people=3), seed=0).save(tmp_path / "mine.zip")
    crowded = short("DenseCrowd-v0")
    np.testing.assert_array_equal(
        actions_of(tmp_path / "mine.zip", crowded),
        actions_of(tmp_path / "mine.zip", RobotCentred(crowded, people=3)),
    )
    with pytest.raises(ValueError, match="people"):
        RobotCentred(crowded, people=0)


def assert_replays(data, env, seed):
    is_over = True
    for index, action in enumerate(data["actions"]):
        if is_over:
            observation, seed = env.reset(seed=seed)[0], seed + 1
        stored = data["observations"]
        if isinstance(stored, dict):
            np.testing.assert_equal({key: stored[key][index] for key in stored}, observation)
        else:
            np.testing.assert_array_equal(stored[index], observation)
        assert env.action_space.contains(action)
        observation, *results, _ = env.step(action)
        assert results == [data[key][index] for key in ("rewards", "terminations", "truncations")]
        is_over = any(results[1:])
    assert is_over


@pytest.mark.parametrize("stack", STACKS)
def test_demonstrations_replay_exactly_and_are_the_experts(stack):
    data = collect("orca", STACKS[stack](short()), episodes=2, seed=3)
    assert_replays(data, STACKS[stack](short()), 3)
    if stack in CONTINUOUS:
        actions = iter(data["actions"])
        taught, own = (
            evaluate(agent, env, 2, seed=3).rows
            for agent, env in ((lambda _: next(actions), STACKS[stack](short())), ("orca", short()))
        )
        for one, other in zip(taught, own, strict=True):
            np.testing.assert_allclose(one["actions"], other["actions"], atol=1e-3)


@pytest.mark.parametrize("robot", ["holonomic", "unicycle", "differential", "bicycle"])
def test_an_action_in_the_robots_frame_has_the_effect_of_the_envs_own(robot):
    bare, wrapped = short(robot=robot), RobotCentred(short(robot=robot))
    bare.reset(seed=0), wrapped.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-0.6, 1.2, (7, 2)):
        expected = bare.step(action)[0]["robot"]
        wrapped.step(wrapped.reverse_action(action))
        np.testing.assert_allclose(wrapped.unwrapped.simulator.states[0, 0], expected, atol=1e-5)


def test_the_mpc_teaches_in_the_robots_frame_without_a_collision():
    data = collect("conformal-mpc", RobotCentred(make(CIRCLE), shaped_reward=False), episodes=3)
    assert data["rewards"][data["terminations"]].tolist() == [1.0] * 3


def test_by_default_no_collected_episode_is_one_that_is_evaluated():
    collected, evaluated = set(), set()

    def noting_crowds(crowds):
        return lambda observation: crowds.add(observation["pedestrians"].tobytes()) or [0, 1]

    collect(noting_crowds(collected), short(), episodes=5)
    evaluate(noting_crowds(evaluated), short(), episodes=5)
    assert collected and evaluated and not collected & evaluated


def test_a_wrapper_that_cannot_pass_the_experts_action_on_is_named():
    halved = wrappers.TransformAction(short(), lambda action: action / 2, None)
    with pytest.raises(ValueError, match=r"no action of TransformAction .* reverse_action"):
        collect("orca", halved, 1)
    halved.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"TransformAction .* can't be copied"):
        collect("orca", halved, 1)


def test_a_shield_round_a_wrapped_policy_earns_a_certificate():
    wrapped = RobotCentred(make(CIRCLE))
    shield = Shield(lambda view: -np.sign(view[:1]) * [1, 0], wrapped, risk=0.9, workers=1)
    assert shield.certificate.holds
    assert shield.certificate.chosen.errors == 0
