"""A trip's objective: cost-to-go, risk and comfort. This is the one place where it is written.

Each term is a smooth cost of one step, on CasADi symbols, and becomes a part of the do-mpc model's
stage cost. What it needs to know of the world, it gets as time-varying parameters: the local form
of the route, of the nearest people or of the nearest obstacles, taken along a plan. On that plan
itself the local forms are exact, so the same model ranks the guesses and is minimised from them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.model.local_forms import SLOT_WIDTH, deepest, waypoints
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tuning import Weights
from crowdmpc.agents.navigation.cost_to_go import CostToGo
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.envs.robots.robot import Robot


class Motion(NamedTuple):
    """One step of the robot, as symbols. Velocities are in metres a step."""

    state: Any  # at the step's end
    velocity: Any
    last_velocity: Any
    forward_speed: Any  # m/s


class Along(NamedTuple):
    """The plans along which local forms are taken."""

    states: FloatArray  # (steps + 1, n, plans). One that runs into an obstacle stays before it.
    walls: FloatArray  # (steps, 2, 3, plans): the half-spaces of the two nearest obstacles
    arrivals: IntArray  # (plans,): the step in which each arrives, or else the number of steps


class Term(ABC):
    """One term of the objective. To add one, write its two methods, and list it in `terms_of`.

    Attributes:
        width: how many parameters it has at each step.
    """

    width: ClassVar[int] = 0

    @abstractmethod
    def cost(self, motion: Motion, parameters: Any) -> Any:
        """The cost of one step."""

    def parameters(self, along: Along, instance: Instance) -> FloatArray | float:
        """(steps, `width`, plans), or one number for all."""
        return 0.0


@dataclass(frozen=True)
class Progress(Term):
    """The cost-to-go: how far it still is along the route, and what turning to face it adds."""

    robot: Robot
    weights: Weights
    width = 5

    def cost(self, motion: Motion, parameters: Any) -> Any:
        x, y, weight, turning, offset = ca.vertsplit(parameters)
        way = ca.vertcat(x, y) - motion.state[:2]
        distance = ca.sqrt(ca.sumsqr(way) + 0.01)  # A bare norm has no gradient at zero.
        cost = weight * distance + offset
        if self.robot.has_heading:
            ahead = way[0] * ca.cos(motion.state[2]) + way[1] * ca.sin(motion.state[2])
            cost += turning * (1 - ahead / distance)
        return self.weights.progress * cost

    def parameters(self, along: Along, instance: Instance) -> FloatArray:
        x, y = along.states[1:, 0].copy(), along.states[1:, 1].copy()
        route = instance.route or CostToGo((instance.goal[0], instance.goal[1]))
        robot, weights = self.robot, self.weights
        metres = weights.turning * robot.turning_radius, weights.under_way * robot.max_speed
        seconds = robot.dt, float(weights.afterwards)
        return waypoints(x, y, *route.at(x, y), along.arrivals, *metres, *seconds)


@dataclass(frozen=True, eq=False)
class Risk(Term):
    """The risk of passing near the predicted people.

    It is 1 for a step that just touches someone, fades out over the width of their region, and
    grows in proportion inside them. What is imminent, and what is sure, weighs most.

    Attributes:
        weights: (steps,) of each step's risk.
        spread: a region of this radius halves the weight.
        is_cautious: if not, there is no risk outside the regions, nor beyond their steps.
    """

    weights: FloatArray
    spread: float
    is_cautious: bool
    PEOPLE = 3  # the nearest, at each step
    LEAST_WIDTH = 0.1  # m that are added to every region
    width = PEOPLE * SLOT_WIDTH

    def cost(self, motion: Motion, parameters: Any) -> Any:
        risk = 0
        for depth, weight in _depths(motion, parameters):
            outside, inside = ca.fmin(ca.fmax(depth, 0), 1), ca.fmax(depth - 1, 0)
            risk += weight * (outside**5 + 5 * inside)
        return risk

    def parameters(self, along: Along, instance: Instance) -> FloatArray:
        people = instance.predictions
        centres, radii = people.centres[-1], people.radii[-1]
        weights = self.weights[: len(radii), None] / (1 + (radii / self.spread) ** 2)
        widths, points = radii + self.LEAST_WIDTH, np.zeros(centres.shape)
        reaches = people.clearances + widths
        if not self.is_cautious:
            weights[people.guarded :], reaches = 0.0, people.clearances + radii
        return deepest(along.states, centres, points, reaches, widths, weights, self.PEOPLE)


@dataclass(frozen=True)
class PathIntrusion(Term):
    """Being where someone is about to walk."""

    weight: float
    dt: float
    PEOPLE = 2  # the nearest, at each step
    PATH_SECONDS = 1.25  # A person's path is where they will walk in this time,
    LEAST_PATH = 0.5  # and counts in full from so many metres.
    EDGE = 0.6  # m round touching, over which the cost fades
    FORESIGHT = 2.0  # s in which its weight falls by a factor of e
    width = PEOPLE * SLOT_WIDTH

    def cost(self, motion: Motion, parameters: Any) -> Any:
        # To be in two paths at once is no worse, or no way through a dense crowd would do.
        cost, outside = 0, 1
        for depth, weight in _depths(motion, parameters):
            share = ca.fmin(ca.fmax(depth, 0), 1)
            share = share**2 * (3 - 2 * share)
            cost, outside = cost + outside * weight * share, outside * (1 - share)
        return self.weight * self.dt * cost

    def parameters(self, along: Along, instance: Instance) -> FloatArray:
        centres, steps = instance.predictions.centres[-1], np.arange(instance.steps)
        # Near the plan's end, a path is taken to go on as its last known part does.
        ahead = min(max(round(self.PATH_SECONDS / self.dt), 1), instance.steps - 1)
        later = np.minimum(steps + ahead, instance.steps - 1)
        paths = centres[later] - centres[later - ahead]
        walks = np.minimum(np.hypot(paths[..., 0], paths[..., 1]) / self.LEAST_PATH, 1.0)
        weights = walks * np.exp(-self.dt / self.FORESIGHT * steps)[:, None]
        edges = np.full(weights.shape, self.EDGE)
        reaches = instance.predictions.clearances + edges / 2
        return deepest(along.states, centres, paths, reaches, edges, weights, self.PEOPLE)


@dataclass(frozen=True)
class Roughness(Term):
    """Changing the velocity, and driving backwards."""

    robot: Robot
    accelerating: float
    reversing: float

    def cost(self, motion: Motion, parameters: Any) -> Any:
        acceleration = (motion.velocity - motion.last_velocity) / self.robot.dt**2
        backwards = ca.fmin(motion.forward_speed / self.robot.max_speed, 0)
        cost = self.accelerating * ca.sumsqr(acceleration) + self.reversing * backwards**2
        return self.robot.dt * cost


@dataclass(frozen=True)
class ObstacleMargin(Term):
    """Coming near an obstacle. It grows without bound inside one, which keeps plans out."""

    weight: float
    dt: float
    MARGIN = 0.1  # m within which it begins
    width = 6

    def cost(self, motion: Motion, parameters: Any) -> Any:
        cost = 0
        for wall in ca.vertsplit(parameters, 3):
            gap = ca.dot(wall[:2], motion.state[:2]) - wall[2]
            cost += ca.fmax(1 - gap / self.MARGIN, 0) ** 2
        return self.weight * self.dt * cost

    def parameters(self, along: Along, instance: Instance) -> FloatArray:
        return along.walls.reshape(instance.steps, self.width, -1)


def terms_of(problem: Problem) -> dict[str, Term]:
    """The terms that are added to the problem's own stage cost. The paper's mission has none."""
    terms: dict[str, Term] = {}
    weights = problem.weights if isinstance(problem, Task) else None
    if problem.has_disc and (problem.moving or problem.cautious):
        by_step = problem.risk_weight * problem.imminence(problem.steps)
        terms["risk"] = Risk(by_step, (weights or Weights()).spread, problem.cautious)
    if not (isinstance(problem, Task) and weights):
        return terms
    robot, comfort = problem.robot, problem.comfort
    if weights.progress:
        terms["progress"] = Progress(robot, weights)
    if comfort:
        accelerating, reversing = comfort * weights.roughness, min(comfort, 1) * weights.reversing
        speed = robot.max_speed  # so that they are worth the same time to any robot
        terms["roughness"] = Roughness(robot, speed * accelerating, speed * reversing)
        if problem.has_disc:
            terms["intrusion"] = PathIntrusion(speed * comfort * weights.intrusion, robot.dt)
    if weights.obstacle:
        terms["obstacle"] = ObstacleMargin(weights.obstacle, robot.dt)
    return terms


def _depths(motion: Motion, parameters: Any) -> list[tuple[Any, Any]]:
    """For each slot that `deepest` has filled, the robot's depth in its shape, and its weight."""
    slots = ca.vertsplit(parameters, SLOT_WIDTH)
    return [(slot[2] - ca.dot(slot[:2], motion.state[:2]), slot[3]) for slot in slots]
