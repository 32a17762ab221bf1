"""What both planners do with plans: check them exactly, rank them, and improve them by the solver.

A planner says what it requires of a plan, most important first. A plan that meets more of those
requirements, counted from the first, is the better one. Among equals, the cost decides.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.config import Config
from crowdmpc.agents.mpc.decision import Backup
from crowdmpc.agents.mpc.exact_check import Verdicts, check_exactly
from crowdmpc.agents.mpc.forecast.forecaster import Forecast
from crowdmpc.agents.mpc.model import Model
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.model.rollout import Dynamics, Objective, Rollouts
from crowdmpc.agents.mpc.planning.guesses import extended
from crowdmpc.agents.mpc.planning.program import SLOTS, program_along
from crowdmpc.agents.mpc.planning.step import StepContext
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.status import Reason
from crowdmpc.agents.mpc.tasks import STEPS_AT_REST
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray

ROUNDS = 8  # the most rounds of solves, unless a route has shown the way
DISTINCT = 0.1  # Two plans differ if at some step they are apart by this share of how far any gets.
SETTLED = 0.01  # A round that gains less than this share of the score is the last.
CONVERGED = 1e-3  # After a round that gains less than this share, the plan is a local optimum.
NO_RISK = 1e-4  # A plan has no risk to speak of if it has less than so many steps' worth of it.

Requirements = Callable[[Verdicts, Instance], list[BoolArray]]


class Plan(NamedTuple):
    """Inputs that were rolled through the dynamics, checked, and ranked.

    Attributes:
        inputs: (steps, m).
        states: (steps + 1, n), from the present on.
        parameters: (steps, size) the model's, with the objective taken along this plan.
        backup: How the robot stops after the first input; None if the problem has no backups.
        clears_obstacles: As in `Verdicts`.
        is_safe: As in `Verdicts`.
        arrives: As in `Verdicts`.
        unmet: 0 if the plan meets all of the planner's requirements. Otherwise it counts the
            first requirement that fails and all less important ones, so a lower number is better.
        score: The model's objective, plus a penalty for what the check found.
        costs: The terms of that score, by name.
    """

    inputs: FloatArray
    states: FloatArray
    parameters: FloatArray
    backup: Backup | None
    clears_obstacles: bool
    is_safe: bool
    arrives: bool
    unmet: int
    score: float
    costs: dict[str, float]

    @property
    def is_feasible(self) -> bool:
        """Whether the plan meets all of the planner's requirements."""
        return self.unmet == 0


@dataclass(frozen=True, eq=False)
class Candidates:
    """A number of plans, with all that `Plan` says of each.

    Attributes:
        order: The plans' indices from the best on. In a tie, the earlier plan is the better.
        has_converged: Whether more solves would not improve the best plan.
    """

    plans: Rollouts
    backups: Rollouts | None
    parameters: FloatArray
    verdicts: Verdicts
    unmet: IntArray
    scores: FloatArray
    costs: dict[str, FloatArray]
    order: IntArray
    has_converged: bool = False

    def plan(self, index: int) -> Plan:
        """Return the candidate at `index`."""
        verdicts, backups = self.verdicts, self.backups
        backup = None
        if backups is not None:
            is_valid = bool(verdicts.has_backup[index])
            backup = Backup(backups.inputs[..., index], backups.states[..., index], is_valid)
        return Plan(
            inputs=self.plans.inputs[..., index].copy(),
            states=self.plans.states[..., index].copy(),
            parameters=self.parameters[..., index],
            backup=backup,
            clears_obstacles=bool(verdicts.clears_obstacles[index]),
            is_safe=bool(verdicts.is_safe[index]),
            arrives=bool(verdicts.arrives[index]),
            unmet=int(self.unmet[index]),
            score=float(self.scores[index]),
            costs={name: float(costs[index]) for name, costs in self.costs.items()},
        )

    @cached_property
    def best(self) -> Plan:
        """The first plan in the order."""
        return self.plan(self.order[0])

    def inputs_to_keep(self) -> list[FloatArray]:
        """Return the inputs of the best plan and, if that isn't safe, of the best one that is."""
        safe = self.order[self.verdicts.is_safe[self.order]]
        indices = dict.fromkeys([self.order[0], *safe[:1]])
        return [self.plans.inputs[..., index] for index in indices]

    def distinct(self) -> Iterator[Plan]:
        """Yield the plans from the best on, without those that run close to a better one."""
        yield self.best
        order, paths = self.order, self.plans.states[:, :2]
        apart = DISTINCT * np.abs(paths[-1] - paths[0]).max()
        while True:
            is_far = np.abs(paths - paths[..., order[0], None]).max(axis=(0, 1)) > apart
            order = order[is_far[order]]
            if not len(order):
                return
            yield self.plan(order[0])


