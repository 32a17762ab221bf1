"""A trip: reach the goal as soon as possible, with a receding horizon and no fixed end.

Regions that reached to the end of a trip would fill the room. So they span only the K steps in
which the robot can stop, and behind each input there is a *backup*: inputs that brake to rest
without moving into a keep-out set or an obstacle. The rest of a valid backup is valid at the next
step, so the backup takes the place of a mission's plan as the thing that is never lost. The later
steps of the plan only find the way, by the objective of `model/objective.py`.

If no plan that makes progress has a backup, the fallback decides. With `"stop"` the robot follows
its last backup. With `"evade"` it takes the plan that costs least, safe or not.
"""

import dataclasses
import math

from crowdmpc.agents.mpc.config import Config
from crowdmpc.agents.mpc.exact_check import Verdicts
from crowdmpc.agents.mpc.forecast.forecaster import Forecaster
from crowdmpc.agents.mpc.forecast.sources import RegionSource
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.planning.builder import InstanceBuilder
from crowdmpc.agents.mpc.planning.guesses import Manoeuvres, Samples
from crowdmpc.agents.mpc.planning.guide import Guidance, Guide
from crowdmpc.agents.mpc.planning.plan import ROUNDS, Candidates, Optimiser, Outcome
from crowdmpc.agents.mpc.planning.step import PreviousPlan, StepContext
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.status import Reason
from crowdmpc.agents.mpc.tasks import STEPS_AT_REST, Task
from crowdmpc.agents.navigation import Navigator, Way
from crowdmpc.common.arrays import BoolArray
from crowdmpc.conformal import TripRegions

SAMPLES = 256  # the guesses of each step, for a problem without a route


class TripPlanner:
    """Plans a task with no fixed end, and keeps a backup behind every input.

    Args:
        problem: Gives the dynamics, the costs, the sets and the brake.
        config: The controller's.
        forecaster: Gives the keep-out sets.
        navigator: Knows the obstacles, and gives the route.

    Attributes:
        stopping_steps: K, the steps in which a backup may move; 0 if there are no backups.
    """

    def __init__(
        self, problem: Problem, config: Config, forecaster: Forecaster, navigator: Navigator
    ) -> None:
        self._problem = problem
        self._config = config
        self._forecaster = forecaster
        self._navigator = navigator
        self.stopping_steps = _stopping_steps(problem, config, forecaster.source)
        self.builder = InstanceBuilder(problem, config, navigator.memory)
        # If the robot still moves after the committed steps, the solver constrains the backup too.
        moves_on = self.stopping_steps > config.delay + 1
        braking_states = self.stopping_steps - config.delay if moves_on else 0
        self.optimiser = Optimiser(
            problem, config, self._requirements, braking_states, is_real_time=True
        )

        self._guide: Guide | None = None
        self._guesses: Manoeuvres | Samples
        if isinstance(problem, Task) and problem.follows_route:
            self._guide = Guide(problem, config, navigator, self.builder, self.stopping_steps > 0)
            self._guesses = Manoeuvres(problem, config.search.swerves)
            self._rounds = config.search.rounds or 1
        else:
            self._guesses = Samples(problem, config.search.samples or SAMPLES)
            self._rounds = config.search.rounds or ROUNDS

    def reset(self) -> None:
        """Begin a new trip."""
        if self._guide is not None:
            self._guide.reset()

    def as_a_filter(self) -> "TripPlanner":
        """Return the planner for the steps that filter a nominal command."""
        config = dataclasses.replace(self._config, search=self._config.search.for_a_filter())
        return TripPlanner(self._problem.as_a_filter(), config, self._forecaster, self._navigator)

    def plan(self, context: StepContext) -> Outcome:
        """Take one step of the trip."""
        time, people = context.measurement.time, context.measurement.people
        committed = self._config.delay + 1  # the steps that can't be taken back after this one

        # Predict the people. A safe plan keeps out of their regions for the committed steps, and
        # its backup for the rest of the stop. But regions that are calibrated for a window of the
        # trip, and not for all of it, must be avoided throughout that window.
        state = context.measurement.measured_state
        forecast = self._forecaster.update(time, state, people, self._problem.steps)
        is_for_backups = self._forecaster.source.is_for_backups
        checked_steps = committed if is_for_backups else forecast.keep_out.guarded
        tightened = self.builder.tightened_constraints(forecast.keep_out, people, checked_steps)

        # Find the route. The guide may also ask someone for way, park the robot, or turn it
        # to look at space that it hasn't seen.
        guidance = Guidance() if self._guide is None else self._guide.guidance(context)
        predictions = forecast.predictions
        if guidance.asked is not None:  # Plans may count on them to make way.
            predictions = predictions.only(~guidance.asked)
        bonus_for_proposal = 0.0
        if guidance.proposed_input is not None:
            # It serves as a nominal input. The objective sees no gain in parking or in looking, so
            # the proposal is followed unless that costs more than giving up safety would.
            context = context._replace(nominal_input=guidance.proposed_input)
            bonus_for_proposal = self._problem.safety_weight

        # With best effort, safety is a cost that a plan may pay. An infinite weight requires it.
        may_be_unsafe = self._config.best_effort and not guidance.needs_safety
        # With a backup, only the committed steps must keep clear of obstacles. Without one, all do.
        instance = self.builder.instance(
            context,
            tightened,
            predictions,
            obstacle_steps=committed if self.stopping_steps else self._problem.steps,
            bystanders=guidance.bystanders,
            route=guidance.route,
            stopping_steps=self.stopping_steps,
            safety_weight=self._problem.safety_weight if may_be_unsafe else math.inf,
        )

        # Rank the guesses, solve from the best of them, and check the results with their backups.
        if instance.nominal_input is None:
            candidates = self._solve(instance, context.previous)
        else:
            candidates = self.optimiser.following_the_nominal_input(
                lambda posed: self._solve(posed, context.previous), instance, bonus_for_proposal
            )
        plan = self.optimiser.plan_to_follow(candidates.best, instance, context)

        reasons = self.optimiser.shortcomings(plan, candidates)
        if plan.backup is None:
            reasons.add(Reason.NO_BACKUP)
        if guidance.route is not None and guidance.route.way is Way.NONE:
            reasons.add(Reason.NO_WAY)
        return Outcome(plan, forecast, instance, reasons, guidance.is_parked)

    def _solve(self, instance: Instance, previous: PreviousPlan) -> Candidates:
        guesses = self._guesses.around(previous.inputs, previous.states, instance)
        ranked = self.optimiser.rank(guesses, instance)
        return self.optimiser.improve(ranked, instance, self._rounds)

    def _requirements(self, verdicts: Verdicts, instance: Instance) -> list[BoolArray]:
        """Return which plans meet each of a trip's requirements, the most important first."""
        required = [verdicts.clears_obstacles]
        if self._config.fallback == "stop":
            required.append(verdicts.has_backup)
        required.append(verdicts.is_within_limits)
        if instance.safety_weight == math.inf:  # Otherwise safety is a cost, which may be paid.
            required.append(verdicts.is_safe)
        return required


