import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import DummyVecEnv

from crowdmpc.agents import calibrate, evaluate, make_agent, shipped
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.rl import PolicyAgent, attention_ppo, recipes
from crowdmpc.agents.rl.forecast_view import DRIVE_FEATURES, PERSON_FEATURES, ForecastView
from crowdmpc.agents.rl.forecasts import BatchForecaster
from crowdmpc.agents.rl.network import AttentionExtractor
from crowdmpc.agents.rl.training import PolicyRun, train_policy
from crowdmpc.agents.rl.view import NEAREST, OWN_FEATURES, to_world
from crowdmpc.agents.rl.wrappers import TrainingBatch, as_batch
from crowdmpc.common.storage import opened, store
from crowdmpc.envs import make_scenario
from crowdmpc.envs.sb3 import make_sb3_env
from support import make

DENSE = shipped.PRETRAINED / "DenseCrowd-v0.trip.scaled.safetensors"
JOINT = shipped.PRETRAINED / "DenseCrowd-v0.joint.safetensors"
NOISY = {"robot": "differential", "max_acceleration": 1.5, "sensor_noise": 0.05}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    for recipe in recipes.RECIPES.values():
        for name, value in {"num_envs": 4, "n_steps": 8, "batch_size": 32}.items():
            monkeypatch.setitem(recipe, name, value)


def trained(out, name="DenseCrowd-v0", **more):
    train_policy(PolicyRun("attention-ppo", f"CrowdMPC/{name}", 32, **more), out, lambda *_: None)
    return out


def test_the_drives_that_meet_a_person_stand_out():
    env = make("DenseCrowd-v0")
    view = ForecastView(BatchForecaster.of(env.unwrapped.scenario))
    seen = env.reset(seed=0)[0]
    seen["robot"][:], seen["goal"][:], seen["visible"][:] = (0, 0), (0, 6), 0
    own, nobody = np.split(view(as_batch(seen))[0], [OWN_FEATURES])
    assert own.any()
    assert not nobody.any()
    # Someone has walked up on the robot's left, at a time when nobody changes their goal.
    seen["step"][:] = 10
    seen["pedestrians"][:, 3], seen["visible"][:, 3] = np.linspace((-1.2, -1), (-1.2, 0), 8), 1
    _, drives, person, rest = np.split(
        view(as_batch(seen))[0], np.cumsum([OWN_FEATURES, DRIVE_FEATURES, PERSON_FEATURES])
    )
    left, right = drives.reshape(2, -1)[:, [11, 3]].T
    assert (left > right + 0.5).all()
    np.testing.assert_allclose(person[:2], [0, 0.6], atol=1e-6)
    assert not rest.any()


def test_attention_ignores_order_and_empty_slots():
    space = ForecastView(BatchForecaster.of(make_scenario("DenseCrowd-v0"))).space
    extractor = AttentionExtractor(space)
    own, people = torch.randn(OWN_FEATURES + DRIVE_FEATURES), torch.randn(NEAREST, PERSON_FEATURES)
    people[:, -1] = torch.arange(NEAREST) < 3
    plain, flipped, trimmed, fewer, nobody = (
        extractor(torch.cat([own, crowd.ravel()])[None])
        for crowd in (people, people.flip(0), people[:3], people[:2], 0 * people)
    )
    torch.testing.assert_close(plain, flipped)
    torch.testing.assert_close(plain, trimmed)
    assert not torch.allclose(plain, fewer)
    assert not nobody[0, len(own) :].any()


def test_penalties_grow_with_success():
    def rewards(success):
        envs = TrainingBatch(make_sb3_env("DenseCrowd-v0", 8), most_caution=3.0)
        envs.seed(0), envs.reset()
        steps = []
        for _ in range(40):
            envs.success = success
            steps.append(envs.step(np.tile([1.0, 0.0], (8, 1)))[1])
        return np.array(steps), envs

    (beginner, _), (expert, envs) = rewards(0.5), rewards(1.0)
    assert beginner.min() < -2
    assert beginner.max() == expert.max()
    assert expert.min() - 0.025 == pytest.approx(3 * (beginner.min() - 0.025), abs=0.05)
    while not envs.step(np.tile([1.0, 0.0], (8, 1)))[1].min() < -2:
        pass
    assert envs.success < 1


@pytest.mark.parametrize(
    ("name", "settings", "calibration"),
    [("DenseCrowd-v0", NOISY, str(DENSE)), ("Clutter-v0", {}, None), ("Mission-v0", {}, None)],
)
def test_it_trains_and_drives_in_each_setting(name, settings, calibration, tmp_path):
    out = trained(tmp_path / "a.safetensors", name, settings=settings, calibration=calibration)
    assert evaluate(out, make(name, time_limit=2.0, **settings), 1).rows[0]["error"] is None


