"""From a step's measurements and keep-out sets to the situation that the planner solves."""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.horizon import Horizon
from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.constraints.interface import PlanConstraint
from crowdmpc.agents.mpc.constraints.obstacles import Obstacles
from crowdmpc.agents.mpc.constraints.tightened import TightenedConstraint
from crowdmpc.agents.mpc.forecast import Forecast
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.agents.mpc.model import Nominal
from crowdmpc.agents.mpc.navigation.asking_way import Approach
from crowdmpc.agents.mpc.navigation.comfort import Comfort
from crowdmpc.agents.mpc.navigation.navigator import Navigator
from crowdmpc.agents.mpc.plan import Plan, Situation, SoftCost
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.scan import Scan
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import BoolArray, FloatArray

ASKING_SAFETY = 0.02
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
    ) -> None:
        self._safety_weight, self._sensor_error = safety_weight, sensor_error
        self._problem, self._horizon = problem, horizon
        self._delay, self._stopping_steps = delay, stopping_steps
        avoids = all(isinstance(each, Avoid) for each in problem.constraints)
        self._heeds_only_the_near = avoids and not horizon.has_deadline
        is_navigation = isinstance(problem, Task) and problem.follows_route
        self.navigator = Navigator(problem) if is_navigation else None  # type: ignore[arg-type]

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
        reach = problem.reach(state, steps)
        scan = None
        if measured.scan is not None:
            heading = problem.heading(state)
            scan = Scan.of(measured.scan, problem.scan_range, state[:2], heading, problem.floor)

        outlook, radii, safety_weight = forecast.outlook, measured.radii, self._safety_weight
        route, soft_costs, is_heeded = None, list[SoftCost](), None
        if self._heeds_only_the_near:
            is_heeded = outlook.within(state[:2], reach + FELT_DISTANCE)
        if self.navigator is not None and isinstance(problem, Task) and is_heeded is not None:
            tracks = measured.positions, measured.visible, measured.radii
            route = self.navigator.update(measured.time, state[:2], measured.goal, scan, tracks)
            soft_costs.append(route)
            is_asked = self.navigator.whom_to_ask(state[:2], measured.positions, measured.visible)
            if is_asked.any():
                clearances = outlook.clearances[is_asked] + self._sensor_error
                soft_costs.append(
                    Approach(measured.positions[-1, is_asked], clearances, problem.robot.dt)
                )
                is_heeded, safety_weight = is_heeded & ~is_asked, safety_weight * ASKING_SAFETY
        if is_heeded is not None:
            outlook, radii = outlook.only(is_heeded), radii[is_heeded]
        if route is not None and isinstance(problem, Task) and problem.comfort:
            weight, dt = problem.comfort * problem.robot.max_speed, problem.robot.dt
            soft_costs.append(Comfort(weight, outlook, carried.velocity / dt, dt))

        constraints = self._people(forecast.keep_out, outlook, measured.radii, radii)
        if problem.floor is not None or scan is not None:
            constraints.append(self._obstacles(state[:2], scan, reach))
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
            soft_costs=tuple(soft_costs),
            route=route,
            nominal=None if nominal is None else Nominal(nominal, delay),
            is_as_planned=carried.expected == _rounded(state, measured.goal),
            safety_weight=safety_weight,
            deadline=deadline,
        )

    def is_violated_now(self, measured: Measurement, situation: Situation) -> bool:
        """Whether the robot touches an obstacle, or surely breaks a constraint."""
        present = KeepOut.of_points(
            measured.positions[-1], measured.visible[-1], self._problem.norm
        )
        for each in self._problem.constraints:
            sets = present.grown_by(each.clearances(measured.radii))
            if (each.margins(measured.state[None, None], sets) < -self._sensor_error).any():
                return True
        return any(
            isinstance(each, Obstacles) and each.is_touched for each in situation.constraints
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

    def _obstacles(self, position: FloatArray, scan: Scan | None, reach: FloatArray) -> Obstacles:
        """With a backup, only the committed steps must be clear. Without one, the whole plan."""
        problem, (kind, avoid) = self._problem, self._problem.avoidance
        farthest = min(reach[-1], 1e6) + avoid.robot_radius + 0.5
        walls, hits, spacings = np.empty((0, 4)), np.empty((0, 2)), np.empty(0)
        if problem.floor is not None:
            walls = problem.floor.segments_near(position, farthest)
        if scan is not None:
            hits, spacings = scan.hits, scan.spacings
        guarded = self._delay + 1 if self._stopping_steps else len(reach)
        return Obstacles.around(position, avoid.robot_radius, walls, hits, spacings, guarded, kind)
