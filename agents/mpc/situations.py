"""From a step's measurements and keep-out sets to the situation that the planner solves."""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc.constraints.interface import PlanConstraint
from crowdmpc.agents.mpc.constraints.obstacles import Obstacles
from crowdmpc.agents.mpc.constraints.tightened import TightenedConstraint
from crowdmpc.agents.mpc.forecast import Forecast
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.agents.mpc.model import Nominal
from crowdmpc.agents.mpc.navigation.asking_way import Approach
from crowdmpc.agents.mpc.navigation.comfort import Comfort
from crowdmpc.agents.mpc.navigation.detour import Detour
from crowdmpc.agents.mpc.navigation.navigator import Navigator
from crowdmpc.agents.mpc.plan import Plan, Situation, SoftCost
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.refiner import CAUTIOUS_MARGIN
from crowdmpc.agents.mpc.scan import Scan
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import BoolArray, FloatArray

ASKING_GAP = 0.015  # m that are kept from someone who is asked for way, besides the sensor's error
YIELDING_SAFETY = 0.02  # While they make way, a safe step is worth only this share of its weight.
FELT_DISTANCE = 2.0  # m beyond a plan's reach, within which people still add to its risk


class Measurement(NamedTuple):
    """What the controller is told at a step. `Controller.decide` has the shapes."""

    time: int
    state: FloatArray
    goal: FloatArray
    positions: FloatArray
    visible: BoolArray
    radii: FloatArray
    scan: FloatArray | None = None
    nominal_input: FloatArray | None = None


class Carried(NamedTuple):
    """What one step hands on to the next."""

    plan: FloatArray  # (k, m): the rest of its inputs
    backup: FloatArray  # (k, m): the rest of its backup's
    sent: FloatArray  # (delay, m): the inputs that have yet to take effect
    velocity: FloatArray  # (2,) metres a step
    expected: bytes  # the next state and the goal, if all goes as planned

    @classmethod
    def at_rest(cls, input_size: int, delay: int) -> "Carried":
        """Before the first step."""
        nothing = np.empty((0, input_size))
        return cls(nothing, nothing, np.zeros((delay, input_size)), np.zeros(2), b"")

    @classmethod
    def after(cls, plan: Plan, situation: Situation) -> "Carried":
        """Once the plan's first step has been taken."""
        rest, (now, then) = plan.inputs[1:].copy(), plan.states[:2]
        return cls(
            plan=rest,
            backup=rest[:0] if plan.backup is None else plan.backup.inputs[1:].copy(),
            sent=rest[: situation.delay],
            velocity=then[:2] - now[:2],
            expected=_rounded(then, situation.goal),
        )


def _rounded(state: FloatArray, goal: FloatArray) -> bytes:
    return state.astype(np.float32).tobytes() + goal.tobytes()


class _Heeded(NamedTuple):
    """What a step's plans are ranked by, besides the problem's own cost."""

    people: BoolArray | None  # (N,): whose risk counts; None for everyone's
    safety_weight: float
    route: Detour | None = None
    soft_costs: tuple[SoftCost, ...] = ()
    standing: FloatArray = np.empty((0, 3))  # x, y and radius of people who count as obstacles


