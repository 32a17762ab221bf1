"""Algorithm 1 of the paper, with a status that says what holds."""

import math
import time as clock
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.calibration.fitting import Calibration
from crowdmpc.agents.mpc.checker import Plan, Situation
from crowdmpc.agents.mpc.constraints import Avoid
from crowdmpc.agents.mpc.forecast import Forecast, Forecaster
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.planner import Planner
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.solvers.reference import DoMpcSolver
from crowdmpc.agents.mpc.solvers.sqp import SqpSolver
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tracker import Positions, TrackHistory
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.names import check_name
from crowdmpc.conformal import Regions
from crowdmpc.conformal.adaptive import AdaptiveRegions
from crowdmpc.predictors.interface import as_predictor

Status = Literal["certified", "safe", "uncertified", "infeasible"]
SOLVERS: dict[str, type[Solver]] = {"sqp": SqpSolver, "do-mpc": DoMpcSolver}


@dataclass(frozen=True, eq=False)
class Decision:
    """One step's result.

    | status        | meaning                                                                  |
    |---------------|--------------------------------------------------------------------------|
    | `certified`   | a checked plan avoids every keep-out set until T, and arrives            |
    | `safe`        | a checked plan avoids every keep-out set; arrival isn't assured          |
    | `uncertified` | best effort; `reason` says why                                           |
    | `infeasible`  | there is no plan, and this controller makes no best effort: it brakes    |
    """

    status: Status
    reason: str | None
    inputs: FloatArray  # (steps, m)
    states: FloatArray  # (steps + 1, n), from the present on
    keep_out: KeepOut
    unbounded: BoolArray  # (guarded steps,): where the sets only stand in for infinite regions
    solver_error: Exception | None  # what the solver raised, if it did

    @property
    def input(self) -> FloatArray:
        """What to apply now."""
        return np.asarray(self.inputs[0])


