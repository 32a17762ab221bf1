"""Guiding a robot along its route: getting past people who stand, looking ahead, and parking.

The robot *asks for way* by edging up to someone who blocks its route, so that they step aside.
The guide can propose inputs and add constraints, but every input is checked like any other.
"""

import cmath
import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.config import Config
from crowdmpc.agents.mpc.obstacles import AT_REST
from crowdmpc.agents.mpc.planning.builder import InstanceBuilder
from crowdmpc.agents.mpc.planning.step import StepContext
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.navigation import Asking, Leading, Navigator, Route, Way
from crowdmpc.agents.sensing import Measurement
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import as_complex, length

ASKING_GAP = 0.015  # m that are kept from someone who is asked for way, besides the sensor's error
SLOW = 0.1  # the share of its top speed under which the robot may park or turn to look
LOOKED_AT = 0.5  # m of the plan, along which the robot wants to have seen its way
IN_THE_WAY = 0.15  # m of the plan, within which a place that can't be seen is taken for an obstacle
TURN_ON_TO = 0.25  # the share of the heading's tolerance to which a turn goes on, once it has begun

LEADING_TIME = 0.5  # s in which a robot that is led means to reach the route's point just ahead
OFF_COURSE = 0.3  # radians from that point, beyond which it first turns on the spot


class Guidance(NamedTuple):
    """What the guide proposes for one step. The defaults are for a problem without a route.

    Attributes:
        route: The way to the goal.
        asked: (N,) who is asked for way, or is passed at a stall. The objective ignores them.
        bystanders: (k, 3) the discs of those who are asked, which the robot must stop short of.
        needs_safety: Whether only a safe plan will do, because they may not have seen the robot.
        proposed_input: An input that parks the robot, turns it to look, or leads it on.
        is_parked: Whether the robot stands at its goal, and at the goal's heading.
    """

    route: Route | None = None
    asked: BoolArray | None = None
    bystanders: FloatArray | None = None
    needs_safety: bool = False
    proposed_input: FloatArray | None = None
    is_parked: bool = False


