import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv

from crowdmpc.agents import calibrate, make_agent
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.mpc import Controller
from crowdmpc.agents.rl import (
    RobotCentred,
    VectorWithPredictions,
    VecWithPredictions,
    WithPredictions,
)
from crowdmpc.agents.sensing import People
from crowdmpc.agents.shipped import PRETRAINED
from crowdmpc.envs.sb3 import make_sb3_env
from support import make

DENSE = PRETRAINED / "DenseCrowd-v0.trip.scaled.safetensors"


def standing_still(positions, visible, steps):
    return positions[:, -1:].repeat(steps, axis=1)


def assert_close(first, second):
    assert first.keys() == second.keys()
    for key in first:
        np.testing.assert_allclose(first[key], second[key], atol=1e-5, err_msg=key)


@pytest.mark.parametrize(
    ("name", "kind", "loses_people"),
    [
        ("DenseCrowd-v0", None, True),
        ("DenseCrowd-v0", "joint", True),
        ("Clutter-v0", None, True),
        ("Mission-v0", None, False),
        ("Mission-v0", "union", False),
    ],
)
def test_the_predictions_and_radii_are_the_controllers(name, kind, loses_people):
    calibration = kind and PRETRAINED / f"{name}.{kind}.safetensors"
    env = WithPredictions(make(name), calibration=calibration)
    agent = make_agent("conformal-mpc", make(name), calibrator=kind, calibration=calibration)
    # Without its best effort, the controller follows nobody by another predictor after a jump.
    problem = agent.controller.problem
    options = {"best_effort": False, "tracking_error": 0}  # An env's robot is exact.
    theirs = Controller(problem, agent.predictor, agent.calibration, **options)
    lost = 0
    for seed in range(100_000, 100_003):
        seen, is_over = env.reset(seed=seed)[0], False
        theirs.reset()
        while not is_over and (step := int(seen["step"][0])) < 60:
            assert seen in env.observation_space
            visible, tracked = seen["visible"] > 0, seen["tracked"] > 0
            slots = np.arange(len(tracked))
            people = People(seen["pedestrians"], visible, seen["radii"], 0 * slots, slots)
            steps = problem.horizon.steps_at(step)
            sets = theirs._forecaster.update(step, seen["robot"], people, steps).keep_out
            for key, expected in zip(
                ("predictions", "prediction_radii"), sets.from_the_present, strict=True
            ):
                assert (seen[key][:, ~tracked] == 0).all()
                got = seen[key][: len(expected[-1])]
                np.testing.assert_allclose(got, np.nan_to_num(expected[-1]), atol=1e-5)
            lost += (tracked & ~visible[-1]).sum()
            seen, _, terminated, truncated, _ = env.step(np.array([0.3, 0.0]))
            is_over = terminated or truncated
    assert (lost > 0) == loses_people


@pytest.mark.parametrize("mode", list(AutoresetMode)[:2])
def test_a_vector_env_equals_wrapped_single_ones(mode):
    settings = {"time_limit": 1.0, "sensor_noise": 0.02}
    ours = gym.make_vec("CrowdMPC/DenseCrowd-v0", 18, autoreset_mode=mode, **settings)
    ours = VectorWithPredictions(ours, calibration=DENSE)
    theirs = gym.vector.SyncVectorEnv(
        [lambda: WithPredictions(make("DenseCrowd-v0", **settings), calibration=DENSE)] * 18,
        autoreset_mode=mode,
    )
    assert ours.observation_space == theirs.observation_space
    assert_close(ours.reset(seed=0)[0], theirs.reset(seed=0)[0])
    ends = 0
    for actions in np.zeros((6, 18, 2), np.float32):
        got, expected = ours.step(actions), theirs.step(actions)
        assert_close(got[0], expected[0])
        for index in np.flatnonzero(expected[4].get("_final_obs", ())):
            assert_close(got[4]["final_obs"][index], expected[4]["final_obs"][index])
            ends += 1
    assert (ends > 0) == (mode is AutoresetMode.SAME_STEP)


def test_a_stable_baselines_env_equals_wrapped_single_ones():
    ours = VecWithPredictions(make_sb3_env("DenseCrowd-v0", 2, time_limit=1.0), calibration=DENSE)
    theirs = DummyVecEnv(
        [lambda: WithPredictions(make("DenseCrowd-v0", time_limit=1.0), calibration=DENSE)] * 2
    )
    ours.seed(0), theirs.seed(0)
    assert_close(ours.reset(), theirs.reset())
    for actions in np.zeros((4, 2, 2), np.float32):
        got, expected = ours.step(actions), theirs.step(actions)
        assert_close(got[0], expected[0])
    assert_close(got[3][1]["terminal_observation"], expected[3][1]["terminal_observation"])


def test_any_predictor_and_calibration_will_do():
    env = make("CircleCrossing-v0")
    calibration = calibrate(standing_still, env, episodes=30)
    seen = WithPredictions(env, standing_still, calibration).reset(seed=0)[0]
    np.testing.assert_array_equal(seen["predictions"][-1], seen["pedestrians"][-1])
    np.testing.assert_allclose(seen["prediction_radii"][1:5, 0], calibration.regions.radii[0])


def test_what_does_not_fit_is_refused():
    env, calibration = make("DenseCrowd-v0"), Calibration.load(DENSE)
    endless = dataclasses.replace(calibration.regions, window_radii=np.full((1, 4), np.inf))
    mistakes = {
        "another predictor": lambda: WithPredictions(env, standing_still, calibration),
        "infinite radii": lambda: WithPredictions(
            env, calibration=dataclasses.replace(calibration, regions=endless)
        ),
        "own observations": lambda: WithPredictions(RobotCentred(env)),
        "use VectorWithPredictions": lambda: WithPredictions(gym.make_vec(env.spec.id, 2)),
        "expected a vector env": lambda: VectorWithPredictions(env),
        "expected a Stable-Baselines3 vector env": lambda: VecWithPredictions(env),
    }
    for cause, mistake in mistakes.items():
        with pytest.raises(ValueError, match=cause):
            mistake()
