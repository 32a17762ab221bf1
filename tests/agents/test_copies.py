"""A copy of an agent acts as the original does, also in another process."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from crowdmpc.agents import make_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.agents.shield import ShieldWrapper
from support import make


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize(
    ("env_name", "name", "options"),
    [
        ("Mission-v0", "conformal-mpc", {}),
        ("Mission-v0", "paper-mpc", {}),
        ("Mission-v0", "shielded-ppo", {}),
        ("DenseCrowd-v0", "adaptive-mpc", {}),
        ("CircleCrossing-v0", "oracle-mpc", {}),
        ("Clutter-v0", "conformal-mpc", {}),
        ("Map-v0", "conformal-mpc", {"fallback": "stop"}),
        ("Doorway-v0", "shielded-orca", {}),
    ],
)
def test_a_copy_made_in_an_episode_goes_on_as_the_original(env_name, name, options):
    env = make(env_name)
    agent, observation = make_agent(name, env, **options), env.reset(seed=5000)[0]
    for _ in range(4):
        observation = env.step(agent.act(observation))[0]
    copies = [(env, agent), copy.deepcopy((env, agent)), pickled((env, agent))]
    for _ in range(5):
        actions = [each.act(observation) for _, each in copies]
        np.testing.assert_array_equal(actions[1:], actions[:1] * 2)
        assert len({each.decision.status for _, each in copies}) == 1
        observation = [own.step(actions[0])[0] for own, _ in copies][0]  # noqa: RUF015


def test_a_shielded_env_can_be_pickled():
    env = ShieldWrapper(make("CircleCrossing-v0"))
    env.reset(seed=0)
    infos = [each.step(np.ones(2))[4] for each in (pickled(env), env)]
    np.testing.assert_array_equal(*(info["applied_action"] for info in infos))


def test_an_agent_goes_to_a_process_pool():
    env = make("CircleCrossing-v0")
    agent = make_agent("conformal-mpc", env)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        elsewhere = pool.submit(run_episode, agent, env, 5000).result()
    np.testing.assert_array_equal(elsewhere.actions, run_episode(agent, env, 5000).actions)
