"""Going through a made-up scene, so that no real step has anything to build or to load."""

import numpy as np

from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.forecast import Forecaster
from crowdmpc.agents.mpc.guides import shifted
from crowdmpc.agents.mpc.planner import Planner
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.situations import Carried, Measurement, Situations
from crowdmpc.common.arrays import FloatArray


def rehearse(
    forecaster: Forecaster, situations: Situations, planner: Planner, history: int, delay: int
) -> None:
    """Once in the open, and once with a scan that hits something."""
    problem = planner.problem
    scans: list[FloatArray | None] = [None]
    if any(isinstance(each, Avoid) for each in problem.constraints):
        scans.append(np.full(8, min(problem.scan_range, 6.0) / 2))
    scene, carried = _made_up_scene(problem, history), Carried.at_rest(problem.input_size, delay)
    for scan in scans:
        situations.reset()
        forecaster.reset()
        # A solver may build anew for each length of plan.
        for time in range(problem.steps if problem.horizon.has_deadline else 2):
            measured = scene._replace(time=time, scan=scan)
            forecast = forecaster.update(time, scene.positions, scene.visible, scene.radii)
            situation = situations.pose(measured, forecast, carried)
            planner.prepare(situation)
            planner.braking_plan(situation, shifted(carried.backup, 1))
            situations.is_violated_now(measured, situation)


def _made_up_scene(problem: Problem, history: int) -> Measurement:
    """Two people, of whom one is missed; or as many as a joint constraint needs, all in view."""
    jointly = max(getattr(each, "jointly", 1) for each in problem.constraints)
    count = max(jointly, 2)
    positions, visible = np.ones((history, count, 2)), np.ones((history, count), bool)
    visible[-1, 0] = jointly > 1
    state = np.zeros(problem.state_size)
    if problem.floor is not None:
        state[:2] = problem.floor.bounds[:2]
    goal = np.full(problem.goal_size, 2.0) + state[0]
    return Measurement(0, state, goal, positions, visible, np.full(count, 0.3))
