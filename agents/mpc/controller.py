"""The real-time half of the paper's Algorithm 1, with a status that says what holds."""

import dataclasses
import math
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.mpc.assumptions import Assumptions
from crowdmpc.agents.mpc.backups import Fallback, stopping_steps
from crowdmpc.agents.mpc.decision import Decision, Reason, Status, Way
from crowdmpc.agents.mpc.forecast import Forecast, Forecaster
from crowdmpc.agents.mpc.guides import shifted
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.plan import Plan, Situation
from crowdmpc.agents.mpc.planner import Planner
from crowdmpc.agents.mpc.prediction import COASTING_STEPS, TrackPredictor
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.rehearsal import rehearse
from crowdmpc.agents.mpc.report import PerPerson, Positions, checked_report
from crowdmpc.agents.mpc.scan import checked_ranges
from crowdmpc.agents.mpc.scoring import Scorer
from crowdmpc.agents.mpc.situations import Carried, Measurement, Situations
from crowdmpc.agents.mpc.solvers.choice import find_solver
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tracker import TrackHistory, delay_in_steps, period_of, rehearse_tracking
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal import Regions
from crowdmpc.predictors.association import Associator
from crowdmpc.predictors.interface import as_predictor, check_period


class _Outset(NamedTuple):
    """What a step starts from. It is kept, so that the same step can be asked for again."""

    measured: Measurement
    forecast: Forecast
    doubt: Reason | None  # an assumption about the pedestrians that doesn't hold
    carried: Carried


