"""Make a do-mpc controller that you already have avoid people, with the same model and costs."""

import casadi as ca
import do_mpc
import numpy as np

from crowdmpc.agents import calibrate_on_tracks
from crowdmpc.agents.mpc import Controller, Problem
from crowdmpc.predictors import ConstantVelocity

DT, STEPS, GOAL = 0.25, 12, np.array([4.0, 0.0])

# Plain do-mpc: a unicycle that drives to a goal.
model = do_mpc.model.Model("continuous")
position, heading = model.set_variable("_x", "position", 2), model.set_variable("_x", "heading")
speed, turn_rate = model.set_variable("_u", "speed"), model.set_variable("_u", "turn_rate")
model.set_rhs("position", speed * ca.vertcat(ca.cos(heading), ca.sin(heading)))
model.set_rhs("heading", turn_rate)
model.setup()
mterm = ca.sumsqr(position - ca.DM(GOAL))
lterm = mterm + 0.1 * (speed**2 + turn_rate**2)

mpc = do_mpc.controller.MPC(model)
mpc.settings.n_horizon, mpc.settings.t_step = STEPS, DT
mpc.settings.supress_ipopt_output()
mpc.set_objective(mterm, lterm)
mpc.set_rterm(speed=0.0, turn_rate=0.0)
for name in ("speed", "turn_rate"):
    mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = -1.0, 1.0
mpc.setup()
mpc.set_initial_guess()


def walks(count: int, seed: int) -> np.ndarray:
    """Return tracks (count, 40, 1, 2) of an oncoming person. You would record real ones."""
    swerves = np.random.default_rng(seed).normal(0, 0.01, (count, 40, 1, 2))
    return np.array([5.0, 0.0]) + DT * (np.array([-0.8, 0.0]) + swerves.cumsum(1)).cumsum(1)


# The same model and costs, as a problem for crowdmpc. This robot has no inertia, so an input of
# zero stops it at once.
problem = Problem.from_model(
    model,
    steps=STEPS,
    dt=DT,
    input_bounds=([-1, -1], [1, 1]),
    stage_cost=lterm,
    terminal_cost=mterm,
    moving=True,
    cautious=True,
    brake=lambda x: [0, 0],
    stopping_steps=1,
)
predictor = ConstantVelocity()
calibration = calibrate_on_tracks(
    predictor, walks(200, 0), walks(200, 1), history=2, moving=True, stopping_steps=1
)
controller = Controller(problem, predictor, calibration, solver="do-mpc")


def drive(name: str, choose) -> None:
    """Drive past one person with the inputs of `choose(state, people)`, and say how it went."""
    state, walk, gap = np.zeros(3), walks(1, 2)[0], np.inf
    controller.observe(walk[0])
    for now in range(1, 32):
        state = problem.dynamics(state, choose(state, walk[now])).full().ravel()
        gap = min(gap, np.linalg.norm(state[:2] - walk[now + 1, 0]) - 0.6)
    outcome = "keeps clear" if gap >= 0 else "collides"
    print(f"{name} {outcome}, and ends {np.linalg.norm(state[:2] - GOAL):.1f} m from its goal")


if __name__ == "__main__":
    drive("plain do-mpc", lambda state, people: mpc.make_step(state))
    controller.reset()
    drive("with crowdmpc it", lambda state, people: controller.step(state, people).input)
