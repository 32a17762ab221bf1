"""Solving the MPC problem: take guides, refine the best with the solver, and check it."""

import dataclasses
import math
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from crowdmpc.agents.mpc.exact_check import as_applied
from crowdmpc.agents.mpc.guides import sampled_guides, shifted
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.navigation.route_guide import RouteGuide
from crowdmpc.agents.mpc.plan import Plan, Situation, better
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.refiner import Refiner
from crowdmpc.agents.mpc.scoring import Proposals, Scorer
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.common.arrays import FloatArray

PRIMITIVES, VARIATIONS = 256, 192
# Along a route fewer will do, since they are tried at every step.
ROUTE_PRIMITIVES_PER_SECOND, ROUTE_VARIATIONS = 32, 80
SEARCH_PERIOD, SEARCHES_PER_SOLVE = 0.25, 8  # s, and a count
# While a mission goes as planned, the solver is asked again once, after this share of it. The sets
# have shrunk by then, and later there is little left to gain.
SECOND_LOOK = 0.2
MOST_GUIDES, MOST_GUIDES_ONCE_FEASIBLE = 6, 2
NEAR_ENOUGH = 0.02  # above the cost that an empty scene would have
HOPELESS = 1.05  # times the best cost, above which a way round is given up
RELINEARISATIONS = 3  # how often the half-spaces are chosen anew from the solver's answer


