"""A problem of your own: a cart must stay within range of a walking person, and then park.

This example needs no env. It brings its own dynamics, costs, sets, constraint and calibration data.
"""

import casadi as ca
import numpy as np

from crowdmpc.agents import calibrate_on_tracks
from crowdmpc.agents.mpc import Constraint, Controller, Problem
from crowdmpc.predictors import ConstantVelocity

DT, STEPS, HISTORY, RANGE = 0.25, 16, 4, 2.0


def walks(count: int, seed: int) -> np.ndarray:
    """Return tracks (count, HISTORY + STEPS, 1, 2) of one person, who wanders eastwards."""
    swerves = np.random.default_rng(seed).normal(0, 0.015, (count, HISTORY + STEPS, 1, 2))
    return DT * (np.array([1.0, 0.0]) + swerves.cumsum(axis=1)).cumsum(axis=1)


def cart(x: ca.SX, u: ca.SX) -> ca.SX:
    """Return the next state, a position and a velocity, for the acceleration `u` and some drag."""
    return ca.vertcat(x[:2] + DT * x[2:], 0.95 * x[2:] + DT * u)


problem = Problem(
    state_size=4,
    dynamics=cart,
    steps=STEPS,
    input_bounds=lambda t: ([-2, -2], [2, 2]) if t < 8 else ([-1, -1], [1, 1]),  # a tiring battery
    state_set=lambda x, t: [x[1] + 1.5 - 0.08 * t],  # a wall that closes in from the south
    stage_cost=lambda x, u, t, goal: ca.sumsqr(u),
    terminal_cost=lambda x, goal: ca.sumsqr(x[2:]),
    terminal_set=lambda x, goal: [0.3**2 - ca.sumsqr(x[2:])],  # nearly at rest
    # This is at least 0 within range of the person. The 1e-6 keeps the square root smooth.
    constraint=Constraint(
        lambda x, y: RANGE - ca.sqrt(ca.sumsqr(x[:2] - y) + 1e-6), lipschitz=1, norm=2
    ),
)

# The first set of walks gives the usual size of the errors, and the second their quantile.
predictor = ConstantVelocity()
calibration = calibrate_on_tracks(
    predictor, walks(500, 0), walks(300, 1), history=HISTORY, delta=0.1
)
controller = Controller(problem, predictor, calibration)


def follow(walk: np.ndarray) -> tuple[list[str], float]:
    """Follow one walk. Return the status of each step, and the largest distance to the person."""
    controller.reset()
    for person in walk[: HISTORY - 1]:
        controller.observe(person)
    state, statuses, farthest = np.array([0.0, -1.0, 0.0, 0.0]), [], 0.0
    for now in range(HISTORY - 1, HISTORY - 1 + STEPS):
        decision = controller.step(state, walk[now])
        state = cart(ca.DM(state), ca.DM(decision.input)).full().ravel()
        statuses.append(decision.status)
        farthest = max(farthest, float(np.linalg.norm(state[:2] - walk[now + 1, 0])))
    return statuses, farthest


if __name__ == "__main__":
    statuses, farthest = follow(walks(1, 2)[0])
    print(
        f"{statuses.count('certified')} of {STEPS} steps certified, at most {farthest:.2f} m away"
    )
