"""A base that is sent speeds, and follows them late, roughly, or only above a deadband."""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import FLOAT32_ROUNDING, BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray, away_from_segment
from crowdmpc.envs.robots.differential import Differential
from crowdmpc.envs.robots.robot import Robot

# A measured speed is explained by the commands if it lies among those of the last COMMAND_MEMORY
# seconds, give or take GAIN_ERROR of their size and the noise at rest.
COMMAND_MEMORY = 0.6
GAIN_ERROR = 0.2
LONGEST_LAG = COMMAND_MEMORY / 2  # s. A base that lags more has speeds that no command explains.

SPEED_NOISE = 0.02  # the share of its top speeds that a base may report while it stands
GYRO_BIAS = 0.03  # rad/s that it may report in any case
LARGEST_DEADBAND = 0.6  # m/s and rad/s. A base that ignores more than this is stuck.
ORDINARY_GAIN_ERROR = 0.1  # the share by which an ordinary base is too fast or too slow

# These two are shares of the metres that a command should drive in one step.
EXACT_SHARE = 0.01  # A base that misses by more doesn't jump to its speeds, as the model does.
PLAIN_RAMP = 0.1  # A step proves a jump only if a ramp would have missed by more.

# A base that lags never quite stops. After so many lags, it creeps at less than 0.1 m/s.
LAGS_TO_SETTLE = 2.0
UNKNOWN_LAG = LONGEST_LAG / 2  # s that are assumed for that, until the base has moved


def are_at_rest(robot: Robot, speeds: FloatArray) -> BoolArray:
    """Return which of a speed and a turn rate, or of the first alone, are as good as 0."""
    return np.asarray(np.abs(speeds) <= _noise_at_rest(robot)[: len(speeds)])


def _noise_at_rest(robot: Robot) -> FloatArray:
    turn_noise = SPEED_NOISE * getattr(robot, "max_turn_rate", 0.0)
    return np.array([SPEED_NOISE * robot.max_speed, max(turn_noise, GYRO_BIAS)])


class Overshoot(NamedTuple):
    """By how much a base may overrun a stop. Its path is then the model's, begun that much later.

    Attributes:
        position: The robot's, as x + iy.
        move: The metres from there to the later pose.
        turn: The radians to that pose.
    """

    position: complex
    move: complex
    turn: float

    def brought_nearer(self, places: ComplexArray) -> ComplexArray:
        """Return where `places` must be for the model's path to meet them as the base's would."""
        return self.position + (places - self.position - self.move) * cmath.rect(1.0, -self.turn)


class OrdinaryBase(NamedTuple):
    """What any base may do that keeps its declared limits, and needs no `tracking_error` for.

    The model jumps to a new speed, but a base may ramp to it over the whole period. Then its path
    is the model's from a pose that lies half a period ahead. It may also be too fast or too slow by
    `ORDINARY_GAIN_ERROR`. Both grow with the speed, so a fixed margin would either be too small at
    full speed, or shut narrow doors.

    Attributes:
        robot: The base's model.
        delay: The number of control periods after which a command takes effect.
    """

    robot: Differential
    delay: int

    def overshoot(self, state: FloatArray) -> Overshoot:
        """Return the most by which the base overruns a backup that starts from a state (5,)."""
        robot = self.robot
        # The braking distance grows with the square of the speed, so twice as fast as the gain.
        at_speed = (self.delay + 1) * robot.dt + abs(state[3]) / robot.max_deceleration
        seconds = robot.dt / 2 + ORDINARY_GAIN_ERROR * at_speed
        move = _move_in(seconds, state[2], state[3:])
        return Overshoot(complex(*state[:2]), move, float(state[4]) * robot.dt / 2)

    def excess(self, miss: complex, start: FloatArray, end: FloatArray) -> complex:
        """Return the part of a `miss` that isn't ordinary, in a step between two planned states."""
        dt = self.robot.dt
        ramp = (start[3] - end[3]) * dt / 2
        gain = ORDINARY_GAIN_ERROR * max(abs(start[3]), abs(end[3])) * dt
        least, most = min(ramp, 0.0) - gain, max(ramp, 0.0) + gain
        ahead = cmath.rect(1.0, (start[2] + end[2]) / 2)
        return complex(away_from_segment(miss - least * ahead, (most - least) * ahead))


