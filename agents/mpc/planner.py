"""Solving the MPC problem: take guides, refine the best with the solver, and check it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from crowdmpc.agents.mpc.guides import default_guides
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.plan import Plan, Plans, Situation, better
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.refiner import Reachable, Refiner
from crowdmpc.agents.mpc.scoring import Scorer
from crowdmpc.common.arrays import FloatArray

MOST_GUIDES, MOST_GUIDES_ONCE_FEASIBLE = 6, 3
NEAR_ENOUGH = 0.02  # above the cost that an empty scene would have
RELINEARISATIONS = 3  # how often the half-spaces are chosen anew from the solver's answer


class Planner:
    """Never returns a plan worse than the one it is given, whatever the solver does."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.scorer = problem, Scorer(problem)
        self.refiner = Refiner(problem, solver, self.scorer)
        self._guides = default_guides(problem.input_size)

    def prepare(self, situation: Situation) -> None:
        """Build and load now whatever planning in a situation of this length would."""
        plan = self.scorer.plan((situation.low + situation.high) / 2, situation)
        reachable = self.reachable(situation)
        self._proposals(plan, situation, reachable)
        self._terminal_set_may_be_free(situation)
        self.refiner.prepare(plan, situation, reachable)

    def plan(self, situation: Situation, previous: FloatArray, best_effort: bool = True) -> Plan:
        """The best plan that can be found, starting from the rest of the `previous` one.

        Without `best_effort`, no time is spent on plans that miss the terminal set.
        """
        refine, reachable = self.refiner.refine, self.reachable(situation)
        best = self.scorer.plan(previous, situation)
        if self.scorer.must_arrive:
            if best.is_feasible and situation.time > 0:
                # Recursive feasibility (Theorem 1): the sets have only shrunk, so the rest of the
                # last plan is still feasible. The solver may improve on it, but needn't succeed.
                return better(best, refine(best, situation, reachable, must_arrive=True))
            if self._terminal_set_may_be_free(situation):
                best = self._first_feasible_plan(best, situation, reachable)
            if best.is_feasible or not best_effort:
                return best
        best = better(best, self._best_proposal(best, situation, reachable))
        best = better(best, refine(best, situation, reachable))
        if not best.is_safe:
            best = better(best, refine(best, situation, reachable, as_deep_as_guide=True))
        return best

    def plan_from_nominal(self, situation: Situation, previous: FloatArray) -> Plan:
        """A safe plan that starts with the nominal input or, if none is found, the best plan."""
        low, high = situation.low.copy(), situation.high.copy()
        low[0] = high[0] = situation.nominal_input
        pinned = dataclasses.replace(situation, low=low, high=high)
        as_asked = self.scorer.plan(previous, pinned)
        if not as_asked.is_safe:
            as_asked = self.plan(pinned, previous)
        if as_asked.is_safe:
            return as_asked

        refine, reachable = self.refiner.refine, self.reachable(situation)
        best = better(self.plan(situation, previous), refine(as_asked, situation, reachable))
        for _ in range(RELINEARISATIONS):
            held, best = best, better(best, refine(best, situation, reachable))
            if best is held:
                break
        # The nearest safe plan may show that the nominal input was possible after all.
        as_asked = self.scorer.plan(best.inputs, pinned)
        return as_asked if as_asked.is_safe else best

    def reachable(self, situation: Situation) -> Reachable:
        """The sets that some plan could touch. The solver hears of no others."""
        standing = situation.state[None, None].repeat(situation.steps + 1, axis=1)
        reach = self.problem.reach(situation.state, situation.steps)[:, None] + self.problem.margin
        return tuple(each.margins(standing)[0] < reach for each in situation.constraints)

    def _proposals(self, best: Plan, situation: Situation, reachable: Reachable) -> Plans:
        """What the guides propose, tried against the sets within reach."""
        inputs = np.concatenate([guide.propose(situation, best.inputs) for guide in self._guides])
        nearby = tuple(
            constraint.only(np.asarray(sets.any(axis=0)))
            for constraint, sets in zip(situation.constraints, reachable, strict=True)
        )
        return self.scorer.plans(inputs, dataclasses.replace(situation, constraints=nearby))

    def _best_proposal(self, best: Plan, situation: Situation, reachable: Reachable) -> Plan:
        proposals = self._proposals(best, situation, reachable)
        return self.scorer.plan(proposals.inputs[proposals.ranked()[0]], situation)

    def _first_feasible_plan(self, best: Plan, situation: Situation, reachable: Reachable) -> Plan:
        """Solve as if nobody were there. If someone is in that way, try ways round them."""
        refine = self.refiner.refine
        start = better(best, self._best_proposal(best, situation, reachable))
        nothing = tuple(np.zeros_like(sets) for sets in reachable)
        free = refine(start, situation, nothing, must_arrive=True)
        best = better(start, free)
        if free.is_feasible:
            return best
        proposals = self._proposals(free, situation, reachable)
        for tried, index in enumerate(_distinct(proposals)):
            if tried >= (MOST_GUIDES_ONCE_FEASIBLE if best.is_feasible else MOST_GUIDES):
                break
            plan = self.scorer.plan(proposals.inputs[index], situation)
            for _ in range(RELINEARISATIONS):
                guide, plan = plan, refine(plan, situation, reachable, must_arrive=True)
                best = better(best, plan)
                if best.is_feasible and best.cost <= free.cost + NEAR_ENOUGH * abs(free.cost):
                    return best
                if abs(plan.score - guide.score) < 0.01 * abs(guide.score):
                    break
        return best

    def _terminal_set_may_be_free(self, situation: Situation) -> bool:
        """False only if all of the terminal set is surely blocked at the deadline."""
        samples = self.problem.landings(situation.goal)
        is_free = np.ones(max(len(samples), 1), bool)
        if len(samples):
            standing = samples[:, None].repeat(situation.steps + 1, axis=1)
            for constraint in situation.constraints:
                margins = constraint.margins(standing)[:, -1]
                is_free &= (margins >= -self.problem.landing_gap).all(axis=1)
        return bool(is_free.any())


def _distinct(plans: Plans) -> Iterator[int]:
    """Indices from the best plan on, without those that run close to an earlier one."""
    order = plans.ranked()
    paths = plans.states[order, :, :2]
    apart = 0.1 * np.ptp(paths[0], axis=0).max()
    while len(order):
        yield int(order[0])
        is_far = np.abs(paths - paths[0]).max(axis=(1, 2)) > apart
        is_far[0] = False
        order, paths = order[is_far], paths[is_far]
