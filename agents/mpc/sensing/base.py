"""The state to plan from, for a base that is sent speeds and follows them late or roughly."""

import math
from collections import deque

import numpy as np

from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.sensing.measurement import Measurement
from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.differential import Differential

# Commands explain a measured speed if it lies among those of the last so many seconds, give or
# take a share of theirs and a share of the top speed.
MEMORY, GAIN, NOISE = 0.6, 0.2, 0.02


class Base:
    """Plans go on from the commanded speeds, and from where the base is about to be.

    A command is only one step's acceleration away from where its plan starts. From the measured
    speed, a base that lags would get a fraction of that, and one that runs fast might never slow.

    Speeds v that follow their commands c with a first-order lag obey c = v + lag · Δv / dt. So the
    pose that lies `lag` seconds ahead of the robot moves just as the model does, and the robot
    trails along its path. The lag is fitted to that equation by least squares.

    Args:
        problem: only a task's differential drive has such speeds. Any other is left as it is.
        delay: the periods after which a command takes effect.
    """

    def __init__(self, problem: Problem, delay: int) -> None:
        robot, self._delay = getattr(problem, "robot", None), delay
        self._sent: deque[FloatArray] = deque(maxlen=0)
        if isinstance(robot, Differential):
            self._top, self._dt = np.array([robot.max_speed, robot.max_turn_rate]), robot.dt
            self._sent = deque(maxlen=math.ceil(MEMORY / robot.dt) + 1 + delay)
        self.reset()

    def reset(self) -> None:
        """Forget the commands, and the lag."""
        self._moments = np.zeros((2, 3))  # of v and Δv, with v, Δv and c
        self.forget()

    def forget(self) -> None:
        """Go by the measured speeds, until new commands have taken effect."""
        self._sent.clear()
        self._speeds: FloatArray | None = None

    def note(self, command: FloatArray) -> None:
        """Take in a step's command."""
        self._sent.append(command.copy())

    @property
    def lag(self) -> float:
        """The seconds by which the speeds trail their commands. Less than noise counts as none."""
        (vv, vd, vc), (_, dd, dc) = self._moments.tolist()
        dd += NOISE**2  # Until the speeds have changed by more than that, nothing is known.
        of_speed, of_change = dd * vc - vd * dc, vv * dc - vd * vc
        if not of_change > NOISE * of_speed > 0:
            return 0.0
        return min(self._dt * of_change / of_speed, MEMORY / 2)

    def to_plan_from(self, measured: Measurement) -> Measurement:
        """With that state. Its `applied` command replaces the last one."""
        if measured.applied is not None and self._sent:
            if (np.abs(measured.applied - self._sent.pop()) <= GAIN * self._top).all():
                self.note(measured.applied)
            else:  # It was overridden, and the base may be anywhere between the two.
                self.forget()
        if not self._sent.maxlen:
            return measured
        state, before = measured.state.copy(), self._speeds
        self._speeds = speeds = measured.state[3:]
        if len(self._sent) > self._delay:
            sent = np.array(self._sent)[: len(self._sent) - self._delay]
            slack = GAIN * np.abs(sent).max(axis=0) + NOISE * self._top
            explained = (sent.min(axis=0) - slack <= speeds) & (speeds <= sent.max(axis=0) + slack)
            state[3:] = np.where(explained, sent[-1], speeds)
            if before is not None:
                terms = explained * np.array([speeds, speeds - before, sent[-1]]) / self._top
                self._moments += terms[:2] @ terms.T
        lag = self.lag
        course = state[2] + lag * speeds[1] / 2
        state[:3] += lag * speeds[[0, 0, 1]] * (math.cos(course), math.sin(course), 1.0)
        return measured._replace(state=state, as_measured=measured.state, lead=lag * abs(speeds[0]))
