"""The problem that a scenario poses."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.constraints import Avoid
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.robot import Robot
from crowdmpc.envs.scenario import Scenario

LONG_TASK_RISK_WEIGHT = 30.0
TERMINAL_SAMPLES_ACROSS = 11


@dataclass(frozen=True, kw_only=True)
class Task(Problem):
    """A problem for one of our robots, whose rounding, reach and brakes are known."""

    robot: Robot
    goal_tolerance: float

    def received(self, inputs: FloatArray) -> FloatArray:
        return self.robot.received(inputs)

    def braking(self, state: FloatArray, steps: int) -> FloatArray:
        return self.robot.braking(state, steps)

    def reach(self, state: FloatArray, steps: int) -> FloatArray:
        return self.robot.reach(state, steps)

    def landings(self, goal: FloatArray) -> FloatArray:
        ticks = np.linspace(-self.goal_tolerance, self.goal_tolerance, TERMINAL_SAMPLES_ACROSS)
        states = np.zeros((len(ticks) ** 2, self.state_size))
        states[:, :2] = goal + np.dstack(np.meshgrid(ticks, ticks)).reshape(-1, 2)
        return states

    @property
    def landing_gap(self) -> float:
        half_spacing = self.goal_tolerance / (TERMINAL_SAMPLES_ACROSS - 1)
        return float(np.linalg.norm([half_spacing] * 2, self.norm))


def task_of(scenario: Scenario, horizon: int) -> Task:
    """The problem that a scenario poses to a `Controller`. Its `goal` is the place (x, y) to reach.

    Args:
        scenario: gives the robot, the clock and the rules of collision and arrival.
        horizon: the steps of each plan. A mission's plans always run to its end.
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
    )
    if scenario.mission:
        return mission

    def lateness(x: Any, goal: Any) -> Any:
        # The distance itself: its square would make a far goal worth any risk.
        return scenario.dt * ca.sqrt(_squared_distance(x, goal) + 0.01)

    def stage_cost(x: Any, u: Any, t: Any, goal: Any) -> Any:
        return lateness(x, goal) + 0.01 * scenario.dt * ca.sumsqr(u / limits)

    return dataclasses.replace(
        mission,
        state_set=lambda x, t: robot.speed_limit(x),
        stage_cost=stage_cost,
        terminal_cost=lateness,
        steps=horizon,
        moving=True,
        cautious=True,
        risk_weight=LONG_TASK_RISK_WEIGHT,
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
    )


def _squared_distance(x: Any, goal: Any) -> Any:
    return ca.sumsqr(x[:2] - goal)


def _at_goal(x: Any, goal: Any, scenario: Scenario) -> Any:
    tolerance = scenario.goal_tolerance
    if scenario.norm == 2:
        return (tolerance**2 - _squared_distance(x, goal)) / (2 * tolerance)  # about metres
    return ca.vertcat(tolerance - (x[:2] - goal), tolerance + (x[:2] - goal))
