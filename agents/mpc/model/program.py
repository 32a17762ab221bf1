"""What a solver is given, and what it must be able to do."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from crowdmpc.agents.mpc.model.model import Model
from crowdmpc.common.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Program:
    """One smooth problem: a model, and the numbers for each step of the horizon.

    Attributes:
        model: the objective, the dynamics and the limits.
        state: the model's state now.
        parameters: (steps, size) the model's time-varying parameter.
        low: (steps, m) the least inputs.
        high: (steps, m) the greatest.
        guess_inputs: (steps, m) where to start.
        guess_states: (steps + 1, size) the model's states under those inputs.
        must_arrive: the terminal set is a constraint, and not only a penalty.
        deadline: when to give up, on `time.perf_counter`'s clock.
        is_rough: a few steps towards the minimum will do, since the next control period goes on
            from there.
        backup: the half-spaces for `Model.backup_limits`, or None if there is nothing to mind.
        delay: the step of the input that the backup follows.
    """

    model: Model
    state: FloatArray
    parameters: FloatArray
    low: FloatArray
    high: FloatArray
    guess_inputs: FloatArray
    guess_states: FloatArray
    must_arrive: bool
    deadline: float
    is_rough: bool = False
    backup: FloatArray | None = None
    delay: int = 0


@runtime_checkable
class Solver(Protocol):
    """Solves programs. If it also has `prepare(program)`, a controller with a time budget calls
    that beforehand, for each length of plan that it will use."""

    def solve(self, program: Program) -> FloatArray:
        """Inputs (steps, m). They are checked exactly, so a wrong answer only wastes time."""
