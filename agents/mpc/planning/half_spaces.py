"""From an initial guess to a smooth program, in which it passes everything on the same side."""

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import HalfSpaces, PlanConstraint
from crowdmpc.agents.mpc.exact_check import AT_REST
from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.planning.plan import Plan
from crowdmpc.common.arrays import FloatArray

SLOTS = 6  # The solver hears of so many half-spaces at a step. The exact check sees all sets.


def program_along(
    guess: Plan,
    model: Model,
    instance: Instance,
    must_arrive: bool,
    pull: float,
    minds_people: bool,
) -> Program:
    """The model, with its local forms and half-spaces taken along the guess.

    Args:
        guess: where the solver starts.
        model: has `SLOTS` slots.
        instance: the step's problem.
        must_arrive: the terminal set is a constraint.
        pull: the weight of its squared miss.
        minds_people: the keep-out sets are constraints. The obstacles always are.
    """
    parameters = model.with_slots(guess.parameters, pull)
    constraints = [each for each in instance.constraints if minds_people or each.is_obstacle]
    found = [each.half_spaces(guess.states[: each.guarded + 1]) for each in constraints]
    _fill(model, parameters, found, 1, instance.reach, instance.committed)
    # Copies, since a user's solver might write into them.
    guess_states = model.states_of(guess.states[..., None], instance.velocity)[..., 0].copy()
    return Program(
        model=model,
        state=guess_states[0].copy(),
        parameters=parameters,
        low=instance.low.copy(),
        high=instance.high.copy(),
        guess_inputs=guess.inputs.copy(),
        guess_states=guess_states,
        must_arrive=must_arrive,
        deadline=instance.deadline,
        is_rough=model.problem.moving,
        backup=_for_the_backup(guess, model, instance, constraints),
        delay=instance.delay,
    )


def _for_the_backup(
    guess: Plan,
    model: Model,
    instance: Instance,
    constraints: list[PlanConstraint],
) -> FloatArray | None:
    """The slots (backup steps, `SLOTS`, width) of the states from which the robot brakes."""
    if not (model.backup_steps and constraints and guess.backup):
        return None
    states, first = guess.backup.states[: instance.stopping_steps + 1], instance.committed
    found = [each.half_spaces(states, first) for each in constraints]
    # Whoever walks into a robot that stands is not its collision.
    moves = np.abs(np.diff(states[:, :2], axis=0)).sum(axis=1) > AT_REST
    stands_from = max(int(moves.sum()), first - 1) + 1
    for each in found:
        resting = each.margins[stands_from:]
        resting[resting < 0] = np.inf
    table = model.parameters(0, model.backup_steps, instance.goal, 0.0)
    _fill(model, table, found, first, instance.reach[first - 1 :], 1)
    slots = model.slots_of(table)
    return slots.copy() if slots[..., -1].any() else None


def _fill(
    model: Model,
    table: FloatArray,
    found: list[HalfSpaces],
    first: int,
    reach: FloatArray,
    fixed: int,
) -> None:
    """Write the nearest half-spaces of the states from `first` on into the table's slots.

    They are tightened by the problem's margin, so that a solution passes the exact check. The
    `fixed` first positions may not depend on the input, and need gain nothing on the guess.
    """
    if not found:
        return
    steps, margin = max(len(each.margins) for each in found) - first, model.problem.margin
    ends = np.cumsum([0, *(each.margins.shape[1] for each in found)])
    margins = np.full((steps, ends[-1]), np.inf)
    for each, begin, end in zip(found, ends, ends[1:], strict=False):
        margins[: len(each.margins) - first, begin:end] = each.margins[first:]
    wanted = margins < 2 * reach[:steps, None] + margin  # No plan gets farther from another.
    if not wanted.any():
        return
    if np.count_nonzero(wanted) > SLOTS:
        wanted &= margins.argsort(axis=1).argsort(axis=1) < SLOTS
    tightening = np.full(margins.shape, margin)
    np.minimum(margin, margins[:fixed], out=tightening[:fixed], where=margins[:fixed] >= 0)
    for each, begin, end in zip(found, ends, ends[1:], strict=False):
        sides = each.sides[first:]
        sides[..., -1] += tightening[: len(sides), begin:end]
        model.fill_slots(table[: len(sides)], sides, wanted[: len(sides), begin:end], each.kind)
