"""The speeds to plan from, for a base that is sent speeds and doesn't quite reach them."""

import math
from collections import deque

import numpy as np

from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.differential import Differential

# Commands explain a measured speed if it lies among those of the last so many seconds, give or
# take a share of theirs and a share of the top speed.
LONGEST_LAG, GAIN, NOISE = 0.6, 0.2, 0.02


class CommandedSpeeds:
    """Plans go on from the speeds that were commanded, as long as those explain the measured ones.

    A command is only one step's acceleration away from where its plan starts. From the measured
    speed, a base that lags would get a fraction of that, and one that runs fast might never slow.

    Args:
        problem: only a task's differential drive has such speeds. Any other is left as it is.
        delay: the periods after which a command takes effect.
    """

    def __init__(self, problem: Problem, delay: int) -> None:
        robot, self._delay = getattr(problem, "robot", None), delay
        self._sent: deque[FloatArray] = deque(maxlen=0)
        if isinstance(robot, Differential):
            self._top = np.array([robot.max_speed, robot.max_turn_rate])
            self._sent = deque(maxlen=math.ceil(LONGEST_LAG / robot.dt) + 1 + delay)

    def forget(self) -> None:
        """Go by the measured speeds, until new commands have taken effect."""
        self._sent.clear()

    def note(self, command: FloatArray) -> None:
        """Take in a step's command."""
        self._sent.append(command.copy())

    def state_to_plan_from(self, measured: FloatArray, applied: FloatArray | None) -> FloatArray:
        """The `measured` state with the commanded speeds. `applied` replaces the last command."""
        if applied is not None and self._sent:
            if (np.abs(applied - self._sent.pop()) <= GAIN * self._top).all():
                self.note(applied)
            else:  # It was overridden, and the base may be anywhere between the two.
                self.forget()
        if len(self._sent) <= self._delay:
            return measured
        sent, speeds = np.array(self._sent)[: len(self._sent) - self._delay], measured[3:]
        slack = GAIN * np.abs(sent).max(axis=0) + NOISE * self._top
        is_explained = (sent.min(axis=0) - slack <= speeds) & (speeds <= sent.max(axis=0) + slack)
        return np.concatenate([measured[:3], np.where(is_explained, sent[-1], speeds)])
