"""Solving one step's problem: guess, solve, and check."""

import dataclasses
import itertools
from time import perf_counter

import numpy as np

from crowdmpc.agents.mpc.constraints.tightened import TightenedConstraint
from crowdmpc.agents.mpc.model import Model, Solver
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.planning.guesses import Manoeuvres, Samples, shifted
from crowdmpc.agents.mpc.planning.half_spaces import SLOTS, program_along
from crowdmpc.agents.mpc.planning.plan import Plan, Rest, Tier
from crowdmpc.agents.mpc.planning.ranking import Ranked, Ranking
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.settings import Rules, Settings
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.mpc.tuning import Search
from crowdmpc.common.arrays import FloatArray

SETTLED = 0.01  # A round that gains less than this share of the score is the last.
CONVERGED = 1e-3  # After one that gains less than this, a plan is a local optimum.
ACTIVE = 10  # A constraint is active within so many of the problem's `margin`.
NO_RISK = 1e-4  # seconds of touching someone


class Planner:
    """Finds a step's plan. Whatever the solver does, that is no worse than the best guess.

    Args:
        problem: what plans are for.
        settings: of the controller.
        rules: that follow from them.
        solver: minimises the model from a guess.
        search: how many guesses and solves there are.

    Attributes:
        error: what the solver last raised, for the decision to report.
    """

    def __init__(
        self, problem: Problem, settings: Settings, rules: Rules, solver: Solver, search: Search
    ) -> None:
        needs_backup = settings.fallback == "stop"
        braking_steps = rules.stopping_steps - settings.delay - 1
        self._problem, self.solver, self._search = problem, solver, search
        self._ranking = Ranking(problem, needs_backup)
        can_unroll = braking_steps > 0 and problem.brake is not None
        self._model = Model(problem, SLOTS, backup_steps=braking_steps + 1 if can_unroll else 0)
        self._needs_backup = needs_backup
        # Algorithm 1 as published always solves. So must a trip, whose plan gains a step each time,
        # and a problem with a risk, which changes with each prediction.
        self._may_skip = settings.best_effort and not (problem.moving or problem.cautious)
        self._guesses: Manoeuvres | Samples
        if isinstance(problem, Task) and problem.follows_route:
            self._guesses, self._rounds = Manoeuvres(problem, search), search.rounds or 1
        else:
            self._guesses, self._rounds = Samples(problem, search), search.rounds or 8
        self.error: Exception | None = None

    def plan(self, instance: Instance, last: Rest) -> Ranked:
        """Checked plans for a step. A nominal input begins them, if it is as good as any."""
        self.error, nominal = None, instance.nominal
        if nominal is None:
            return self._plan(instance, last)
        low, high = instance.low.copy(), instance.high.copy()
        free = slice(instance.delay, instance.committed)
        low[free] = high[free] = nominal.input.clip(low[free], high[free])
        obeying = self._plan(dataclasses.replace(instance, low=low, high=high), last)
        best = obeying.best
        if best.is_safe and best.risk <= NO_RISK * self._problem.risk_weight:
            return obeying
        others = self._plan(instance, last)
        is_better = (others.best.tier, others.best.score) < (best.tier, best.score - nominal.worth)
        return others if is_better else obeying

    def _plan(self, instance: Instance, last: Rest) -> Ranked:
        """Guess and solve, unless the rest of a mission's plan is known to be optimal still."""
        rest = None
        if self._problem.horizon.has_deadline and len(last.inputs):
            rest = self._ranking.checked([shifted(last.inputs, instance.steps)], instance)
        is_feasible = rest is not None and rest.tier(0) is Tier.FEASIBLE
        if rest and is_feasible and last.is_optimal and instance.nominal is None:
            # The sets have only shrunk, and none of them was in the plan's way.
            return dataclasses.replace(rest, is_optimal=True)

        attainable = Tier.FEASIBLE if is_feasible else self._attainable(instance)
        guesses, held = self._guesses_for(instance, last, rest, attainable)
        return self._solved(guesses, held, instance, attainable)

    def _solved(
        self, checked: Ranked, held: list[FloatArray], instance: Instance, attainable: Tier
    ) -> Ranked:
        """Solve from the best guesses, and check both those and the solutions exactly.

        On a route that is one round. Without one, further rounds start from the last one's results.
        """
        must_arrive = self._ranking.must_arrive and attainable is Tier.FEASIBLE
        count, guesses = self._search.starts, checked.distinct()
        starts = list(itertools.islice(guesses, count))
        for rounds_left in reversed(range(self._rounds)):
            before, known = checked.best, [*held, *checked.inputs_of_the_best()]
            solutions = [self._solution(each, instance, must_arrive) for each in starts]
            # The model is exact only along a guess, so the whole way may overshoot a curved limit.
            halves = [(each.inputs + new) / 2 for each, new in zip(starts, solutions, strict=True)]
            checked = self._ranking.checked(known + solutions + halves, instance)
            best = checked.best
            gain = (before.score - best.score) / max(abs(best.score), 1e-300)
            if not rounds_left or (before.tier <= attainable and gain <= SETTLED):
                break
            if best.tier <= attainable or rounds_left == 1:
                # A mission that still can't arrive gets as near as it can.
                starts, must_arrive = [best], best.arrives
            else:  # New half-spaces may mend the cheapest solution. Or another way will do.
                scores = checked.scores[len(known) : -len(halves)]
                cheapest = checked.plan(len(known) + int(scores.argmin()))
                starts = [cheapest, *itertools.islice(guesses, count)]
        # A solution that failed the check gains nothing either, but shows no optimum.
        are_feasible = before.tier == checked.tier(len(known)) == Tier.FEASIBLE
        has_converged = are_feasible and gain <= CONVERGED and self.error is None
        if self._may_skip and has_converged and self._is_unconstrained(best, instance):
            return dataclasses.replace(checked, is_optimal=True)
        return checked

    def _is_unconstrained(self, plan: Plan, instance: Instance) -> bool:
        """Whether nothing shapes the plan that the next step might lift."""
        if instance.nominal is not None or perf_counter() > instance.deadline:
            return False
        states, least = plan.states[..., None], ACTIVE * self._problem.margin
        return all(
            not each.is_obstacle and each.margins(states, each.guarded).min() > least
            for each in instance.constraints
        )

    def _guesses_for(
        self, instance: Instance, last: Rest, rest: Ranked | None, attainable: Tier
    ) -> tuple[Ranked, list[FloatArray]]:
        """The initial guesses, ranked by the model; and any inputs that must not be lost.

        A mission without a feasible plan has one more solve here, for an empty scene.
        """
        commands = shifted(last.commands, instance.steps)
        if not self._problem.horizon.has_deadline:
            return self._guesses_near(commands, instance), []
        # Recursive feasibility (Theorem 1): the sets have only shrunk, so the rest of a feasible
        # plan is feasible still, and no other guess is needed.
        if rest and rest.tier(0) <= attainable:
            return rest, []
        held = rest.inputs_of_the_best() if rest else []
        # Otherwise the best way round people is mostly near the best way if nobody were there.
        empty = dataclasses.replace(instance, constraints=())
        direct = self._solution(
            self._guesses_near(commands, empty).best, empty, self._ranking.must_arrive
        )
        checked = self._ranking.checked([direct], instance)
        if checked.tier(0) is Tier.FEASIBLE:
            return checked, []
        plan = checked.best
        commands = self._problem.commands_of(plan.inputs, plan.states, instance.low, instance.high)
        return self._guesses_near(commands, instance), held

    def _guesses_near(self, commands: FloatArray, instance: Instance) -> Ranked:
        """A plan's commands and the other guesses round them, ranked."""
        return self._ranking.guesses(self._guesses.roll_out(commands, instance), instance)

    def _solution(self, guess: Plan, instance: Instance, must_arrive: bool) -> FloatArray:
        """The solver's inputs, or the guess's own if it has none."""
        if perf_counter() > instance.deadline:
            return guess.inputs
        pull = self._problem.arrival_weight * (self._ranking.must_arrive and not must_arrive)
        # Where safety has a price, a guess that has paid it has nothing more to lose.
        minds_people = guess.is_safe or self._needs_backup or instance.safety_weight == np.inf
        program = program_along(guess, self._model, instance, must_arrive, pull, minds_people)
        try:
            inputs = np.array(self.solver.solve(program), np.float64)
            if inputs.shape != guess.inputs.shape or not np.isfinite(inputs).all():
                raise ValueError(
                    f"the solver must give finite inputs of shape {guess.inputs.shape}"
                )
        except Exception as error:  # The decision reports it, and the checked guess goes on.
            self.error = error
            return guess.inputs
        return inputs

    def backup(self, instance: Instance, last: Rest, instead_of: Plan) -> Plan:
        """Brake at once. If rounding has spoilt that, the rest of the last backup still holds."""
        dynamics, first = self._ranking.dynamics, min(instance.delay, instance.steps)
        sent = dynamics.as_applied(instance.low[..., None], instance)
        candidates = [dynamics.then_braking(sent, first, instance.steps, instance).inputs[..., 0]]
        if len(last.backup):
            candidates.append(shifted(last.backup, instance.steps))
        checked = self._ranking.checked_as_backups(candidates, instance)
        braking = checked.plan(int(checked.verdicts.has_backup.argmax()))
        # A mission has no backups, so nothing has made sure that there is room to brake.
        has_no_room = braking.backup is None and braking.tier is Tier.INTO_OBSTACLE
        return instead_of if has_no_room and instead_of.tier < braking.tier else braking

    def _attainable(self, instance: Instance) -> Tier:
        """The best tier to hope for: only `SAFE`, while people block all of the terminal set."""
        samples = self._problem.landings(instance.goal) if self._ranking.must_arrive else None
        if samples is None or not len(samples):
            return Tier.FEASIBLE
        is_free = np.ones(len(samples), bool)
        for each in instance.constraints:
            if isinstance(each, TightenedConstraint):
                is_free &= each.final_margins(samples) >= -self._problem.landing_gap
        return Tier.FEASIBLE if is_free.any() else Tier.SAFE