class ActuatorModel:
    """Estimates where a differential drive is about to be, and gets it over its deadband.

    A command is only one step's acceleration away from the speed at which its plan starts. If plans
    started from the measured speed, a base that lags would get a fraction of that acceleration, and
    a base that runs fast might never slow down. So plans start from the planned speeds.

    Speeds v that follow their commands c with a first-order lag obey c = v + lag · Δv / dt. The
    pose that lies `lag` seconds ahead of the robot then moves just as the model does, and the robot
    trails along its path. The lag is fitted to that equation by least squares.

    A command that the base ignores is owed, and is added to the next one. So the commands grow
    until the base answers, whatever its deadband is, and it then makes up in one period what the
    plans had driven in several. Here too, plans start ahead of the robot by what it owes.

    Args:
        robot: The base's model.
        delay: The number of control periods after which a command takes effect.
    """

    def __init__(self, robot: Differential, delay: int) -> None:
        self._robot = robot
        self._delay = delay
        self._top_speeds = np.array([robot.max_speed, robot.max_turn_rate])
        self._noise = _noise_at_rest(robot)
        remembered = math.ceil(COMMAND_MEMORY / robot.dt) + 1 + delay
        self._planned: deque[FloatArray] = deque(maxlen=remembered)
        self._sent: deque[FloatArray] = deque(maxlen=remembered)  # with what was owed
        self.reset()

    def reset(self) -> None:
        """Forget the commands, and all that was learned of the base."""
        self._has_missed = False  # whether a step's length has differed from its command's
        self._has_jumped = False  # whether it changed its speed at once, before any such miss
        # The sums of products for the least-squares fit: v and Δv, each with v, Δv and c.
        self._moments = np.zeros((2, 3))
        self.forget_commands()

    def forget_commands(self) -> None:
        """Plan from the measured speeds until new commands have taken effect."""
        self._planned.clear()
        self._sent.clear()
        self._last_measured: FloatArray | None = None
        self._owed = np.zeros(2)

    def command_for(self, planned: FloatArray, nominal: FloatArray | None) -> FloatArray:
        """Return and remember the command for a plan's speed and turn rate.

        What is owed is added only while the plan moves, and never makes a command faster than the
        `nominal` one.
        """
        command = planned.copy()
        if self._owed.any():
            high = np.minimum(self._top_speeds, LARGEST_DEADBAND)
            low = -np.minimum(high, (self._robot.reverse_speed, math.inf))
            if nominal is not None:
                low, high = nominal.clip(low, 0.0), nominal.clip(0.0, high)
            is_paid = (planned != 0) & (low < planned) & (planned < high)
            # Plans don't start from a turn that is owed, so it lapses if they turn the other way.
            is_paid[1] &= planned[1] * self._owed[1] > 0
            command = np.where(is_paid, (planned + self._owed).clip(low, high), planned)
        self._planned.append(planned.copy())
        self._sent.append(command.copy())
        return command

    @property
    def lag(self) -> float:
        """The seconds by which the speeds trail their commands. A lag within the noise is 0."""
        (vv, vd, vc), (_, dd, dc) = self._moments.tolist()
        dd += SPEED_NOISE**2  # Until the speeds have changed by more than that, nothing is known.
        # The coefficients of v and of Δv, by Cramer's rule. Their common denominator cancels.
        of_speed = dd * vc - vd * dc
        of_change = vv * dc - vd * vc
        if not of_change > SPEED_NOISE * of_speed > 0:
            return 0.0
        return min(self._robot.dt * of_change / of_speed, LONGEST_LAG)

    @property
    def head_start_at_rest(self) -> float:
        """The periods by which the base may come to rest later than its plan, apart from its lag.

        A base that ramps to each speed needs up to one more period for the last. Every base is
        taken to ramp, unless it has been seen to jump to its speeds, as only a simulated one does.
        """
        return 0.0 if self._has_jumped else 1.0

    def head_starts(self, are_still: BoolArray, measured: FloatArray) -> FloatArray:
        """Return the periods (N,) that people have to reach a base which settles after its plan.

        What is learned on the way adds to `head_start_at_rest`: a lag, or that the base misses its
        steps after all. For someone who is still, that part fades as the base slows. Otherwise
        learning it could leave the robot too near to them to drive away.
        """
        robot = self._robot
        has_moved = self._moments[1, 1] > SPEED_NOISE**2
        learned = LAGS_TO_SETTLE * (self.lag if has_moved else UNKNOWN_LAG) / robot.dt
        if self._has_jumped and self._has_missed:
            learned += 1.0
        share = min(abs(measured[3]) / (robot.max_deceleration * robot.dt), 1.0)
        return np.asarray(self.head_start_at_rest + learned * np.where(are_still, share, 1.0))

    def state_to_plan_from(self, measured: FloatArray, applied: FloatArray | None) -> FloatArray:
        """Return the state (5,) with the planned speeds, and the pose that the base trails.

        Args:
            measured: x, y, heading, speed and turn rate.
            applied: The command that was really sent in place of the last one, if any.
        """
        if applied is not None and self._sent:
            self._replace_last_command(applied)
        state, speeds = measured.copy(), measured[3:]
        self._owed = np.zeros(2)
        owed_speed = 0.0
        if (effective := len(self._sent) - self._delay) > 0:
            planned, sent = np.array(self._planned), np.array(self._sent)
            command = sent[effective - 1]
            is_ignored = self._are_ignored(speeds, command)
            is_explained = self._are_explained(speeds, sent[:effective]) & ~is_ignored
            state[3:] = np.where(is_explained | is_ignored, planned[effective - 1], speeds)
            self._owed = np.where(is_ignored, command, 0.0)
            # What has been added to the commands that are still on their way is owed as well.
            owed_speed = self._owed[0] + (sent - planned)[effective:, 0].sum()
            if (last := self._last_measured) is not None:
                self._watch_for_a_ramp(last, measured, command)
                terms = np.array([speeds, speeds - last[3:], command])
                terms = np.where(is_explained, terms, 0.0) / self._top_speeds
                self._moments += terms[:2] @ terms.T
        self._last_measured = measured.copy()

        lag = self.lag
        lead = _move_in(lag, state[2], speeds) + cmath.rect(owed_speed * self._robot.dt, state[2])
        state[:3] += lead.real, lead.imag, lag * speeds[1]
        return state

    def _watch_for_a_ramp(self, before: FloatArray, after: FloatArray, command: FloatArray) -> None:
        """Note whether the base drove at the commanded speed all the way between two states."""
        robot = self._robot
        commanded = abs(command[0]) * robot.dt
        miss = abs(math.dist(before[:2], after[:2]) - commanded)
        self._has_missed |= bool(miss > EXACT_SHARE * commanded + FLOAT32_ROUNDING)
        # A base that ramps at its declared limit would have missed by this shortfall.
        acceleration = max(robot.max_acceleration, robot.max_deceleration)
        change = abs(command[0] - before[3])
        shortfall = change * min(change / acceleration, robot.dt) / 2
        if not self._has_missed and shortfall > PLAIN_RAMP * commanded + FLOAT32_ROUNDING:
            self._has_jumped = True

    def _replace_last_command(self, applied: FloatArray) -> None:
        change = applied - self._sent[-1]
        if (np.abs(change) <= GAIN_ERROR * self._top_speeds).all():
            self._planned[-1] = self._planned[-1] + change
            self._sent[-1] = applied.copy()
        else:  # The command was overridden, so the speeds may be anywhere between the two.
            self.forget_commands()

    def _are_ignored(self, speeds: FloatArray, command: FloatArray) -> BoolArray:
        """Return for each of the two speeds whether it is at rest under a command that isn't."""
        is_at_rest = np.abs(speeds) <= np.minimum(self._noise, np.abs(command) / 2)
        is_small = np.abs(command) <= LARGEST_DEADBAND
        return np.asarray(is_at_rest & is_small & (np.abs(command - speeds) > self._noise))

    def _are_explained(self, speeds: FloatArray, commands: FloatArray) -> BoolArray:
        """Return for each of the two speeds whether it lies among the commands (k, 2)."""
        slack = GAIN_ERROR * np.abs(commands).max(axis=0) + self._noise
        low = commands.min(axis=0) - slack
        high = commands.max(axis=0) + slack
        return np.asarray((low <= speeds) & (speeds <= high))


def _move_in(seconds: float, heading: float, speeds: FloatArray) -> complex:
    """Return the move, as x + iy, of a base that keeps its speed and turn rate for some time."""
    speed, turn_rate = speeds.tolist()
    return cmath.rect(seconds * speed, heading + seconds * turn_rate / 2)
