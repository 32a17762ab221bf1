"""The real-time half of the paper's Algorithm 1, with a status that says what holds."""

import dataclasses
import math
import warnings
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.mpc.decision import Decision, Reason, Status
from crowdmpc.agents.mpc.forecast.assumptions import Assumptions
from crowdmpc.agents.mpc.forecast.forecaster import Forecaster
from crowdmpc.agents.mpc.forecast.prediction import COASTING_STEPS, TrackPredictor
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.planning.backups import Fallback, stopping_steps
from crowdmpc.agents.mpc.planning.plan import Plan, Rest, Tier
from crowdmpc.agents.mpc.planning.planner import Planner
from crowdmpc.agents.mpc.planning.posing import Poser, Rules
from crowdmpc.agents.mpc.planning.ranking import Ranked
from crowdmpc.agents.mpc.planning.sequence import StepSequence
from crowdmpc.agents.mpc.planning.warm_up import Preparing, made_up_steps
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.sensing.measurement import Measurement, Scans, as_scans
from crowdmpc.agents.mpc.sensing.report import PerPerson, Positions, checked_report
from crowdmpc.agents.mpc.sensing.tracker import TrackHistory, delay_in_steps, period_of
from crowdmpc.agents.mpc.solvers.choice import find_solver
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tuning import Search
from crowdmpc.agents.navigation import LaserScan, Navigator, Way
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal import Regions
from crowdmpc.predictors.association import Associator
from crowdmpc.predictors.interface import as_predictor, check_period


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
        search: how many initial guesses and solves a step has.
        navigator: remembers the obstacles, and gives a trip its route. By default a new one.
        time_budget: seconds for a step. When they run out, the best checked plan is used. All that
            a step needs is then built beforehand, so the controller takes longer to make.
        fallback: what the robot does when no input that makes progress has a backup. With
            `"stop"` it follows its backup. With `"evade"` it makes its best effort, and on a trip
            also leaves a safe plan for one that costs much less.
        delay: the control periods after which an input takes effect.
        delay_seconds: the same in seconds, which must make a whole number of periods.
        period: the control period in seconds, for time stamps. A task knows its own.
        coasting_steps: someone who is missed is still avoided for so many steps. By default that
            is 4, or the `history` less 2 if that is fewer.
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
        search: Search | None = None,
        navigator: Navigator | None = None,
        time_budget: float | None = None,
        fallback: Fallback = "evade",
        delay: int = 0,
        delay_seconds: float | None = None,
        period: float | None = None,
        coasting_steps: int | None = None,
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
        if not ((coasting_steps or 0) >= 0 and 0 <= sensor_error < math.inf):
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

        if coasting_steps is None:
            coasting_steps = min(COASTING_STEPS, max(self._history - 2, 0))
        self._coasting_steps = int(coasting_steps)
        # It takes two observations to be remembered, and they must not fall out of the histories.
        self._kept_steps = max(self._history, self._coasting_steps + 2 * (coasting_steps > 0))

        self.problem, self.regions, self._horizon = problem, regions, horizon
        self._best_effort, self._time_budget = best_effort, time_budget or math.inf
        self._fallback, self._delay = fallback, delay
        self._predictor = TrackPredictor(predictor, self._coasting_steps, self._history)
        self.forecaster = Forecaster(
            self._predictor, regions, problem.norm, horizon, best_effort, sensor_error
        )
        assumptions = Assumptions(
            horizon,
            has_regions=regions is not None,
            least_history=least_history,
            all_must_stay=least_history > 1 or not problem.only_avoids,
        )
        at_rest = Rest.at_rest(problem.input_size, delay)
        self._sequence = StepSequence(self.forecaster, assumptions, at_rest)
        stopping = stopping_steps(problem, regions, fallback, delay)
        # A mission never gives up a safe plan, or it could lose its feasible one.
        has_price = best_effort and not horizon.has_deadline
        safety_weight = problem.safety_weight if has_price else math.inf
        rules = Rules(horizon, delay, stopping, safety_weight, sensor_error)
        self.navigator = navigator or problem.navigator()
        self._poser = Poser(problem, rules, self.navigator)
        self.planner = Planner(
            problem,
            find_solver(solver),
            search or Search(),
            stopping - delay - 1,
            fallback == "stop",
        )
        self.reset(at_rest=True)
        if time_budget is not None:
            self.warm_up()

    @property
    def time(self) -> int:
        """The number of the next step, from 0."""
        return self._sequence.time

    @time.setter
    def time(self, time: int) -> None:
        self._sequence.time = time

    def warm_up(self, people: int = 2) -> None:
        """Build and load now all that a step needs, and begin a new task.

        Args:
            people: how many the predictor is asked about, in case it needs a certain number.
        """
        solver, self.planner.solver = self.planner.solver, Preparing(self.planner.solver)
        # A solver may build anew for each length of plan.
        is_urgent = self._time_budget < math.inf and self._horizon.has_deadline
        steps = self.problem.steps if is_urgent else 1
        try:
            self.reset(at_rest=True)
            for measured in made_up_steps(self.problem, self._kept_steps, people, steps):
                self._decide(measured, math.inf)
        finally:
            self.planner.solver = solver
            self.reset(at_rest=True)

    def reset(self, keep_levels: bool = False, *, at_rest: bool = False) -> None:
        """Begin a new task.

        With a `delay`, the last inputs are still on their way, and the next plan begins with them.
        Those that the next measured state shows to have taken effect are left out.

        Args:
            keep_levels: adaptive regions keep what they have learned.
            at_rest: no input is on its way, as in a simulator that is reset too.
        """
        self._sequence.reset(keep_levels, at_rest)
        self._tracks = TrackHistory(self._kept_steps, self._period, self._coasting_steps)
        self._associator = Associator(self._mending_period)
        self._poser.reset()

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
        scan: Scans | None = None,
        now: float | None = None,
        measured_at: PerPerson | None = None,
    ) -> Decision:
        """Decide on an input. Call it once in each control period.

        Args:
            state: (n,) the robot's measured state.
            pedestrians: `{id: (x, y)}`, or an array (N, 2) whose rows keep their people; metres.
            goal: (goal_size,) numbers for the problem's costs and terminal set.
            radius: metres; one for all, `{id: radius}`, or an array in the order of `pedestrians`.
            scan: a `LaserScan`, or a list of them. Or (rays,) metres to the nearest obstacle,
                anticlockwise all round from the heading, with NaN or infinity for no hit, and
                with the people left out.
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
        scans = self._scans(scan)
        time = max(self.time - 1 + self._tracks.periods_until(report), 0)
        self._horizon.plan_steps(time)
        positions, visible, radii, is_stale = self._tracks.append(report, is_step=True)
        decision = self.decide(
            state, goal, positions, visible, radii, time=time, scan=scans, now=now
        )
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
        scan: Scans | None = None,
        now: float | None = None,
    ) -> Decision:
        """`step` for a caller who keeps the pedestrians' histories, as an env's observation does.

        Args:
            state: (n,) the robot's measured state.
            goal: (goal_size,) numbers for the problem's costs and terminal set.
            positions: (history, N, 2) metres, oldest first.
            visible: (history, N) which positions are real observations.
            radii: (N,) metres.
            wish: (m,) a nominal input, applied as it is whenever a safe plan with no risk starts
                with it.
            time: the step, if it isn't simply the next. The last step may be asked for again. Any
                other drops the plan and the regions, and the status says so.
            scan: as for `step`.
            now: the seconds on the clock of the scans' stamps, if they have any.
        """
        deadline = perf_counter() + self._time_budget
        time = self.time if time is None else time
        self._horizon.plan_steps(time)
        if not math.isfinite(np.sum(state) + np.sum(radii) + (0 if wish is None else np.sum(wish))):
            raise ValueError("the state, the radii and a nominal input must be finite")
        scans, seconds = self._scans(scan), time * (self._period or 1.0) if now is None else now
        if len(visible) < self._kept_steps and self._coasting_steps > max(len(visible) - 2, 0):
            warnings.warn(
                f"coasting_steps={self._coasting_steps} needs histories of "
                f"{self._coasting_steps + 2} steps, so those of {len(visible)} cut it short",
                stacklevel=2,
            )
        people = self._associator.update(time, positions, visible)
        self._predictor.note_starts(people.starts)
        tracks = people.positions, people.visible, radii[people.slots]
        return self._decide(Measurement(time, seconds, state, goal, *tracks, scans, wish), deadline)

    def _decide(self, measured: Measurement, deadline: float) -> Decision:
        """One step of Algorithm 1."""
        # Predict, and widen the predictions to the conformal regions of Lemma 1.
        problem = self.problem
        disc = problem.avoidance[1] if problem.has_disc else problem.constraints[0]
        clearances = disc.clearances(measured.radii)
        forecast, violated, last = self._sequence.begin(measured, clearances)

        # Pose the MPC problem, with the tightened constraint and the route.
        instance = self._poser.pose(measured, forecast, last, deadline)

        # Rank the rest of the last plan and a few other starts, solve from the best of them, and
        # check the guesses and the solutions exactly.
        checked = self.planner.plan(instance, last)

        # Take the best of those, or else the backup.
        plan = checked.best
        if not self._may_use(plan):
            plan = self.planner.backup(instance, last, instead_of=plan)

        # Its first input is applied. The rest is what keeps the next problem feasible.
        commands = problem.commands_of(plan.inputs, plan.states, instance.low, instance.high)
        self._sequence.end(measured.time, Rest.of(plan, commands, self._delay))
        status, reason = self._status(plan, checked, violated, measured, instance)
        way, route = (instance.route.way, instance.route.points) if instance.route else (None, None)
        return Decision(
            status=status,
            reason=reason or (Reason.NO_WAY if way is Way.NONE else None),
            inputs=plan.inputs,
            states=plan.states,
            keep_out=forecast.keep_out,
            unbounded=forecast.unbounded,
            solver_error=self.planner.error,
            backup=plan.backup,
            way=way,
            route=route,
            delay=self._delay,
            fallback=self._fallback,
        )

    def _may_use(self, plan: Plan) -> bool:
        if not self._best_effort:
            return plan.tier is Tier.FEASIBLE
        if self._fallback == "stop" and plan.backup is None:
            return plan.is_safe
        return plan.tier < Tier.WITHOUT_BACKUP

    def _status(
        self,
        plan: Plan,
        checked: Ranked,
        violated: Reason | None,
        measured: Measurement,
        instance: Instance,
    ) -> tuple[Status, Reason | None]:
        if not (self._best_effort or checked.tiers.min() == Tier.FEASIBLE):
            return "infeasible", Reason.NO_PLAN
        if violated is not None:
            return "uncertified", violated
        if not plan.is_safe:
            had_one = checked.verdicts.is_safe.any()
            return "uncertified", Reason.SAFE_PLAN_PASSED_OVER if had_one else Reason.NO_SAFE_PLAN
        if self._poser.is_violated_now(measured, instance):
            return "uncertified", Reason.VIOLATED_NOW
        if plan.backup is None and not self._horizon.has_deadline:
            return "uncertified", Reason.NO_BACKUP
        return "certified" if plan.arrives else "safe", None

    def _scans(self, scan: Scans | None) -> tuple[LaserScan, ...]:
        scans = as_scans(scan, self.problem.scan_range)
        if not scans and isinstance(self.problem, Task) and self.problem.needs_scan:
            raise ValueError("this scenario has obstacles that are not on its map: give `scan`")
        return scans


def _vector(name: str, values: ArrayLike, size: int) -> FloatArray:
    vector = np.array(values, np.float64)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {vector.tolist()}")
    return vector
