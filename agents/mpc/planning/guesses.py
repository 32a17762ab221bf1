"""Initial guesses. They choose the side on which to pass each person, and the solver does the rest.

A guess is a sequence of actions in [-1, 1], which `Problem.input_of` turns into inputs. For one of
our robots an action is the motion to reach, as a share of its top speed and of its sharpest turn.
For a problem of your own it is just an input, scaled so that its bounds are -1 and 1.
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
from crowdmpc.agents.mpc.tuning import SWERVES
from crowdmpc.agents.navigation import Route
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.symbolic import traced

# A guess on the route steers for the point that it would reach so many seconds later.
PURSUIT_SECONDS = 0.5


class Manoeuvres:
    """The guesses of a robot on a route: a plan, the route itself, and swerves back onto the route.

    Args:
        task: Gives the robot.
        swerves: As in `Search`.
    """

    def __init__(self, task: Task, swerves: tuple[float, ...] | None) -> None:
        self._task = task
        robot = task.robot

        # Each guess holds an action for a share of the plan, and then pursues the route.
        nine_actions = list(itertools.product((0.0, 1.0, -1.0), repeat=2))
        guesses: list[tuple[float, ...]] = [(1.0, 0.0, 0.0)]  # The given plan takes this place.
        for share in SWERVES if swerves is None else swerves:
            actions = nine_actions if share else nine_actions[:1]
            guesses += [(share, *action) for action in actions]
        shares, *held = np.transpose(guesses)
        steps = np.arange(task.steps)[:, None]
        self._pursues = steps >= shares * task.steps

        # The law's setting is an action or a point to pursue, and a third number that says which.
        self._law = ControlLaw(task, self._input, setting_size=3)
        self._settings = np.empty((task.steps, 3, len(guesses)))
        self._settings[:, :2] = held
        self._settings[:, 2] = self._pursues
        metres = robot.max_speed * (robot.dt * steps + PURSUIT_SECONDS)
        self._pursued_points = np.ceil(metres / Route.SPACING).astype(int)

    def _input(self, state: Any, setting: Any, low: Any, high: Any) -> Any:
        pursuit = self._task.robot.pursuit(state, setting[:2], PURSUIT_SECONDS, ca)
        action = ca.if_else(setting[2], ca.vertcat(*pursuit), setting[:2])
        return traced("input_of", self._task.input_of, state, action, low, high)

    def around(self, inputs: FloatArray, states: FloatArray, instance: Instance) -> Rollouts:
        """Return the guesses, of which the first is the plan of these inputs and states."""
        assert instance.route is not None
        points = instance.route.points.take(self._pursued_points, axis=0, mode="clip")
        settings = self._settings.copy()
        np.copyto(settings[:, :2], points.swapaxes(1, 2), where=self._pursues[:, None])
        settings[:, :2, 0] = _actions_of(self._task, inputs, states, instance)
        return self._law.roll_out(settings, instance)


class Samples:
    """Guesses for any problem: a plan, departures from it, and series of up to three actions.

    They are drawn once from a fixed seed, so that every run is alike.

    Args:
        problem: Gives the dynamics and the bounds.
        samples: The number of guesses besides the plan itself.
    """

    def __init__(self, problem: Problem, samples: int) -> None:
        self._problem = problem
        count, size = 1 + samples, problem.input_size
        law = functools.partial(traced, "input_of", problem.input_of)
        self._law = ControlLaw(problem, law, setting_size=size)
        random = np.random.default_rng(0)

        # Good plans use the limits of an action, or touch it lightly.
        levels = random.uniform(-1, 1, (count, 3, size))
        is_light = random.random((count, 1, size)) < 0.3
        levels = np.where(is_light, 0.5 * levels**3, np.clip(1.6 * levels, -1, 1))
        # These are the shares of the plan after which a guess takes its second and third action.
        switches = np.sort(random.uniform(0, 1, (count, 2)) ** 1.5, axis=1)
        switches[: count // 2, 1] = 1.0  # Half of the guesses hold only two actions,
        switches[: count // 6, 0] = 1.0  # and some only one.

        # Every other guess is added to the plan: it swerves, steers back, and then resumes.
        self._departs = np.arange(count) % 2 == 0
        sizes = random.permutation(np.geomspace(0.05, 1.0, count))[:, None, None]
        swerves = sizes * random.normal(size=(count, 1, size)) * np.array([[1.0], [-1.0], [0.0]])
        levels[self._departs] = swerves[self._departs]
        levels[:2] = 0.0  # The first guess is the plan itself, and the second does nothing.
        self._levels = levels.transpose(1, 2, 0).copy()
        self._switches = switches.T.copy()

    def around(self, inputs: FloatArray, states: FloatArray, instance: Instance) -> Rollouts:
        """Return the guesses, of which the first is the plan of these inputs and states."""
        shares = np.arange(instance.steps)[:, None, None] / instance.steps
        first, second, third = self._levels
        sooner, later = self._switches
        actions = np.where(shares < sooner, first, np.where(shares < later, second, third))
        of_the_plan = _actions_of(self._problem, inputs, states, instance)
        return self._law.roll_out(actions + self._departs * of_the_plan[..., None], instance)


def _actions_of(
    problem: Problem, inputs: FloatArray, states: FloatArray, instance: Instance
) -> FloatArray:
    """Return a plan's actions, extended to the instance's length."""
    inputs = inputs[: instance.steps]
    steps = len(inputs)
    low, high = problem.bounds(instance.time, instance.steps)
    actions = problem.actions_of(inputs, states[: steps + 1], low[:steps], high[:steps])
    return extended(actions, instance.steps)


def extended(rows: FloatArray, steps: int) -> FloatArray:
    """Return the rest of a plan as `steps` rows. Its last row is held, and none gives zeros."""
    longer = np.zeros((steps, rows.shape[1]))
    if len(rows):
        longer[:] = rows[-1]
        longer[: len(rows)] = rows[:steps]
    return longer
