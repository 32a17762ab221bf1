"""The controller: measurements go in, and a checked input comes out with its status.

`step` checks its arguments, and has the `Sensors` make a clean `Measurement` of them. `_decide` is
then the whole of a step: forecast, plan, check and decide.
"""

import math
import warnings
from functools import cached_property
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.calibration.identity import PredictorSnapshot
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.evaluation.certificate import Certificate
from crowdmpc.agents.mpc.config import Config, Fallback
from crowdmpc.agents.mpc.decision import Decision
from crowdmpc.agents.mpc.forecast.sources import Conditions, RegionSource
from crowdmpc.agents.mpc.hindrance import HindranceFinder
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.parts import forecaster_for, sensors_for, source_for
from crowdmpc.agents.mpc.planning.builder import DRIFT_TOLERANCE
from crowdmpc.agents.mpc.planning.guide import check_goal_heading
from crowdmpc.agents.mpc.planning.mission import MissionPlanner
from crowdmpc.agents.mpc.planning.plan import Outcome, Plan
from crowdmpc.agents.mpc.planning.step import StepContext, StepSequence
from crowdmpc.agents.mpc.planning.trip import TripPlanner
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.status import Reason, Status, status_of
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tuning import Search
from crowdmpc.agents.mpc.warm_up import PreparingSolver, made_up_measurements
from crowdmpc.agents.navigation import BareScan, LaserScan, Navigator, Scans
from crowdmpc.agents.sensing import Measurement, are_at_rest, checked_scans
from crowdmpc.agents.sensing.tracker import PerPerson, Positions
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.checks import checked_array
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal import Regions
from crowdmpc.predictors.interface import as_predictor, check_period


