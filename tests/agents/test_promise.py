"""A promise is shown only where, and for as long as, it holds."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch

from crowdmpc.agents import calibrate, certify, evaluate, make_agent, make_controller
from crowdmpc.agents.mpc import Controller, task_of
from crowdmpc.agents.rl import WithPredictions
from crowdmpc.agents.shield import Shield
from crowdmpc.envs import NoEffectWarning, make_scenario
from support import make

CIRCLE = "CircleCrossing-v0"


class Extrapolation(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, positions, visible, steps):
        stride = (positions[:, -1] - positions[:, -2]) * visible[:, -2, :, None]
        ahead = torch.arange(1, steps + 1)[:, None, None]
        return positions[:, -1:] + self.gain * ahead * stride[:, None]


class Sampling(Extrapolation):
    def forward(self, positions, visible, steps):
        means = super().forward(positions, visible, steps)
        return means + 0.01 * torch.randn(means.shape)


@pytest.mark.parametrize(
    "setting",
    [
        {"robot_radius": 0.6},
        {"max_speed": 2},
        {"robot": "unicycle"},
        {"dt": 0.1},
        {"action_delay": 1},
        {"mission": True},
    ],
)
@pytest.mark.parametrize("name", ["conformal-mpc", "shielded-orca"])
def test_an_env_with_another_robot_or_clock_is_refused(name, setting):
    agent, other = make_agent(name, make(CIRCLE)), make(CIRCLE, **setting)
    for run in (lambda: evaluate(agent, other, 1), lambda: certify(agent, other, risk=0.5)):
        with pytest.raises(ValueError, match=f"was made for {next(iter(setting))}="):
            run()


def test_a_result_among_another_crowd_carries_no_promise():
    agent = make_agent("conformal-mpc", make(CIRCLE))
    same = evaluate(agent, make(CIRCLE, success_reward=5), 1).summary
    assert same["promise"] == agent.promise and agent.promise.startswith("P(")
    other = evaluate(agent, make(CIRCLE, num_pedestrians=7), 1).summary
    assert other["promise"] == "None: the agent was made for an env with another num_pedestrians."


@pytest.mark.parametrize("name", ["Map-v0", "Replay-v0"])
def test_an_equal_env_with_a_map_or_a_recording_keeps_the_promise(name):
    agent = make_agent("conformal-mpc", make(name))
    assert agent.promise_in(make(name)) == agent.promise != "None"


class Doubling(gym.Wrapper):
    def step(self, action):
        return self.env.step(2 * action)


@pytest.mark.parametrize(
    ("wrap", "holds"),
    [
        (Doubling, False),
        (lambda env: gym.wrappers.TransformAction(env, np.negative, None), False),
        (lambda env: gym.wrappers.TransformObservation(env, dict, None), False),
        (lambda env: gym.wrappers.TimeLimit(gym.wrappers.DelayObservation(env, 2), 9), False),
        (gym.wrappers.RecordEpisodeStatistics, True),
        (lambda env: gym.wrappers.ClipReward(env, 0, 1), True),
        (WithPredictions, True),
    ],
)
def test_a_wrapper_that_may_change_observations_or_actions_voids_the_promise(wrap, holds):
    env = make(CIRCLE)
    made_inside = make_agent("conformal-mpc", wrap(env))
    assert made_inside.promise.startswith("P(" if holds else "None: the env is inside")
    assert make_agent("conformal-mpc", env).promise_in(wrap(env)) == made_inside.promise


def test_the_promise_follows_configure():
    env = make(CIRCLE, time_limit=2)
    agent = make_agent("conformal-mpc", env, risk=0.5, workers=1)
    promise, twin = agent.promise, copy.deepcopy(agent)
    env.unwrapped.configure(pedestrian_speed=1.5)
    for each in (agent, twin, pickle.loads(pickle.dumps(agent))):
        assert each.promise.startswith("None") and "pedestrian_speed" in each.promise
        assert each.certificate is None
    env.unwrapped.configure(pedestrian_speed=1.0)
    assert agent.promise == promise and agent.certificate.holds
    env.unwrapped.configure(robot_radius=0.2)
    with pytest.raises(ValueError, match=r"made for robot_radius=0\.3"):
        agent.act(env.reset(seed=0)[0])


@pytest.mark.parametrize("kind", [Extrapolation, Sampling])
def test_the_promise_lapses_when_the_predictors_weights_change(kind):
    predictor = kind()
    agent = make_agent("conformal-mpc", make(CIRCLE, time_limit=2), predictor=predictor)
    assert agent.promise.startswith("P(")
    with torch.no_grad():
        predictor.gain *= 0.5
    assert agent.promise == "None: the predictor has changed since it was calibrated."


def test_the_promise_lapses_when_a_plain_function_answers_otherwise():
    offset = np.zeros(2)

    def standing(positions, visible, steps):
        return positions[:, -1:].repeat(steps, axis=1) + offset

    scenario = make_scenario(CIRCLE, time_limit=2)
    controller = make_controller(scenario, predictor=standing)
    assert controller.promise.startswith("P(")
    offset += 1
    assert controller.promise.startswith("None: the predictor has changed")


def test_a_shields_certificate_lapses_when_the_policy_learns_on():
    network = torch.nn.Linear(2, 2)

    def policy(observation):
        return network(torch.ones(2)).detach().numpy()

    shield = Shield(policy, make(CIRCLE, time_limit=2), risk=0.5, workers=1)
    assert shield.certificate.holds
    with torch.no_grad():
        network.bias += 1
    assert shield.certificate is None and "weights have changed" in shield.promise


def test_a_controllers_promise_names_its_crowd():
    assert "simulated crowd of CrowdMPC/Doorway-v0," in make_controller("Doorway-v0").promise
    changed = make_scenario(CIRCLE, goal_tolerance=0.2)
    assert "CircleCrossing-v0 with goal_tolerance=0.2," in make_controller(changed).promise


def test_a_real_robot_uses_the_calibration_of_its_sites_recording_as_it_is():
    replay = make("Replay-v0")
    site = calibrate("constant-velocity", replay, calibrator="adaptive", window=1.0)
    options = {"predictor": "constant-velocity", "calibration": site}
    dt = replay.unwrapped.scenario.dt
    controller = make_controller(make_scenario("Map-v0", dt=dt), **options)
    assert controller.calibration is site and "long-run rate" in controller.promise
    with pytest.raises(ValueError, match="for another dt"):
        make_controller(make_scenario("Map-v0", dt=dt / 2), **options)


@pytest.mark.parametrize(("how", "is_kept"), [({}, True), ({"keep_levels": False}, False)])
def test_a_real_robots_adaptive_regions_go_on_learning_after_a_reset(how, is_kept):
    controller = make_controller(CIRCLE, calibrator="adaptive")

    def first_radii():
        controller.reset(**how, at_rest=True)
        return controller.step([0, -4], {0: (3, 3)}, [0, -4]).keep_out.radii

    before = first_radii()
    for step in range(30):
        controller.step([0, -4], {0: (3 + 0.2 * (step % 3), 3)}, [0, -4])
    assert np.array_equal(first_radii(), before, equal_nan=True) != is_kept


def test_outside_an_env_a_robot_that_can_brake_stops_by_default():
    env = make(CIRCLE)
    agent, state = make_agent("conformal-mpc", env), ([0, -4], {}, [0, 4])
    task = task_of(env.unwrapped.scenario, 12)
    assert make_controller(CIRCLE).step(*state).fallback == "stop"
    assert Controller(task, agent.predictor, agent.calibration).step(*state).fallback == "stop"
    agent.act(env.reset(seed=0)[0])
    assert agent.decision.fallback == agent.options.fallback == "evade"


def test_the_default_stop_needs_no_regions_as_long_as_a_stop():
    scenario = make_scenario(CIRCLE, robot="differential", max_acceleration=0.5)
    short = calibrate("constant-velocity", scenario, calibrator="scaled", episodes=50)
    options = {"predictor": "constant-velocity", "calibration": short}
    controller = make_controller(scenario, **options)
    assert controller.step([0, -4, 1.57, 0, 0], {}, [0, 4]).fallback == "stop"
    assert "nothing is promised for the end of a backup" in controller.promise
    with pytest.raises(ValueError, match="steps to stop"):
        make_controller(scenario, fallback="stop", **options)


@pytest.mark.parametrize("gap", np.linspace(0.9, 2.1, 7))
def test_by_default_it_never_drives_into_someone_who_steps_across_the_lane(gap):
    controller = make_controller("Doorway-v0", delta=0)
    dt, state = controller.problem.robot.dt, np.array([0.0, -3.5, np.pi / 2, 0.0, 0.0])
    person = np.array([-0.9, -3.5 + gap + 1])
    for step in range(30):
        decision = controller.step(state, {"person": person}, [0, 3])
        moved = np.linalg.norm(decision.states[1, :2] - state[:2]) > 1e-6
        state = decision.states[1]
        person = person + dt * np.array([1.5, 0]) * (step > 6 and person[0] < 0)
        assert (
            not moved or np.linalg.norm(state[:2] - person) >= controller.problem.robot_radius + 0.3
        )


@pytest.mark.parametrize(("settings", "speed"), [({}, "2"), ({"pedestrian_speed": 3}, "3")])
def test_real_people_are_not_taken_to_be_as_slow_as_simulated_ones(settings, speed):
    controller = make_controller(make_scenario("Clutter-v0", **settings), delta=0)
    assert f"nobody is faster than {speed} m/s" in controller.promise


def test_coverage_follows_the_people_when_noisy_tracks_are_taken_for_swapped():
    summary = evaluate("conformal-mpc", make(CIRCLE, sensor_noise=0.2), 60).summary
    assert summary["coverage"] > 0.8


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("conformal-mpc", {"confidence": 0.99}, "give risk too"),
        ("shielded-orca", {"confidence": 0.95}, "give risk too"),
        ("nominal-mpc", {"delta": 0.05}, "takes no delta"),
        ("oracle-mpc", {"delta": 0.05}, "takes no delta"),
    ],
)
def test_an_option_for_a_promise_that_is_not_made_is_refused(name, options, cause):
    with pytest.raises(ValueError, match=cause):
        make_agent(name, make(CIRCLE), **options)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("Mission-v0", {"comfort": 2}),
        ("Mission-v0", {"window": 1}),
        (CIRCLE, {"workers": 2}),
        (CIRCLE, {"keep_levels": True}),
    ],
)
def test_an_option_that_does_nothing_here_says_so(name, option):
    with pytest.warns(NoEffectWarning, match=f"{next(iter(option))} has no effect"):
        make_agent("conformal-mpc", make(name), **option)


@pytest.mark.parametrize(
    ("name", "settings", "options", "cause"),
    [
        ("conformal-mpc", {"time_limit": 60}, {}, "at most 250 steps"),
        ("conformal-mpc", {"time_limit": 250}, {}, "at most 1,000 steps"),
        ("nominal-mpc", {"time_limit": 250}, {}, "at most 1,000 steps"),
        ("conformal-mpc", {"mission": False}, {"window": 1e6}, "at most 250 steps"),
        ("conformal-mpc", {}, {"delta": 1e-9}, "too few calibration episodes"),
    ],
)
def test_work_beyond_the_limits_is_refused_at_once(name, settings, options, cause):
    with pytest.raises(ValueError, match=cause):
        make_agent(name, make("Mission-v0", **settings), **options)


def test_a_calibration_that_would_not_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="at most 100,000 episodes"):
        calibrate("constant-velocity", make(CIRCLE), episodes=10**9)
