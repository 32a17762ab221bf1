"""What the exact check, the ranking and the solver ask of a constraint at one step."""

from typing import NamedTuple, Protocol

from crowdmpc.common.arrays import FloatArray


class HalfSpaces(NamedTuple):
    """For each set at each step, a smooth constraint that implies staying out of it."""

    sides: FloatArray  # (steps, sets, size + 1): the parameters of a `side`, then its offset
    margins: FloatArray  # (steps, sets): the guide's own; infinite if no plan can reach the set
    kind: int  # which of the problem's `constraints` has that `side`


class PlanConstraint(Protocol):
    """A number of sets that a plan's states must stay out of.

    Staying out of a set is a disjunction: one may pass it on either side. The exact check
    evaluates that as a margin. The solver needs a smooth problem, so it is given one half-space
    for each set, the one that a guiding trajectory lies in.
    """

    @property
    def guarded(self) -> int:
        """How many of a plan's first steps must keep it, for the plan to be safe."""

    @property
    def is_obstacle(self) -> bool:
        """Whether it is known for certain, so that no best effort may ever break it."""

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        """(steps, plans), for the first of states (≥ steps + 1, n, plans). It holds where ≥ 0."""

    def add_risks(self, states: FloatArray, risks: FloatArray, cautious: bool) -> None:
        """Add to `risks` (steps, plans) what states (steps + 1, n, plans) run by coming near."""

    def half_spaces(self, guide: FloatArray, reach: FloatArray) -> HalfSpaces:
        """Along states (steps + 1, n), for a robot that can get `reach` (steps,) far."""
