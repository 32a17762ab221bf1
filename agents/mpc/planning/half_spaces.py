"""From an initial guess to a smooth program, in which it passes everything on the same side."""

import numpy as np

from crowdmpc.agents.mpc.constraints.interface import AT_REST, HalfSpaces, PlanConstraint
from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.model.instance import Instance
from crowdmpc.agents.mpc.planning.plan import Plan
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import kernel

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
    constraints = [each for each in instance.constraints if minds_people or each.is_obstacle]
    found = [each.half_spaces(guess.states[: each.guarded + 1]) for each in constraints]
    slots = _slots(model, found, 1, instance.reach, instance.committed)
    # Copies, since a user's solver might write into them.
    guess_states = model.states_of(guess.states[..., None], instance.velocity)[..., 0].copy()
    return Program(
        model=model,
        state=guess_states[0].copy(),
        parameters=model.with_slots(guess.parameters, slots, pull),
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
    moves = np.abs(states[1:, :2] - states[:-1, :2]).sum(axis=1) > AT_REST
    stands_from = max(int(np.count_nonzero(moves)), first - 1) + 1
    for each in found:
        resting = each.margins[stands_from:]
        resting[resting < 0] = np.inf
    slots = _slots(model, found, first, instance.reach[first - 1 :][: model.backup_steps], 1)
    return slots if slots[..., -1].any() else None


def _slots(
    model: Model, found: list[HalfSpaces], first: int, reach: FloatArray, fixed: int
) -> FloatArray:
    """(len(reach), `SLOTS`, width): the nearest half-spaces of the states from `first` on.

    They are tightened by the problem's margin, so that a solution passes the exact check. The
    `fixed` first positions may not depend on the input, and need gain nothing on the guess.
    """
    slots, tightening = np.zeros((len(reach), SLOTS, model.slot_width)), model.problem.margin
    # No plan gets farther from another, so a half-space with a greater margin needs no slot.
    held = (2 * reach[:, None] + tightening).repeat(SLOTS, axis=1)
    for sides, margins, kind in found:
        given = np.ascontiguousarray(sides[first:]), np.ascontiguousarray(margins[first:])
        _keep_nearest(slots, held, *given, kind, float(tightening), fixed)
    return slots


@kernel
def _keep_nearest(
    slots: FloatArray,
    held: FloatArray,
    sides: FloatArray,
    margins: FloatArray,
    kind: int,
    tightening: float,
    fixed: int,
) -> None:
    """Each half-space takes the slot that has `held` the greatest margin, if its own is less."""
    for step in range(min(len(margins), len(slots))):
        for index in range(margins.shape[1]):
            margin, slot = margins[step, index], held[step].argmax()
            if not margin < held[step, slot]:
                continue
            held[step, slot] = margin
            for entry in range(sides.shape[2] - 1):
                slots[step, slot, entry] = sides[step, index, entry]
            added = min(tightening, margin) if step < fixed and margin >= 0 else tightening
            slots[step, slot, -2], slots[step, slot, -1] = sides[step, index, -1] + added, kind + 1
