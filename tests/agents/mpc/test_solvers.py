import numpy as np
import pytest

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.agents.mpc import Controller, Problem
from crowdmpc.agents.mpc.solvers.condensing import condense, lagrange_weights
from crowdmpc.agents.mpc.solvers.sqp import MOST_BLOCKS, SqpSolver
from crowdmpc.predictors import ConstantVelocity
from support import make


@pytest.mark.parametrize(
    ("name", "robot"),
    [("Mission-v0", "bicycle"), ("Mission-v0", "unicycle"), ("SquareCrossing-v0", "holonomic")],
)
def test_the_fast_solver_matches_the_reference(name, robot, capfd):
    env = make(name, robot=robot)
    fast, reference = (
        evaluate(make_agent("conformal-mpc", env, solver=s), env, 4, 5000).summary
        for s in ("sqp", "do-mpc")
    )
    assert fast["success"]["count"] == reference["success"]["count"] == 4
    assert fast["cost"] == pytest.approx(reference["cost"], rel=0.01)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("blocks", [[0, 1, 2, 3], [0, 0, 1, 1], [0, 1, 1, 1]])
def test_condensing_equals_the_plain_products(blocks):
    random, n, m, horizon = np.random.default_rng(0), 3, 2, 4
    jacobians, hessians = (
        random.normal(size=(horizon, n + 2, n + m)),
        random.normal(size=(horizon, n + m, n + m)),
    )
    hessians += hessians.swapaxes(1, 2)
    scale, steps, rows = (
        random.uniform(1, 2, (horizon, m)),
        np.array([1, 3]),
        np.array([n + 1, n + 1]),
    )
    shared = np.diag(scale.ravel()) @ np.kron(np.eye(blocks[-1] + 1)[blocks], np.eye(m))
    effects, state = [], np.zeros((n, shared.shape[1]))
    for step in range(horizon):
        effects.append(np.vstack([state, shared[step * m : (step + 1) * m]]))
        state = jacobians[step, :n] @ effects[-1]

    hessian, gradient, limits = condense(jacobians, hessians, scale, np.array(blocks), steps, rows)
    np.testing.assert_allclose(
        hessian[:-1, :-1], sum(z.T @ w @ z for z, w in zip(effects, hessians, strict=True))
    )
    np.testing.assert_allclose(
        gradient[:-1], sum(j[n] @ z for z, j in zip(effects, jacobians, strict=True))
    )
    np.testing.assert_allclose(
        limits[:, :-1], [jacobians[step, n + 1] @ effects[step] for step in steps]
    )
    multipliers = np.array([0.5, 2.0])
    through_costates = np.einsum(
        "kr,krc->kc", lagrange_weights(jacobians, n, steps, rows, multipliers), jacobians
    )
    np.testing.assert_allclose(
        through_costates[:, n:].ravel() @ shared, (gradient - multipliers @ limits)[:-1]
    )


def test_pedestrians_out_of_reach_never_get_to_the_solver():
    class Counting(SqpSolver):
        most = 0

        def solve(self, program):
            self.most = max(self.most, program.model.slots_of(program.parameters)[..., -1].sum())
            return super().solve(program)

    env, solver = make("CircleCrossing-v0", num_pedestrians=40, circle_radius=30), Counting()
    agent = make_agent("nominal-mpc", env, solver=solver)
    agent.act(env.reset(seed=0)[0])
    assert solver.most == 0
    assert np.isfinite(agent.decision.keep_out.radii).all()


@pytest.mark.parametrize("pinned", [0, 4])
def test_a_plan_of_many_steps_is_solved_in_blocks(pinned):
    """The least effort to gain 3 m is to spread it evenly over the steps that are free."""
    problem = Problem(
        state_size=2,
        dynamics=lambda x, u: x + u,
        input_bounds=lambda t: ([0, 0], [0, 0]) if t < pinned else ([-1, -1], [1, 1]),
        steps=3 * MOST_BLOCKS,
        stage_cost=lambda x, u, t, goal: 100 * (u[0] ** 2 + u[1] ** 2),
        terminal_set=lambda x, goal: [x[0] - 3],
    )
    decision = Controller(problem, ConstantVelocity(), None).step([0, 0], {})
    assert decision.states[-1, 0] >= 3
    assert not decision.inputs[:pinned].any()
    least = 3**2 / (problem.steps - pinned)
    assert np.square(decision.inputs).sum() == pytest.approx(least, rel=0.02)


def test_a_mission_does_not_depend_on_those_before_it():
    env, elsewhere = make("Mission-v0"), make("Mission-v0", goal=(-1.0, 1.5))
    fresh, used = (make_agent("conformal-mpc", env) for _ in range(2))
    expected = run_episode(fresh, env, 5000).actions
    for before in (env, elsewhere):
        assert run_episode(used, before, 5001).outcome == "success"
        np.testing.assert_array_equal(run_episode(used, env, 5000).actions, expected)
