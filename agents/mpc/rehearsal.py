"""Going through a made-up scene, so that no real step has anything to build or to load."""

import numpy as np

from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.forecast import Forecaster
from crowdmpc.agents.mpc.guides import shifted
from crowdmpc.agents.mpc.planner import Planner
from crowdmpc.agents.mpc.situations import Carried, Measurement, Situations


def rehearse(
    forecaster: Forecaster, situations: Situations, planner: Planner, history: int, delay: int
) -> None:
    """Once in the open, and once with a scan that hits something. One person is missed."""
    problem = planner.problem
    jointly = max(getattr(each, "jointly", 1) for each in problem.constraints)
    count = jointly if jointly > 1 else 2
    positions, visible = np.ones((history, count, 2)), np.ones((history, count), bool)
    visible[-1, 0] = jointly > 1
    state, radii = np.zeros(problem.state_size), np.full(count, 0.3)
    if problem.floor is not None:
        state[:2] = problem.floor.bounds[:2]
    goal = np.full(problem.goal_size, 2.0) + state[0]
    avoids = any(isinstance(each, Avoid) for each in problem.constraints)
    hits = np.full(8, min(problem.scan_range, 6.0) / 2) if avoids else None
    carried = Carried.at_rest(problem.input_size, delay)
    # A solver may build anew for each length of plan.
    for time in range(problem.steps if problem.horizon.has_deadline else 3):
        scan = hits if time or problem.horizon.has_deadline else None
        if time < 2:
            situations.reset()
        measured = Measurement(time, state, goal, positions, visible, radii, scan)
        situation = situations.pose(
            measured, forecaster.update(time, positions, visible, radii), carried
        )
        planner.prepare(situation)
        planner.braking_plan(situation, shifted(carried.backup, 1))
        situations.is_violated_now(measured, situation)
