"""Made-up steps, after which no real one has anything to build or to load."""

from collections.abc import Iterator

import numpy as np

from crowdmpc.agents.mpc.model import Program, Solver
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.sensing.measurement import Measurement
from crowdmpc.agents.mpc.sensing.report import Report
from crowdmpc.agents.mpc.sensing.tracker import TrackHistory
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.navigation import warm_up
from crowdmpc.agents.navigation.scan import BareScan
from crowdmpc.common.arrays import FloatArray


class Preparing:
    """Stands in for a solver, and only lets it prepare."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def solve(self, program: Program) -> FloatArray:
        """The guess as it is."""
        if prepare := getattr(self._solver, "prepare", None):
            prepare(program)
        return program.guess_inputs


def made_up_steps(
    problem: Problem, history: int, people: int, steps: int, has_scans: bool
) -> Iterator[Measurement]:
    """People of whom one is missed, and a scan that hits something. It loads the sensing too."""
    # On a route, whoever is asked for way counts as an obstacle.
    follows_route = isinstance(problem, Task) and problem.follows_route
    meets_obstacles = has_scans or follows_route or problem.floor is not None
    if meets_obstacles:
        warm_up()
    report = Report([0], np.zeros((1, 2)), np.zeros(1), 0.0, np.zeros(1))
    TrackHistory(2, 1.0, 0).append(report, is_step=True)

    jointly = max(getattr(each, "jointly", 1) for each in problem.constraints)
    count = people if jointly == 1 else jointly
    positions, visible = np.ones((history, count, 2)), np.ones((history, count), bool)
    visible[-1, :1] = jointly > 1
    state = np.zeros(problem.state_size)
    if problem.floor is not None:
        state[:2] = problem.floor.bounds[:2]
    goal, radii = np.full(problem.goal_size, 2.0) + state[0], np.full(count, 0.3)
    scans = (BareScan.of(np.ones(8), 2.0),) * (meets_obstacles and problem.has_disc)
    for time in range(steps):
        yield Measurement(time, time, state, goal, positions, visible, radii, scans)