class Guide:
    """Guides the robot of one task.

    Args:
        task: A trip that follows a route.
        config: The controller's.
        navigator: Gives the route, and knows what the lasers have seen.
        builder: Gives the constraint of the seen space.
        has_backups: Whether the robot can always stop, without which it asks nobody for way.
    """

    def __init__(
        self,
        task: Task,
        config: Config,
        navigator: Navigator,
        builder: InstanceBuilder,
        has_backups: bool,
    ) -> None:
        self._task = task
        self._robot = task.robot
        self._navigator = navigator
        self._builder = builder
        self._sensor_error = config.sensor_error
        self._may_lead = config.is_for_a_real_robot
        self._may_ask = has_backups and task.has_disc
        self._leading = Leading(task.robot.max_speed, task.robot.dt)
        self.reset()

    def reset(self) -> None:
        """Begin a new trip."""
        self._asking = Asking(self._robot.dt, self._sensor_error, self._navigator.tuning)
        self._is_at_goal = False
        self._turn = 0.0  # the radians that were left of the turn to the goal's heading, if any
        self._looking_at = np.empty(0, complex)  # one place, or none
        self._leading.reset()

    def guidance(self, context: StepContext) -> Guidance:
        """Return the route of a step, and what else the robot should do on it."""
        measurement = context.measurement
        people, position = measurement.people, measurement.state[:2]
        standing = people.discs(people.are_standing)
        route = self._navigator.route(
            measurement.seconds, position, measurement.goal, standing, measurement.berth
        )
        guidance = self._asking_for_way(measurement, route) if self._may_ask else Guidance(route)
        if context.nominal_input is not None:  # The caller's nominal input overrides any proposal.
            return guidance

        # Park at the goal.
        if self._task.stops_at_goal and (parking := self._parking_input(context)) is not None:
            self._leading.reset()
            turn = _turn_to(measurement.goal_heading, measurement.measured_state)
            is_parked = abs(turn) <= self._task.heading_tolerance
            return guidance._replace(proposed_input=parking, is_parked=is_parked)

        # Wait before a passage that someone blocks. The objective counts on them to make way, and
        # would have the robot fidget before them.
        if measurement.berth.is_entered_by(
            route, standing, self._task.robot_radius, self._task.floor
        ):
            braking = np.array(self._robot.brake(context.delayed_state), float)
            return guidance._replace(proposed_input=braking)

        # Turn to look at unseen space on the path. A robot that is led first turns to its route,
        # since the last plan may go another way, and the two turns would undo each other.
        is_led = self._may_lead and self._is_led(context, route, guidance.asked is not None)
        may_look = self._navigator.memory.sight.is_working and self._is_slow(context)
        if is_led and self._must_turn_to_follow(route, context.delayed_state):
            may_look = False
        if may_look and (looking := self._looking_input(context)) is not None:
            return guidance._replace(proposed_input=looking)

        # After a stall, follow the route whatever the objective prefers.
        if is_led:
            passed = people.are_standing
            return guidance._replace(
                asked=passed if guidance.asked is None else passed | guidance.asked,
                needs_safety=True,
                proposed_input=self._leading_input(context, route),
            )
        return guidance

    def _asking_for_way(self, measurement: Measurement, route: Route) -> Guidance:
        """Return the guidance that lets the robot edge up to people who block its route."""
        people, position = measurement.people, measurement.state[:2]
        asked = self._asking.update(route.blockers, position, people.positions, people.visible)
        if asked is None:
            return Guidance(route)
        bystanders = people.discs(asked.who)
        bystanders[:, 2] += ASKING_GAP + self._sensor_error
        return Guidance(route, asked.who, bystanders, needs_safety=not asked.are_yielding)

    def _is_led(self, context: StepContext, route: Route, asks_for_way: bool) -> bool:
        return self._leading.update(
            context.measurement.seconds,
            route,
            complex(*context.last_move),
            self._task.heading(context.measurement.state),
            is_slow=self._is_slow(context),
            is_free=route.way is Way.OPEN or asks_for_way,
        )

    def _leading_input(self, context: StepContext, route: Route) -> FloatArray | None:
        """Return the input that follows the route, or None if a car would have to manoeuvre."""
        robot, state = self._robot, context.delayed_state
        bearing = _bearing_of(route, state)
        if self._must_turn_to_follow(route, state):
            return self._turning_input(state, bearing)
        if robot.has_heading and abs(_turn_to(bearing, state)) > math.pi / 2:
            return None
        pursuit = robot.pursuit(state, route.just_ahead, LEADING_TIME)
        return np.array(robot.input_of(pursuit, state), float)

    def _must_turn_to_follow(self, route: Route, state: FloatArray) -> bool:
        """Return whether the robot would turn on the spot before it follows the route."""
        if not (self._robot.has_heading and self._robot.turns_on_the_spot):
            return False
        return abs(_turn_to(_bearing_of(route, state), state)) > OFF_COURSE

    def _parking_input(self, context: StepContext) -> FloatArray | None:
        """Return the input that brakes or turns on the spot, once the robot is slow at its goal.

        The objective alone would slow the robot down there, but would nudge it about for ever.
        """
        task, state = self._task, context.delayed_state
        # A base that trails its plans must be there too, and not only about to be.
        positions = np.array([state[:2], context.measurement.measured_state[:2]])
        distance = length(positions - context.measurement.goal, task.norm).max()
        is_within = bool(distance <= task.goal_tolerance)
        self._is_at_goal = is_within and (self._is_at_goal or self._is_slow(context))
        if not self._is_at_goal:
            return None

        # A turn goes on to well within the tolerance, or noise would start it again and again. But
        # it doesn't go back, since a base with a deadband may have no finer step.
        heading = context.measurement.goal_heading
        turn = _turn_to(heading, state)
        allowed = task.heading_tolerance * (TURN_ON_TO if turn * self._turn > 0 else 1)
        self._turn = turn if abs(turn) > allowed else 0.0
        if heading is not None and self._turn:
            return self._turning_input(state, heading)
        return np.array(self._robot.brake(state), float)

    def _looking_input(self, context: StepContext) -> FloatArray | None:
        """Return the input that turns the robot to an unseen place on its path, if there is one.

        A place that stays unseen although a laser faces it, as before black cloth, is marked as an
        obstacle. So the route goes round it, and the mark is cleared if a ray passes through it.
        """
        state, memory = context.delayed_state, self._navigator.memory
        places = as_complex(context.previous.states[:, :2])
        moves = np.diff(places)
        metres_before = np.abs(moves).cumsum() - np.abs(moves)
        is_next = (metres_before < LOOKED_AT) & (np.abs(moves) > AT_REST)
        seen_space = self._builder.seen_space()
        points, is_seen, is_faced = seen_space.sight_of(places[1:][is_next], moves[is_next])

        to_face = points[~is_seen & ~is_faced]
        if not (len(to_face) and self._robot.has_heading and self._robot.turns_on_the_spot):
            memory.mark(points[~is_seen & (metres_before[is_next, None] < IN_THE_WAY)])
            self._looking_at = to_face[:0]
            return None
        # The robot keeps to one place until it faces it. Otherwise a wavering plan would turn it
        # to and fro.
        if len(self._looking_at) and not np.any(memory.sight.of(self._looking_at)):
            to_face = self._looking_at
        turns = np.angle((to_face - complex(*state[:2])) * cmath.rect(1, -state[2]))
        nearest = np.abs(turns).argmin()
        self._looking_at = to_face[[nearest]]
        return self._turning_input(state, state[2] + turns[nearest])

    def _is_slow(self, context: StepContext) -> bool:
        last_speed = math.hypot(*context.last_move) / self._robot.dt
        speed = float(abs(self._robot.speed(context.delayed_state)))
        return max(last_speed, speed) < SLOW * self._robot.max_speed

    def _turning_input(self, state: FloatArray, heading: float) -> FloatArray:
        # A velocity that is too small to move the robot still gives it the direction to turn to.
        velocity = 1e-30 * math.cos(heading), 1e-30 * math.sin(heading)
        return self._robot.input_for(velocity, state)


def _bearing_of(route: Route, state: FloatArray) -> float:
    """Return the direction from the robot to the route's point just ahead, in radians."""
    target = route.just_ahead
    return math.atan2(target[1] - state[1], target[0] - state[0])


def _turn_to(heading: float | None, state: FloatArray) -> float:
    """Return the radians from the robot's heading to a wanted one; 0 if none is wanted."""
    return 0.0 if heading is None else math.remainder(heading - state[2], math.tau)


def check_goal_heading(problem: Problem, heading: float) -> None:
    """Refuse a heading at the goal, unless the guide of this problem can turn the robot to it."""
    if not (isinstance(heading, Real) and math.isfinite(heading)):
        raise ValueError(f"goal_heading must be a finite number of radians, not {heading!r}")
    if not (isinstance(problem, Task) and problem.follows_route and problem.stops_at_goal):
        raise ValueError("goal_heading needs the task of a trip that stops at its goal")
    if not (problem.robot.has_heading and problem.robot.turns_on_the_spot):
        raise ValueError(f"a {problem.robot.kind} robot can't turn on the spot to a goal_heading")
