import casadi as ca
import numpy as np
import pytest

from crowdmpc.agents.mpc.model.tape import Tape

TABLE = ca.interpolant("table", "linear", [[-9.0, 0.0, 9.0]], [1.0, -2.0, 3.0])
FUNCTIONS = {
    "arithmetic": lambda a, b: [
        a + b,
        a - b,
        a * b,
        a / b,
        -a,
        a**2,
        2 * a,
        1 / b,
        ca.fabs(a) ** b,
    ],
    "roots": lambda a, b: [ca.sqrt(a), ca.log(b), ca.exp(a), ca.fabs(a) ** 1.5, ca.tanh(b)],
    "angles": lambda a, b: [ca.sin(a), ca.cos(a), ca.tan(b), ca.atan(a), ca.atan2(a, b)],
    "limits": lambda a, b: [ca.fmin(ca.sqrt(a), b), ca.fmax(a, ca.sqrt(b)), ca.sign(a)],
    "logic": lambda a, b: [
        *(a < b, a <= 0, a == b, a != 0, ca.if_else(a > 0, ca.sqrt(a), b)),
        *(ca.logic_and(a < 0, b < 0), ca.logic_or(a < 0, b < 0)),
    ],
    "left to casadi": lambda a, b: [ca.erf(a), ca.floor(b), TABLE(a)],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_tape_gives_what_casadi_does(name):
    state, own, shared = ca.SX.sym("x"), ca.SX.sym("own"), ca.SX.sym("shared")
    successor, results = 0.5 * state + shared, ca.vertcat(*FUNCTIONS[name](state, own))
    reference = ca.Function("f", [state, own, shared], [ca.vertcat(successor, results)])
    random = np.random.default_rng(0)
    start, owns, shareds = (
        random.normal(size=(1, 37)),
        random.normal(size=(3, 1, 37)),
        random.normal(size=(3, 1)),
    )
    start[0, :2], owns[0, 0, :2] = (0.0, 0.7), (1.0, 0.7)

    tape = Tape([state, own, shared], successor, results)
    states, given = tape.roll_out(start, owns, shareds)
    assert (tape._program is None) == (name == "left to casadi")
    for step in range(3):
        expected = reference(states[step], owns[step], shareds[step]).full()
        np.testing.assert_allclose(
            np.vstack([states[step + 1], given[:, step]]), expected, rtol=1e-14
        )
