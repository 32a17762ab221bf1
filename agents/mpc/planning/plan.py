"""A checked plan, its backup, and what is left of them for the next step."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import FloatArray


class Backup(NamedTuple):
    """How the robot comes to rest if it never finds another plan.

    Attributes:
        inputs: (k, m), which begin as the plan's do.
        states: (k + 1, n) from the present on.
        is_valid: it keeps out of the obstacles and, while it moves, out of the keep-out sets.
    """

    inputs: FloatArray
    states: FloatArray
    is_valid: bool


class Tier(IntEnum):
    """What the exact check found. A plan of a lower tier is better, whatever the costs."""

    FEASIBLE = 0  # It is safe, and meets the mission's terminal constraint if there is one.
    SAFE = 1
    UNSAFE = 2
    BEYOND_LIMITS = 3
    WITHOUT_BACKUP = 4  # where the fallback demands one
    INTO_OBSTACLE = 5


class Plan(NamedTuple):
    """Inputs that were rolled through the dynamics, checked, and ranked.

    Attributes:
        inputs: (steps, m).
        states: (steps + 1, n), from the present on.
        parameters: (steps, size) the model's, with the local forms along this plan.
        backup: None if the problem has none.
        is_safe: it passed the check.
        arrives: it is in the terminal set at a mission's end.
        tier: its rank by the check. Where safety has a finite weight, that is added to the
            `score` of a plan that isn't safe, in place of a tier.
        score: the model's objective, plus a penalty for what the check found.
        risk: the part of the objective that is risk.
    """

    inputs: FloatArray
    states: FloatArray
    parameters: FloatArray
    backup: Backup | None
    is_safe: bool
    arrives: bool
    tier: Tier
    score: float
    risk: float


class Rest(NamedTuple):
    """What is left of a plan once its first step has been taken.

    Attributes:
        inputs: (k, m).
        commands: (k, m) the same, in the form that guesses have.
        backup: (k, m) the inputs of its backup.
        sent: (delay, m) the inputs that have yet to take effect.
        states: (delay + 1, n) where that step and those inputs lead.
        velocity: (2,) the metres that the robot moves in that step.
    """

    inputs: FloatArray
    commands: FloatArray
    backup: FloatArray
    sent: FloatArray
    states: FloatArray
    velocity: FloatArray

    @classmethod
    def of(cls, plan: Plan, commands: FloatArray, delay: int) -> "Rest":
        """For a plan, and all its `commands`."""
        inputs = plan.inputs[1:].copy()
        backup = inputs[:0] if plan.backup is None else plan.backup.inputs[1:].copy()
        states, velocity = plan.states[1 : delay + 2].copy(), (plan.states[1] - plan.states[0])[:2]
        sent = np.zeros((delay, inputs.shape[1]))
        sent[: len(inputs)] = inputs[:delay]
        return cls(inputs, commands[1:], backup, sent, states, velocity)

    @classmethod
    def at_rest(cls, input_size: int, delay: int) -> "Rest":
        """Before any input was sent."""
        nothing, sent = np.empty((0, input_size)), np.zeros((delay, input_size))
        return cls(nothing, nothing, nothing, sent, np.empty((0, 0)), np.zeros(2))

    def without_the_plan(self, sent: FloatArray) -> "Rest":
        """When only the inputs (delay, m) that are on their way still count."""
        return self._replace(inputs=sent[:0], commands=sent[:0], backup=sent[:0], sent=sent)

    def for_a_new_task(self, state: FloatArray) -> "Rest":
        """The measured state tells how many of the inputs have taken effect in the meantime."""
        fresh = self.at_rest(*self.sent.shape[::-1])
        if len(self.states) > 1:
            distances = np.linalg.norm(self.states - state, axis=1)
            # A robot that is farther off than those inputs could take it was put somewhere else.
            if distances.min() <= np.linalg.norm(np.diff(self.states, axis=0), axis=1).sum():
                waiting = self.sent[distances.argmin() :]
                fresh.sent[: len(waiting)] = waiting
        return fresh
