"""The end of a trip: coming to rest at the goal, and turning to its heading."""

import math

import numpy as np

from crowdmpc.agents.mpc.sensing.measurement import Measurement
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.robot import Robot

SLOW, STILL = (
    0.1,
    0.02,
)  # shares of the top speeds: under which it parks, and at which it is at rest


class Parking:
    """The objective slows the robot down at its goal, but would nudge it about there for ever.

    So once it is slow and within the tolerance, it is given a nominal input: to brake, or to turn
    on the spot. That is checked like any other, and the robot still dodges people.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._is_parked, self._is_turning = task, False, False

    def nominal_input(
        self, state: FloatArray, velocity: FloatArray, goal: FloatArray, heading: float | None
    ) -> FloatArray | None:
        """For the state at which it will apply, and the last step's metres. None until it parks."""
        task, robot = self._task, self._task.robot
        is_within = np.linalg.norm(state[:2] - goal, task.norm) <= task.goal_tolerance
        self._is_parked = bool(is_within and (self._is_parked or is_slow(robot, state, velocity)))
        if not self._is_parked:
            return None
        # A turn goes on to well within the tolerance, or noise would start it again and again.
        allowed = task.heading_tolerance / (4 if self._is_turning else 1)
        self._is_turning = _turn(state, heading) > allowed
        if heading is None or not self._is_turning:
            return np.array(robot.brake(state), float)
        return turning_to(robot, state, heading)

    def has_arrived(self, measured: Measurement, command: FloatArray) -> bool:
        """Whether the robot is parked at its heading, and neither moves nor is told to."""
        task, state = self._task, measured.robot
        if not self._is_parked or measured.nominal is not None:
            return False
        if _turn(state, measured.goal_heading) > task.heading_tolerance:
            return False
        motion = np.concatenate([state[3:], command])  # The speeds follow the pose in a state.
        return bool((np.abs(motion) <= STILL * task.robot.max_speed).all())


def is_slow(robot: Robot, state: FloatArray, velocity: FloatArray) -> bool:
    """Whether it next to stands, given the metres (2,) of its last step."""
    speed = max(math.hypot(*velocity) / robot.dt, float(abs(robot.speed(state))))
    return speed < SLOW * robot.max_speed


def turning_to(robot: Robot, state: FloatArray, heading: float) -> FloatArray:
    """The input that turns it on the spot."""
    # A velocity that is too small to move the robot still gives it the direction.
    return robot.input_for((1e-30 * math.cos(heading), 1e-30 * math.sin(heading)), state)


def _turn(state: FloatArray, heading: float | None) -> float:
    return 0.0 if heading is None else abs(math.remainder(heading - state[2], math.tau))
