"""Posing the problem of one step: its bounds, its constraints, and what its objective weighs."""

from typing import Any

import numpy as np

from crowdmpc.agents.mpc.config import Config
from crowdmpc.agents.mpc.forecast.keep_out import KeepOut, PredictedPeople, TightenedConstraint
from crowdmpc.agents.mpc.model.instance import Instance, PlanConstraint
from crowdmpc.agents.mpc.obstacles import NO_OBSTACLES, ObstacleConstraint, SeenSpaceConstraint
from crowdmpc.agents.mpc.planning.overrun import obstacles_with_overrun, people_with_overrun
from crowdmpc.agents.mpc.planning.step import StepContext
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.navigation import ObstacleMemory, Route
from crowdmpc.agents.navigation.berth import NOBODY
from crowdmpc.agents.sensing import Measurement, People
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import length

# People and obstacles that are so many metres beyond a plan's reach can still add to its cost.
PEOPLE_BEYOND_REACH = 2.0
OBSTACLES_BEYOND_REACH = 1.0
FARTHEST_OBSTACLE = 1e6  # m. It stands in for the reach of a problem that doesn't know its own.
DRIFT_TOLERANCE = 1e-3  # m by which even an exact robot may miss its plan, in single precision


class InstanceBuilder:
    """Builds each step's `Instance`: the numbers of the optimisation problem at that step.

    Args:
        problem: Gives the dynamics, the bounds and the constraints.
        config: The controller's.
        memory: Holds what the lasers have shown.
    """

    def __init__(self, problem: Problem, config: Config, memory: ObstacleMemory) -> None:
        self._problem = problem
        self._config = config
        self._memory = memory
        # Plans are checked for a larger disc, which holds the robot if it misses them a little.
        self._radius = problem.robot_radius + config.tracking_error

    def tightened_constraints(
        self, keep_out: KeepOut, people: People, checked_steps: int
    ) -> list[TightenedConstraint]:
        """Return each of the problem's constraints, tightened over a plan's first steps."""
        radii, error = people.radii.repeat(keep_out.modes), self._config.tracking_error
        return [
            TightenedConstraint(
                function, keep_out, function.clearances(radii) + error, checked_steps, kind
            )
            for kind, function in enumerate(self._problem.constraints)
        ]

    def instance(
        self,
        context: StepContext,
        people_constraints: list[TightenedConstraint],
        predictions: PredictedPeople,
        obstacle_steps: int,
        bystanders: FloatArray | None = None,
        route: Route | None = None,
        stopping_steps: int = 0,
        **others: Any,
    ) -> Instance:
        """Return the problem of a step, with the input bounds and the obstacles added.

        Args:
            context: What the step starts from.
            people_constraints: From `tightened_constraints`.
            predictions: The people that the objective weighs, over the whole plan.
            obstacle_steps: So many of a plan's first steps must keep clear of the obstacles.
            bystanders: (k, 3) discs that the check takes for obstacles, but the objective doesn't.
            route: As in `Instance`.
            stopping_steps: As in `Instance`.
            **others: The other fields of `Instance` that only one of the planners has.
        """
        measurement, delay = context.measurement, self._config.delay
        steps = len(predictions.radii)
        low, high = self._problem.bounds(measurement.time, steps)
        low[:delay] = high[:delay] = context.pending[:steps]
        reach = self._problem.reach(measurement.state, steps)

        discs_for_objective, discs_for_check = self._discs_of_the_berth(measurement, route)
        if bystanders is not None:
            discs_for_check = np.concatenate([discs_for_check, bystanders])
        for_objective = self._obstacles(context, reach[-1], obstacle_steps, discs_for_objective)
        for_check = for_objective
        if len(discs_for_objective) or len(discs_for_check):
            for_check = self._obstacles(context, reach[-1], obstacle_steps, discs_for_check)
        if stopping_steps:
            for_check = obstacles_with_overrun(for_check, context, reach[stopping_steps - 1])

        constraints: list[PlanConstraint] = [*people_with_overrun(people_constraints, context)]
        if len(for_check.segments):
            constraints.append(for_check)
        if self._memory.sight.is_relied_on:
            constraints.append(self.seen_space())

        gaps = length(predictions.centres - measurement.state[:2], self._problem.norm)
        gaps = gaps - predictions.radii - predictions.clearances[:, None]
        is_nearby = (gaps < reach[:, None, None] + PEOPLE_BEYOND_REACH).any(axis=(0, 2))
        return Instance(
            time=measurement.time,
            state=measurement.state,
            last_move=context.last_move,
            goal=measurement.goal,
            low=low,
            high=high,
            delay=delay,
            reach=reach,
            constraints=tuple(constraints),
            predictions=predictions.only(np.asarray(is_nearby)),
            obstacles=for_objective,
            nominal_input=context.nominal_input,
            deadline=context.deadline,
            route=route,
            stopping_steps=stopping_steps,
            **others,
        )

    def seen_space(self) -> SeenSpaceConstraint:
        """Return the constraint that keeps the committed steps where a laser has looked."""
        problem, committed = self._problem, self._config.delay + 1
        return SeenSpaceConstraint(
            self._memory, self._radius, problem.heading, committed, problem.disc_index
        )

    def is_violated_now(self, measurement: Measurement, instance: Instance) -> bool:
        """Return whether the robot touches an obstacle, or breaks a constraint, as it stands."""
        problem, config = self._problem, self._config
        people, state = measurement.people, measurement.measured_state
        if instance.obstacles.is_touched:
            return True
        if problem.floor is not None and problem.floor.clearance(state[:2]) < 0:
            return True

        # The present is posed as a step in which nobody moves, with regions that are points.
        radii = np.where(people.visible[None, -1:], 0.0, np.nan)
        present = KeepOut(people.positions[None, -1:], radii, people.radii, problem.norm, guarded=1)
        standing = np.array([state, state])[..., None]
        for function in problem.constraints:
            clearances = function.clearances(people.radii) + config.tracking_error
            margins = function.margins(standing, present, clearances, 1)
            # An error in a measured position changes c by up to its Lipschitz constant times it.
            if np.count_nonzero(margins < -function.lipschitz * config.sensor_error):
                return True
        return False

    def _obstacles(
        self, context: StepContext, reach: float, obstacle_steps: int, people: FloatArray
    ) -> ObstacleConstraint:
        """Return the constraint of the walls, the scanned obstacles and the discs of `people`."""
        problem, position = self._problem, context.measurement.state[:2]
        if not (problem.has_disc or problem.floor or context.measurement.scans):
            return NO_OBSTACLES
        farthest = min(reach, FARTHEST_OBSTACLE) + OBSTACLES_BEYOND_REACH
        discs = np.concatenate([self._memory.discs_near(position, farthest), people])
        if problem.floor is None and not len(discs):
            return NO_OBSTACLES

        radius = self._radius
        if context.drift > DRIFT_TOLERANCE:
            # A base that is seen to miss by more than was declared gets that much room.
            radius = max(radius, problem.robot_radius + context.drift)
        walls = np.empty((0, 4))
        if problem.floor is not None:
            walls = problem.floor.segments_near(position, farthest + radius)
        return ObstacleConstraint.around(
            position, radius, walls, discs, obstacle_steps, problem.disc_index
        )

    def _discs_of_the_berth(
        self, measurement: Measurement, route: Route | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the discs (k, 3) round people who stand: for the objective, and for the check."""
        berth, people = measurement.berth, measurement.people
        if not berth.ample:
            return NOBODY, NOBODY
        standing = people.discs(people.are_standing)
        for_check = berth.discs_to_stay_out_of(standing, measurement.state[:2], self._problem.floor)
        # The berth includes the tracking error, which the check adds to the robot's radius itself.
        for_check = for_check - (0.0, 0.0, self._config.tracking_error)
        if route is None:
            return NOBODY, for_check
        return berth.discs_to_go_round(standing, route, self._radius), for_check
