import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.rl import CrowdExtractor, RobotCentred, make_training_env
from crowdmpc.agents.rl.training import PolicyRun, train_policy
from crowdmpc.agents.rl.view import OWN_FEATURES, PEDESTRIAN_FEATURES
from crowdmpc.agents.shipped import PRETRAINED
from crowdmpc.common.storage import opened
from crowdmpc.scripts.train import DEFAULT_STEPS
from support import EVERY_ID, make


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EVERY_ID)
def test_stable_baselines_checker_has_no_complaint(name):
    check_env(RobotCentred(make(name)))


@pytest.mark.parametrize("name", ["Mission-v0", "DenseCrowd-v0"])
def test_the_batched_training_env_equals_wrapped_single_ones(name):
    ours = make_training_env(name, 3, time_limit=3)
    theirs = DummyVecEnv([lambda: RobotCentred(make(name, stream="training", time_limit=3))] * 3)
    ours.seed(0), theirs.seed(0)
    np.testing.assert_allclose(ours.reset(), theirs.reset(), atol=1e-6)
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 3, 2)).astype(np.float32):
        for got, expected in zip(ours.step(actions)[:3], theirs.step(actions)[:3], strict=True):
            np.testing.assert_allclose(got, expected, atol=1e-6)


def test_the_envs_own_reward_can_be_kept():
    envs = make("Mission-v0"), RobotCentred(make("Mission-v0"), shaped_reward=False)
    bare, wrapped = ((env.reset(seed=0), env.step(np.ones(2)))[1][1] for env in envs)
    assert bare == wrapped < 0


def test_the_extractor_ignores_order_and_empty_slots():
    extractor = CrowdExtractor(RobotCentred(make("Mission-v0")).observation_space)
    own, people = torch.randn(OWN_FEATURES), torch.randn(3, PEDESTRIAN_FEATURES)
    people[:, -1] = 1
    crowds = [
        people,
        people.flip(0),
        torch.cat([torch.zeros(4, PEDESTRIAN_FEATURES), people]),
        people[:1],
    ]
    plain, flipped, padded, fewer = (
        extractor(torch.cat([own, crowd.ravel()])[None]) for crowd in crowds
    )
    torch.testing.assert_close(plain, flipped)
    torch.testing.assert_close(plain, padded)
    assert not torch.allclose(plain, fewer)


@pytest.mark.parametrize(
    "learner",
    [
        lambda env: PPO("MultiInputPolicy", env, n_steps=32, batch_size=32),
        lambda env: SAC(
            "MlpPolicy", RobotCentred(env), buffer_size=99, learning_starts=30, batch_size=8
        ),
    ],
    ids=["plain-ppo", "centred-sac"],
)
def test_a_users_own_model_trains_and_enters_as_a_zip(learner, tmp_path):
    model = learner(make("Mission-v0")).learn(32)
    model.save(tmp_path / "mine.zip")
    env = make("Mission-v0")
    observation = env.reset(seed=0)[0]
    expected = model.predict(
        observation if isinstance(model, PPO) else RobotCentred(env).reset(seed=0)[0],
        deterministic=True,
    )[0]
    np.testing.assert_allclose(
        make_agent(tmp_path / "mine.zip", env).act(observation), expected, atol=1e-6
    )
    assert evaluate(model, env, 1).rows[0]["error"] is None
    with pytest.raises(ValueError, match="the policy observes"):
        make_agent(tmp_path / "mine.zip", make("DenseCrowd-v0"))


@pytest.mark.parametrize(("algorithm", "steps"), [("ppo", 24_000), ("sac", 6000)])
def test_training_resumes_from_its_checkpoint(algorithm, steps, tmp_path):
    run, out, reported = (
        PolicyRun(algorithm, "CrowdMPC/Mission-v0", steps),
        tmp_path / "policy.safetensors",
        [],
    )

    def interrupt(done, success):
        if done > 0.9 * steps:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_policy(run, out, interrupt)
    with pytest.raises(ValueError, match="different run"):
        train_policy(PolicyRun(algorithm, run.env, steps, seed=1), out, interrupt)
    train_policy(run, out, lambda done, success: reported.append(done))
    assert reported[0] > steps / 2
    assert list(tmp_path.iterdir()) == [out]
    assert evaluate(out, run.env, 1).rows[0]["error"] is None


@pytest.mark.parametrize(
    "path",
    sorted([*PRETRAINED.glob("*ppo.safetensors"), *PRETRAINED.glob("*.sac.safetensors")]),
    ids=lambda path: path.stem,
)
def test_a_shipped_policy_is_documented_and_no_straw_man(path):
    with opened(path, "policy") as (header, _):
        assert header["curve"][-1]["steps"] == header["steps"]
        assert {"seed", "recipe"} <= header.keys()
    env = make(header["env"].partition("/")[2], **header["settings"])
    assert evaluate(header["algorithm"], env, 20).summary["success"]["rate"] >= 0.8


@pytest.mark.parametrize("name", ["Mission-v0", "CircleCrossing-v0"])
def test_the_default_training_is_that_of_the_shipped_sac(name):
    with opened(PRETRAINED / f"{name}.sac.safetensors", "policy") as (header, _):
        steps = DEFAULT_STEPS["sac"].get(name, DEFAULT_STEPS["sac"]["other"])
        assert header["recipe"] == PolicyRun("sac", header["env"], steps).recipe
        assert header["steps"] == pytest.approx(steps, rel=0.01)
