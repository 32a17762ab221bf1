"""Made-up steps, after which no real step has anything to build or to load."""

from collections.abc import Iterator

import numpy as np

from crowdmpc.agents import navigation
from crowdmpc.agents.mpc.model import Program, Solver
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.sensing import Measurement, Sensors, Tracker
from crowdmpc.common.arrays import FloatArray


class PreparingSolver:
    """Stands in for a solver while the controller warms up, and only lets it prepare."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def solve(self, program: Program) -> FloatArray:
        """Return the guess as it is."""
        if prepare := getattr(self._solver, "prepare", None):
            prepare(program)
        return program.guess_inputs


def made_up_measurements(
    problem: Problem, sensors: Sensors, history: int, people: int, steps: int, has_scans: bool
) -> Iterator[Measurement]:
    """Yield the measurements of so many steps, with a person who is missed and a scan that hits."""
    # On a route, someone who is asked for way counts as an obstacle.
    follows_route = getattr(problem, "follows_route", False)
    meets_obstacles = has_scans or follows_route or problem.floor is not None
    scans: tuple[navigation.LaserScan, ...] = ()
    if meets_obstacles:
        navigation.warm_up()
        if problem.has_disc:
            scans = (navigation.BareScan.of(np.ones(8), 2.0),)

    tracker = Tracker(history, period=1.0, coasting_steps=0, association_period=None)
    tracker.step(tracker.checked_report([(0, 0)], 0.3, now=0.0, measured_at=0.0))
    # A constraint on several people at once needs exactly so many, all in view.
    jointly = max(getattr(each, "jointly", 1) for each in problem.constraints)
    count = people if jointly == 1 else jointly
    visible = np.ones((history, count), bool)
    visible[-1, :1] = jointly > 1
    positions = np.ones((history, count, 2))
    tracks = sensors.tracker.associated(0, positions, visible, np.full(count, 0.3))

    state = np.zeros(problem.state_size)
    if problem.floor is not None:
        state[:2] = problem.floor.bounds[:2]
    goal = np.full(problem.goal_size, 2.0) + state[0]
    for time in range(steps):
        yield sensors.measure_with_tracks(time, time, state, goal, tracks, scans)
