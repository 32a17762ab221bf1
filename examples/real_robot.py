"""The controller with no env: measurements go in, an input and a status come out."""

import numpy as np

from crowdmpc.agents import calibrate
from crowdmpc.agents.mpc import Controller, task_of
from crowdmpc.envs import make_scenario
from crowdmpc.predictors import ConstantVelocity

# A scenario describes the robot, and a crowd to calibrate on. Your own tracks are better still.
scenario = make_scenario("SquareCrossing-v0", robot="unicycle", max_speed=0.8)
predictor = ConstantVelocity()
calibration = calibrate(predictor, scenario, calibrator="adaptive")
controller = Controller(task_of(scenario, horizon=12), predictor, calibration, time_budget=0.1)

slip = np.random.default_rng(0)
state, goal = np.array([0.0, 0.0, 0.0]), np.array([6.0, 0.0])
for step in range(80):
    seconds = step * scenario.dt
    tracked = {"track 7": (6.0 - 0.7 * seconds, 0.1)}  # as a tracker reports them
    if seconds >= 2:
        tracked["track 8"] = (4.0, 6.0 - seconds)

    decision = controller.step(state, tracked, goal)
    print(f"{seconds:5.2f} s", decision.input.round(2), decision.status, decision.reason or "")

    # The wheels slip, so the next measured state is not the planned one.
    state = decision.states[1] + slip.normal(0, 0.005, 3)
    if np.linalg.norm(state[:2] - goal) < scenario.goal_tolerance:
        print("arrived")
        break