class Outcome(NamedTuple):
    """What a planner gives for one step.

    Attributes:
        plan: The plan to follow.
        forecast: The people's future, which the plan was made for.
        instance: The problem that was solved.
        reasons: Why the plan promises less than it might.
        is_parked: Whether the robot stands at its goal, and at the goal's heading.
    """

    plan: Plan
    forecast: Forecast
    instance: Instance
    reasons: set[Reason]
    is_parked: bool = False


class Optimiser:
    """Checks, ranks and improves plans. Whatever the solver does, no result is worse than a guess.

    Args:
        problem: What the plans are for.
        config: The controller's.
        requirements: Gives which plans meet each of the planner's requirements.
        braking_states: The number of a backup's states that the solver keeps clear, too.
        is_real_time: Whether a solve may stop early, since the next step goes on from there.

    Attributes:
        solver: Minimises the model from a guess.
        solver_error: What the solver last raised. The controller reports and clears it.
        has_terminal_set: Whether the problem has one.
    """

    def __init__(
        self,
        problem: Problem,
        config: Config,
        requirements: Requirements,
        braking_states: int = 0,
        is_real_time: bool = False,
    ) -> None:
        self._problem = problem
        self._config = config
        self._requirements = requirements
        self._is_real_time = is_real_time
        self._dynamics = Dynamics(problem)
        self._objective = Objective(problem)
        self._model = Model(problem, SLOTS, braking_states)
        self.solver = config.solver
        self.solver_error: Exception | None = None
        self.has_terminal_set = self._model.arrival_size > 0

    # Checking and ranking

    def check(self, inputs: list[FloatArray], instance: Instance) -> Candidates:
        """Round plans (steps, m) and their backups as the robot will, then check and rank them."""
        plans = self._as_applied(inputs, instance)
        backups = self._backups_of(plans, instance)
        if backups is not None and backups.inputs[instance.committed :].any():
            backups = self._dynamics.as_applied(backups.inputs, instance)
        return self._ranked(plans, backups, instance)

    def rank(self, guesses: Rollouts, instance: Instance) -> Candidates:
        """Rank initial guesses. They aren't rounded, so none may be followed before a `check`."""
        return self._ranked(guesses, self._backups_of(guesses, instance), instance)

    def _as_applied(self, inputs: list[FloatArray], instance: Instance) -> Rollouts:
        return self._dynamics.as_applied(np.array(inputs).transpose(1, 2, 0), instance)

    def _backups_of(self, plans: Rollouts, instance: Instance) -> Rollouts | None:
        if not instance.stopping_steps:
            return None
        last = instance.stopping_steps + STEPS_AT_REST
        return self._dynamics.then_braking(plans, instance.committed, last, instance)

    def _ranked(self, plans: Rollouts, backups: Rollouts | None, instance: Instance) -> Candidates:
        verdicts = check_exactly(plans, backups, instance)
        met_so_far = np.logical_and.accumulate(self._requirements(verdicts, instance))
        unmet = len(met_so_far) - met_so_far.sum(axis=0)

        costs, parameters = self._objective.of(plans, instance)
        # On a trip, safety may be a cost and not a requirement. An unsafe plan that meets the other
        # requirements then pays `safety_weight`. Any other plan pays for each metre by which it
        # violates a constraint, at the same price as for risk.
        pays_for_safety = met_so_far[-1] & ~verdicts.is_safe
        for_shortfall = self._problem.risk_weight * verdicts.shortfall
        penalties = np.where(pays_for_safety, instance.safety_weight, for_shortfall)
        scores = costs.sum(axis=0) + penalties
        scores[np.isnan(scores)] = math.inf
        order = np.lexsort((scores, unmet))
        by_name = dict(zip(self._objective.names, costs, strict=True), safety=penalties)
        return Candidates(plans, backups, parameters, verdicts, unmet, scores, by_name, order)

    # Solving

    def solve(self, guess: Plan, instance: Instance, must_arrive: bool) -> FloatArray:
        """Return the solver's inputs from a guess, or the guess's own if the solver gives none.

        Args:
            guess: Where the solver starts, and on which side it passes everything.
            instance: The step's problem.
            must_arrive: Whether the terminal set is a constraint, and not only a cost.
        """
        if perf_counter() > instance.deadline:
            return guess.inputs
        # An unsafe guess already carries the fixed cost of that, so its solve drops the keep-out
        # constraints. But a robot that must have a backup needs them in any case.
        pays_for_safety = not guess.is_safe and instance.safety_weight < math.inf
        avoids_people = self._config.fallback == "stop" or not pays_for_safety
        program = program_along(
            guess.inputs,
            guess.states,
            guess.parameters,
            guess.backup,
            self._model,
            instance,
            must_arrive=must_arrive,
            avoids_people=avoids_people,
            is_real_time=self._is_real_time,
        )
        try:
            inputs = np.array(self.solver.solve(program), np.float64)
            if inputs.shape != guess.inputs.shape or not np.isfinite(inputs).all():
                raise ValueError(
                    f"the solver must give finite inputs of shape {guess.inputs.shape}"
                )
        except Exception as error:  # The decision reports it, and the checked guess goes on.
            self.solver_error = error
            return guess.inputs
        return inputs

    def improve(
        self,
        candidates: Candidates,
        instance: Instance,
        rounds: int,
        also_keep: list[FloatArray] | None = None,
        may_fall_short: bool = False,
    ) -> Candidates:
        """Solve from the best guesses, and check both those and the solutions exactly.

        Args:
            candidates: The guesses.
            instance: The step's problem.
            rounds: The most rounds of solves. Each starts from the results of the last.
            also_keep: The inputs of plans that must stay among the candidates.
            may_fall_short: Whether a plan is good enough if it fails only the last requirement,
                which is a mission's terminal constraint.
        """
        must_arrive = instance.has_terminal_constraint and not may_fall_short
        tolerated = 1 if may_fall_short else 0
        guesses = candidates.distinct()
        starts = list(itertools.islice(guesses, self._config.search.starts))
        for rounds_left in reversed(range(rounds)):
            before = candidates.best
            kept = [*(also_keep or []), *candidates.inputs_to_keep()]
            solutions = [self.solve(start, instance, must_arrive) for start in starts]
            # The model is exact only at a guess, so half a step may pass where a full one fails.
            halfway = [(old.inputs + new) / 2 for old, new in zip(starts, solutions, strict=True)]
            candidates = self.check(kept + solutions + halfway, instance)
            first_solution = len(kept)

            best = candidates.best
            gain = (before.score - best.score) / max(abs(best.score), 1e-300)
            if not rounds_left or (before.unmet <= tolerated and gain <= SETTLED):
                break
            if best.unmet <= tolerated or rounds_left == 1:
                # Polish the best plan. If that doesn't arrive, it gets as near as it can.
                starts = [best]
                must_arrive = best.arrives
            else:  # New half-spaces may mend the cheapest solution, or another guess may do.
                scores = candidates.scores[first_solution : first_solution + len(solutions)]
                cheapest = candidates.plan(first_solution + int(scores.argmin()))
                starts = [cheapest, *itertools.islice(guesses, self._config.search.starts)]

        # A solution that failed the check gains nothing either, but shows no optimum.
        are_feasible = before.is_feasible and not candidates.unmet[first_solution]
        if are_feasible and gain <= CONVERGED and self.solver_error is None:
            return dataclasses.replace(candidates, has_converged=True)
        return candidates

    def following_the_nominal_input(
        self, search: Callable[[Instance], Candidates], instance: Instance, bonus: float = 0.0
    ) -> Candidates:
        """Search with the first input fixed to the nominal one, and freely only if that is risky.

        Args:
            search: Finds the plans for a problem.
            instance: The step's problem, which has a nominal input.
            bonus: Plans that begin with the nominal input win unless they cost this much more.
        """
        assert instance.nominal_input is not None
        low, high = instance.low.copy(), instance.high.copy()
        decided = slice(instance.delay, instance.committed)
        low[decided] = high[decided] = instance.nominal_input.clip(low[decided], high[decided])
        following = search(dataclasses.replace(instance, low=low, high=high))
        best = following.best
        if best.is_safe and best.costs.get("risk", 0.0) <= NO_RISK * self._problem.risk_weight:
            return following
        free = search(instance)
        is_better = (free.best.unmet, free.best.score) < (best.unmet, best.score - bonus)
        return free if is_better else following

    # Braking

    def plan_to_follow(self, best: Plan, instance: Instance, context: StepContext) -> Plan:
        """Return the best plan, or one that brakes if a sensor has failed or the options say so."""
        if self._may_follow(best) and not context.must_brake:
            return best
        return self._brake_if_there_is_room(instance, context.previous.backup, instead_of=best)

    def _brake_if_there_is_room(
        self, instance: Instance, last_backup: FloatArray, instead_of: Plan
    ) -> Plan:
        """Return the plan that brakes at once, in place of one that may not be followed.

        Args:
            instance: The step's problem.
            last_backup: The rest of the last backup. It still holds if rounding spoils a new one.
            instead_of: The best plan. Without backups nothing has made sure that there is room to
                brake, so this plan is returned if only it keeps clear of the obstacles.
        """
        pending = self._dynamics.as_applied(instance.low[..., None], instance)
        first = min(instance.delay, instance.steps)
        inputs = [
            self._dynamics.then_braking(pending, first, instance.steps, instance).inputs[..., 0]
        ]
        if len(last_backup):
            inputs.append(extended(last_backup, instance.steps))

        # These plans come to rest themselves, so each is its own backup.
        plans = self._as_applied(inputs, instance)
        backups = None
        if instance.stopping_steps:
            own_inputs = plans.inputs[: instance.stopping_steps + STEPS_AT_REST]
            backups = self._dynamics.as_applied(own_inputs, instance)
        candidates = self._ranked(plans, backups, instance)
        # Braking now is preferred, and the last backup serves if only that is valid.
        braking = candidates.plan(int(candidates.verdicts.has_backup.argmax()))
        has_no_room = braking.backup is None and not braking.clears_obstacles
        return instead_of if has_no_room and instead_of.clears_obstacles else braking

    def _may_follow(self, plan: Plan) -> bool:
        """Return whether the options `best_effort` and `fallback` let the robot follow a plan."""
        if not self._config.best_effort:
            return plan.is_feasible
        if self._config.fallback == "evade":
            return plan.clears_obstacles
        return plan.is_safe if plan.backup is None else plan.backup.is_valid

    def shortcomings(self, plan: Plan, candidates: Candidates) -> set[Reason]:
        """Return why the plan that is followed promises less than a feasible and safe one."""
        reasons = set()
        if not (self._config.best_effort or candidates.best.is_feasible):
            reasons.add(Reason.NO_PLAN)
        if not plan.is_safe:
            had_one = candidates.verdicts.is_safe.any()
            reasons.add(Reason.SAFE_PLAN_PASSED_OVER if had_one else Reason.NO_SAFE_PLAN)
        return reasons
