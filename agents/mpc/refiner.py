"""From a guiding plan to a smooth program, and from the solver's answer to a checked plan."""

import time

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import HalfSpaces
from crowdmpc.agents.mpc.model import Model, Program, Solver
from crowdmpc.agents.mpc.plan import Plan, Situation
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.scoring import Scorer
from crowdmpc.common.arrays import BoolArray, FloatArray

SLOTS = (3, 6, 12)  # The solver hears of so many sets at a step. The exact check sees them all.
CAUTIOUS_MARGIN = 0.5  # m; the solver knows no risk, so it keeps up to this of a guide's margin


class Refiner:
    """Lets the solver improve a plan, on the same side of every set.

    Attributes:
        error: what the solver last raised, for the decision to report.
    """

    def __init__(self, problem: Problem, solver: Solver, scorer: Scorer) -> None:
        self._problem, self.solver, self._scorer = problem, solver, scorer
        self._models = {SLOTS[0]: Model(problem, SLOTS[0])}
        self.error: Exception | None = None

    def prepare(self, guide: Plan, situation: Situation) -> None:
        """Build now all that the solver needs for plans of this length."""
        for slots in SLOTS:
            model = self._model_for(slots)
            program = self._program(model, guide, situation, must_arrive=False, is_rough=False)
            if prepare := getattr(self.solver, "prepare", None):
                prepare(program)
        self._half_spaces(guide, situation, False)

    def refine(
        self,
        guide: Plan,
        situation: Situation,
        must_arrive: bool = False,
        as_deep_as_guide: bool = False,
        is_rough: bool = False,
    ) -> Plan:
        """The solver's plan, checked; the guide if it has none.

        Args:
            must_arrive: the terminal set is a constraint, and not only a penalty.
            as_deep_as_guide: the plan may enter each set as far as the guide does.
            is_rough: a step towards the minimum will do.
        """
        if time.perf_counter() > situation.deadline:
            return guide
        half_spaces = self._half_spaces(guide, situation, as_deep_as_guide)
        wanted, most = _nearest(half_spaces)
        program = self._program(self._model_for(most), guide, situation, must_arrive, is_rough)
        for each, sets in zip(half_spaces, wanted, strict=True):
            program.model.fill_slots(program.parameters, each.sides, sets, each.kind)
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

    def _half_spaces(
        self, guide: Plan, situation: Situation, as_deep_as_guide: bool
    ) -> list[HalfSpaces]:
        """Tightened: by a little over the guarded steps, and later as far as the guide keeps."""
        problem = self._problem
        kept = CAUTIOUS_MARGIN if problem.cautious else problem.margin
        reach = problem.reach(situation.state, situation.steps) + kept
        found = [each.half_spaces(guide.states, reach) for each in situation.constraints]
        for constraint, (sides, margins, _) in zip(situation.constraints, found, strict=True):
            least = np.minimum(margins, kept)
            if not as_deep_as_guide:
                # The next position may not depend on the input, and then can't gain a margin.
                is_fixed = least[: situation.committed] >= 0
                first = least[: situation.committed].copy()
                guarded = least[: constraint.guarded]
                np.maximum(guarded, problem.margin, out=guarded)
                np.copyto(least[: situation.committed], first, where=is_fixed)
            sides[..., -1] += least
        return found

    def _program(
        self, model: Model, guide: Plan, situation: Situation, must_arrive: bool, is_rough: bool
    ) -> Program:
        pull = self._problem.arrival_weight * (self._scorer.must_arrive and not must_arrive)
        route = situation.route
        goal = situation.goal if route is None else route.waypoints(guide.states[:-1])
        # Copies, since a user's solver might write into them.
        return Program(
            model=model,
            state=situation.state.copy(),
            parameters=model.parameters(
                situation.time, situation.steps, goal, pull, situation.nominal
            ),
            low=situation.low.copy(),
            high=situation.high.copy(),
            guess_inputs=guide.inputs.copy(),
            guess_states=guide.states.copy(),
            must_arrive=must_arrive,
            deadline=situation.deadline,
            is_rough=is_rough,
        )

    def _model_for(self, half_spaces: int) -> Model:
        slots = next(slots for slots in SLOTS if slots >= half_spaces)
        if slots not in self._models:
            self._models[slots] = Model(self._problem, slots)
        return self._models[slots]


def _nearest(half_spaces: list[HalfSpaces]) -> tuple[list[BoolArray], int]:
    """Which sets (steps, sets) the solver hears of, and how many there are at most at one step."""
    if not half_spaces:
        return [], 0
    margins: FloatArray = np.hstack([each.margins for each in half_spaces])
    wanted = margins < np.inf
    most = int(wanted.sum(axis=1).max())
    if most > SLOTS[-1]:
        wanted &= margins.argsort(axis=1).argsort(axis=1) < SLOTS[-1]
    parts, first = [], 0
    for each in half_spaces:
        parts.append(wanted[:, first : (first := first + each.margins.shape[1])])
    return parts, min(most, SLOTS[-1])
