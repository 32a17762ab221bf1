import itertools

import numpy as np
import pytest

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.agents.mpc.solvers.sqp import SqpSolver
from crowdmpc.conformal import AdaptiveCalibrator, Regions
from support import make

CONSTANT = {"predictor": "constant-velocity"}


def statuses(episode):
    return [decision.status for decision in episode.decisions]


@pytest.mark.parametrize("options", [{}, CONSTANT], ids=["lstm", "constant"])
@pytest.mark.parametrize("name", ["paper-mpc", "conformal-mpc"])
def test_feasibility_is_kept_and_a_covered_episode_is_safe(name, options):
    env = make("Mission-v0")
    summary, rows = evaluate(make_agent(name, env, **options), env, episodes=30, seed=5000)
    assert (
        summary["lost_feasibility"],
        summary["covered_collisions_while_safe"],
        summary["error"]["count"],
    ) == (0, 0, 0)
    promised = [row for row in rows if row["coverage"] == 1 and "certified" in row["statuses"]]
    assert len(promised) >= 15
    assert {row["outcome"] for row in promised} == {"success"}


def test_the_benchmark_controller_does_lose_feasibility():
    env = make("Mission-v0")
    agent = make_agent("union-mpc", env)
    rows = (evaluate(agent, env, 1, seed).rows[0] for seed in (338, 387, 427, 891))
    assert any(row["lost_feasibility"] for row in rows)


def test_a_blocked_target_is_waited_for_in_safety():
    env = make("Mission-v0")
    patient, published = (
        make_agent(n, env, calibrator="joint", **CONSTANT) for n in ("conformal-mpc", "paper-mpc")
    )
    episodes = (run_episode(patient, env, seed) for seed in range(5000, 5100))
    late = next(e for e in episodes if (statuses(e)[0], statuses(e)[-1]) == ("safe", "certified"))
    assert late.outcome == "success"
    braked = run_episode(published, env, late.seed)
    assert statuses(braked)[0] == "infeasible"
    assert not braked.actions[0].any()


def raising(program):
    raise RuntimeError("no licence")


def scribbling(program):
    for array in (program.guess_inputs, program.state, program.low, program.high):
        array[:] = 3.0
    return program.guess_inputs


