"""From an initial guess to a smooth program, in which it passes everything on the same side."""

import numpy as np

from crowdmpc.agents.mpc.decision import Backup
from crowdmpc.agents.mpc.exact_check import stands_still
from crowdmpc.agents.mpc.model import Model, Program
from crowdmpc.agents.mpc.model.instance import Instance, PlanConstraint
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import kernel

# The model has room for so many half-spaces at each step, and the nearest are put into these slots.
# The exact check sees all sets.
SLOTS = 6


def program_along(
    inputs: FloatArray,
    states: FloatArray,
    parameters: FloatArray,
    backup: Backup | None,
    model: Model,
    instance: Instance,
    *,
    must_arrive: bool,
    avoids_people: bool,
    is_real_time: bool,
) -> Program:
    """Return the program whose half-spaces are taken along a guess.

    Args:
        inputs: (steps, m) those of the guess.
        states: (steps + 1, n) those of the guess.
        parameters: (steps, size) the model's, with the objective taken along the guess.
        backup: That of the guess, if it has one.
        model: A model with `SLOTS` slots.
        instance: The step's problem.
        must_arrive: Whether the terminal set is a constraint, and not only a cost.
        avoids_people: Whether the keep-out sets are constraints. The obstacles always are.
        is_real_time: Whether a few iterations will do.
    """
    constraints = [each for each in instance.constraints if avoids_people or each.is_obstacle]
    half_spaces = [each.half_spaces(states[: each.checked_steps + 1])[1:] for each in constraints]
    slots = _slots(model, constraints, half_spaces, instance.reach, instance.committed)
    backup_slots = None
    if backup is not None and model.backup_steps:
        backup_slots = _slots_of_a_backup(backup, model, instance, constraints)

    # The arrays are copies, since a user's solver might write into them.
    model_states = model.states_of(states[..., None], instance.last_move)[..., 0].copy()
    return Program(
        model=model,
        state=model_states[0].copy(),
        parameters=model.with_slots(parameters, slots, must_arrive),
        low=instance.low.copy(),
        high=instance.high.copy(),
        guess_inputs=inputs.copy(),
        guess_states=model_states,
        must_arrive=must_arrive,
        deadline=instance.deadline,
        is_real_time_iteration=is_real_time,
        backup=backup_slots,
        delay=instance.delay,
    )


def _slots_of_a_backup(
    backup: Backup, model: Model, instance: Instance, constraints: list[PlanConstraint]
) -> FloatArray | None:
    """Return the slots of the states from which the robot brakes; None if all are empty."""
    states = backup.states[: instance.stopping_steps + 1]
    first = instance.committed
    half_spaces = [each.half_spaces(states, first)[first:] for each in constraints]
    # Someone who walks into a robot that stands is not its collision.
    moving_steps = int(np.count_nonzero(~stands_still(states)))
    for each in half_spaces:
        margins_at_rest = each[max(moving_steps + 1 - first, 0) :, :, -1]
        margins_at_rest[margins_at_rest < 0] = np.inf
    reach = instance.reach[first - 1 :][: model.backup_steps]
    slots = _slots(model, constraints, half_spaces, reach, fixed=1)
    return slots if slots[..., -1].any() else None


def _slots(
    model: Model,
    constraints: list[PlanConstraint],
    half_spaces: list[FloatArray],
    reach: FloatArray,
    fixed: int,
) -> FloatArray:
    """Return the slots (states, `SLOTS`, width) with the nearest half-spaces of each state.

    They are tightened by the problem's margin, so that a solution passes the exact check.

    Args:
        model: Gives the margin and the width.
        constraints: Those that the solver is to keep.
        half_spaces: Those of each constraint, for some or all of the states.
        reach: (states,) the metres within which every plan stays.
        fixed: The input may have no effect on this many first positions. So their half-spaces are
            not tightened beyond the guess's own margin.
    """
    tightening = float(model.problem.margin)
    slots = np.zeros((len(reach), SLOTS, model.slot_width))
    # No plan gets farther than this from another, so a half-space with more margin needs no slot.
    margins = (2 * reach[:, None] + tightening).repeat(SLOTS, axis=1)
    for constraint, its_own in zip(constraints, half_spaces, strict=True):
        _keep_nearest(slots, margins, its_own, constraint.kind, tightening, fixed)
    return slots


@kernel
def _keep_nearest(
    slots: FloatArray,
    margins: FloatArray,
    half_spaces: FloatArray,
    kind: int,
    tightening: float,
    fixed: int,
) -> None:
    """Put each half-space into the slot with the greatest of the `margins`, if its own is less."""
    for state in range(min(len(half_spaces), len(slots))):
        for half_space in half_spaces[state]:
            offset, margin = half_space[-2], half_space[-1]
            slot = margins[state].argmax()
            if not margin < margins[state, slot]:
                continue
            margins[state, slot] = margin
            for entry in range(len(half_space) - 2):
                slots[state, slot, entry] = half_space[entry]
            added = min(tightening, margin) if state < fixed and margin >= 0 else tightening
            slots[state, slot, -2] = offset + added
            slots[state, slot, -1] = kind + 1
