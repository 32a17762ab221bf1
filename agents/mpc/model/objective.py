"""A trip's objective: cost-to-go, risk and comfort. This is the one place where it is written.

Each term is a smooth cost of one step, on CasADi symbols, and becomes a part of the do-mpc model's
stage cost. The route is a grid, and the people and obstacles are many, so a term gets them as
time-varying parameters: a smooth local approximation, taken along a reference plan. On that plan
the approximation is exact. So the same model ranks the guesses and is minimised from them.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.forecast.collision import reach_of_the_risk, risk_at
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tuning import Weights
from crowdmpc.agents.navigation import CostToGo
from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import (
    ComplexArray,
    as_complex,
    away_from_segment,
    dot,
    scaled,
    squared,
)
from crowdmpc.common.jit import kernel
from crowdmpc.envs.robots.robot import Robot

SHAPE_SIZE = 4  # the parameters that stand for a person near a plan: a normal, an offset, a weight
RISK_TERMS = 3  # The likeliest people to be touched get a term each, and the others share the last.
NEGLIGIBLE_RISK = 1e-5
LEAST_CLEARANCE = 0.01  # m. Two points would never touch, so they count as discs of this size.
WAYPOINT_DISTANCE = 1.5  # m. The nearer the waypoint, the less a solve strays from its guess.
TURNING_SHARE = 0.25  # of a turn that counts before the plan's end, as it delays the plan anyway


class Transition(NamedTuple):
    """One step of the robot, on CasADi symbols. Velocities are in metres a step."""

    start: Any
    input: Any
    end: Any
    last_velocity: Any


class ReferencePlans(NamedTuple):
    """The plans along which the approximations are taken.

    Attributes:
        states: (steps + 1, n, plans). A plan that runs into an obstacle stays before it.
        walls: (steps, 2, 3, plans) the half-spaces of the two nearest obstacles.
        arrivals: (plans,) the step in which each plan arrives, or else the number of steps.
    """

    states: FloatArray
    walls: FloatArray
    arrivals: IntArray


class Term(ABC):
    """One term of the objective. To add one, write its two methods, and list it in `terms_of`.

    Attributes:
        width: The number of its parameters at each step.
    """

    width: ClassVar[int] = 0

    @abstractmethod
    def cost(self, step: Transition, parameters: Any) -> Any:
        """Return the cost of one step."""

    def parameters(self, plans: ReferencePlans, instance: Instance) -> FloatArray | float:
        """Return the parameters (steps, `width`, plans), or one number for all."""
        return 0.0


@dataclass(frozen=True)
class Progress(Term):
    """The cost-to-go: how far it still is along the route, and what turning to face it adds.

    It is approximated by the distance to a waypoint downhill, plus an offset.
    """

    robot: Robot
    weights: Weights
    width = 5

    def cost(self, step: Transition, parameters: Any) -> Any:
        x, y, distance_weight, turning_weight, offset = ca.vertsplit(parameters)
        way = ca.vertcat(x, y) - step.end[:2]
        distance = ca.sqrt(ca.sumsqr(way) + 0.01)  # A bare norm has no gradient at zero.
        cost = distance_weight * distance + offset
        if self.robot.has_heading:
            ahead = way[0] * ca.cos(step.end[2]) + way[1] * ca.sin(step.end[2])
            cost += turning_weight * (1 - ahead / distance)
        return self.weights.progress * cost

    def parameters(self, plans: ReferencePlans, instance: Instance) -> FloatArray:
        robot, weights = self.robot, self.weights
        route = instance.route or CostToGo((instance.goal[0], instance.goal[1]))
        to_go, downhill_x, downhill_y = route.at(plans.states[1:, 0], plans.states[1:, 1])
        return _waypoints(
            plans.states,
            plans.arrivals,
            to_go,
            downhill_x,
            downhill_y,
            float(robot.dt),
            float(weights.afterwards),
            float(weights.turning * robot.turning_radius),
            float(weights.under_way * robot.max_speed),
        )


@kernel
def _waypoints(
    states: FloatArray,
    arrivals: IntArray,
    to_go: FloatArray,
    downhill_x: FloatArray,
    downhill_y: FloatArray,
    dt: float,
    seconds_afterwards: float,
    turning_radius: float,
    under_way: float,
) -> FloatArray:
    """Return the parameters of `Progress`, from the cost-to-go (steps, plans) and its direction."""
    steps, plans = to_go.shape
    table = np.empty((steps, 5, plans))
    for step, plan in np.ndindex(steps, plans):
        metres = float(to_go[step, plan])
        to_waypoint = min(metres, WAYPOINT_DISTANCE)
        # A plan's last step, or the one in which it arrives, counts for some seconds more.
        afterwards = seconds_afterwards if step == min(arrivals[plan], steps - 1) else 0.0
        seconds = dt + afterwards
        seconds_under_way = seconds if arrivals[plan] == steps else dt
        # Near the goal, it is shorter to reverse than to turn.
        radius = min(turning_radius, metres / 2)

        table[step, 0, plan] = states[step + 1, 0, plan] + to_waypoint * downhill_x[step, plan]
        table[step, 1, plan] = states[step + 1, 1, plan] + to_waypoint * downhill_y[step, plan]
        table[step, 2, plan] = seconds
        table[step, 3, plan] = radius * (TURNING_SHARE * dt + afterwards)
        table[step, 4, plan] = seconds * (metres - to_waypoint) + under_way * seconds_under_way
    return table


@dataclass(frozen=True, eq=False)
class Risk(Term):
    """The probability of touching a predicted person, summed over the people and their modes.

    `forecast/collision.py` gives it. The model has it as a sum of a few terms
    softplus(offset - normal · p), which has the true value and slope at the plan's position p.

    Attributes:
        weights: (steps,) the cost of surely touching someone at each step.
        is_cautious: If False, there is no risk outside the regions, nor beyond their steps.
    """

    weights: FloatArray
    is_cautious: bool
    width = RISK_TERMS * SHAPE_SIZE

    def cost(self, step: Transition, parameters: Any) -> Any:
        risk = 0
        for depth, weight in _depths(step, parameters):
            # Beyond this limit softplus is a straight line, and its exponential would overflow.
            limited = ca.fmin(depth, 30)
            risk += weight * (ca.log(1 + ca.exp(limited)) + depth - limited)
        return risk

    def parameters(self, plans: ReferencePlans, instance: Instance) -> FloatArray:
        people = instance.predictions
        weights = self.weights[: instance.steps].copy()
        if self.is_cautious:
            tables = people.error_shape.tables
        else:
            tables = people.error_shape.tables_within_regions
            weights[people.calibrated_steps :] = 0.0
        centres = as_complex(people.centres)
        return _softplus_terms(
            plans.states, centres, people.radii, people.weights, people.clearances, tables, weights
        )


@kernel
def _softplus_terms(
    states: FloatArray,
    centres: ComplexArray,
    radii: FloatArray,
    mode_weights: FloatArray,
    clearances: FloatArray,
    tables: FloatArray,
    step_weights: FloatArray,
) -> FloatArray:
    """Return the parameters of `Risk`: each term's normal, offset and weight, for each plan.

    Args:
        states: (steps + 1, n, plans).
        centres: As in `PredictedPeople`.
        radii: As in `PredictedPeople`.
        mode_weights: As in `PredictedPeople`.
        clearances: As in `PredictedPeople`.
        tables: From its `ErrorShape`.
        step_weights: (steps,) which are handed on.
    """
    steps, people, modes = centres.shape
    plans = states.shape[2]
    found = np.zeros((steps, RISK_TERMS * SHAPE_SIZE, plans))
    risks = np.zeros((steps, plans, RISK_TERMS))
    slopes = np.zeros((steps, plans, RISK_TERMS), np.complex128)
    reaches = np.zeros(modes)  # Most people are beyond them, which spares most of the work.
    for step, person in np.ndindex(steps, people):
        table = tables[min(step, len(tables) - 1)]
        contact = max(float(clearances[person]), LEAST_CLEARANCE)
        for mode in range(modes):
            radius = radii[step, person, mode] / contact
            reaches[mode] = contact * reach_of_the_risk(table, radius) if radius >= 0.0 else 0.0
        for plan in range(plans):
            point = complex(states[step + 1, 0, plan], states[step + 1, 1, plan])
            risk, slope = 0.0, 0j
            for mode in range(modes):
                # Even on the prediction itself, there must be a way out.
                away = point - centres[step, person, mode] + 1e-12
                if not squared(away) < reaches[mode] ** 2:
                    continue
                distance = math.sqrt(squared(away))
                own, rise = risk_at(table, radii[step, person, mode] / contact, distance / contact)
                risk += mode_weights[person, mode] * own
                slope += scaled(away, mode_weights[person, mode] * rise / (contact * distance))
            if risk == 0.0:
                continue

            # The terms are kept in falling order, and whoever drops out is added to the last.
            for rank in range(RISK_TERMS - 1):
                term = step, plan, rank
                if risk > risks[term]:
                    risk, risks[term] = risks[term], risk
                    slope, slopes[term] = slopes[term], slope
            risks[step, plan, -1] += risk
            slopes[step, plan, -1] += slope

    for step, plan, rank in np.ndindex(steps, plans, RISK_TERMS):
        risk = float(risks[step, plan, rank])
        if risk > NEGLIGIBLE_RISK:
            point = complex(states[step + 1, 0, plan], states[step + 1, 1, plan])
            # This is the logistic function, softplus's derivative, where softplus is that risk.
            logistic = -math.expm1(-risk)
            normal = scaled(complex(slopes[step, plan, rank]), -1.0 / logistic)
            row = rank * SHAPE_SIZE
            found[step, row, plan] = normal.real
            found[step, row + 1, plan] = normal.imag
            found[step, row + 2, plan] = risk + math.log(logistic) + dot(normal, point)
            found[step, row + 3, plan] = step_weights[step]
    return found


@dataclass(frozen=True)
class PathIntrusion(Term):
    """The discomfort of being where someone is about to walk."""

    weight: float
    dt: float
    PEOPLE = 2  # Only the nearest so many count at each step.
    PATH_SECONDS = 1.25  # A person's path is where they will walk in this time.
    FULL_PATH = 0.5  # m. A shorter path counts for less, since someone who stands has none.
    EDGE = 0.6  # m round touching, over which the cost fades
    FORESIGHT = 2.0  # s in which the weight falls by a factor of e
    width = PEOPLE * SHAPE_SIZE

    def cost(self, step: Transition, parameters: Any) -> Any:
        # To be in two paths at once is no worse than in one, or no way through a crowd would do.
        cost = 0
        outside = 1
        for depth, weight in _depths(step, parameters):
            share = ca.fmin(ca.fmax(depth, 0), 1)
            share = share**2 * (3 - 2 * share)  # the smoothstep function
            cost += outside * weight * share
            outside *= 1 - share
        return self.weight * self.dt * cost

    def parameters(self, plans: ReferencePlans, instance: Instance) -> FloatArray:
        people = instance.predictions
        centres = as_complex(people.centres)
        # Near the plan's end, a path is taken to go on as its last known part does.
        ahead = min(max(round(self.PATH_SECONDS / self.dt), 1), instance.steps - 1)
        known = instance.steps - ahead
        paths = np.empty_like(centres)
        paths[:known] = centres[ahead:] - centres[:known]
        paths[known:] = paths[known - 1]
        weights = np.minimum(np.abs(paths) / self.FULL_PATH, 1.0) * people.weights
        weights *= np.exp(-self.dt / self.FORESIGHT * np.arange(instance.steps))[:, None, None]
        reaches = people.clearances + self.EDGE / 2
        return _deepest_shapes(
            plans.states, centres, paths, reaches, self.EDGE, weights, self.PEOPLE
        )


@dataclass(frozen=True)
class Roughness(Term):
    """The discomfort of changing the velocity, and of driving backwards."""

    robot: Robot
    accelerating: float
    reversing: float

    def cost(self, step: Transition, parameters: Any) -> Any:
        robot = self.robot
        acceleration = (step.end[:2] - step.start[:2] - step.last_velocity) / robot.dt**2
        backwards = ca.fmin(robot.forward_speed(step.start, step.input) / robot.max_speed, 0)
        cost = self.accelerating * ca.sumsqr(acceleration) + self.reversing * backwards**2
        return robot.dt * cost


@dataclass(frozen=True)
class ObstacleMargin(Term):
    """The cost of coming near an obstacle. It grows without bound inside one."""

    weight: float
    dt: float
    MARGIN = 0.1  # m within which the cost begins
    width = 6

    def cost(self, step: Transition, parameters: Any) -> Any:
        cost = 0
        for wall in ca.vertsplit(parameters, 3):
            gap = ca.dot(wall[:2], step.end[:2]) - wall[2]
            cost += ca.fmax(1 - gap / self.MARGIN, 0) ** 2
        return self.weight * self.dt * cost

    def parameters(self, plans: ReferencePlans, instance: Instance) -> FloatArray:
        return plans.walls.reshape(instance.steps, self.width, -1)


def terms_of(problem: Problem) -> dict[str, Term]:
    """Return the terms that are added to the problem's stage cost. The paper's mission has none."""
    terms: dict[str, Term] = {}
    task = problem if isinstance(problem, Task) else None
    weights = None if task is None else task.weights
    if problem.has_disc and (problem.moving or problem.cautious):
        by_step = problem.risk_weight * problem.risk_discounts()
        terms["risk"] = Risk(by_step, problem.cautious)
    if task is None or weights is None:
        return terms

    robot, comfort = task.robot, task.comfort
    if weights.progress:
        terms["progress"] = Progress(robot, weights)
    if comfort:
        speed = robot.max_speed  # By this factor, the terms are worth the same time to any robot.
        accelerating = comfort * weights.roughness
        reversing = min(comfort, 1) * weights.reversing
        terms["roughness"] = Roughness(robot, speed * accelerating, speed * reversing)
        if problem.has_disc:
            terms["intrusion"] = PathIntrusion(speed * comfort * weights.intrusion, robot.dt)
    if weights.obstacle:
        terms["obstacle"] = ObstacleMargin(weights.obstacle, robot.dt)
    return terms


def _depths(step: Transition, parameters: Any) -> list[tuple[Any, Any]]:
    """Return the robot's depth behind each offset and normal, with that shape's weight."""
    shapes = ca.vertsplit(parameters, SHAPE_SIZE)
    return [(shape[2] - ca.dot(shape[:2], step.end[:2]), shape[3]) for shape in shapes]


@kernel
def _deepest_shapes(
    states: FloatArray,
    starts: ComplexArray,
    spans: ComplexArray,
    reaches: FloatArray,
    scale: float,
    weights: FloatArray,
    count: int,
) -> FloatArray:
    """Return, at each step of each plan, the `count` people whose shapes it comes deepest into.

    A shape is all that lies within its reach of a segment, and the depth of a point p in it is
    (reach - distance) / scale. Near the plan that is approximated by `offset - normal · p`, which
    is linear, and never less than the true depth.

    A person has a shape for each mode. The deepest stands for them all, and also takes the weights
    of the others that the plan is in. That is never less than the sum over the modes.

    Args:
        states: (steps + 1, n, plans).
        starts: (steps, people, modes) where each segment begins; NaN where there is none.
        spans: (steps, people, modes) from there to the segment's end.
        reaches: (people,) metres.
        scale: Metres.
        weights: (steps, people, modes), which are handed on.
        count: How many people to return.

    Returns:
        (steps, `count` × `SHAPE_SIZE`, plans): the normal's x and y, the offset and the weight of
        each shape. They are zeros if there are too few people.
    """
    steps, people, modes = starts.shape
    plans = states.shape[2]
    found = np.zeros((steps, count * SHAPE_SIZE, plans))
    depths = np.empty((people, modes, plans))
    for step in range(steps):
        x, y = states[step + 1, 0], states[step + 1, 1]
        for person, mode in np.ndindex(people, modes):
            shape = step, person, mode
            if not weights[shape] > 0.0:
                depths[person, mode] = -math.inf
                continue
            start, span, reach = starts[shape], spans[shape], reaches[person]
            for plan in range(plans):
                away = away_from_segment(complex(x[plan], y[plan]) - start, span)
                depths[person, mode, plan] = (reach - math.sqrt(squared(away))) / scale

        for plan, rank in np.ndindex(plans, count):
            nearest, its_mode, depth = -1, -1, -math.inf
            for person in range(people):
                for mode in range(modes):
                    if depths[person, mode, plan] > depth:
                        nearest, its_mode, depth = person, mode, depths[person, mode, plan]
            if nearest < 0:
                continue
            weight = 0.0
            for mode in range(modes):
                if mode == its_mode or depths[nearest, mode, plan] > 0.0:
                    weight += weights[step, nearest, mode]
                depths[nearest, mode, plan] = -math.inf

            shape = step, nearest, its_mode
            point = complex(x[plan], y[plan])
            # Even on the segment itself, there must be a way out.
            away = away_from_segment(point - starts[shape], spans[shape]) + 1e-12
            factor = 1.0 / (math.sqrt(squared(away)) * scale)
            row = rank * SHAPE_SIZE
            found[step, row, plan] = factor * away.real
            found[step, row + 1, plan] = factor * away.imag
            found[step, row + 2, plan] = depth + factor * dot(away, point)
            found[step, row + 3, plan] = weight
    return found