FAULTS = {
    "raises": raising,
    "nothing": lambda program: None,
    "nan": lambda program: program.low * np.nan,
    "misshapen": lambda program: np.zeros(3),
    "rubbish": lambda program: np.random.default_rng(0).normal(0, 9, program.low.shape),
    "nearly right": lambda program: program.guess_inputs + 0.02,
    "scribbles": scribbling,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", ["paper-mpc", "conformal-mpc"])
def test_a_certified_episode_arrives_though_the_solver_breaks(name, fault):
    class Breaking(SqpSolver):
        def solve(self, program):
            return super().solve(program) if len(program.low) == 20 else FAULTS[fault](program)

    env = make("Mission-v0")
    agent = make_agent(name, env, solver=Breaking())
    for seed in (5000, 5001, 5002):
        episode = run_episode(agent, env, seed)
        assert (set(statuses(episode)), episode.outcome) == ({"certified"}, "success")
    assert any(decision.solver_error for decision in episode.decisions) == (
        fault in ("raises", "nothing", "nan", "misshapen")
    )


def test_with_no_time_left_the_checked_plan_goes_on():
    class Slow(SqpSolver):
        calls = 0

        def solve(self, program):
            self.calls += 1
            return super().solve(program)

    env, solver = make("Mission-v0"), Slow()
    episode = run_episode(
        make_agent("conformal-mpc", env, solver=solver, time_budget=1e-9), env, 5000
    )
    assert solver.calls == 0
    assert set(statuses(episode)) <= {"safe", "certified"}
    assert episode.outcome != "collision"


@pytest.mark.parametrize(("name", "is_avoided"), [("conformal-mpc", True), ("paper-mpc", False)])
def test_a_pedestrian_who_jumps_into_the_way(name, is_avoided):
    env = make("Mission-v0", num_pedestrians=1, end_on_collision=False)
    agent = make_agent(name, env, calibrator=Regions(np.full((20, 20), 0.05), 0.1), **CONSTANT)
    observation, seen, gaps = env.reset(seed=0)[0], [], []
    place = np.array([20.0, 20.0])
    for step in range(20):
        if step == 3:
            place = agent.decision.states[10, :2].copy()
        observation["pedestrians"][:] = place
        observation = env.unwrapped.step(agent.act(observation))[0]
        seen.append((agent.decision.status, agent.decision.reason))
        gaps.append(np.abs(observation["robot"][:2] - place).max())
    assert set(seen[:3]) == {("certified", None)}
    assert (min(gaps) >= 0.6) == is_avoided
    assert (set(seen[3:]) == {("uncertified", "the regions failed")}) == is_avoided


@pytest.mark.parametrize("seed", [100001, 100006, 100011, 100014])
def test_a_jump_that_stays_in_the_history_does_not_derail_the_learned_predictor(seed):
    env = make("Mission-v0", end_on_collision=False)
    agent, observation = make_agent("conformal-mpc", env), env.reset(seed=seed)[0]
    for step in range(20):
        if step == 3:
            place = agent.decision.states[10, :2].copy()
        if step >= 3:
            observation["pedestrians"][2 - step :, 0] = place
        observation = env.step(agent.act(observation))[0]
        assert (agent.decision.status == "uncertified") == (step >= 3)
        assert step < 3 or np.abs(observation["robot"][:2] - place).max() >= 0.6


@pytest.mark.parametrize("name", ["conformal-mpc", "adaptive-mpc", "shielded-random"])
@pytest.mark.parametrize("env_name", ["Mission-v0", "CircleCrossing-v0"])
def test_a_reused_agent_carries_nothing_over_even_without_reset(env_name, name):
    env = make(env_name, time_limit=2.5)
    agent = make_agent(name, env, **CONSTANT)
    fresh = run_episode(agent, env, 1)
    observation = env.reset(seed=2)[0]
    for _ in range(5):
        observation = env.step(agent.act(observation))[0]
    observation = env.reset(seed=1)[0]
    for action, decision in zip(fresh.actions, fresh.decisions, strict=True):
        np.testing.assert_array_equal(agent.act(observation), action)
        np.testing.assert_array_equal(agent.decision.keep_out.radii, decision.keep_out.radii)
        observation = env.step(action)[0]


@pytest.mark.parametrize("robot", ["bicycle", "holonomic", "unicycle"])
@pytest.mark.parametrize("env_name", ["Mission-v0", "CircleCrossing-v0"])
def test_every_robot_arrives_exactly_as_planned(env_name, robot):
    env = make(env_name, robot=robot)
    episode = run_episode(make_agent("conformal-mpc", env), env, 5000)
    assert episode.outcome == "success"
    for decision, state in zip(episode.decisions, episode.states[1:], strict=True):
        np.testing.assert_allclose(decision.states[1], state, rtol=0, atol=1e-14)


def test_the_swept_margin_holds_where_nothing_else_keeps_the_robot_away():
    env = make("CircleCrossing-v0", pedestrian_speed=1.5, dt=0.5)
    shield = make_agent(
        "shielded-orca",
        env,
        predictor=make_agent("oracle-mpc", env).predictor,
        calibrator=Regions(np.zeros((1, 4)), 0.1),
    )
    gaps = []
    for seed in range(15):
        episode = run_episode(shield, env, seed)
        gaps += itertools.compress(
            episode.clearances[1:], (status == "safe" for status in statuses(episode))
        )
    assert 0 <= min(gaps) < 0.15


def test_an_infinite_adaptive_region_is_declared():
    env, jumpy = make("CircleCrossing-v0"), AdaptiveCalibrator(step_size=0.2)
    episode = run_episode(make_agent("adaptive-mpc", env, calibrator=jumpy, **CONSTANT), env, 0)
    infinite = [decision for decision in episode.decisions if decision.unbounded.any()]
    assert infinite
    assert {(d.status, d.reason) for d in infinite} == {("uncertified", "a region is infinite")}


def test_an_agent_without_regions_certifies_nothing():
    env = make("Mission-v0")
    assert set(statuses(run_episode(make_agent("nominal-mpc", env), env, 5000))) == {"uncertified"}


def test_a_robot_that_loses_its_plan_at_speed_brakes_as_hard_as_it_can():
    env = make("Mission-v0", num_pedestrians=1)
    regions = Regions(np.full((20, 20), 0.05), 0.1, "one-step")
    agent = make_agent("union-mpc", env, calibrator=regions, **CONSTANT)
    observation, speeds = env.reset(seed=0)[0], []
    for step in range(14):
        observation["pedestrians"][:] = observation["goal"] if step >= 4 else (20, 20)
        speeds.append(observation["robot"][3])
        observation = env.step(agent.act(observation))[0]
        assert agent.decision.status == ("infeasible" if step >= 4 else "certified")
    assert speeds[4] > 2
    np.testing.assert_allclose(
        speeds[4:], np.maximum(speeds[4] - 5 * 0.125 * np.arange(10), 0), atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "cuts_corners"),
    [
        ("conformal-mpc", False),
        ("shielded-ppo", False),
        ("shielded-orca", False),
        ("paper-mpc", True),
    ],
)
def test_only_the_papers_agents_pass_through_people_between_samples(name, cuts_corners):
    env = make("Mission-v0")
    summary = evaluate(make_agent(name, env, solver="sqp"), env, 25).summary
    assert (summary["overlap"]["count"] > 0) == cuts_corners
