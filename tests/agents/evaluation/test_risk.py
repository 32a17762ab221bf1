import dataclasses
import json
import subprocess
import sys

import pytest

from crowdmpc.agents import Calibration, Certificate, certify, make_agent, make_controller
from crowdmpc.agents.calibration import cache
from crowdmpc.agents.evaluation import risk_search
from crowdmpc.agents.evaluation.certificate import Claim
from crowdmpc.agents.evaluation.risk_search import RiskNotReachedError
from crowdmpc.agents.mpc import Controller, Weights, config, task_of
from crowdmpc.agents.shield import Shield, ShieldWrapper
from crowdmpc.envs import parallel_env
from shipped_certificates import SHIPPED
from support import make

CIRCLE, QUICK = "CircleCrossing-v0", {"risk": 0.5, "workers": 1}
ONE_OF_THREE = 1 - 0.05 / 3  # the confidence of each attempt


@pytest.fixture(autouse=True)
def driven(monkeypatch, tmp_path):
    """The seeds of all episodes that a search drives, with a cache of this test's own."""
    seeds, drive = [], risk_search.drive
    monkeypatch.setattr(cache, "cache_folder", lambda name: tmp_path)
    monkeypatch.setattr(risk_search, "drive", lambda job: seeds.append(job.seed) or drive(job))
    return seeds


def test_the_certificate_is_earned_on_fresh_episodes_and_can_be_repeated(driven):
    env = make(CIRCLE)
    agent = make_agent("conformal-mpc", env, fallback="stop", **QUICK)
    certificate = agent.certificate
    assert certificate.holds and certificate.in_motion and certificate.confidence == 0.95
    own = list(range(certificate.seed, certificate.seed + certificate.episodes))
    assert driven == own and certificate.attempts == 3  # The least factor needed no tuning.
    assert agent.promise == (
        "With confidence 0.95, at most 1 trip in 2 has a collision in motion or with an "
        "obstacle, in the simulated crowd of CrowdMPC/CircleCrossing-v0."
    )
    again = certify(agent, env, 0.5, ONE_OF_THREE, certificate.seed, len(own), in_motion=True)
    assert (again.bound, again.chosen.time) == pytest.approx(
        (certificate.bound, certificate.chosen.time)
    )


def test_only_collisions_in_motion_can_be_counted():
    env = make(CIRCLE, start=(0, 0), time_limit=8)
    counts = [
        certify(lambda observation, y=y: [0, y], env, 0.3, in_motion=in_motion).collisions
        for y, in_motion in [(0.0, False), (0.0, True), (0.05, True)]
    ]
    assert counts[0] > 0 == counts[1] and counts[2] > 0


def test_scaled_regions_reach_the_check_and_the_risk_and_may_fail():
    env = make(CIRCLE)
    plain = make_agent("conformal-mpc", env).calibration
    agent = make_agent("conformal-mpc", env, calibration=dataclasses.replace(plain, factor=0.05))
    regions = agent.controller.regions
    assert regions.radii == pytest.approx(0.05 * plain.regions.radii)
    assert regions.window_radii == pytest.approx(0.05 * plain.regions.window_radii)
    assert agent.certificate is None and agent.promise.startswith("None")
    observation = env.reset(seed=0)[0]
    for _ in range(12):
        observation = env.step(agent.act(observation))[0]
        assert agent.decision.status == "safe" and len(agent.decision.keep_out.radii) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("env_id", "fallback", "asked"), SHIPPED)
def test_a_shipped_certificate_is_this_agents(env_id, fallback, asked, monkeypatch):
    monkeypatch.setattr(cache, "RiskSearch", None)  # A search would fail at once.
    certificate = make_agent(
        "conformal-mpc", make(env_id), fallback=fallback, risk=asked
    ).certificate
    assert certificate.bound <= asked and certificate.in_motion == (fallback == "stop")


