"""Plans that follow the route, at several paces and after several waits."""

import casadi as ca
import numpy as np

from crowdmpc.agents.mpc.navigation.detour import ROUTE_SPACING
from crowdmpc.agents.mpc.plan import Situation
from crowdmpc.agents.mpc.tape import Tape
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.robot import Robot, clipped

PACES = (1.0, 0.7, 0.4, 0.15)  # shares of the top speed
WAITS = (0.0, 0.5, 1.0, 1.75)  # s
LEAD = 0.5  # s by which the pursued point is ahead of the robot


class RouteGuide:
    """The robot pursues a point that runs along the route."""

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        state, target = ca.SX.sym("state", robot.state_size), ca.SX.sym("target", 2)
        command = robot.pursuit(state, target, LEAD, ca)
        asked = robot.input_of(command, state, ca)
        control = [
            clipped(each, limit, ca) for each, limit in zip(asked, robot.limits, strict=True)
        ]
        successor = ca.vertcat(*robot.successor(state, control, ca))
        self._tape = Tape([state, target, ca.SX.sym("none", 0)], successor, ca.vertcat(*command))
        self._marks = np.empty((0, 0), int)

    def propose(self, situation: Situation, best: FloatArray) -> FloatArray:
        """Commands (steps, 2, count)."""
        assert situation.route is not None
        robot, steps = self._robot, situation.steps
        if len(self._marks) != steps:
            paces, waits = (each.ravel() for each in np.meshgrid(PACES, WAITS))
            seconds = robot.dt * np.arange(steps)[:, None] - waits
            # While it waits, a point just ahead keeps it facing the way.
            metres = np.where(
                seconds < 0, ROUTE_SPACING, robot.max_speed * paces * (seconds + LEAD)
            )
            self._marks = np.ceil(metres / ROUTE_SPACING - 1e-9).astype(int)
        targets = situation.route.points.take(self._marks, axis=0, mode="clip").swapaxes(1, 2)
        _, commands = self._tape.roll_out(situation.state[:, None], targets, np.empty((steps, 0)))
        return commands.swapaxes(0, 1)