def test_a_run_resumes_and_acts_with_the_radii_that_it_began_with(tmp_path):
    calibration, out = tmp_path / "radii.safetensors", tmp_path / "policy.safetensors"
    calibration.write_bytes(JOINT.read_bytes())
    run = PolicyRun("attention-ppo", "CrowdMPC/DenseCrowd-v0", 96, calibration=str(calibration))

    def interrupt(point):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_policy(run, out, lambda *_: None, interrupt)
    calibration.unlink()
    points = []
    train_policy(run, out, lambda *_: None, points.append)
    assert [point["steps"] for point in points] == [64, 96]
    env = make("DenseCrowd-v0", num_pedestrians=6)
    agent = make_agent(out, env)
    expected = BatchForecaster.of(env.unwrapped.scenario, calibration=JOINT).record
    assert agent._policy.observation_space.record == expected
    assert expected["predictor"] == Calibration.load(JOINT).belongs_to["predictor"]
    assert agent.act(env.reset(seed=0)[0]) in env.action_space


def test_a_policy_refuses_what_it_did_not_learn_with(tmp_path):
    out = trained(tmp_path / "policy.safetensors")
    for cause, env in {
        "learned from the predictor social-lstm": make("CircleCrossing-v0"),
        "learned with dt=0.25": make("DenseCrowd-v0", dt=0.1),
        "drives a holonomic robot": make("DenseCrowd-v0", **NOISY),
    }.items():
        with pytest.raises(ValueError, match=cause):
            make_agent(out, env)
    with opened(out, "policy") as (header, weights):
        header["forecast"]["floors"].pop()
    store(out, "policy", header, weights)
    with pytest.raises(ValueError, match="radii are malformed"):
        make_agent(out, make("DenseCrowd-v0"))


def test_the_name_stands_for_the_policy_that_is_shipped_for_the_robot(tmp_path, monkeypatch):
    for path in (DENSE, shipped.PRETRAINED / "DenseCrowd-v0.social-lstm.safetensors"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    monkeypatch.setattr(shipped, "PRETRAINED", tmp_path)
    with pytest.raises(ValueError, match=r"no attention-ppo policy is shipped.*crowdmpc train"):
        make_agent("attention-ppo", make("DenseCrowd-v0"))
    for robot, infix in {"holonomic": "", "differential": ".differential"}.items():
        out = tmp_path / f"DenseCrowd-v0{infix}.attention-ppo.safetensors"
        trained(out, settings={"robot": robot}, calibration=str(DENSE))
        env = make("DenseCrowd-v0", robot=robot)
        seen = env.reset(seed=0)[0]
        expected = make_agent(out, env).act(seen)
        np.testing.assert_array_equal(make_agent("attention-ppo", env).act(seen), expected)
    env = make("DenseCrowd-v0")
    shield = make_agent("shielded-attention-ppo", env)
    assert shield.act(env.reset(seed=0)[0]) in env.action_space


def test_a_users_env_callback_and_predictor_end_in_a_zip_that_runs(tmp_path):
    def standing_still(positions, visible, steps):
        return positions[:, -1:].repeat(steps, axis=1)

    env = make("CircleCrossing-v0", time_limit=2.0)
    calibration = calibrate(standing_still, env, episodes=30)
    envs = DummyVecEnv([lambda: make("CircleCrossing-v0", time_limit=2.0)] * 4)
    model = attention_ppo(envs, standing_still, calibration, seed=0)
    callback = EvalCallback(model.get_env(), n_eval_episodes=1, eval_freq=8, verbose=0)
    model.learn(32, callback).save(tmp_path / "mine.zip")
    assert np.isfinite(callback.last_mean_reward)

    scenario, seen = env.unwrapped.scenario, env.reset(seed=5)[0]
    model.get_env().seed(5)
    action = model.predict(model.get_env().reset()[:1], deterministic=True)[0]
    expected = to_world(action, as_batch(seen), scenario)[0]
    for agent in (make_agent(tmp_path / "mine.zip", env), PolicyAgent.of_model(model, scenario)):
        np.testing.assert_allclose(agent.act(seen), expected, atol=1e-6)
    with pytest.raises(ValueError, match="another kind of robot"):
        make_agent(tmp_path / "mine.zip", make("CircleCrossing-v0", robot="differential"))