def test_a_real_robot_does_not_inherit_the_settings_of_an_exact_one():
    plain = make_agent("conformal-mpc", make(CIRCLE)).calibration
    certified = make_agent("conformal-mpc", make(CIRCLE), calibration=plain, **QUICK).calibration
    with pytest.warns(UserWarning, match="certificate is for another tracking_error"):
        controller = make_controller(CIRCLE, calibration=certified)
    config = controller.config
    assert controller.certificate is None and config.max_pedestrian_speed is None
    assert (config.fallback, config.tracking_error) == ("stop", 0.04)


def test_it_resumes_and_is_cached_for_this_agent_alone(driven, monkeypatch):
    env, drive = make(CIRCLE), risk_search.drive

    def broken(job):
        if len(driven) >= 4:
            raise KeyboardInterrupt
        return drive(job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(risk_search, "drive", broken)
        make_agent("conformal-mpc", env, **QUICK)
    first = make_agent("conformal-mpc", env, **QUICK).certificate
    assert len(set(driven)) > 4
    assert len(driven) - len(set(driven)) == 4  # Spot checks repeat the few stored trips.
    driven.clear()
    assert make_agent("conformal-mpc", env, **QUICK).certificate == first and not driven
    make_agent("conformal-mpc", env, comfort=0, **QUICK)
    assert driven


def test_the_file_goes_onto_a_robot_and_is_never_shown_stale(tmp_path, monkeypatch):
    env, path = make(CIRCLE), tmp_path / "certified.safetensors"
    agent = make_agent("conformal-mpc", env, fallback="stop", **QUICK)
    agent.calibration.save(path)
    agent.certificate.save(tmp_path / "certificate.json")
    assert Certificate.load(tmp_path / "certificate.json") == agent.certificate
    scenario, predictor = env.unwrapped.scenario, agent.predictor

    def controller_of(task=None, **options):
        return Controller(
            task or task_of(scenario, 12), predictor, Calibration.load(path), **options
        )

    assert controller_of().certificate == agent.certificate
    assert controller_of().step([0, -4], {}, (0, 4)).fallback == "stop"
    assert make_agent("conformal-mpc", env, calibration=path).promise == agent.promise
    for cause, made in {
        "fallback": lambda: controller_of(fallback="evade"),
        "weights": lambda: controller_of(task_of(scenario, 12, weights=Weights(risk=1))),
        "robot": lambda: controller_of(task_of(scenario.changed(max_speed=2), 12)),
        "scenario": lambda: (
            make_agent(
                "conformal-mpc", make(CIRCLE, end_on_collision=False), calibration=path
            ).controller
        ),
        "policy": lambda: Shield(lambda _: [0, 1], env, calibration=path).controller,
        "release": lambda: monkeypatch.setattr(config, "release", lambda: "9") or controller_of(),
    }.items():
        with pytest.warns(UserWarning, match=f"certificate is for another .*{cause}"):
            controller = made()
        assert controller.certificate is None
        assert controller.regions.radii == pytest.approx(agent.calibration.regions.radii)


def test_any_policy_gets_a_promise_behind_the_shield(driven):
    env = make(CIRCLE, time_limit=8)
    shield = Shield(lambda observation: [0.0, 1.0], env, fallback="stop", **QUICK)
    assert shield.certificate.holds and "1 trip in 2" in shield.promise
    driven.clear()
    Shield(lambda observation: [0.0, 0.9], env, fallback="stop", **QUICK)
    assert driven  # Another function may be behind the same name.


def test_a_policy_that_raises_is_named_and_nothing_of_it_is_cached():
    def policy(observation):
        return [0, speeds[0]]

    policy.fingerprint, speeds, env = "mine", [], make(CIRCLE, time_limit=2)
    with pytest.raises(ValueError, match=r"the agent raised at seed \d+: IndexError"):
        Shield(policy, env, **QUICK)
    speeds.append(0.5)
    assert Shield(policy, env, **QUICK).certificate.holds


def test_a_cached_certificate_is_not_shown_for_a_policy_that_changed_under_its_name(driven):
    def policy(observation):
        return [0, speeds[0]]

    policy.fingerprint, speeds, env = "mine", [0.5], make(CIRCLE, time_limit=2)
    first = Shield(policy, env, **QUICK).certificate
    driven.clear()
    assert Shield(policy, env, **QUICK).certificate == first
    assert 0 < len(driven) < first.episodes
    speeds[0] = 0.2
    assert Shield(policy, env, **QUICK).certificate.chosen.cost > first.chosen.cost


def test_a_risk_that_cannot_be_reached_gives_the_best_bound(monkeypatch):
    drive = risk_search.drive
    monkeypatch.setattr(
        risk_search, "drive", lambda job: drive(job) | {"collided_with": "obstacle"}
    )
    with pytest.raises(RiskNotReachedError, match="best bound found is 1: ") as raised:
        make_agent("conformal-mpc", make(CIRCLE, time_limit=2), **QUICK)
    assert not raised.value.certificate.holds


def test_a_failed_attempt_spends_confidence_and_new_seeds(monkeypatch):
    drive = risk_search.drive

    def unlucky(job):
        row = drive(job)
        block, trip = divmod(job.seed, risk_search.SEEDS)
        # The untuned attempt fails only after the four trips that tuning looks at.
        fails = (block, trip) == (1, 4) or block == 2
        return row | {"collided_with": "pedestrian" if fails else None}

    monkeypatch.setattr(risk_search, "drive", unlucky)
    agent = make_agent("conformal-mpc", make(CIRCLE, time_limit=2), **QUICK)
    certificate = agent.certificate
    assert (agent.calibration.factor, certificate.seed) == (1.5, 5 * risk_search.SEEDS)
    assert certificate.bound == pytest.approx(
        Claim(0.5, ONE_OF_THREE).bound(0, certificate.episodes)
    )


def test_workers_need_no_guard_in_the_script_and_change_nothing(tmp_path):
    alone = make_agent("conformal-mpc", make(CIRCLE), **QUICK).certificate
    (tmp_path / "script.py").write_text(
        "import gymnasium as gym, json\n"
        "from crowdmpc.agents import make_agent, make_controller\n"
        "from crowdmpc.agents.calibration import cache\n"
        "cache.cache_folder = lambda name: None\n"
        f"agent = make_agent('conformal-mpc', gym.make('CrowdMPC/{CIRCLE}'), risk=0.5, workers=2)\n"
        "print(json.dumps(agent.certificate.record()))"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert Certificate.from_record(json.loads(done.stdout), "stdout") == alone
    assert "Certifying at" in done.stderr


def test_it_runs_on_dask():
    distributed = pytest.importorskip("distributed")
    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        env = make(CIRCLE, time_limit=2)
        agent = make_agent("conformal-mpc", env, risk=0.5, scheduler=cluster.scheduler_address)
    assert agent.certificate.holds


@pytest.mark.parametrize(
    ("name", "env", "options", "message"),
    [
        ("conformal-mpc", "Replay-v0", {}, "a recording earns no certificate"),
        ("conformal-mpc", "Mission-v0", {}, "risk is for trips"),
        ("adaptive-mpc", CIRCLE, {}, "use conformal-mpc or a shield"),
        ("conformal-mpc", CIRCLE, {"time_budget": 1}, "time_budget"),
        ("conformal-mpc", CIRCLE, {"risk": 1.5}, "strictly between"),
        ("conformal-mpc", CIRCLE, {"workers": 0}, "workers must be"),
    ],
)
def test_a_wrong_request_names_the_cause(name, env, options, message, driven):
    with pytest.raises(ValueError, match=message):
        make_agent(name, make(env), **QUICK | options)
    assert not driven


def test_a_policy_that_is_still_learning_gets_no_certificate():
    with pytest.raises(ValueError, match="finished policy"):
        ShieldWrapper(make(CIRCLE), risk=0.1)


def test_a_certificate_for_one_robot_is_not_shown_among_several():
    alone = make_agent("conformal-mpc", make(CIRCLE), **QUICK)
    several = parallel_env(CIRCLE, num_robots=2)
    with pytest.raises(ValueError, match="single robot"):
        make_agent("conformal-mpc", several, **QUICK)
    with pytest.warns(UserWarning, match="another number of robots"):
        assert (
            make_agent("conformal-mpc", several, calibration=alone.calibration).certificate is None
        )
