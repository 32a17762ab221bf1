"""The controller with no env: measurements go in, a command and a status come out."""

import numpy as np

from crowdmpc.agents import make_controller
from crowdmpc.envs import make_scenario

# A scenario describes the robot. With delta=0 the promise rests on the people's top speed alone.
scenario = make_scenario("SquareCrossing-v0", robot="unicycle", max_speed=0.8)
controller = make_controller(scenario, fallback="stop", delta=0, max_pedestrian_speed=1.5)
print(controller.promise)

slip = np.random.default_rng(0)
state, goal = np.array([0.0, 0.0, 0.0]), np.array([6.0, 0.0])
for step in range(120):
    seconds = step * scenario.dt
    tracked = {"track 7": (6.0 - 0.7 * seconds, 0.4)}  # as a tracker reports them
    if seconds >= 2:
        tracked["track 8"] = (4.0, 6.0 - seconds)

    decision = controller.step(state, tracked, goal, goal_heading=1.57)
    print(f"{seconds:5.2f} s", decision.command.round(2), decision.status, decision.reason or "")
    if decision.arrived:
        print("arrived")
        break

    # The wheels slip, so the next measured state is not the planned one.
    state = decision.states[1] + slip.normal(0, 0.003, 3)
