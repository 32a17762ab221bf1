"""What the exact check and the solver ask of a constraint at one step."""

from typing import NamedTuple, Protocol

from crowdmpc.common.arrays import FloatArray

AT_REST = 5e-7  # m in a step; braking by float32 actions leaves less than a fifth of this


class HalfSpaces(NamedTuple):
    """For each set at each of a plan's states, a smooth constraint that implies staying out."""

    sides: FloatArray  # (states, sets, size + 1): the parameters of a `side`, then its offset
    margins: FloatArray  # (states, sets): the guess's own; infinite where there is no set
    kind: int  # which of the problem's `constraints` has that `side`


class PlanConstraint(Protocol):
    """A number of sets that a plan's states must stay out of.

    Staying out of a set is a disjunction: one may pass it on either side. The exact check
    evaluates that as a margin. The solver needs a smooth problem, so it is given one half-space
    for each set, the one that the initial guess lies in.
    """

    @property
    def guarded(self) -> int:
        """How many of a plan's first steps must keep it, for the plan to be safe."""

    @property
    def is_obstacle(self) -> bool:
        """Whether it is known for certain, so that no best effort may ever break it."""

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        """(steps, plans), for the first of states (≥ steps + 1, n, plans). It holds where ≥ 0."""

    def half_spaces(self, guess: FloatArray, first: int = 0) -> HalfSpaces:
        """For each of the states (steps + 1, n), so as to keep it in the steps from `first` on."""
