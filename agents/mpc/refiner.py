"""From a guiding plan to a smooth program, and from the solver's answer to a checked plan."""

import time

import numpy as np

from crowdmpc.agents.mpc.model import Model, Program, Solver
from crowdmpc.agents.mpc.plan import Plan, Situation
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.scoring import Scorer
from crowdmpc.common.arrays import BoolArray, FloatArray

FEWEST_SLOTS = 3
PREPARED_SLOTS = (FEWEST_SLOTS, 12)

Reachable = tuple[BoolArray, ...]  # (steps, sets) for each constraint


class Refiner:
    """Lets the solver improve a plan, on the same side of every set.

    Attributes:
        error: what the solver last raised, for the decision to report.
    """

    def __init__(self, problem: Problem, solver: Solver, scorer: Scorer) -> None:
        self._problem, self.solver, self._scorer = problem, solver, scorer
        self._models = {FEWEST_SLOTS: Model(problem, FEWEST_SLOTS)}
        self._is_prepared = False
        self.error: Exception | None = None

    def prepare(self, guide: Plan, situation: Situation, reachable: Reachable) -> None:
        """Build now all that plans of this length need, and build nothing more when solving.

        The solver then hears of the nearest sets only. The exact check still sees them all.
        """
        for slots in PREPARED_SLOTS:
            if slots not in self._models:
                self._models[slots] = Model(self._problem, slots)
            if prepare := getattr(self.solver, "prepare", None):
                prepare(self._program(self._models[slots], guide, situation, reachable))
        self._is_prepared = True

    def refine(
        self,
        guide: Plan,
        situation: Situation,
        reachable: Reachable,
        must_arrive: bool = False,
        as_deep_as_guide: bool = False,
    ) -> Plan:
        """The solver's plan, checked; the guide if it has none.

        Args:
            reachable: the sets that the solver is told of.
            must_arrive: the terminal set is a constraint, and not only a penalty.
            as_deep_as_guide: the plan may enter each set as far as the guide does.
        """
        if time.perf_counter() > situation.deadline:
            return guide
        model = self._model_for(int(sum(sets.sum(axis=1) for sets in reachable).max()))  # type: ignore[union-attr]
        program = self._program(model, guide, situation, reachable, must_arrive, as_deep_as_guide)
        try:
            inputs = np.array(self.solver.solve(program), np.float64)
            if inputs.shape != guide.inputs.shape or not np.isfinite(inputs).all():
                raise ValueError(
                    f"the solver must give finite inputs of shape {guide.inputs.shape}"
                )
        except Exception as error:  # The decision reports it, and the checked plan goes on.
            self.error = error
            return guide
        return guide if (inputs == guide.inputs).all() else self._scorer.plan(inputs, situation)

    def _program(
        self,
        model: Model,
        guide: Plan,
        situation: Situation,
        reachable: Reachable,
        must_arrive: bool = False,
        as_deep_as_guide: bool = False,
    ) -> Program:
        pull = self._problem.arrival_weight * (self._scorer.must_arrive and not must_arrive)
        table = model.parameters(
            situation.time, situation.steps, situation.goal, pull, situation.nominal_input
        )
        wanted = _nearest(reachable, guide.margins, model.slots)
        for constraint, margins, sets in zip(
            situation.constraints, guide.margins, wanted, strict=True
        ):
            half_spaces = constraint.half_spaces(guide.states)
            tightened_steps = 0 if as_deep_as_guide else constraint.guarded
            half_spaces[..., -1] += self._least_margins(margins, tightened_steps)
            model.fill_slots(table, half_spaces, sets, constraint.kind)
        # Copies, since a user's solver might write into them.
        return Program(
            model=model,
            state=situation.state.copy(),
            parameters=table,
            low=situation.low.copy(),
            high=situation.high.copy(),
            guess_inputs=guide.inputs.copy(),
            guess_states=guide.states.copy(),
            must_arrive=must_arrive,
            deadline=situation.deadline,
        )

    def _least_margins(self, guides_margins: FloatArray, tightened_steps: int) -> FloatArray:
        """(steps, sets): a little over 0 at first, and later no worse than the guide's."""
        as_guide = np.minimum(guides_margins, self._problem.margin)
        least = as_guide.copy()
        least[:tightened_steps] = self._problem.margin
        # The next position may not depend on the input, and then can't gain a margin.
        least[0] = np.where(as_guide[0] >= 0, as_guide[0], least[0])
        return least

    def _model_for(self, half_spaces: int) -> Model:
        if self._is_prepared:
            enough = (slots for slots in PREPARED_SLOTS if slots >= half_spaces)
            return self._models[next(enough, PREPARED_SLOTS[-1])]
        slots = FEWEST_SLOTS
        while slots < half_spaces:
            slots *= 2
        if slots not in self._models:
            self._models[slots] = Model(self._problem, slots)
        return self._models[slots]


def _nearest(reachable: Reachable, margins: tuple[FloatArray, ...], most: int) -> Reachable:
    """At each step, the `most` reachable sets that the guide passes closest to."""
    if sum(sets.shape[1] for sets in reachable) <= most:
        return reachable
    wanted = np.hstack(reachable)
    if wanted.sum(axis=1).max() <= most:
        return reachable
    ranks = np.where(wanted, np.hstack(margins), np.inf).argsort(axis=1).argsort(axis=1)
    ends = np.cumsum([sets.shape[1] for sets in reachable])[:-1]
    return tuple(np.hsplit(wanted & (ranks < most), ends))
