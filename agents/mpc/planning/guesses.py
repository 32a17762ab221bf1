"""Initial guesses. They choose the side on which to pass each person, and the solver does the rest.

A guess is a sequence of commands, which `Problem.input_of` turns into inputs. For one of our robots
a command is the motion to reach, as a share of its top speed and of its sharpest turn. For a
problem of your own it is just an input, scaled so that its bounds are -1 and 1.
"""

import functools
import itertools
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.model.rollout import ControlLaw, Rollouts
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tuning import Search
from crowdmpc.agents.navigation import Route
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.symbolic import traced


class Manoeuvres:
    """For a robot on a route: the last plan, the route itself, and swerves that go back to it."""

    LEAD = 0.5  # s by which a point on the route is pursued

    def __init__(self, task: Task, search: Search) -> None:
        self._task, robot = task, task.robot
        self._law = ControlLaw(task, self._input, own_size=3)
        swerves = search.swerves
        if swerves is None:  # A car has more local minima.
            swerves = (0.0, 0.5) if robot.turns_on_the_spot else (0.0, 0.25, 0.5, 1.0)
        commands = list(itertools.product((0.0, 1.0, -1.0), repeat=2))
        rows: list[tuple[float, ...]] = [(1.0, 0.0, 0.0)]  # for the last plan
        rows += [(share, *each) for share in swerves for each in commands[: 9 if share else 1]]
        shares, *held = np.transpose(rows)
        steps = np.arange(task.steps)[:, None]
        # At each step a guess has two numbers, and a third that says if they are a point to pursue.
        self._own = np.empty((task.steps, 3, len(rows)))
        self._own[:, :2] = held
        self._own[:, 2] = self._pursues = steps >= shares * task.steps
        metres = robot.max_speed * (robot.dt * steps + self.LEAD)
        self._marks = np.ceil(metres / Route.SPACING).astype(int)

    def _input(self, state: Any, own: Any, low: Any, high: Any) -> Any:
        pursuit = ca.vertcat(*self._task.robot.pursuit(state, own[:2], self.LEAD, ca))
        command = ca.if_else(own[2], pursuit, own[:2])
        return traced("input_of", self._task.input_of, state, command, low, high)

    def roll_out(self, last_commands: FloatArray, instance: Instance) -> Rollouts:
        """The guesses, of which the first is the last plan's commands (steps, 2)."""
        assert instance.route is not None
        points = instance.route.points.take(self._marks, axis=0, mode="clip").swapaxes(1, 2)
        own = self._own.copy()
        np.copyto(own[:, :2], points, where=self._pursues[:, None])
        own[:, :2, 0] = last_commands
        return self._law.roll_out(own, instance)


class Samples:
    """For any problem: a plan, departures from it, and sequences of up to three commands.

    They are drawn once from a fixed seed, so every run is alike.
    """

    def __init__(self, problem: Problem, search: Search) -> None:
        count = 1 + (search.samples or (256 if problem.moving else 768))
        size = problem.input_size
        self._law = ControlLaw(
            problem, functools.partial(traced, "input_of", problem.input_of), size
        )
        random = np.random.default_rng(0)
        # Good plans use the limits of a command, or touch it lightly.
        levels = random.uniform(-1, 1, (count, 3, size))
        is_light = random.random((count, 1, size)) < 0.3
        levels = np.where(is_light, 0.5 * levels**3, np.clip(1.6 * levels, -1, 1))
        switches = np.sort(random.uniform(0, 1, (count, 2)) ** 1.5, axis=1)
        switches[: count // 2, 1] = 1.0  # Half hold only two commands,
        switches[: count // 6, 0] = 1.0  # and some only one.
        # Every other one is added to the plan: it swerves, steers back, and then resumes.
        self._departs = np.arange(count) % 2 == 0
        sizes = random.permutation(np.geomspace(0.05, 1.0, count))[:, None, None]
        swerves = sizes * random.normal(size=(count, 1, size)) * np.array([[1.0], [-1.0], [0.0]])
        levels[self._departs] = swerves[self._departs]
        levels[:2] = 0.0
        self._levels, self._switches = levels.transpose(1, 2, 0).copy(), switches.T.copy()

    def roll_out(self, last_commands: FloatArray, instance: Instance) -> Rollouts:
        """The guesses, of which the first is the last plan's commands (steps, m)."""
        shares = np.arange(instance.steps)[:, None, None] / instance.steps
        (first, second, third), (sooner, later) = self._levels, self._switches
        commands = np.where(shares < sooner, first, np.where(shares < later, second, third))
        return self._law.roll_out(commands + self._departs * last_commands[..., None], instance)


def shifted(rest: FloatArray, steps: int) -> FloatArray:
    """The `rest` of the last plan as `steps` rows: its last one is held, and none gives zeros."""
    rows = np.zeros((steps, rest.shape[1]))
    if len(rest):
        rows[:] = rest[-1]
        rows[: len(rest)] = rest[:steps]
    return rows
