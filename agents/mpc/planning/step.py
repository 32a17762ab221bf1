"""What a step starts from: its measurement, and what is left of the last step's plan."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.decision import Decision
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.sensing import Measurement, OrdinaryBase
from crowdmpc.common.arrays import FloatArray

SAME_SPEED = 1e-5  # Speeds that differ by less have only been rounded to single precision.


class PreviousPlan(NamedTuple):
    """What is left of a plan once its first step has been taken. It has no rows if there is none.

    Attributes:
        inputs: (k, m) the remaining inputs.
        states: (k + 1, n) the states that were planned, from the present on.
        backup: (j, m) the remaining inputs of the plan's backup.
        backup_states: (j + 1, n) the states that those lead to, from the present on.
    """

    inputs: FloatArray
    states: FloatArray
    backup: FloatArray
    backup_states: FloatArray


class _Sent(NamedTuple):
    """What the robot has been told to do, whatever has become of the plan.

    Attributes:
        pending: (delay, m) the inputs that have yet to take effect.
        states: (delay + 2, n) where the last step began, where it was to end, and where the pending
            inputs lead from there. It has no rows if that isn't known.
        last_move: (2,) the metres that the robot was to move in the last step.
    """

    pending: FloatArray
    states: FloatArray
    last_move: FloatArray


class StepContext(NamedTuple):
    """Everything that a planner is given for one step.

    Attributes:
        measurement: What the sensors say.
        previous: The rest of the last plan.
        pending: (delay, m) the inputs that were sent earlier and have yet to take effect.
        last_move: (2,) the metres that the robot moved in the last step.
        delayed_state: (n,) the state in which this step's input will take effect.
        nominal_input: The input that the caller asks for, if any.
        drift: The metres by which the robot has left its plans, within the time of a stop, and
            beyond what an ordinary base does.
        deadline: When the step's time is up, on the clock of `time.perf_counter`.
    """

    measurement: Measurement
    previous: PreviousPlan
    pending: FloatArray
    last_move: FloatArray
    delayed_state: FloatArray
    nominal_input: FloatArray | None
    drift: float
    deadline: float

    @property
    def must_brake(self) -> bool:
        """Whether a sensor has failed, so that no plan may be followed."""
        return self.measurement.has_laser_failed


class StepSequence:
    """Carries the plan and the pending inputs from one step of a task to the next.

    The last step may be asked for again, and then starts as it did before. After any other step
    that is out of order, the plan is dropped. A step that ended in an exception counts as skipped.

    Args:
        problem: What is solved at each step.
        delay: The steps after which an input takes effect.
        stopping_steps: The robot's misses add up over so many steps, as they would in a backup.
        base: Says which deviations from a plan are ordinary for the base; None for an exact one.

    Attributes:
        time: The step that is expected next.
    """

    def __init__(
        self, problem: Problem, delay: int, stopping_steps: int, base: OrdinaryBase | None
    ) -> None:
        self._base = base
        self._problem = problem
        self._delay = delay
        self._drift_steps = max(stopping_steps, 1)
        no_inputs, no_states = np.empty((0, problem.input_size)), np.empty((0, problem.state_size))
        self._no_plan = PreviousPlan(no_inputs, no_states, no_inputs, no_states)
        self._at_rest = _Sent(np.zeros((delay, problem.input_size)), no_states, np.zeros(2))
        self.reset(at_rest=True)

    def reset(self, at_rest: bool) -> None:
        """Begin a new task. Unless the robot is `at_rest`, the last inputs are still pending."""
        self.time = 0
        self._plan = self._no_plan
        if at_rest:
            self._sent = self._at_rest
        self._last_start: tuple[Measurement, PreviousPlan, _Sent] | None = None
        self._misses: dict[int, complex] = {}  # by step, as x + iy

    def is_out_of_order(self, measurement: Measurement) -> bool:
        """Return whether a step is neither the first, nor the next, nor the last one again."""
        if self._last_start is None or self._repeats_the_last(measurement):
            return False
        return not measurement.time == self._last_start[0].time + 1 == self.time

    def begin(self, measurement: Measurement, deadline: float) -> StepContext:
        """Return the context of a step."""
        plan, sent = self._start_of(measurement)
        self._last_start = measurement, plan, sent

        # The drift is the largest sum of the latest misses, over up to the steps of a stop.
        time, state = measurement.time, measurement.state
        self._misses = {
            step: miss for step, miss in self._misses.items() if 0 < time - step < self._drift_steps
        }
        self._misses[time] = self._miss(state, sent)
        drift = max(map(abs, itertools.accumulate(reversed(self._misses.values()))))

        pending = self._pending_from(state, sent)
        delayed_state = functools.reduce(self._problem.successor, pending, state)
        nominal_input = measurement.nominal_input
        if measurement.nominal_command is not None:
            nominal_input = self._problem.obeying(measurement.nominal_command, delayed_state)
        return StepContext(
            measurement=measurement,
            previous=plan,
            pending=pending,
            last_move=sent.last_move,
            delayed_state=delayed_state,
            nominal_input=nominal_input,
            drift=drift,
            deadline=deadline,
        )

    def end(self, time: int, decision: Decision) -> None:
        """Note the decision of step `time`. Its arrays are copied, since the caller has them."""
        inputs, states = decision.inputs[1:].copy(), decision.states.copy()
        backup = inputs[:0], states[:0]
        if decision.backup is not None:
            backup = decision.backup.inputs[1:].copy(), decision.backup.states[1:].copy()
        pending = self._at_rest.pending.copy()
        pending[: len(inputs)] = inputs[: self._delay]
        self._plan = PreviousPlan(inputs, states[1:], *backup)
        self._sent = _Sent(pending, states[: self._delay + 2], (states[1] - states[0])[:2])
        self.time = time + 1

    def _pending_from(self, state: FloatArray, sent: _Sent) -> FloatArray:
        """Return the inputs with which a robot in this state obeys the commands on their way.

        A base is sent speeds, and not their changes. So if it has other speeds than were planned,
        the same commands are other inputs.
        """
        if not self._delay or len(sent.states) < self._delay + 2:
            return sent.pending
        if np.allclose(state[3:], sent.states[1, 3:], atol=SAME_SPEED):
            return sent.pending
        problem, pending = self._problem, sent.pending.copy()
        for index, planned in enumerate(sent.states[2:]):
            pending[index] = problem.obeying(problem.command(pending[index], planned), state)
            state = problem.successor(state, pending[index])
        return pending

    def _miss(self, state: FloatArray, sent: _Sent) -> complex:
        """Return by how much the robot has missed the end of the last step, as x + iy."""
        if not len(sent.states):
            return 0j
        start, end = sent.states[:2]
        miss = complex(*(state[:2] - end[:2]))
        return miss if self._base is None else self._base.excess(miss, start, end)

    def _repeats_the_last(self, measurement: Measurement) -> bool:
        if self._last_start is None:
            return False
        last = self._last_start[0]
        return measurement.time == last.time and measurement.people.equal(last.people)

    def _start_of(self, measurement: Measurement) -> tuple[PreviousPlan, _Sent]:
        sent = self._with_applied(self._sent, measurement.applied_command)
        if self._last_start is None:
            return self._no_plan, self._for_a_new_task(sent, measurement.state)
        last_measurement, last_plan, last_sent = self._last_start
        if self._repeats_the_last(measurement):
            return last_plan, last_sent
        if not self.is_out_of_order(measurement):
            return self._plan, sent

        # A step that is made again replaces the last command. Through skipped periods it is held.
        pending = last_sent.pending if measurement.time == last_measurement.time else sent.pending
        skipped = min(max(measurement.time - self.time, 0), self._delay)
        held = np.tile(self._holding_input(sent), (skipped, 1))
        pending = np.concatenate([pending[skipped:], held])
        return self._no_plan, _Sent(pending, self._at_rest.states, sent.last_move)

    def _with_applied(self, sent: _Sent, command: FloatArray | None) -> _Sent:
        """Return what was sent, if the base got this `command` in place of the plan's."""
        if command is None or len(sent.states) < self._delay + 2:
            return sent
        states, pending = sent.states.copy(), sent.pending.copy()
        applied = self._problem.obeying(command, states[-2])
        pending[-1:] = applied
        states[-1] = self._problem.successor(states[-2], applied)
        return _Sent(pending, states, (states[1] - states[0])[:2])

    def _holding_input(self, sent: _Sent) -> FloatArray:
        """Return the input (m,) of a base that keeps to the last command that it was sent."""
        problem = self._problem
        if not (len(sent.pending) and len(sent.states)):
            return np.zeros(problem.input_size)
        state = sent.states[-1]
        return problem.obeying(problem.command(sent.pending[-1], state), state)

    def _for_a_new_task(self, sent: _Sent, state: FloatArray) -> _Sent:
        """Return what is still pending. The measured state shows which inputs have taken effect."""
        pending = self._at_rest.pending.copy()
        ahead = sent.states[1:]
        if len(ahead) > 1:
            distances = np.linalg.norm(ahead - state, axis=1)
            # A robot that is farther off than those inputs could take it was put somewhere else.
            if distances.min() <= np.linalg.norm(np.diff(ahead, axis=0), axis=1).sum():
                waiting = sent.pending[distances.argmin() :]
                pending[: len(waiting)] = waiting
        coasted = self._problem.successor(state, np.zeros(self._problem.input_size))
        return _Sent(pending, self._at_rest.states, (coasted - state)[:2])
