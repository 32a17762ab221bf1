"""The problem that a scenario poses."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.caution import caution_of, imminence
from crowdmpc.agents.mpc.constraints import Avoid
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.robot import Robot
from crowdmpc.envs.scenario import Scenario

TERMINAL_SAMPLES_ACROSS = 11

# Outside a mission, a cost is in metres from the goal, summed over seconds.
EFFORT_COST, REVERSING_COST = 0.01, 0.5


@dataclass(frozen=True, kw_only=True)
class Task(Problem):
    """A problem for one of our robots, whose rounding, reach and brakes are known.

    Attributes:
        routed_cost: a stage cost whose distance to the goal is to be measured along a route. If
            you replace `stage_cost` and want to keep the route, replace this too.
        comfort: the weight of keeping out of people's paths and of driving smoothly.
        needs_scan: some obstacles are not on the `floor`.
    """

    robot: Robot
    goal_tolerance: float
    routed_cost: Callable[..., Any] | None = None
    comfort: float = 0.0
    needs_scan: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.comfort, Real) or not 0 <= self.comfort < math.inf:
            raise ValueError(f"comfort must be finite and not negative, not {self.comfort!r}")

    @property
    def follows_route(self) -> bool:
        """Routes are for getting to a goal past people and walls, in no set time."""
        return self.stage_cost is self.routed_cost and self.moving and self.only_avoids

    @property
    def robot_radius(self) -> float:
        return self.avoidance[1].robot_radius

    def received(self, inputs: FloatArray) -> FloatArray:
        return self.robot.received(inputs)

    def braking(self, state: FloatArray, steps: int) -> FloatArray:
        return self.robot.braking(state, steps)

    def reach(self, state: FloatArray, steps: int) -> FloatArray:
        return self.robot.reach(state, steps)

    def heading(self, state: FloatArray) -> float:
        return float(state[2]) if self.robot.has_heading else 0.0

    def imminence(self, steps: int) -> FloatArray:
        if not self.moving:
            return super().imminence(steps)
        return imminence(self.robot, steps)

    def input_of(self, state: Any, command: Any, low: Any, high: Any) -> Any:
        if self._searches_speeds:
            return self.robot.input_of(ca.fmin(ca.fmax(command, -1), 1), state, ca)
        return super().input_of(state, command, low, high)

    def commands_of(
        self, inputs: FloatArray, states: FloatArray, low: FloatArray, high: FloatArray
    ) -> FloatArray:
        if self._searches_speeds:
            return self.robot.commands_of(inputs, states[1:])
        return super().commands_of(inputs, states, low, high)

    @property
    def _searches_speeds(self) -> bool:
        """All but a mission's robot with inertia, which races with no top speed to aim for."""
        return self.moving or "speed" not in self.robot.state_names

    def landings(self, goal: FloatArray) -> FloatArray:
        states = self._terminal_grid.copy()
        states[:, :2] += goal
        return states

    @cached_property
    def _terminal_grid(self) -> FloatArray:
        ticks = np.linspace(-self.goal_tolerance, self.goal_tolerance, TERMINAL_SAMPLES_ACROSS)
        states = np.zeros((len(ticks) ** 2, self.state_size))
        states[:, :2] = np.dstack(np.meshgrid(ticks, ticks)).reshape(-1, 2)
        return states

    @property
    def landing_gap(self) -> float:
        half_spacing = self.goal_tolerance / (TERMINAL_SAMPLES_ACROSS - 1)
        return float(np.linalg.norm([half_spacing] * 2, self.norm))


def task_of(scenario: Scenario, horizon: int, comfort: float = 1.0) -> Task:
    """The problem that a scenario poses to a `Controller`. Its `goal` is the place (x, y) to reach.

    Args:
        scenario: gives the robot, the clock, the map, and the rules of collision and arrival.
        horizon: the steps of each plan. A mission's plans always run to its end.
        comfort: outside a mission, how much time to give for keeping out of people's paths, and
            for driving smoothly and forwards. 0 turns that off.
    """
    robot, limits = scenario.dynamics, np.array(scenario.dynamics.limits)
    closing = scenario.dt * (scenario.max_speed + scenario.speed_range[1])
    mission = Task(
        robot=robot,
        goal_tolerance=scenario.goal_tolerance,
        state_size=robot.state_size,
        goal_size=2,
        dynamics=lambda x, u: robot.successor(x, u, ca),
        input_bounds=(-limits, limits),
        input_set=lambda u, t: robot.input_set(u),
        # Clearing people between steps takes a top speed, which the paper's bicycle lacks.
        state_set=lambda x, t: robot.speed_limit(x) if scenario.swept else [],
        stage_cost=lambda x, u, t, goal: _squared_distance(x, goal),
        terminal_cost=_squared_distance,
        terminal_set=lambda x, goal: _at_goal(x, goal, scenario),
        constraint=Avoid(scenario.robot_radius, scenario.norm, closing * scenario.swept),
        steps=scenario.steps,
        brake=lambda x: robot.brake(x, ca),
        floor=scenario.floor,
        scan_range=scenario.scan_range if scenario.scan_rays else math.inf,
        needs_scan=scenario.draws_obstacles,
        comfort=comfort,
    )
    if scenario.mission:
        return mission

    def lateness(x: Any, goal: Any) -> Any:
        # The distance itself: its square would make a far goal worth any risk.
        return scenario.dt * ca.sqrt(_squared_distance(x, goal) + 0.01)

    def stage_cost(x: Any, u: Any, t: Any, goal: Any) -> Any:
        reversing = ca.fmin(robot.forward_speed(x, u), 0) ** 2 / robot.max_speed
        effort = EFFORT_COST * ca.sumsqr(u / limits) + REVERSING_COST * min(comfort, 1) * reversing
        return lateness(x, goal) + scenario.dt * effort

    caution = caution_of(robot)
    return dataclasses.replace(
        mission,
        state_set=lambda x, t: robot.speed_limit(x),
        stage_cost=stage_cost,
        terminal_cost=lateness,
        constraint=Avoid(scenario.robot_radius, scenario.norm, swept=scenario.swept),
        steps=horizon,
        moving=True,
        cautious=True,
        routed_cost=stage_cost,
        stopping_steps=robot.stopping_steps,
        risk_weight=caution.risk_weight,
        safety_weight=caution.safety_weight,
    )


def filtering_task(scenario: Scenario, horizon: int) -> Task:
    """The shield's problem: stay safe, with a first input as near as can be to the nominal one."""
    limits = np.array(scenario.dynamics.limits)

    def departure(u: Any, nominal: Any, is_first: Any) -> Any:
        # Later inputs are free. Their small cost only makes the solution unique.
        first, later = 100 * ca.sumsqr((u - nominal) / limits), 1e-3 * ca.sumsqr(u / limits)
        return ca.if_else(is_first, first, later)

    return dataclasses.replace(
        task_of(scenario, horizon),
        nominal_cost=departure,
        stage_cost=lambda x, u, t, goal: 0.0,
        terminal_cost=lambda x, goal: 0.0,
        terminal_set=lambda x, goal: [],
        cautious=False,
        risk_weight=1e5,
        safety_weight=math.inf,
    )


def _squared_distance(x: Any, goal: Any) -> Any:
    return ca.sumsqr(x[:2] - goal)


def _at_goal(x: Any, goal: Any, scenario: Scenario) -> Any:
    tolerance = scenario.goal_tolerance
    if scenario.norm == 2:
        return (tolerance**2 - _squared_distance(x, goal)) / (2 * tolerance)  # about metres
    return ca.vertcat(tolerance - (x[:2] - goal), tolerance + (x[:2] - goal))
