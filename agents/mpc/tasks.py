"""The problem that a scenario poses."""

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
LANDINGS_ACROSS = 11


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
        ticks = np.linspace(-self.goal_tolerance, self.goal_tolerance, LANDINGS_ACROSS)
        states = np.zeros((len(ticks) ** 2, self.state_size))
        states[:, :2] = goal + np.dstack(np.meshgrid(ticks, ticks)).reshape(-1, 2)
        return states

    @property
    def landing_gap(self) -> float:
        half_spacing = self.goal_tolerance / (LANDINGS_ACROSS - 1)
        return float(np.linalg.norm([half_spacing] * 2, self.constraint.norm))


def task_of(scenario: Scenario, horizon: int) -> Task:
    """A mission as the paper has it; for any other task, a moving plan of `horizon` steps."""
    robot, limits = scenario.dynamics, np.array(scenario.dynamics.limits)
    tolerance, top_speed = scenario.goal_tolerance, scenario.max_speed

    def squared_distance(x: Any, goal: Any) -> Any:
        return ca.sumsqr(x[:2] - goal)

    def lateness(x: Any, goal: Any) -> Any:
        # The distance itself: its square would make a far goal worth any risk.
        return scenario.dt * ca.sqrt(squared_distance(x, goal) + 0.01)

    def stage_cost(x: Any, u: Any, t: Any, goal: Any) -> Any:
        if scenario.mission:
            return squared_distance(x, goal)
        return lateness(x, goal) + 0.01 * scenario.dt * ca.sumsqr(u / limits)

    def at_goal(x: Any, goal: Any) -> Any:
        if scenario.norm == 2:
            return (tolerance**2 - squared_distance(x, goal)) / (2 * tolerance)  # about metres
        return ca.vertcat(tolerance - (x[:2] - goal), tolerance + (x[:2] - goal))

    # The bicycle has no top speed, but a swept margin needs one, and so does a fair race.
    caps_speed = scenario.swept or not scenario.mission
    closing = scenario.swept * scenario.dt * (top_speed + scenario.speed_range[1])
    return Task(
        robot=robot,
        goal_tolerance=tolerance,
        state_size=robot.state_size,
        goal_size=2,
        dynamics=lambda x, u: robot.successor(x, u, ca),
        input_bounds=(-limits, limits),
        input_set=lambda u, t: robot.input_set(u),
        state_set=lambda x, t: robot.speed_limit(x) if caps_speed else [],
        stage_cost=stage_cost,
        terminal_cost=squared_distance if scenario.mission else lateness,
        terminal_set=at_goal,
        constraint=Avoid(scenario.robot_radius, scenario.norm, closing),
        steps=scenario.steps if scenario.mission else horizon,
        moving=not scenario.mission,
        cautious=not scenario.mission,
        risk_weight=Problem.risk_weight if scenario.mission else LONG_TASK_RISK_WEIGHT,
    )
