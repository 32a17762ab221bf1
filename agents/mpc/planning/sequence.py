"""What carries over from one step to the next: the regions, and the rest of the last plan."""

import itertools
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.decision import Reason
from crowdmpc.agents.mpc.forecast.assumptions import Assumptions
from crowdmpc.agents.mpc.forecast.forecaster import Forecast, Forecaster
from crowdmpc.agents.mpc.planning.plan import Rest
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.sensing.measurement import Measurement


class Outset(NamedTuple):
    """What a step starts from."""

    forecast: Forecast
    violated: Reason | None  # an assumption that doesn't hold
    last: Rest
    drift: float = 0.0  # the metres by which the robot has left its plans, within a stop's time


class StepSequence:
    """Keeps a task's steps in order.

    The last step may be asked for again, and starts as it did before. After any other that is out
    of order, the regions and the plan are dropped. A step that ended in an exception was skipped.

    Args:
        problem: what is solved in each.
        forecaster: holds the regions.
        assumptions: is told of each step.
        delay: the steps after which an input takes effect.
        stopping_steps: the misses of so many steps add up, as they would in a backup.

    Attributes:
        time: the step that is expected next.
    """

    def __init__(
        self,
        problem: Problem,
        forecaster: Forecaster,
        assumptions: Assumptions,
        delay: int,
        stopping_steps: int,
    ) -> None:
        self._problem, self._forecaster, self._assumptions = problem, forecaster, assumptions
        self._at_rest, self._span = Rest.at_rest(problem.input_size, delay), max(stopping_steps, 1)
        self.reset(keep_levels=False, at_rest=True)

    def reset(self, keep_levels: bool, at_rest: bool) -> None:
        """Begin a new task. `Controller.reset` explains the arguments."""
        self.time = 0
        self._forecaster.reset(keep_levels)
        self._assumptions.reset()
        self._before: tuple[Measurement, Outset] | None = None
        self._forecast_broke_off = False
        self._misses: dict[int, complex] = {}  # by step, as x + iy
        if at_rest:
            self._last = self._at_rest

    def begin(self, measured: Measurement) -> Outset:
        """Forecast for a step, and see whether the assumptions hold."""
        forecast, violated, last, _ = self._forecast(measured)
        time = measured.time
        self._misses = {k: miss for k, miss in self._misses.items() if time - self._span < k < time}
        self._misses[time] = last.miss(measured.state)
        drift = max(map(abs, itertools.accumulate(reversed(self._misses.values()))))
        return Outset(forecast, self._assumptions.broken(violated, measured, drift), last, drift)

    def _forecast(self, measured: Measurement) -> Outset:
        time, last, in_order = measured.time, self._last, True
        if measured.applied is not None:
            last = last.with_applied(measured.applied, self._problem)
        if self._before is None:
            last = last.for_a_new_task(measured.state)
            coasted = self._problem.successor(measured.state, np.zeros(self._problem.input_size))
            last = last._replace(velocity=(coasted - measured.state)[:2])
        else:
            before, outset = self._before
            if measured.repeats(before):
                return outset
            in_order = time == before.time + 1 == self.time and not self._forecast_broke_off
            if last.is_optimal and not _is_as_planned(measured, before, last):
                last = last._replace(is_optimal=False)
            if not in_order:
                self._forecaster.drop_regions()
                # A repeated step replaces the last command. Through skipped periods it is held.
                sent = outset.last.sent if time == before.time else last.sent
                skipped = min(max(time - self.time, 0), len(sent))
                held = np.tile(last.holding(self._problem), (skipped, 1))
                last = last.without_the_plan(np.concatenate([sent[skipped:], held]))
        problem = self._problem
        disc = problem.avoidance[1] if problem.has_disc else problem.constraints[0]
        people = measured.positions, measured.visible, disc.clearances(measured.radii)
        self._forecast_broke_off = True
        forecast = self._forecaster.update(time, *people, measured.age)
        self._forecast_broke_off = False
        violated = self._assumptions.of_the_people(time, forecast, measured.visible, in_order)
        self._before = measured, Outset(forecast, violated, last)
        return self._before[1]

    def end(self, time: int, rest: Rest) -> None:
        """The step `time` has been decided, and leaves this `rest`."""
        self.time, self._last = time + 1, rest


def _is_as_planned(measured: Measurement, before: Measurement, last: Rest) -> bool:
    """The goal is the same, and the state that of the plan but for single precision."""
    is_same_goal = np.array_equal(measured.goal, before.goal)
    return bool(is_same_goal and np.abs(measured.state - last.states[1]).max() < 1e-5)