class Controller:
    """Conformal MPC: the measured state and tracked people go in, an input and a status come out.

    Args:
        problem: dynamics, costs, sets and constraints.
        predictor: a `Predictor`, a callable or a torch module.
        regions: a `Calibration`, which must be for this predictor and norm; or bare `Regions`, for
            whose fit you vouch. With None, nothing is ever certified.
        history: how many observations the predictor is given; as in the calibration, or else 8.
        best_effort: stay safe while arrival is impossible, and drop regions that failed.
            Without it this is Algorithm 1 as published.
        solver: `"sqp"`, the reference `"do-mpc"`, or an object with `solve(program)`.
        time_budget: seconds for a step. When they run out, the best checked plan is used. All that
            a step needs is then built beforehand, so the controller takes longer to make.
        fallback: what the robot does when no input that makes progress has a backup. With
            `"evade"` it makes its best effort, and with `"stop"` it follows its backup.
        delay: the control periods after which an input takes effect.
        delay_seconds: the same in seconds, which must make a whole number of periods.
        period: the control period in seconds, for time stamps. A task knows its own.
        coasting_steps: someone who is missed is still avoided for so many steps.
        least_history: for bare regions, the fewest observations of a pedestrian that they are
            valid for.
        sensor_error: for bare regions, the metres by which a measured position may be off.

    Raises:
        ValueError: the parts don't fit together, or a function of the problem is faulty.

    Example:
        >>> from crowdmpc.agents.mpc import task_of
        >>> from crowdmpc.envs import make_scenario
        >>> from crowdmpc.predictors import ConstantVelocity
        >>> task = task_of(make_scenario("CircleCrossing-v0"), horizon=12)
        >>> controller = Controller(task, ConstantVelocity(), Regions([[0.1, 0.2, 0.3]], 0.1))
        >>> controller.step(state=[0, -4], pedestrians={"track 7": (1, 0)}, goal=[0, 4]).status
        'safe'
    """

    def __init__(
        self,
        problem: Problem,
        predictor: object,
        regions: Calibration | Regions | None,
        *,
        history: int | None = None,
        best_effort: bool = True,
        solver: str | Solver = "sqp",
        time_budget: float | None = None,
        fallback: Fallback = "evade",
        delay: int = 0,
        delay_seconds: float | None = None,
        period: float | None = None,
        coasting_steps: int = COASTING_STEPS,
        least_history: int = 1,
        sensor_error: float = 0.0,
    ) -> None:
        if time_budget is not None and not time_budget > 0:
            raise ValueError(f"time_budget must be positive, in seconds, not {time_budget}")
        self._period = dt = period_of(problem, period)
        if delay_seconds is not None:
            if delay:
                raise ValueError("give delay or delay_seconds, not both")
            delay = delay_in_steps(delay_seconds, dt)
        if not isinstance(delay, int | np.integer) or not 0 <= delay < problem.steps:
            raise ValueError(f"delay must be a whole number of steps, under a plan's, not {delay}")
        if not (coasting_steps >= 0 and 0 <= sensor_error < math.inf):
            raise ValueError("coasting_steps and sensor_error must not be negative")
        predictor, horizon = as_predictor(predictor), problem.horizon
        self._mending_period = dt
        if isinstance(regions, Calibration):
            self._mending_period = regions.figure("dt")  # The regions are for tracks mended so.
            history = regions.figure("history") if history is None else history
            regions.check_fits(predictor, norm=problem.norm, history=history, dt=dt)
            least_history, sensor_error = regions.least_history, regions.sensor_error
            regions = regions.regions
        if dt is not None:
            check_period(predictor, dt)
        self._history = 8 if history is None else history
        if self._history < 1:
            raise ValueError(f"history must be at least 1, not {history}")
        if regions is not None:
            if not isinstance(regions, Regions):
                raise ValueError(f"regions must be a Calibration or Regions, not {regions!r}")
            horizon = horizon.with_regions(regions)

        self.problem, self.regions, self._horizon = problem, regions, horizon
        self._best_effort, self._time_budget = best_effort, time_budget or math.inf
        self._fallback, self._delay = fallback, delay
        stopping = stopping_steps(problem, regions, fallback, delay)
        safety_weight = problem.safety_weight if best_effort else math.inf
        self._situations = Situations(
            problem, horizon, delay, stopping, safety_weight, sensor_error, stops=fallback == "stop"
        )
        scorer = Scorer(problem, needs_backup=fallback == "stop")
        self.planner = Planner(problem, find_solver(solver), scorer)
        self._coasting_steps = int(coasting_steps)
        self._predictor = tracks = TrackPredictor(predictor, self._coasting_steps)
        self.forecaster = Forecaster(
            tracks, regions, problem.norm, horizon, best_effort, sensor_error
        )
        self._assumptions = Assumptions(
            horizon,
            has_regions=regions is not None,
            least_history=least_history,
            all_must_stay=least_history > 1 or not problem.only_avoids,
        )
        if time_budget is not None:
            rehearse(self.forecaster, self._situations, self.planner, self._history, delay)
            rehearse_tracking()
        self.reset()

    def reset(self, keep_levels: bool = False) -> None:
        """Begin a new task. With `keep_levels`, adaptive regions keep what they have learned."""
        self.time = 0
        self.forecaster.reset(keep_levels)
        self._assumptions.reset()
        self._tracks = TrackHistory(self._history, self._period, self._coasting_steps)
        self._associator = Associator(self._mending_period)
        self._situations.reset()
        self._outset: _Outset | None = None
        self._forecast_broke_off = False
        self._carried = Carried.at_rest(self.problem.input_size, self._delay)

    def observe(
        self,
        pedestrians: Positions,
        radius: PerPerson = 0.3,
        *,
        now: float | None = None,
        measured_at: PerPerson | None = None,
    ) -> None:
        """Note where people are, in a control period before the task begins.

        Args:
            pedestrians: `{id: (x, y)}`, or an array (N, 2) whose rows keep their people; metres.
            radius: as for `step`.
            now: as for `step`.
            measured_at: as for `step`.

        Raises:
            ValueError: the task has begun, or a measurement is malformed.
        """
        if self.time:
            raise ValueError(
                "observe() is for the time before the first step(); call reset() first"
            )
        report = checked_report(pedestrians, radius, now, measured_at, self._period)
        self._tracks.append(report, is_step=False)

    def step(
        self,
        state: ArrayLike,
        pedestrians: Positions,
        goal: ArrayLike = (),
        radius: PerPerson = 0.3,
        *,
        scan: ArrayLike | None = None,
        now: float | None = None,
        measured_at: PerPerson | None = None,
    ) -> Decision:
        """Decide on an input. Call it once in each control period.

        Args:
            state: (n,) the robot's measured state.
            pedestrians: `{id: (x, y)}`, or an array (N, 2) whose rows keep their people; metres.
            goal: (goal_size,) numbers for the problem's costs and terminal set.
            radius: metres; one for all, `{id: radius}`, or an array in the order of `pedestrians`.
            scan: (rays,) metres to the nearest obstacle, anticlockwise all round from the heading.
                NaN or infinity is no hit. Leave the people out of it.
            now: when the state was measured, in seconds on any clock. Give it at every call of a
                task, or at none. If periods were skipped since the last step, the plan and the
                regions are dropped, and the status says so.
            measured_at: when the people were, on that clock; one for all or for each, like
                `radius`. By default `now`. Their tracks are resampled and carried on to `now`.

        Raises:
            ValueError: a measurement is malformed or a stamp goes backwards, which costs no step;
                or the mission has ended.
        """
        state = _vector("state", state, self.problem.state_size)
        goal = _vector("goal", goal, self.problem.goal_size)
        report = checked_report(pedestrians, radius, now, measured_at, self._period)
        ranges = None if scan is None else checked_ranges(scan)
        time = max(self.time - 1 + self._tracks.periods_until(report), 0)
        self._check_possible(time, ranges)
        positions, visible, radii, is_stale = self._tracks.append(report, is_step=True)
        decision = self.decide(state, goal, positions, visible, radii, time=time, scan=ranges)
        if is_stale and decision.status in ("certified", "safe"):
            return dataclasses.replace(
                decision, status="uncertified", reason=Reason.STALE_MEASUREMENT
            )
        return decision

    @interruptible
    def decide(
        self,
        state: FloatArray,
        goal: FloatArray,
        positions: FloatArray,
        visible: BoolArray,
        radii: FloatArray,
        wish: FloatArray | None = None,
        *,
        time: int | None = None,
        scan: FloatArray | None = None,
    ) -> Decision:
        """`step` for a caller who keeps the pedestrians' histories, as an env's observation does.

        Args:
            state: (n,) the robot's measured state.
            goal: (goal_size,) numbers for the problem's costs and terminal set.
            positions: (history, N, 2) metres, oldest first.
            visible: (history, N) which positions are real observations.
            radii: (N,) metres.
            wish: (m,) a nominal input, applied as it is whenever a safe plan starts with it.
            time: the step, if it isn't simply the next. The last step may be asked for again. Any
                other drops the plan and the regions, and the status says so.
            scan: as for `step`.
        """
        deadline = perf_counter() + self._time_budget
        time = self.time if time is None else time
        self._check_possible(time, scan)
        people = self._associator.update(time, positions, visible)
        self._predictor.note_starts(people.starts)
        measured = Measurement(
            time, state, goal, people.positions, people.visible, radii[people.slots], scan, wish
        )

        # Predict, and wrap the predictions in the conformal regions of Lemma 1.
        _, forecast, doubt, carried = self._set_out(measured)

        # Solve the MPC problem under the tightened constraint, from the rest of the last plan.
        situation = self._situations.pose(measured, forecast, carried, deadline)
        previous = shifted(carried.plan, situation.steps)
        self.planner.refiner.error = None
        if wish is None:
            plan = self.planner.plan(situation, previous, self._best_effort)
        else:
            plan = self.planner.plan_from_nominal(situation, previous)

        # Without a plan that may be used, brake: the backup of the last step is still valid.
        is_feasible = plan.is_safe and plan.arrives == self.planner.scorer.must_arrive
        is_infeasible = not (is_feasible or self._best_effort)
        stops_mission = self._fallback == "stop" and plan.backup is None and not plan.is_safe
        if is_infeasible or stops_mission or not plan.is_allowed:
            braking = self.planner.braking_plan(situation, carried.backup)
            # A mission has no backups, so nothing has made sure that there is room to brake.
            if plan.backup is not None or braking.clears_obstacles or not plan.clears_obstacles:
                plan = braking

        # Apply the plan's first input. Its rest is what keeps the next problem feasible.
        navigator = self._situations.navigator
        way = None if navigator is None else navigator.way
        status, reason = self._status(plan, is_infeasible, doubt, measured, situation)
        self.time, self._carried = time + 1, Carried.after(plan, situation)
        return Decision(
            status=status,
            reason=reason or (Reason.NO_WAY if way is Way.NONE else None),
            inputs=plan.inputs,
            states=plan.states,
            keep_out=forecast.keep_out,
            unbounded=forecast.unbounded,
            solver_error=self.planner.refiner.error,
            backup=plan.backup,
            way=way,
            route=None if situation.route is None else situation.route.points,
            delay=self._delay,
            fallback=self._fallback,
        )

    def _check_possible(self, time: int, scan: FloatArray | None) -> None:
        self._horizon.plan_steps(time)
        if scan is None and isinstance(self.problem, Task) and self.problem.needs_scan:
            raise ValueError("this scenario has obstacles that are not on its map: give `scan`")

    def _set_out(self, measured: Measurement) -> _Outset:
        last, (time, positions, visible) = (
            self._outset,
            (measured.time, measured.positions, measured.visible),
        )
        if last is not None and last.measured.time == time:
            before = last.measured.positions, last.measured.visible, last.measured.radii
            if all(map(np.array_equal, before, (positions, visible, measured.radii))):
                return last
        # A step that ended in an exception counts as skipped. One in the planner has left
        # `self.time` behind.
        in_order = last is None or (
            time == last.measured.time + 1 == self.time and not self._forecast_broke_off
        )
        carried = self._carried
        if last is not None and not in_order:
            self.forecaster.drop_regions()
            carried = carried._replace(plan=carried.plan[:0], backup=carried.backup[:0])
            # A repeated step replaces the last input. Through skipped periods that one is held.
            if time == last.measured.time:
                carried = carried._replace(sent=last.carried.sent)
            elif time > self.time and len(sent := carried.sent):
                rest = sent[min(time - self.time, len(sent) - 1) :]
                carried = carried._replace(sent=shifted(rest, len(sent)))
        clearances = self.problem.constraints[0].clearances(measured.radii)
        self._forecast_broke_off = True
        forecast = self.forecaster.update(time, positions, visible, clearances)
        self._forecast_broke_off = False
        doubt = self._assumptions.broken(time, forecast, visible, in_order)
        self._outset = _Outset(measured, forecast, doubt, carried)
        return self._outset

    def _status(
        self,
        plan: Plan,
        is_infeasible: bool,
        doubt: Reason | None,
        measured: Measurement,
        situation: Situation,
    ) -> tuple[Status, Reason | None]:
        if is_infeasible:
            return "infeasible", Reason.NO_PLAN
        if doubt is not None:
            return "uncertified", doubt
        if not plan.is_safe:
            return "uncertified", Reason.NO_SAFE_PLAN
        if self._situations.is_violated_now(measured, situation):
            return "uncertified", Reason.VIOLATED_NOW
        return "certified" if plan.arrives else "safe", None


def _vector(name: str, values: ArrayLike, size: int) -> FloatArray:
    vector = np.array(values, np.float64)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {vector.tolist()}")
    return vector