class Controller:
    """Measured state and tracked positions go in; an input and a status come out.

    Args:
        problem: dynamics, costs, sets and the constraint.
        predictor: a `Predictor`, a callable or a torch module.
        regions: a `Calibration`, which must be for this predictor and norm; or bare `Regions`, for
            whose fit you vouch. With None, nothing is ever certified.
        history: how many observations the predictor is given; as in the calibration, or else 8.
        best_effort: stay safe while arrival is impossible, and drop regions that failed.
            Without it this is Algorithm 1 as published.
        solver: `"sqp"`, the reference `"do-mpc"`, or an object with `solve(program)`.
        time_budget: seconds for a step. When they run out, the best checked plan is used.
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
    ) -> None:
        if isinstance(solver, str) or not isinstance(solver, Solver):
            check_name("solver", solver, SOLVERS)
            solver = SOLVERS[solver]()
        if time_budget is not None and not time_budget > 0:
            raise ValueError(f"time_budget must be positive, in seconds, not {time_budget}")
        predictor, self.least_history = as_predictor(predictor), 1
        if isinstance(regions, Calibration):
            history = regions.figure("history") if history is None else history
            dt = problem.robot.dt if isinstance(problem, Task) else None
            regions.check_fits(predictor, norm=problem.constraint.norm, history=history, dt=dt)
            self.least_history, regions = regions.least_history, regions.regions
        history = 8 if history is None else history
        if history < 1:
            raise ValueError(f"history must be at least 1, not {history}")
        _check_fit(regions, problem)
        self.problem, self.regions = problem, regions
        self.planner = Planner(problem, solver)
        self.forecaster = Forecaster(
            predictor, regions, problem.constraint.norm, problem.moving, best_effort
        )
        self._history = history
        self._best_effort, self._time_budget = best_effort, time_budget or math.inf
        self.reset()

    def reset(self, keep_levels: bool = False) -> None:
        """Begin a new task. With `keep_levels`, adaptive regions keep what they have learned."""
        self.time = 0
        self.forecaster.reset(keep_levels)
        self._tracks = TrackHistory(self._history)
        self._rest = np.empty((0, self.problem.input_size))
        self._regions_failed = False
        self._most_in_view = 0

    def observe(self, pedestrians: Positions) -> None:
        """Note where people are in a control period before the task begins."""
        if self.time:
            raise ValueError(
                "observe() is for the time before the first step(); call reset() first"
            )
        self._tracks.append(pedestrians)

    def step(
        self, state: ArrayLike, pedestrians: Positions, goal: ArrayLike = (), radius: float = 0.3
    ) -> Decision:
        """Call once in each control period, with `{id: (x, y)}` or an array (N, 2) of people."""
        state = _vector("state", state, self.problem.state_size)
        goal = _vector("goal", goal, self.problem.goal_size)
        if not 0 <= radius < math.inf:
            raise ValueError(f"radius must be finite and not negative, not {radius}")
        self._steps_left()
        tracks = self._tracks
        tracks.append(pedestrians)
        radii = np.full(tracks.visible.shape[1], radius)
        return self.decide(state, goal, tracks.positions, tracks.visible, radii)

    def decide(
        self,
        state: FloatArray,
        goal: FloatArray,
        positions: FloatArray,
        visible: BoolArray,
        radii: FloatArray,
        wish: FloatArray | None = None,
    ) -> Decision:
        """`step` for a caller who keeps the histories, as an env's observation does.

        A `wish` is an input that is applied as it is whenever a safe plan starts with it.
        """
        deadline = clock.perf_counter() + self._time_budget
        problem, steps = self.problem, self._steps_left()
        clearances = problem.constraint.clearances(radii)
        forecast = self.forecaster.update(self.time, steps, positions, visible, clearances)
        # A mission has one delta to spend; in a moving window each window has its own.
        self._regions_failed = forecast.has_failed or (self._regions_failed and not problem.moving)

        self._most_in_view = max(self._most_in_view, int(visible[-1].sum()))

        low, high = problem.bounds(self.time, steps)
        situation = Situation(self.time, state, goal, forecast.keep_out, low, high, deadline)
        previous = np.zeros(low.shape)
        if len(self._rest):
            previous[:] = self._rest[-1]
            previous[: len(self._rest)] = self._rest
        if wish is None:
            plan = self.planner.plan(situation, previous, insists=not self._best_effort)
        else:
            plan = self.planner.grant(wish, situation, previous)

        status, reason = self._status(plan, forecast, state, positions, visible)
        if status == "infeasible":
            plan = self.planner.checker.check(problem.braking(state, steps), situation)
        self.time += 1
        self._rest = plan.inputs[1:].copy()
        error = self.planner.solver_error
        return Decision(
            status, reason, plan.inputs, plan.states, forecast.keep_out, forecast.unbounded, error
        )

    def _steps_left(self) -> int:
        steps = self.problem.steps - (0 if self.problem.moving else self.time)
        if steps < 1:
            raise ValueError(f"the mission ended at step {self.problem.steps}: reset for a new one")
        return steps

    def _status(
        self,
        plan: Plan,
        forecast: Forecast,
        state: FloatArray,
        positions: FloatArray,
        visible: BoolArray,
    ) -> tuple[Status, str | None]:
        if not self._best_effort and not (
            plan.is_safe and plan.arrives == self.planner.must_arrive
        ):
            return "infeasible", "no plan was found"
        nobody = np.where(visible[-1], 0.0, np.nan)[None, None]
        sets = forecast.keep_out
        present = KeepOut(positions[None, -1:], nobody, sets.clearances, sets.norm, 1)
        doubts = {
            "there are no regions": self.regions is None,
            "the regions failed": self._regions_failed,
            "a region is infinite": forecast.unbounded.any(),
            "a track is shorter than in calibration": (
                visible.sum(axis=0)[visible[-1]] < self.least_history
            ).any(),
            "someone was lost from view": self._has_lost_someone(visible),
            "no safe plan was found": not plan.is_safe,
            "the constraint is violated now": (
                self.problem.constraint.margins(state[None, None], present) < 0
            ).any(),
        }
        for reason, applies in doubts.items():
            if applies:
                return "uncertified", reason
        return "certified" if plan.arrives else "safe", None

    def _has_lost_someone(self, visible: BoolArray) -> bool:
        """People may leave, unless nobody ever did in calibration or they must be kept near."""
        if self.least_history == 1 and isinstance(self.problem.constraint, Avoid):
            return False
        expected = visible.any(axis=0).sum() if self.problem.moving else self._most_in_view
        return bool(visible[-1].sum() < expected)


def _check_fit(regions: Regions | None, problem: Problem) -> None:
    if regions is None:
        return
    if not isinstance(regions, Regions):
        raise ValueError(f"regions must be a Calibration or Regions, not {regions!r}")
    times, lookahead = regions.radii.shape
    if not problem.moving and min(times, lookahead) < problem.steps:
        raise ValueError(
            f"a mission of {problem.steps} steps needs regions for as many times and lookaheads, "
            f"not {regions.radii.shape}"
        )
    if problem.moving and times > 1 and not isinstance(regions, AdaptiveRegions):
        raise ValueError(
            f"a moving window needs regions of shape (1, steps), not {(times, lookahead)}"
        )


def _vector(name: str, values: ArrayLike, size: int) -> FloatArray:
    vector = np.array(values, np.float64)
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {vector.tolist()}")
    return vector
