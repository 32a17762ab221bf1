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
from crowdmpc.agents.mpc.navigation.comfort import Comfort
from crowdmpc.agents.mpc.navigation.navigator import Navigator
from crowdmpc.agents.mpc.plan import Plan, Situation, SoftCost
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.scan import Scan
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import BoolArray, FloatArray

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

    @classmethod
    def at_rest(cls, input_size: int, delay: int) -> "Carried":
        """Before the first step."""
        nothing = np.empty((0, input_size))
        return cls(nothing, nothing, np.zeros((delay, input_size)), np.zeros(2))

    @classmethod
    def after(cls, plan: Plan, delay: int) -> "Carried":
        """Once the plan's first step has been taken."""
        rest = plan.inputs[1:].copy()
        backup = rest[:0] if plan.backup is None else plan.backup.inputs[1:].copy()
        return cls(rest, backup, rest[:delay], plan.states[1, :2] - plan.states[0, :2])


class Situations:
    """Poses one task's problems, step after step.

    Attributes:
        navigator: for a task that follows a route to its goal.
    """

    def __init__(self, problem: Problem, horizon: Horizon, delay: int, stopping_steps: int) -> None:
        self._problem, self._horizon = problem, horizon
        self._delay, self._stopping_steps = delay, stopping_steps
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

        people = self._people(forecast, measured, reach)
        constraints: list[PlanConstraint] = [*people]
        if problem.floor is not None or scan is not None:
            constraints.append(self._obstacles(state[:2], scan, reach))

        route, soft_costs = None, list[SoftCost]()
        if self.navigator is not None and isinstance(problem, Task):
            tracks = measured.positions, measured.visible, measured.radii
            route = self.navigator.update(measured.time, state[:2], measured.goal, scan, tracks)
            soft_costs.append(route)
            if problem.comfort:
                dt = problem.robot.dt
                soft_costs.append(
                    Comfort(problem.comfort, people[0].outlook, carried.velocity / dt, dt)
                )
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
            deadline=deadline,
        )

    def is_violated_now(self, measured: Measurement, situation: Situation, slack: float) -> bool:
        """Whether the robot touches an obstacle, or breaks a constraint by more than `slack`."""
        present = KeepOut.of_points(
            measured.positions[-1], measured.visible[-1], self._problem.norm
        )
        for each in self._problem.constraints:
            sets = present.grown_by(each.clearances(measured.radii))
            if (each.margins(measured.state[None, None], sets) < -slack).any():
                return True
        return any(
            isinstance(each, Obstacles) and each.is_touched for each in situation.constraints
        )

    def _people(
        self, forecast: Forecast, measured: Measurement, reach: FloatArray
    ) -> list[TightenedConstraint]:
        guarded = self._horizon.guarded_steps(forecast.keep_out.guarded, self._delay + 1)
        found = []
        for kind, each in enumerate(self._problem.constraints):
            clearances = each.clearances(measured.radii)
            sets, outlook = (
                forecast.keep_out.grown_by(clearances),
                forecast.outlook.grown_by(clearances),
            )
            if isinstance(each, Avoid) and not self._horizon.has_deadline:
                outlook = outlook.within(measured.state[:2], reach + FELT_DISTANCE)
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
