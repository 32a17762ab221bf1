"""Finding the best plan: search for guides, take sides from them, solve, and check."""

import dataclasses
import time
from collections.abc import Iterator

import numpy as np

from crowdmpc.agents.mpc.checker import Checker, Plan, Plans, Situation
from crowdmpc.agents.mpc.library import Library
from crowdmpc.agents.mpc.model import Model, Program, Solver
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray

FEWEST_SLOTS = 3
GUIDES, GUIDES_ONCE_FOUND = 6, 3
NEAR_ENOUGH = 0.02  # of the cost that an empty scene would have
RESIDINGS = 3  # how often a guide's sides are chosen anew from the solver's answer


class Planner:
    """Never returns a plan worse than the one it is given, whatever the solver does."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        self.solver_error: Exception | None = None
        self._models = {FEWEST_SLOTS: Model(problem, FEWEST_SLOTS)}
        self.must_arrive = self._models[FEWEST_SLOTS].arrival_size > 0 and not problem.moving
        self._library = Library(problem.input_size)
        self.checker = Checker(Model(problem, 0))

    def plan(self, situation: Situation, previous: FloatArray, insists: bool = False) -> Plan:
        """`previous` is the rest of the last plan. Who `insists` has no use for one that misses."""
        self.solver_error = None
        reachable = self.reachable(situation)
        best = self.checker.check(previous, situation)
        if self.must_arrive:
            # The theorem at work: the old plan's sides keep it feasible, so no search is needed.
            if best.is_complete and situation.time > 0:
                return _better(best, self._solve(best, situation, reachable, must_arrive=True))
            if self._can_land(situation):
                best = self._search(best, situation, reachable)
            if insists or best.is_complete:
                return best
        best = _better(best, self._best_guide(best, situation, reachable))
        best = _better(best, self._solve(best, situation, reachable))
        if not best.is_safe:
            best = _better(best, self._solve(best, situation, reachable, hold_depth=True))
        return best

    def grant(self, wish: FloatArray, situation: Situation, previous: FloatArray) -> Plan:
        """A safe plan that starts with the input `wish` or, if none is found, the best plan."""
        self.solver_error = None
        low, high = situation.low.copy(), situation.high.copy()
        low[0] = high[0] = wish
        pinned = dataclasses.replace(situation, low=low, high=high)
        granted = self.checker.check(previous, pinned)
        if not granted.is_safe:
            granted = self.plan(pinned, previous)
        if granted.is_safe:
            return granted
        reachable = self.reachable(situation)
        best = _better(self.plan(situation, previous), self._solve(granted, situation, reachable))
        for _ in range(RESIDINGS):
            held, best = best, _better(best, self._solve(best, situation, reachable))
            if best is held:
                break
        # The nearest plan may show that the wish itself was possible after all.
        granted = self.checker.check(best.inputs, pinned)
        return granted if granted.is_safe else best

    def reachable(self, situation: Situation) -> BoolArray:
        """(steps, N): the sets that some plan could touch. The solver hears of no others."""
        steps = len(situation.low)
        standing = situation.state[None, None].repeat(steps, axis=1)
        margins = self.problem.constraint.margins(standing, situation.keep_out)[0]
        reach = self.problem.reach(situation.state, steps)[:, None] + self.problem.margin
        return np.asarray(margins < reach)

    def _guides(self, around: Plan, situation: Situation, reachable: BoolArray) -> Plans:
        """The library, tried against the pedestrians within reach."""
        candidates = self._library.around(around.inputs, situation.low, situation.high)
        sets = situation.keep_out
        if reachable.shape[1] == len(sets.clearances):  # unless one constraint binds them all
            sets = sets.only(np.asarray(reachable.any(axis=0)))
        return self.checker.check_many(candidates, situation, sets)

    def _best_guide(self, around: Plan, situation: Situation, reachable: BoolArray) -> Plan:
        guides = self._guides(around, situation, reachable)
        return self.checker.check(guides.inputs[_ranked(guides)[0]], situation)

    def _solve(
        self,
        guide: Plan,
        situation: Situation,
        reachable: BoolArray,
        must_arrive: bool = False,
        hold_depth: bool = False,
    ) -> Plan:
        """The solver's plan on the guide's side of every set, checked; the guide if there is none.

        With `hold_depth` the plan may enter a set as deeply as the guide does.
        """
        if time.perf_counter() > situation.deadline:
            return guide
        problem, sets = self.problem, situation.keep_out
        sides = problem.constraint.sides(guide.states[1:], sets)
        held = np.minimum(guide.margins, problem.margin)
        floors = held.copy()
        floors[: 0 if hold_depth else sets.guarded] = problem.margin
        # The next position may not depend on the input, and then can't gain a margin.
        floors[0] = np.where(held[0] >= 0, held[0], floors[0])
        sides[..., -1] += floors

        model = self._model_for(int(reachable.sum(axis=1).max(initial=0)))
        pull = problem.arrival_weight * (self.must_arrive and not must_arrive)
        table = model.parameters(situation.time, len(sides), situation.goal, pull)
        model.fill_slots(table, sides, reachable)
        program = Program(
            *(model, situation.state.copy(), table, situation.low.copy(), situation.high.copy()),
            *(guide.inputs.copy(), guide.states.copy(), must_arrive, situation.deadline),
        )
        try:
            inputs = np.array(self.solver.solve(program), np.float64)
            if inputs.shape != guide.inputs.shape or not np.isfinite(inputs).all():
                raise ValueError(
                    f"the solver must give finite inputs of shape {guide.inputs.shape}"
                )
        except Exception as error:  # The decision reports it, and the checked plan goes on.
            self.solver_error = error
            return guide
        if (inputs == guide.inputs).all():
            return guide
        return self.checker.check(inputs, situation)

    def _search(self, best: Plan, situation: Situation, reachable: BoolArray) -> Plan:
        """For a plan that arrives: solve as if nobody were there, then try guides around that."""
        start = _better(best, self._best_guide(best, situation, reachable))
        free = self._solve(start, situation, np.zeros_like(reachable), must_arrive=True)
        best = _better(start, free)
        if free.is_complete:
            return best
        guides = self._guides(free, situation, reachable)
        for tried, index in enumerate(_distinct(guides)):
            if tried >= (GUIDES_ONCE_FOUND if best.is_complete else GUIDES):
                break
            plan = self.checker.check(guides.inputs[index], situation)
            for _ in range(RESIDINGS):
                guide, plan = plan, self._solve(plan, situation, reachable, must_arrive=True)
                best = _better(best, plan)
                if best.is_complete and best.cost <= free.cost + NEAR_ENOUGH * abs(free.cost):
                    return best
                if abs(plan.score - guide.score) < 0.01 * abs(guide.score):
                    break
        return best

    def _can_land(self, situation: Situation) -> bool:
        landings = self.problem.landings(situation.goal)
        if not len(landings):
            return True
        standing = landings[:, None].repeat(len(situation.low), axis=1)
        margins = self.problem.constraint.margins(standing, situation.keep_out)[:, -1]
        return bool((margins >= -self.problem.landing_gap).all(axis=1).any())

    def _model_for(self, sides: int) -> Model:
        slots = FEWEST_SLOTS
        while slots < sides:
            slots *= 2
        if slots not in self._models:
            self._models[slots] = Model(self.problem, slots)
        return self._models[slots]


def _better(held: Plan, new: Plan) -> Plan:
    def rank(plan: Plan) -> tuple[bool, bool, float]:
        return not plan.is_safe, not plan.is_complete, plan.score

    return new if rank(new) < rank(held) else held


def _ranked(guides: Plans) -> IntArray:
    return np.lexsort((guides.score, ~guides.is_safe))


def _distinct(guides: Plans) -> Iterator[int]:
    """Guides from the best on, without those that run close to an earlier one."""
    order = _ranked(guides)
    paths = guides.states[order, :, :2]
    apart = 0.1 * np.ptp(paths[0], axis=0).max()
    while len(order):
        yield int(order[0])
        is_far = np.abs(paths - paths[0]).max(axis=(1, 2)) > apart
        is_far[0] = False
        order, paths = order[is_far], paths[is_far]