class Situations:
    """Poses one task's problems, step after step.

    Attributes:
        navigator: for a task that follows a route to its goal.
    """

    def __init__(
        self,
        problem: Problem,
        horizon: Horizon,
        delay: int,
        stopping_steps: int,
        safety_weight: float,
        sensor_error: float,
        stops: bool,
    ) -> None:
        self._problem, self._horizon = problem, horizon
        self._delay, self._stopping_steps = delay, stopping_steps
        self._safety_weight, self._sensor_error = safety_weight, sensor_error
        self._heeds_only_the_near = problem.only_avoids and not horizon.has_deadline
        self.navigator: Navigator | None = None
        if isinstance(problem, Task) and problem.follows_route:
            self.navigator = Navigator(problem, sensor_error, may_follow=not stops)

    def reset(self) -> None:
        if self.navigator is not None:
            self.navigator.reset()

    def pose(
        self,
        measured: Measurement,
        forecast: Forecast,
        carried: Carried,
        deadline: float = math.inf,
    ) -> Situation:
        """The MPC problem of this step."""
        problem, state, delay = self._problem, measured.state, self._delay
        steps = self._horizon.plan_steps(measured.time)
        low, high = problem.bounds(measured.time, steps)
        low[:delay] = high[:delay] = carried.sent[:steps]
        # With nothing to leave out by it, the reach isn't worth its time.
        is_open = problem.floor is None and measured.scan is None and self._horizon.has_deadline
        reach, scan = np.empty(0) if is_open else problem.reach(state, steps), None
        if measured.scan is not None:
            heading = problem.heading(state)
            scan = Scan.of(measured.scan, problem.scan_range, state[:2], heading, problem.floor)

        heeded = self._heeded(measured, forecast.outlook, reach, scan)
        outlook, radii, soft_costs = forecast.outlook, measured.radii, heeded.soft_costs
        if heeded.people is not None:
            outlook, radii = outlook.only(heeded.people), radii[heeded.people]
        if heeded.route is not None and isinstance(problem, Task) and problem.comfort:
            weight, dt = problem.comfort * problem.robot.max_speed, problem.robot.dt
            soft_costs += (Comfort(weight, outlook, carried.velocity / dt, dt),)

        constraints = self._people(forecast.keep_out, outlook, measured.radii, radii)
        if problem.floor is not None or scan is not None or len(heeded.standing):
            constraints.append(self._obstacles(state[:2], scan, heeded.standing, reach))
        nominal = measured.nominal_input
        return Situation(
            time=measured.time,
            state=state,
            goal=measured.goal,
            constraints=tuple(constraints),
            low=low,
            high=high,
            delay=delay,
            stopping_steps=self._stopping_steps,
            soft_costs=soft_costs,
            is_as_planned=carried.expected == _rounded(state, measured.goal),
            safety_weight=heeded.safety_weight,
            route=heeded.route,
            nominal=None if nominal is None else Nominal(nominal, delay),
            deadline=deadline,
        )

    def is_violated_now(self, measured: Measurement, situation: Situation) -> bool:
        """Whether the robot touches an obstacle, or surely breaks a constraint."""
        for each in self._problem.constraints:
            clearances = each.clearances(measured.radii)
            sets = KeepOut.of_points(
                measured.positions[-1], measured.visible[-1], clearances, each.norm
            )
            if np.count_nonzero(
                each.margins(measured.state[None, None], sets) < -self._sensor_error
            ):
                return True
        floor = self._problem.floor
        if floor is not None and floor.clearance(measured.state[:2]) < 0:  # deep inside one
            return True
        return any(
            isinstance(each, Obstacles) and each.is_touched for each in situation.constraints
        )

    def _heeded(
        self, measured: Measurement, outlook: KeepOut, reach: FloatArray, scan: Scan | None
    ) -> _Heeded:
        position, weight = measured.state[:2], self._safety_weight
        if not self._heeds_only_the_near:
            return _Heeded(None, weight)
        is_near = outlook.within(position, reach + FELT_DISTANCE)
        if self.navigator is None:
            return _Heeded(is_near, weight)
        tracks = measured.positions, measured.visible, measured.radii
        route = self.navigator.update(measured.time, position, measured.goal, scan, tracks)
        asked = self.navigator.whom_to_ask(position, measured.positions, measured.visible)
        if asked is None or not self._stopping_steps:
            return _Heeded(is_near, weight, route, (route,))

        # Plans may count on their making way, but the robot can always stop short of them.
        places, clearances = measured.positions[-1, asked.who], outlook.clearances[asked.who]
        radii = measured.radii[asked.who] + ASKING_GAP + self._sensor_error
        return _Heeded(
            people=is_near & ~asked.who,
            safety_weight=weight * YIELDING_SAFETY if asked.are_yielding else math.inf,
            route=route,
            soft_costs=(route, Approach(places, clearances, route.dt)),
            standing=np.column_stack([places, radii]),
        )

    def _people(
        self, sets: KeepOut, outlook: KeepOut, radii: FloatArray, outlook_radii: FloatArray
    ) -> list[PlanConstraint]:
        """The forecast's sets have the clearances of the first constraint."""
        guarded = self._horizon.guarded_steps(sets.guarded, self._delay + 1)
        found: list[PlanConstraint] = []
        for kind, each in enumerate(self._problem.constraints):
            if kind:
                sets = sets.grown_by(each.clearances(radii))
                outlook = outlook.grown_by(each.clearances(outlook_radii))
            found.append(TightenedConstraint(each, sets, outlook, guarded, kind))
        return found

    def _obstacles(
        self, position: FloatArray, scan: Scan | None, discs: FloatArray, reach: FloatArray
    ) -> Obstacles:
        """With a backup, only the committed steps must be clear. Without one, the whole plan."""
        problem, (kind, avoid) = self._problem, self._problem.avoidance
        walls = np.empty((0, 4))
        if problem.floor is not None:
            farthest = min(reach[-1], 1e6) + avoid.robot_radius + CAUTIOUS_MARGIN
            walls = problem.floor.segments_near(position, farthest)
        if scan is not None:
            discs = np.concatenate([discs, np.column_stack([scan.hits, scan.paddings])])
        guarded = self._delay + 1 if self._stopping_steps else len(reach)
        return Obstacles.around(position, avoid.robot_radius, walls, discs, guarded, kind)
