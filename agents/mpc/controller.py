"""The real-time half of the paper's Algorithm 1, with a status that says what holds."""

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.mpc.assumptions import Assumptions
from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.constraints.tightened import TightenedConstraint
from crowdmpc.agents.mpc.decision import Decision, Reason, Status
from crowdmpc.agents.mpc.forecast import Forecast, Forecaster
from crowdmpc.agents.mpc.guides import shifted
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.plan import Plan, Situation
from crowdmpc.agents.mpc.planner import Planner
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.solvers.choice import find_solver
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tracker import Positions, TrackHistory
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal import Regions
from crowdmpc.predictors.interface import as_predictor, check_period


class _Outlook(NamedTuple):
    """What a step starts from. It is kept, so that the same step can be asked for again."""

    time: int
    positions: FloatArray
    visible: BoolArray
    forecast: Forecast
    doubt: Reason | None  # an assumption about the pedestrians that doesn't hold
    rest: FloatArray  # of the plan before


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
        least_history: for bare regions, the fewest observations of a pedestrian that they are
            valid for.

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
        least_history: int = 1,
    ) -> None:
        if time_budget is not None and not time_budget > 0:
            raise ValueError(f"time_budget must be positive, in seconds, not {time_budget}")
        predictor, horizon = as_predictor(predictor), problem.horizon
        dt = problem.robot.dt if isinstance(problem, Task) else None
        if isinstance(regions, Calibration):
            history = regions.figure("history") if history is None else history
            regions.check_fits(predictor, norm=problem.norm, history=history, dt=dt)
            least_history, regions = regions.least_history, regions.regions
        if dt is not None:
            check_period(predictor, dt)
        self._history = 8 if history is None else history
        if self._history < 1:
            raise ValueError(f"history must be at least 1, not {history}")
        if regions is not None:
            if not isinstance(regions, Regions):
                raise ValueError(f"regions must be a Calibration or Regions, not {regions!r}")
            horizon.check_regions(regions)

        self.problem, self.regions, self._horizon = problem, regions, horizon
        self._best_effort, self._time_budget = best_effort, time_budget or math.inf
        self.planner = Planner(problem, find_solver(solver))
        self.forecaster = Forecaster(predictor, regions, problem.norm, horizon, best_effort)
        only_avoids = all(isinstance(each, Avoid) for each in problem.constraints)
        self._assumptions = Assumptions(
            horizon,
            has_regions=regions is not None,
            least_history=least_history,
            all_must_stay=least_history > 1 or not only_avoids,
        )
        if time_budget is not None:
            self._prepare()
        self.reset()

    def reset(self, keep_levels: bool = False) -> None:
        """Begin a new task. With `keep_levels`, adaptive regions keep what they have learned."""
        self.time = 0
        self.forecaster.reset(keep_levels)
        self._assumptions.reset()
        self._tracks = TrackHistory(self._history)
        self._outlook: _Outlook | None = None
        self._rest = np.empty((0, self.problem.input_size))

    def observe(self, pedestrians: Positions) -> None:
        """Note where people are, in a control period before the task begins.

        Args:
            pedestrians: `{id: (x, y)}`, or an array (N, 2) whose rows keep their people; metres.

        Raises:
            ValueError: the task has begun, or the positions are malformed.
        """
        if self.time:
            raise ValueError(
                "observe() is for the time before the first step(); call reset() first"
            )
        self._tracks.append(pedestrians)

    def step(
        self, state: ArrayLike, pedestrians: Positions, goal: ArrayLike = (), radius: float = 0.3
    ) -> Decision:
        """Decide on an input. Call it once in each control period.

        Args:
            state: (n,) the robot's measured state.
            pedestrians: `{id: (x, y)}`, or an array (N, 2) whose rows keep their people; metres.
            goal: (goal_size,) numbers for the problem's costs and terminal set.
            radius: of a pedestrian, in metres.

        Raises:
            ValueError: a measurement is malformed, which costs no step; or the mission has ended.
        """
        state = _vector("state", state, self.problem.state_size)
        goal = _vector("goal", goal, self.problem.goal_size)
        if not 0 <= radius < math.inf:
            raise ValueError(f"radius must be finite and not negative, not {radius}")
        self._horizon.plan_steps(self.time)
        tracks = self._tracks
        tracks.append(pedestrians)
        radii = np.full(tracks.visible.shape[1], radius)
        return self.decide(state, goal, tracks.positions, tracks.visible, radii)

    @interruptible()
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
        """
        deadline = perf_counter() + self._time_budget
        time = self.time if time is None else time

        # Predict, and wrap the predictions in the conformal regions of Lemma 1.
        outlook = self._look_ahead(time, positions, visible, radii)
        keep_out = outlook.forecast.keep_out

        # Solve the MPC problem under the tightened constraint, from the rest of the last plan.
        situation = self._situation(time, state, goal, keep_out, radii, deadline, wish)
        previous = shifted(outlook.rest, situation.steps)
        self.planner.refiner.error = None
        if wish is None:
            plan = self.planner.plan(situation, previous, self._best_effort)
        else:
            plan = self.planner.plan_from_nominal(situation, previous)

        # Apply the plan's first input. Its rest is what keeps the next problem feasible.
        status, reason = self._status(plan, outlook, state, radii)
        if status == "infeasible":
            plan = self.planner.scorer.plan(self.problem.braking(state, situation.steps), situation)
        self.time, self._rest = time + 1, plan.inputs[1:].copy()
        return Decision(
            status=status,
            reason=reason,
            inputs=plan.inputs,
            states=plan.states,
            keep_out=keep_out,
            unbounded=outlook.forecast.unbounded,
            solver_error=self.planner.refiner.error,
        )

    def _look_ahead(
        self, time: int, positions: FloatArray, visible: BoolArray, radii: FloatArray
    ) -> _Outlook:
        self._horizon.plan_steps(time)
        last, clearances = self._outlook, self.problem.constraints[0].clearances(radii)
        if last is not None and last.time == time:
            seen_before = last.positions, last.visible, last.forecast.keep_out.clearances
            if all(map(np.array_equal, seen_before, (positions, visible, clearances))):
                return last
        # A step that ended in an exception has left `self.time` behind, and so counts as skipped.
        in_order = last is None or time == last.time + 1 == self.time
        if not in_order:
            self.forecaster.drop_regions()
            self._rest = self._rest[:0]
        forecast = self.forecaster.update(time, positions, visible, clearances)
        doubt = self._assumptions.broken(forecast, visible, in_order)
        self._outlook = _Outlook(
            time, positions.copy(), visible.copy(), forecast, doubt, self._rest
        )
        return self._outlook

    def _situation(
        self,
        time: int,
        state: FloatArray,
        goal: FloatArray,
        keep_out: KeepOut,
        radii: FloatArray,
        deadline: float = math.inf,
        nominal_input: FloatArray | None = None,
    ) -> Situation:
        low, high = self.problem.bounds(time, self._horizon.plan_steps(time))
        return Situation(
            time=time,
            state=state,
            goal=goal,
            constraints=self._tightened(keep_out, radii),
            low=low,
            high=high,
            deadline=deadline,
            nominal_input=nominal_input,
        )

    def _tightened(self, keep_out: KeepOut, radii: FloatArray) -> tuple[TightenedConstraint, ...]:
        return tuple(
            TightenedConstraint(each, keep_out.grown_by(each.clearances(radii)), kind)
            for kind, each in enumerate(self.problem.constraints)
        )

    def _status(
        self, plan: Plan, outlook: _Outlook, state: FloatArray, radii: FloatArray
    ) -> tuple[Status, Reason | None]:
        is_feasible = plan.is_safe and plan.arrives == self.planner.scorer.must_arrive
        if not (is_feasible or self._best_effort):
            return "infeasible", Reason.NO_PLAN
        if outlook.doubt is not None:
            return "uncertified", outlook.doubt
        if not plan.is_safe:
            return "uncertified", Reason.NO_SAFE_PLAN
        present = KeepOut.of_points(outlook.positions[-1], outlook.visible[-1], self.problem.norm)
        standing = state[None, None].repeat(2, axis=1)
        if any((each.margins(standing) < 0).any() for each in self._tightened(present, radii)):
            return "uncertified", Reason.VIOLATED_NOW
        return "certified" if plan.arrives else "safe", None

    def _prepare(self) -> None:
        """Rehearse on a made-up scene, so that no step has anything to build or to load."""
        problem = self.problem
        count = max(getattr(each, "jointly", 1) for each in problem.constraints)
        positions, visible = (
            np.ones((self._history, count, 2)),
            np.ones((self._history, count), bool),
        )
        state, goal, radii = (
            np.zeros(problem.state_size),
            np.zeros(problem.goal_size),
            np.ones(count),
        )
        for time in range(problem.steps if self._horizon.has_deadline else 2):
            keep_out = self.forecaster.update(time, positions, visible, radii).keep_out
            self.planner.prepare(self._situation(time, state, goal, keep_out, radii))


def _vector(name: str, values: ArrayLike, size: int) -> FloatArray:
    vector = np.array(values, np.float64)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {vector.tolist()}")
    return vector
