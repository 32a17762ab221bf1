import math

import casadi as ca
import numpy as np
import pytest

from crowdmpc.agents.mpc import Controller, Problem
from crowdmpc.agents.mpc.model import do_mpc
from crowdmpc.conformal import Regions
from crowdmpc.predictors import ConstantVelocity

LIMITS = {"steps": 12, "input_bounds": ([-2, -2], [2, 2])}


def cart(kind="continuous", symbols="SX", first="position", setup=True):
    """A point mass with drag."""
    model = do_mpc.model.Model(kind, symbols)
    names = sorted(["position", "velocity"], key=lambda name: name != first)
    states = {name: model.set_variable("_x", name, 2) for name in names}
    force, drag = model.set_variable("_u", "force", 2), model.set_variable("_p", "drag")
    rates = {"position": states["velocity"], "velocity": force - drag * states["velocity"]}
    for name, rate in rates.items():
        model.set_rhs(name, rate if kind == "continuous" else states[name] + 0.25 * rate)
    if setup:
        model.setup()
    return model


def test_a_continuous_model_is_integrated_as_it_moves():
    problem = Problem.from_model(cart(), **LIMITS, stage_cost=0, dt=0.5, parameters={"drag": 2})
    expected = [1 + (1 - math.exp(-1)) / 2, 0, math.exp(-1), 0]
    successor = problem.dynamics([1, 0, 1, 0], [0, 0]).full().ravel()
    np.testing.assert_allclose(successor, expected, atol=1e-4)


@pytest.mark.parametrize("solver", ["sqp", "do-mpc"])
@pytest.mark.parametrize(
    ("kind", "symbols"), [("continuous", "SX"), ("discrete", "SX"), ("continuous", "MX")]
)
def test_its_own_expressions_take_it_round_someone(kind, symbols, solver):
    model = cart(kind, symbols)
    problem = Problem.from_model(
        model,
        **LIMITS,
        stage_cost=ca.sumsqr(model.u["force"]),
        terminal_set=[model.x["position", 0] - 3],
        state_set=lambda x, t: [x[1] + 0.1],
        dt=0.25 if kind == "continuous" else None,
        parameters={"drag": 0.1},
    )
    regions = Regions(np.full((12, 12), 0.1), 0.1)
    decision = Controller(problem, ConstantVelocity(), regions, solver=solver).step(
        np.zeros(4), [(1.5, 0.1)]
    )
    assert (decision.status, decision.solver_error) == ("certified", None)
    assert np.linalg.norm(decision.states[:, :2] - (1.5, 0.1), axis=1).min() >= 0.7
    assert decision.states[-1, 0] >= 3 and decision.states[:, 1].min() >= -0.1


def test_what_is_missing_is_named():
    model, whole = cart(), {**LIMITS, "stage_cost": 0, "dt": 0.1, "parameters": {"drag": 1}}
    for given, changes, cause in [
        ("cart", {}, "expected a do_mpc.model.Model"),
        (cart(setup=False), {}, r"setup\(\) first"),
        (model, {"dt": None}, "needs dt"),
        (model, {"parameters": None}, "give parameters={'drag'"),
        (model, {"parameters": {"darg": 1}}, "unknown parameter 'darg'"),
        (model, {"input_bounds": ([-1], [1])}, "2 inputs"),
        (model, {"terminal_cost": model.u["force", 0]}, "terminal_cost may only use .* states"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Problem.from_model(given, **whole | changes)
    with pytest.raises(ValueError, match="taken for the robot's position"):
        Problem.from_model(cart(first="velocity"), **whole)
    with pytest.warns(UserWarning, match="dt has no effect"):
        Problem.from_model(cart("discrete"), **whole)