def _stopping_steps(problem: Problem, config: Config, source: RegionSource) -> int:
    """Return K, the steps in which a backup may move, the delay included.

    It is 0 if the problem doesn't say how to brake, or if its plans are shorter than a stop. There
    are no backups then, and no step is `safe`.

    Raises:
        ValueError: The fallback, the regions or the floor need backups that there can't be.
    """
    delay, lookahead = config.delay, source.lookahead
    has_trip_regions = isinstance(source.regions, TripRegions)
    if has_trip_regions and not delay < lookahead <= problem.steps:
        raise ValueError(
            f"regions of {lookahead} steps don't suit plans of {problem.steps} steps "
            f"and a delay of {delay}"
        )
    if problem.brake is None:
        if config.insists_on_stopping:
            raise ValueError(
                "fallback='stop' needs a problem that says how to brake: give it `brake`"
            )
        return 0

    longest = problem.steps - STEPS_AT_REST
    if problem.stopping_steps is None:
        steps = max(min(lookahead, longest), delay + 1)
    else:
        steps = problem.stopping_steps + delay
    if (config.insists_on_stopping or problem.floor is not None) and steps > longest:
        what = "fallback='stop'" if config.insists_on_stopping else "braking clear of obstacles"
        raise ValueError(
            f"{what} needs plans of {steps + STEPS_AT_REST} steps, not {problem.steps}"
        )
    if (has_trip_regions or config.insists_on_stopping) and lookahead < steps:
        whose = "the trip's regions" if has_trip_regions else "the window's regions"
        raise ValueError(
            f"the robot needs {steps} steps to stop, but {whose} span only {lookahead}"
        )
    return steps if steps <= longest else 0
