import threading

import numpy as np
import pytest

from crowdmpc.agents import Calibration, calibrate, calibrate_on_tracks, make_agent
from crowdmpc.agents.calibration.errors import Trip, simulated_trips, trip_errors
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.agents.evaluation.metrics import coverage
from crowdmpc.common import threads
from crowdmpc.conformal import JointCalibrator, TripRegions
from crowdmpc.envs import make_scenario
from crowdmpc.envs.simulation import observer
from crowdmpc.predictors import ConstantVelocity
from support import make

CONSTANT = "constant-velocity"


def test_trip_coverage_over_resplits_is_within_the_theorys_bounds():
    scenario, trip = make_scenario("SquareCrossing-v0"), Trip(steps=3, duration=40)
    training, pool = (
        trip_errors(
            ConstantVelocity(),
            simulated_trips(scenario, stream, count, trip),
            trip,
            2,
            np.array([0.02]),
        ).worst[0][:, None]
        for stream, count in (("training", 100), ("calibration", 400))
    )
    random, shares = np.random.default_rng(0), []
    for _ in range(600):
        held_out, new = np.split(random.permutation(pool), [99])
        shares.append(JointCalibrator(0.1).fit(training, held_out).covers(new).mean())
    assert 0.9 - 0.004 < np.mean(shares) < 0.9 + 1 / 100 + 0.004


def test_a_trip_is_covered_in_closed_loop_exactly_when_it_is_offline():
    env = make(
        "CircleCrossing-v0",
        robot="differential",
        max_acceleration=2,
        time_limit=5,
        end_on_collision=False,
    )
    agent = make_agent("shielded-random", env, predictor=CONSTANT, delta=0.5)
    regions, trip = agent.regions, Trip(steps=2, duration=20)
    trips = simulated_trips(env.unwrapped.scenario, "test", 14, trip)
    errors = trip_errors(ConstantVelocity(), trips, trip, 2, np.array([regions.floor])).worst[0]
    offline = regions.covers(errors[:, None])
    online = [coverage(run_episode(agent, env, seed), regions) for seed in range(14)]
    assert 0 < offline.sum() < 14
    assert online == offline.tolist()


def test_which_regions_an_agent_gets():
    env = make("CircleCrossing-v0", time_limit=3)
    window = calibrate(CONSTANT, env)
    for name, options, is_trip in [
        ("conformal-mpc", {}, True),
        ("shielded-orca", {"calibrator": "joint"}, True),
        ("conformal-mpc", {"window": 1}, False),
        ("conformal-mpc", {"trip": False}, False),
        ("conformal-mpc", {"calibration": window}, False),
        ("paper-mpc", {}, False),
    ]:
        agent = make_agent(name, env, predictor=CONSTANT, **options)
        assert isinstance(agent.regions, TripRegions) == is_trip == ("per trip" in agent.promise)
    with pytest.raises(ValueError, match="too few independent trips"):
        make_agent("conformal-mpc", make("Replay-v0"), trip=True)
    with pytest.raises(ValueError, match="whose promise is joint"):
        make_agent("adaptive-mpc", env, predictor=CONSTANT, trip=True)


def test_a_trips_calibration_is_stored_whole_and_serves_only_robots_that_stop_in_time(tmp_path):
    env = make("CircleCrossing-v0", time_limit=3)
    made = calibrate(CONSTANT, env, calibrator="scaled", trip=True, episodes=50)
    made.save(path := tmp_path / "trip.safetensors")
    loaded = Calibration.load(path)
    assert (repr(loaded.regions), loaded.belongs_to) == (repr(made.regions), made.belongs_to)
    with pytest.warns(UserWarning, match="for another trip"):
        other = make_agent(
            "conformal-mpc",
            make("CircleCrossing-v0", time_limit=3, robot="bicycle"),
            calibration=path,
        )
    assert other.regions.radii.shape == (1, 2)


def test_own_tracks_give_regions_for_a_trip():
    walks = (
        np.random.default_rng(0).normal(0, 0.02, (3, 300, 34, 2, 2)).cumsum(axis=2).cumsum(axis=2)
    )
    made = calibrate_on_tracks(ConstantVelocity(), walks[0], walks[1], history=4, stopping_steps=1)
    errors = np.linalg.norm(np.diff(walks[2], 2, axis=1), axis=-1)[:, 2:]
    assert made.regions.duration == 30
    assert np.mean(errors.max(axis=(1, 2)) <= made.regions.radii.item()) == pytest.approx(
        0.9, abs=0.06
    )


def test_threads_change_no_bit_of_a_calibration(monkeypatch):
    scenario = make_scenario("Doorway-v0", time_limit=2, missed_detections=0.1)
    made = []
    for cores, bodies in [(1, 10**6), (3, 200)]:
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        monkeypatch.setattr(observer, "_BODIES_IN_A_PART", bodies)
        made.append(calibrate("general", scenario, calibrator="scaled", episodes=20, trip=True))
    one, three = made
    assert np.array_equal(one.regions.radii, three.regions.radii)
    assert np.array_equal(one.error_quantiles, three.error_quantiles)


def test_users_code_is_called_in_the_users_thread_alone(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    callers = set()

    def predict(positions, visible, steps):
        callers.add(threading.current_thread())
        return positions[:, -1:].repeat(steps, axis=1)

    calibrate(predict, make_scenario("CircleCrossing-v0"), episodes=20)
    assert callers == {threading.current_thread()}
