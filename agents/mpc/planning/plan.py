"""A checked plan, its backup, and what is left of them for the next step."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.mpc.problem import Problem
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
        commands: (k, m) the same, as the scaled commands that guesses are made of.
        backup: (k, m) the inputs of its backup.
        sent: (delay, m) the inputs that have yet to take effect.
        states: (delay + 2, n) where that step began, and where it and those inputs lead.
        velocity: (2,) the metres that the robot moves in that step.
        path: (k, 2) the positions of the plan from that step's end on.
        is_optimal: solving again can't improve these inputs, while nothing else changes.
    """

    inputs: FloatArray
    commands: FloatArray
    backup: FloatArray
    sent: FloatArray
    states: FloatArray
    velocity: FloatArray
    path: FloatArray
    is_optimal: bool = False

    @classmethod
    def of(cls, plan: Plan, commands: FloatArray, delay: int, is_optimal: bool) -> "Rest":
        """For a plan, and all its `commands`."""
        inputs = plan.inputs[1:].copy()
        backup = inputs[:0] if plan.backup is None else plan.backup.inputs[1:].copy()
        states, velocity = plan.states[: delay + 2].copy(), (plan.states[1] - plan.states[0])[:2]
        sent = np.zeros((delay, inputs.shape[1]))
        sent[: len(inputs)] = inputs[:delay]
        return cls(
            inputs,
            commands[1:],
            backup,
            sent,
            states,
            velocity,
            plan.states[1:, :2].copy(),
            is_optimal,
        )

    @classmethod
    def at_rest(cls, input_size: int, delay: int) -> "Rest":
        """Before any input was sent."""
        nothing, sent = np.empty((0, input_size)), np.zeros((delay, input_size))
        return cls(nothing, nothing, nothing, sent, np.empty((0, 0)), np.zeros(2), np.empty((0, 2)))

    def without_the_plan(self, sent: FloatArray) -> "Rest":
        """When only the inputs (delay, m) that are on their way still count."""
        return self.at_rest(sent.shape[1], 0)._replace(sent=sent, velocity=self.velocity)

    def with_applied(self, command: FloatArray, problem: Problem) -> "Rest":
        """When the base was sent this `command`, and not the plan's."""
        if len(self.states) < len(self.sent) + 2:
            return self
        states, sent = self.states.copy(), self.sent.copy()
        sent[-1:] = applied = problem.obeying(command, states[-2])
        states[-1] = problem.successor(states[-2], applied)
        return self._replace(
            sent=sent, states=states, velocity=(states[1] - states[0])[:2], is_optimal=False
        )

    def holding(self, problem: Problem) -> FloatArray:
        """The input (m,) of a base that keeps to the last command that it was sent."""
        if not (len(self.sent) and len(self.states)):
            return np.zeros(problem.input_size)
        return problem.obeying(problem.command(self.sent[-1], self.states[-1]), self.states[-1])

    def miss(self, state: FloatArray) -> complex:
        """From where the robot was sent to a measured state, as x + iy; 0 if it wasn't."""
        return complex(*(state[:2] - self.states[1, :2])) if len(self.states) else 0j

    def for_a_new_task(self, state: FloatArray) -> "Rest":
        """The measured state tells how many of the inputs have taken effect in the meantime."""
        fresh, ahead = self.at_rest(*self.sent.shape[::-1]), self.states[1:]
        if len(ahead) > 1:
            distances = np.linalg.norm(ahead - state, axis=1)
            # A robot that is farther off than those inputs could take it was put somewhere else.
            if distances.min() <= np.linalg.norm(np.diff(ahead, axis=0), axis=1).sum():
                waiting = self.sent[distances.argmin() :]
                fresh.sent[: len(waiting)] = waiting
        return fresh
