"""Naming what holds a robot up, when it has a goal or a command and makes no way."""

import math

import numpy as np

from crowdmpc.agents.mpc.obstacles import AT_REST, SeenSpaceConstraint
from crowdmpc.agents.mpc.planning.plan import Outcome
from crowdmpc.agents.mpc.planning.step import StepContext
from crowdmpc.agents.mpc.status import Reason
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.navigation import Headway, ObstacleMemory, Route, Way
from crowdmpc.agents.navigation.headway import STALL_SECONDS
from crowdmpc.agents.sensing import are_at_rest
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import as_complex, length, unit
from crowdmpc.envs.robots.differential import Differential

TRIAL_LENGTH = 0.15  # m of the wanted way, on which the constraints are tried
NEARBY = 1.5  # m beyond the berth, within which a person may be why no plan makes progress
OBEYED = 1e-5  # A command that differs by less from the nominal one has been passed on.
COME_FIRST = (Reason.NO_SCAN, Reason.NO_PLAN)  # No hindrance takes the place of these reasons.


class HindranceFinder:
    """Finds out why the robot of a trip stands, by trying a short move on the step's constraints.

    Args:
        task: The trip.
        memory: Holds what the lasers have shown.
        tracking_error: The metres that the robot keeps from obstacles.
    """

    def __init__(self, task: Task, memory: ObstacleMemory, tracking_error: float) -> None:
        self._task = task
        self._robot = task.robot
        self._memory = memory
        self._tracking_error = tracking_error
        self._headway = Headway(task.robot.max_speed, task.robot.dt)
        self.reset()

    def reset(self) -> None:
        """Begin a new trip."""
        self._headway.reset()
        self._seconds_ignored = 0.0  # for which the base has stood, though it was told to move

    def explained(
        self, reason: Reason | None, context: StepContext, outcome: Outcome, command: FloatArray
    ) -> Reason | None:
        """Return the reason to report for a step that has this `reason` for its status.

        A hindrance is named at once if there is no other reason. Once the robot has stalled, it is
        what its owner most needs to know, and takes the other's place.
        """
        state = context.measurement.measured_state
        stands = bool(are_at_rest(self._robot, state[3:]).all())
        is_told_to_stand = bool(are_at_rest(self._robot, command).all())
        if self._has_been_ignored(stands, is_told_to_stand) and reason not in COME_FIRST:
            return Reason.BASE_STANDS

        route = outcome.instance.route
        if reason is Reason.NO_WAY and self._is_off_the_map(context.measurement.goal):
            reason = Reason.GOAL_OFF_MAP
        if not self._wants_more(context, outcome, command):
            self._headway.reset()
            return reason
        move = complex(*context.last_move)
        has_stalled = self._headway.has_stalled(move, self._task.heading(state))
        waits = stands and is_told_to_stand
        if reason in COME_FIRST or not (has_stalled or waits):
            return reason

        people = context.measurement.people.discs()
        if (length(people[:, :2] - state[:2], 2) < self._task.robot_radius).any():
            return Reason.TRACK_ON_ROBOT
        if not has_stalled and reason is not None:
            return reason
        cause = self._cause(context, outcome, route)
        return cause or reason or (Reason.NO_PROGRESS if has_stalled else None)

    def _has_been_ignored(self, stands: bool, is_told_to_stand: bool) -> bool:
        """Take in a period, and return whether the base has long stood under commands to move."""
        if not (stands and isinstance(self._robot, Differential)):
            self._seconds_ignored = 0.0
        elif is_told_to_stand:
            # The count only runs back, since the commands pass through 0 when a turn reverses.
            seconds = min(self._seconds_ignored, STALL_SECONDS)
            self._seconds_ignored = max(seconds - self._robot.dt, 0.0)
        else:
            self._seconds_ignored += self._robot.dt
        return self._seconds_ignored >= STALL_SECONDS

    def _wants_more(self, context: StepContext, outcome: Outcome, command: FloatArray) -> bool:
        """Return whether the robot has somewhere to go, or a command that it wasn't given."""
        measurement = context.measurement
        if measurement.nominal_command is not None:
            is_obeyed = np.abs(command - measurement.nominal_command).max() < OBEYED
            return not is_obeyed and abs(self._nominal_move(context)) > AT_REST
        distance = np.linalg.norm(
            measurement.measured_state[:2] - measurement.goal, self._task.norm
        )
        return outcome.instance.route is not None and bool(distance > self._task.goal_tolerance)

    def _nominal_move(self, context: StepContext) -> complex:
        """Return where the nominal command would take the robot from rest, in two steps."""
        nominal = context.measurement.nominal_command
        assert nominal is not None
        state = context.measurement.measured_state.copy()
        state[:2] = state[3:] = 0.0
        for _ in range(2):  # A car's first step only gives it a speed.
            state = np.array(self._robot.successor(state, self._task.obeying(nominal, state)))
        return complex(*state[:2])

    def _is_off_the_map(self, goal: FloatArray) -> bool:
        floor = self._task.floor
        if floor is None or not floor.is_enclosed:
            return False
        left, bottom, right, top = floor.bounds
        return not (left <= goal[0] <= right and bottom <= goal[1] <= top)

    def _cause(self, context: StepContext, outcome: Outcome, route: Route | None) -> Reason | None:
        """Return what forbids a short move the way that the robot wants to go, if anything does."""
        measurement, instance = context.measurement, outcome.instance
        position = measurement.state[:2]
        is_fenced_in = self._memory.has_unseen_marks_near(position)
        if route is not None and route.way is Way.NONE:
            if self._is_off_the_map(measurement.goal):
                return Reason.GOAL_OFF_MAP
            return Reason.UNSEEN_SPACE if is_fenced_in else Reason.NO_WAY

        if route is None:
            way = self._nominal_move(context)
        else:
            way = as_complex(route.points[: round(TRIAL_LENGTH / Route.SPACING) + 1] - position)[-1]
        move = TRIAL_LENGTH * unit(way)
        trial = np.tile(measurement.state[:, None], (instance.committed + 1, 1, 1))
        trial[-1, :2, 0] += move.real, move.imag
        broken = [
            each
            for each in instance.constraints
            if each.margins(trial, instance.committed).min() < 0
        ]

        is_blocked = route is not None and route.way is Way.BLOCKED
        if is_blocked or not all(each.is_obstacle for each in broken):
            return Reason.PERSON_IN_THE_WAY
        if is_fenced_in:
            return Reason.UNSEEN_SPACE
        if self._gap(trial[-1, :2, 0]) < min(self._gap(position), self._tracking_error):
            return Reason.OBSTACLE_IN_THE_WAY
        if any(isinstance(each, SeenSpaceConstraint) for each in broken):
            return Reason.UNSEEN_SPACE
        people = measurement.people.discs()
        gaps = length(people[:, :2] - position, 2) - people[:, 2] - self._task.robot_radius
        return Reason.PERSON_IN_THE_WAY if (gaps < measurement.berth.least + NEARBY).any() else None

    def _gap(self, position: FloatArray) -> float:
        """Return the metres from the robot's disc at a position to the nearest known obstacle."""
        floor, marks = self._task.floor, self._memory.discs_near(position, math.inf)
        clearance = math.inf if floor is None else float(floor.clearance(position))
        to_marks = length(marks[:, :2] - position, 2) - marks[:, 2]
        return float(to_marks.min(initial=clearance)) - self._task.robot_radius