class Controller:
    """Conformal MPC: the measured state and tracked people go in, an input and a status come out.

    Args:
        problem: The dynamics, costs, sets and constraints.
        predictor: A `Predictor`, a callable or a torch module.
        regions: A `Calibration`, which must be for this predictor, norm, history and period; or
            bare `Regions`, for whose fit you vouch. With None, only `max_pedestrian_speed` can make
            a step safe. A calibration from `risk=` sets the defaults of `fallback`, `sensor_error`,
            `tracking_error` and `max_pedestrian_speed`.
        history: The number of observations that the predictor is given. By default it is the
            calibration's, or else 8.
        best_effort: Whether to stay safe while arrival is impossible, and to drop regions that have
            failed. Without it, this is Algorithm 1 as published: the robot brakes whenever it has
            no feasible plan, whatever the `fallback`.
        solver: `"sqp"`, the reference `"do-mpc"`, or an object with `solve(program)`.
        search: How many initial guesses and solves a step has.
        navigator: Remembers the obstacles, and gives a trip its route. By default it is a new one.
        time_budget: The seconds for a step. When they run out, the best checked plan is used. All
            that a step needs is then built beforehand, so the controller takes longer to make.
        fallback: What the robot does when no input that makes progress has a backup. With `"stop"`
            it follows its backup. With `"evade"` it takes the least risky plan, and on a trip also
            leaves a safe plan for one that costs much less. The default is `"stop"` if the problem
            has a `brake`. If you give `"stop"` yourself, regions and plans that are too short for a
            stop are refused.
        delay: The number of control periods after which an input takes effect.
        delay_seconds: The same in seconds, which must make a whole number of periods.
        period: The control period in seconds, for time stamps. A task knows its own.
        coasting_steps: Someone who is missed is still avoided for so many steps. By default that
            is 4, or the `history` less 2 if that is fewer.
        least_history: For bare regions, the fewest observations of a pedestrian that they are
            valid for.
        sensor_error: The metres by which a person's measured position may be off. It widens the
            discs of `max_pedestrian_speed`. It doesn't widen calibrated regions, which must be
            calibrated with that error, but they count as failed only if they are missed by more.
            A calibration knows its own error, which counts unless this one is greater.
        tracking_error: The metres by which the robot may miss where it is sent. It keeps that much
            more room from obstacles and people. By default 0.04 on a task's trip, and otherwise 0.
            Unless it is 0, a differential drive may also ramp to its speeds, and be 10% off them.
        max_pedestrian_speed: A bound in m/s that nobody exceeds. It gives each person one more
            region, which needs no calibration. Infinity is no bound.

    Attributes:
        subject: A description of its settings, which is used to detect a stale certificate.

    Raises:
        ValueError: The parts don't fit together, or a function of the problem is faulty.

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
        regions: Calibration | Regions | RegionSource | None,
        *,
        history: int | None = None,
        best_effort: bool = True,
        solver: str | Solver = "sqp",
        search: Search | None = None,
        navigator: Navigator | None = None,
        time_budget: float | None = None,
        fallback: Fallback | None = None,
        delay: int = 0,
        delay_seconds: float | None = None,
        period: float | None = None,
        coasting_steps: int | None = None,
        least_history: int = 1,
        sensor_error: float = 0.0,
        tracking_error: float | None = None,
        max_pedestrian_speed: float | None = None,
    ) -> None:
        if not isinstance(regions, Calibration | Regions | RegionSource | None):
            raise ValueError(f"regions must be a Calibration or Regions, not {regions!r}")
        self.problem = problem
        self.predictor = as_predictor(predictor)
        self.config = config = Config.resolve(
            problem,
            regions if isinstance(regions, Calibration) else getattr(regions, "calibration", None),
            history=history,
            best_effort=best_effort,
            solver=solver,
            search=search,
            time_budget=time_budget,
            fallback=fallback,
            delay=delay,
            delay_seconds=delay_seconds,
            period=period,
            coasting_steps=coasting_steps,
            least_history=least_history,
            sensor_error=sensor_error,
            tracking_error=tracking_error,
            max_pedestrian_speed=max_pedestrian_speed,
        )
        self.navigator = navigator or problem.navigator(gap=config.tracking_error)
        self.subject = config.subject(problem, self.navigator.tuning)
        self._source = source_for(problem, config, self.predictor, regions, self.subject)
        self.regions = self._source.regions
        self.calibration = self._source.calibration
        if config.period is not None:
            check_period(self.predictor, config.period)
        self._snapshot: PredictorSnapshot | None = None
        if self.calibration is not None:
            self._snapshot = PredictorSnapshot(self.predictor, self.calibration.probe)

        self._forecaster = forecaster_for(problem, config, self.predictor, self._source)
        kind = TripPlanner if problem.moving else MissionPlanner
        self.planner = kind(problem, config, self._forecaster, self.navigator)
        stopping_steps, memory = self.planner.stopping_steps, self.navigator.memory
        self._sensors = sensors_for(problem, config, memory, stopping_steps)
        self._sequence = StepSequence(problem, config.delay, stopping_steps, self._sensors.base)
        self._hindrances: HindranceFinder | None = None
        if isinstance(problem, Task) and problem.moving:
            self._hindrances = HindranceFinder(problem, memory, config.tracking_error)
        self.reset(keep_levels=False, at_rest=True)
        if time_budget is not None:
            self.warm_up()

    @cached_property
    def _filter(self) -> MissionPlanner | TripPlanner:
        """The planner for the steps that are given a `nominal` command."""
        return self.planner.as_a_filter()

    @property
    def promise(self) -> str:
        """What the controller promises, in a few sentences."""
        if self._predictor_has_changed():
            return "None: the predictor has changed since it was calibrated."
        config = self.config
        conditions = Conditions(
            stopping_steps=self.planner.stopping_steps if config.fallback == "stop" else 0,
            tracking_error=config.tracking_error,
            speed_bound=config.speed_bound,
            predictor_reads_robot=self._forecaster.reads_robot,
            relies_on_walls=self.problem.floor is not None and config.is_for_a_real_robot,
            has_extrapolated=self._sensors.tracker.has_extrapolated,
        )
        return self._source.promise(conditions)

    @property
    def certificate(self) -> Certificate | None:
        """The certificate of a calibration from `risk=`, if it is for this very controller."""
        certified = self.calibration and self.calibration.certified
        return certified.certificate if certified and not self._predictor_has_changed() else None

    def _predictor_has_changed(self) -> bool:
        return self._snapshot is not None and self._snapshot.has_changed()

    @property
    def time(self) -> int:
        """The number of the next step, from 0."""
        return self._sequence.time

    def warm_up(self, people: int = 2, *, nominal: bool = False, scans: bool = True) -> None:
        """Build and load now all that a step needs, and begin a new task.

        Args:
            people: How many people the predictor is asked about, in case it needs a certain number.
            nominal: Whether to do it for the steps that are given a `nominal` command.
            scans: Whether steps will be given a `scan`.
        """
        problem, config = self.problem, self.config
        optimiser = (self._filter if nominal else self.planner).optimiser
        command = np.zeros(problem.input_size) if nominal else None
        # A solver may build anew for each length of plan, and a mission has many.
        steps = 1 if problem.moving or config.time_budget is None else problem.steps
        optimiser.solver = PreparingSolver(config.solver)
        try:
            self.reset(at_rest=True)
            history = config.track_steps
            for each in made_up_measurements(problem, self._sensors, history, people, steps, scans):
                self._decide(each._replace(nominal_command=command), math.inf)
        finally:
            optimiser.solver = config.solver
            self.reset(keep_levels=False, at_rest=True)

    def reset(self, keep_levels: bool = True, *, at_rest: bool = False) -> None:
        """Begin a new task.

        With a `delay`, the last inputs are still on their way, and the next plan begins with them.
        Those that the next measured state shows to have taken effect are left out.

        Args:
            keep_levels: Whether adaptive regions keep what they have learned. Their promise is for
                the long run, which a single task is too short to reach.
            at_rest: Whether no input is on its way, as in a simulator that is reset too.
        """
        self._sensors.reset()
        if self._hindrances is not None:
            self._hindrances.reset()
        self.navigator.reset()
        self._sequence.reset(at_rest)
        self._forecaster.reset(keep_levels)
        self.planner.reset()
        if "_filter" in vars(self):
            self._filter.reset()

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
            pedestrians: As for `step`.
            radius: As for `step`.
            now: As for `step`.
            measured_at: As for `step`.

        Raises:
            ValueError: The task has begun, or a measurement is malformed.
        """
        if self.time:
            raise ValueError(
                "observe() is for the time before the first step(); call reset() first"
            )
        tracker = self._sensors.tracker
        tracker.observe(tracker.checked_report(pedestrians, radius, now, measured_at))

    @interruptible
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
        goal_heading: float | None = None,
        nominal: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Decision:
        """Decide on a command. Call this once in each control period.

        Args:
            state: (n,) the robot's measured state. A differential drive's plans go on from its
                commanded speeds, for as long as those explain the measured ones. If its speeds are
                seen to lag, plans start that much ahead of the measured pose.
            pedestrians: `{id: (x, y)}` in metres, or an array (N, 2) whose rows stand for ids. An
                id is only a hint at which track a position continues.
            goal: (goal_size,) the numbers for the problem's costs and terminal set.
            radius: The people's radii in metres: one for all, `{id: radius}`, or an array in the
                order of `pedestrians`.
            scan: A `LaserScan` or a list of them, or None if no new one has come. From the first
                scan on, the robot keeps to the space that its lasers have seen, and stops if one
                fails. It may also be a bare array (rays,) of the metres to the nearest obstacle,
                anticlockwise all round from the heading, with NaN or infinity for no hit, and with
                the people left out.
            now: When the state was measured, in seconds on any clock. Give it at every call of a
                task, or at none. If periods were skipped since the last step, the plan and the
                regions are dropped, and the status says so.
            measured_at: When the people were measured, on that clock: one time for all or one for
                each, like `radius`. By default it is `now`. Their tracks are resampled, and
                extrapolated to `now`.
            goal_heading: The radians at which the robot is to face, once it is at the goal.
            nominal: A command. The step is then a safety filter, and needs no goal. It passes the
                command on if a safe plan starts with it, and otherwise the nearest that is safe.
            applied: The command that was really sent after the last step, if it was another.

        Raises:
            ValueError: A measurement is malformed or a stamp goes backwards, which costs no step;
                or the mission has ended.
        """
        deadline = self._deadline()
        problem = self.problem
        if nominal is not None and not np.size(goal):
            goal = np.zeros(problem.goal_size)

        # Everything is checked before anything changes, so that bad input costs no step.
        state = checked_array("state", state, (problem.state_size,))
        goal = checked_array("goal", goal, (problem.goal_size,))
        if nominal is not None:
            nominal = checked_array("nominal", nominal, (problem.input_size,))
        if applied is not None:
            applied = checked_array("applied", applied, (problem.input_size,))
        if goal_heading is not None:
            check_goal_heading(problem, goal_heading)
        tracker = self._sensors.tracker
        report = tracker.checked_report(pedestrians, radius, now, measured_at)
        time = max(self.time - 1 + tracker.periods_until(report), 0)
        seconds, scans = self._clock_and_scans(time, now, scan)

        measurement = self._sensors.measure(time, seconds, state, goal, report, scans, applied)
        measurement = measurement._replace(nominal_command=nominal, goal_heading=goal_heading)
        return self._decide(measurement, deadline, self._hindrances)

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
        has_set_points: bool = False,
    ) -> Decision:
        """Take a `step` for a caller who keeps the people's tracks, as an env's observation does.

        Args:
            state: (n,) the robot's measured state.
            goal: (goal_size,) the numbers for the problem's costs and terminal set.
            positions: (history, N, 2) metres, oldest first.
            visible: (history, N) which of the positions are observations.
            radii: (N,) metres.
            wish: (m,) a nominal input, such as the action of a shielded policy. It is applied as it
                is whenever a safe plan with no risk starts with it. Unlike the `nominal` of `step`,
                it leaves the problem's costs as they are.
            time: The step, if it isn't simply the next. The last step may be asked for again. Any
                other drops the plan and the regions, and the status says so.
            scan: As for `step`.
            now: The seconds on the clock of the scans' stamps, if they have any.
            has_set_points: Whether an input changes the speeds that the base is told to reach, and
                not the speeds that it has. `step` always takes that to be so.
        """
        deadline = self._deadline()
        time = self.time if time is None else time
        if not math.isfinite(np.sum(state) + np.sum(radii) + (0 if wish is None else np.sum(wish))):
            raise ValueError("the state, the radii and a nominal input must be finite")
        coasting_steps = self.config.coasting_steps
        if coasting_steps and len(visible) < coasting_steps + 2:
            warnings.warn(
                f"coasting_steps={coasting_steps} needs histories of {coasting_steps + 2} steps, "
                f"so those of {len(visible)} cut it short",
                stacklevel=2,
            )
        seconds, scans = self._clock_and_scans(time, now, scan)
        people = self._sensors.tracker.associated(time, positions, visible, radii)
        measurement = self._sensors.measure_with_tracks(
            time, seconds, state, goal, people, scans, has_set_points
        )
        return self._decide(measurement._replace(nominal_input=wish), deadline)

    def _decide(
        self, measurement: Measurement, deadline: float, hindrances: HindranceFinder | None = None
    ) -> Decision:
        """Take one step from a clean measurement."""
        # Take up what is left of the last plan.
        if self._sequence.is_out_of_order(measurement):
            self._forecaster.note_disorder()
        context = self._sequence.begin(measurement, deadline)

        # Forecast, plan and check. The planner of a mission or of a trip does these three.
        planner = self.planner if measurement.nominal_command is None else self._filter
        planner.optimiser.solver_error = None
        outcome = planner.plan(context)
        self._sensors.gauge_the_berth(measurement.people, outcome.forecast.keep_out.extents)

        # Decide on the command, and say what holds for it.
        command = self._sensors.command_to_send(measurement, self._command_of(outcome.plan))
        faults = self._faults(context, outcome.instance)
        reasons = outcome.reasons | outcome.forecast.violations | faults
        status, reason = status_of(reasons, outcome.plan.arrives)
        if hindrances is not None:
            reason = hindrances.explained(reason, context, outcome, command)
        decision = self._decision(
            measurement, outcome, command, status, reason, planner.optimiser.solver_error
        )
        self._sequence.end(measurement.time, decision)
        return decision

    def _command_of(self, plan: Plan) -> FloatArray:
        """Return the command of a plan's first step that isn't already on its way."""
        decided = min(self.config.delay, len(plan.inputs) - 1)
        return self.problem.command(plan.inputs[decided], plan.states[decided + 1])

    def _decision(
        self,
        measurement: Measurement,
        outcome: Outcome,
        command: FloatArray,
        status: Status,
        reason: Reason | None,
        solver_error: Exception | None,
    ) -> Decision:
        plan, route = outcome.plan, outcome.instance.route
        return Decision(
            status=status,
            reason=reason,
            inputs=plan.inputs,
            states=plan.states,
            keep_out=outcome.forecast.keep_out,
            unbounded=outcome.forecast.unbounded,
            solver_error=solver_error,
            backup=plan.backup,
            way=None if route is None else route.way,
            route=None if route is None else route.points,
            delay=self.config.delay,
            fallback=self.config.fallback,
            command=command,
            arrived=outcome.is_parked and self._is_still(measurement.measured_state, command),
            slots=measurement.people.slots,
            costs=plan.costs,
        )

    def _faults(self, context: StepContext, instance: Instance) -> set[Reason]:
        """Return what is wrong with the robot's own situation, whatever its plan."""
        measurement = context.measurement
        faults = {Reason.NO_SCAN} if context.must_brake else set()
        if self.problem.has_disc and context.drift > self.config.tracking_error + DRIFT_TOLERANCE:
            faults.add(Reason.OFF_PLAN)
        if self.planner.builder.is_violated_now(measurement, instance):
            faults.add(Reason.VIOLATED_NOW)
        return faults

    def _deadline(self) -> float:
        return perf_counter() + (self.config.time_budget or math.inf)

    def _clock_and_scans(
        self, time: int, now: float | None, scan: Scans | None
    ) -> tuple[float, tuple[LaserScan, ...]]:
        """Return the seconds of a step, which are counted if there is no `now`, and its scans."""
        problem = self.problem
        problem.horizon.steps_at(time)  # This refuses a step after a mission's end.
        seconds = time * (self.config.period or 1.0) if now is None else now
        scans = checked_scans(scan, problem.scan_range, seconds)
        if problem.needs_scan and not (scans or self.navigator.memory.sight.is_relied_on):
            raise ValueError("this scenario has obstacles that are not on its map: give `scan`")
        if problem.brake is None and any(not isinstance(each, BareScan) for each in scans):
            raise ValueError(
                "a LaserScan needs a problem with a `brake`, to stop if the laser fails"
            )
        return seconds, scans

    def _is_still(self, state: FloatArray, command: FloatArray) -> bool:
        """Return whether the robot neither moves nor is told to."""
        assert isinstance(self.problem, Task)
        speeds = state[3:]  # They come after the pose.
        return all(are_at_rest(self.problem.robot, each).all() for each in (speeds, command))