class Planner:
    """Never returns a plan worse than the one it is given, whatever the solver does."""

    def __init__(self, problem: Problem, solver: Solver, scorer: Scorer) -> None:
        self.problem, self.scorer = problem, scorer
        self.refiner = Refiner(problem, solver, scorer)
        self._unhindered: tuple[bytes, FloatArray] | None = None  # for a mission's start
        self._guides = sampled_guides(problem.input_size, PRIMITIVES, VARIATIONS, smooth=False)
        self._search_period = 1  # in steps
        if isinstance(problem, Task) and problem.follows_route:
            robot = problem.robot
            primitives = math.ceil(ROUTE_PRIMITIVES_PER_SECOND * robot.dt * problem.steps)
            sampled = sampled_guides(2, primitives, ROUTE_VARIATIONS, smooth=True)
            self._guides = [*sampled, RouteGuide(robot)]
            self._search_period = max(int(SEARCH_PERIOD / robot.dt), 1)

    def prepare(self, situation: Situation) -> None:
        """Build and load now whatever planning in a situation of this length would."""
        plan = self.scorer.plan((situation.low + situation.high) / 2, situation)
        self._proposals(plan.inputs, plan.states, situation)
        self._terminal_set_may_be_free(situation)
        self.refiner.prepare(plan, situation)

    def plan(self, situation: Situation, previous: FloatArray, best_effort: bool = True) -> Plan:
        """The best plan that can be found, starting from the rest of the `previous` one.

        Without `best_effort`, no time is spent on plans that miss the terminal set.
        """
        if situation.route is not None:
            return self._along_route(situation, previous)
        refine, best = self.refiner.refine, self.scorer.plan(previous, situation)
        if self.scorer.must_arrive:
            if best.is_feasible and situation.time > 0:
                # Recursive feasibility (Theorem 1): the sets have only shrunk, so the rest of the
                # last plan is still feasible. The solver may improve on it, but needn't succeed.
                second_look = round(SECOND_LOOK * self.problem.steps)
                if situation.is_as_planned and situation.time != second_look:
                    return best
                is_rough = situation.is_as_planned
                return better(best, refine(best, situation, must_arrive=True, is_rough=is_rough))
            if self._terminal_set_may_be_free(situation):
                best = self._first_feasible_plan(best, situation)
            if best.is_feasible or not best_effort:
                return best
            if best.is_safe and situation.is_as_planned:
                return better(best, refine(best, situation, is_rough=True))
        best = better(best, self._best_proposal(best.inputs, best.states, situation))
        best = better(best, refine(best, situation, is_rough=self.scorer.must_arrive))
        if not best.is_safe:
            best = better(best, refine(best, situation, as_deep_as_guide=True))
        return best

    def _along_route(self, situation: Situation, previous: FloatArray) -> Plan:
        """The guides lead here, since the solver knows nothing of risk, routes or comfort.

        The last plan is among their proposals. While it is safe, they are asked only so often.
        """
        if situation.time % self._search_period:
            best = self.scorer.plan(previous, situation)
            if best.is_safe:
                return best
        states = self.scorer.dynamics.under_inputs(previous[..., None], situation).states[..., 0]
        best = self._best_proposal(previous, states, situation)
        if situation.time % (self._search_period * SEARCHES_PER_SOLVE) == 0:
            best = better(best, self.refiner.refine(best, situation, is_rough=True))
        return best

    def plan_from_nominal(self, situation: Situation, previous: FloatArray) -> Plan:
        """A safe plan that starts with the nominal input or, if none is found, the best plan."""
        assert situation.nominal is not None
        low, high = situation.low.copy(), situation.high.copy()
        free = slice(situation.delay, situation.committed)
        low[free] = high[free] = situation.nominal.input
        pinned = dataclasses.replace(situation, low=low, high=high)
        as_asked = self.scorer.plan(previous, pinned)
        if not _is_beyond_doubt(as_asked):
            as_asked = self.plan(pinned, previous)
        if _is_beyond_doubt(as_asked):
            return as_asked

        refine = self.refiner.refine
        best = better(self.plan(situation, previous), refine(as_asked, situation))
        for _ in range(RELINEARISATIONS):
            held, best = best, better(best, refine(best, situation))
            if best is held:
                break
        # The nearest safe plan may show that the nominal input was possible after all.
        as_asked = self.scorer.plan(best.inputs, pinned)
        return as_asked if _is_beyond_doubt(as_asked) else best

    def braking_plan(self, situation: Situation, last_backup: FloatArray) -> Plan:
        """Brake at once. If rounding has spoilt that, the rest of the last backup still holds."""
        inputs, first = situation.low.copy(), min(situation.delay, situation.steps)
        dynamics = self.scorer.dynamics
        starts = as_applied(inputs, situation, dynamics).states[first]
        inputs[first:] = dynamics.braking(starts, first, situation.steps, situation).inputs[..., 0]
        plan = self.scorer.plan(inputs, situation, is_backup=True)
        if plan.backup is None or plan.backup.is_valid or not len(last_backup):
            return plan
        rest = self.scorer.plan(shifted(last_backup, situation.steps), situation, is_backup=True)
        return rest if rest.backup and rest.backup.is_valid else plan

    def _proposals(self, inputs: FloatArray, states: FloatArray, situation: Situation) -> Proposals:
        """What the guides propose, given the best plan so far."""
        commands = self.problem.commands_of(inputs, states, situation.low, situation.high)
        proposed = [guide.propose(situation, commands) for guide in self._guides]
        return self.scorer.proposals(np.concatenate(proposed, axis=2), situation)

    def _best_proposal(self, inputs: FloatArray, states: FloatArray, situation: Situation) -> Plan:
        proposals = self._proposals(inputs, states, situation)
        return self.scorer.plan(proposals.inputs[..., proposals.order[0]], situation)

    def _first_feasible_plan(self, best: Plan, situation: Situation) -> Plan:
        """Solve as if nobody were there. If someone is in that way, try ways round them."""
        refine = self.refiner.refine
        free = self.scorer.plan(self._inputs_in_an_empty_scene(best, situation), situation)
        best = better(best, free)
        if free.is_feasible:
            return best
        proposals = self._proposals(free.inputs, free.states, situation)
        for tried, index in enumerate(_distinct(proposals)):
            if tried >= (MOST_GUIDES_ONCE_FEASIBLE if best.is_feasible else MOST_GUIDES):
                break
            plan = self.scorer.plan(proposals.inputs[..., index], situation)
            for _ in range(RELINEARISATIONS):
                guide, plan = plan, refine(plan, situation, must_arrive=True)
                best = better(best, plan)
                if best.is_feasible and best.cost <= free.cost + NEAR_ENOUGH * abs(free.cost):
                    return best
                has_settled = abs(plan.score - guide.score) < 0.01 * abs(guide.score)
                if has_settled or (best.is_feasible and plan.cost > HOPELESS * abs(best.cost)):
                    break
        return best

    def _inputs_in_an_empty_scene(self, guide: Plan, situation: Situation) -> FloatArray:
        """They don't depend on the people, so a mission that starts as the last did reuses them."""
        start = situation.state.tobytes() + situation.goal.tobytes()
        repeats = situation.time == 0 and situation.nominal is None
        if repeats and self._unhindered is not None and self._unhindered[0] == start:
            return self._unhindered[1]
        empty = dataclasses.replace(situation, constraints=())
        if situation.time == 0:
            guide = self._best_proposal(guide.inputs, guide.states, empty)
        inputs = self.refiner.refine(guide, empty, must_arrive=True).inputs
        if repeats and self.refiner.error is None and perf_counter() < situation.deadline:
            self._unhindered = start, inputs
        return inputs

    def _terminal_set_may_be_free(self, situation: Situation) -> bool:
        """False only if people surely block all of the terminal set at the deadline."""
        samples = self.problem.landings(situation.goal)
        if not len(samples) or not self.scorer.must_arrive:
            return True
        standing, is_free = samples.T[None].repeat(situation.steps + 1, axis=0), True
        for constraint in situation.constraints:
            if not constraint.is_obstacle:
                margins = constraint.margins(standing, situation.steps)[-1]
                is_free &= margins >= -self.problem.landing_gap
        return bool(np.any(is_free))


def _is_beyond_doubt(plan: Plan) -> bool:
    """Safe now, and out of the regions of the next steps too, on which no promise may rest."""
    return plan.is_safe and plan.risk == 0.0


def _distinct(proposals: Proposals) -> Iterator[int]:
    """Indices from the best proposal on, without those that run close to an earlier one."""
    order, paths = proposals.order, proposals.states[:, :2]
    apart = 0.1 * np.ptp(paths[..., order[0]], axis=0).max()
    while len(order):
        yield int(order[0])
        is_far = np.abs(paths - paths[..., order[0], None]).max(axis=(0, 1)) > apart
        order = order[1:][is_far[order[1:]]]
