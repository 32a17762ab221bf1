"""What the exact check and the solver ask of a constraint at one step of the controller."""

from typing import Protocol

from crowdmpc.common.arrays import BoolArray, FloatArray


class PlanConstraint(Protocol):
    """A number of sets that the plan's states must stay out of.

    Staying out of a set is a disjunction: one may pass it on either side. The exact check
    evaluates that as a margin. The solver needs a smooth problem, so it is given one half-space
    for each set, the one that a guiding trajectory lies in.
    """

    @property
    def guarded(self) -> int:
        """How many of the plan's first steps it binds. In later ones it only adds to the cost."""

    @property
    def kind(self) -> int:
        """Which of the problem's `constraints` has the function `side` of its half-spaces."""

    def margins(self, states: FloatArray) -> FloatArray:
        """(plans, steps, sets), for states (plans, steps + 1, n). It holds where they are ≥ 0."""

    def half_spaces(self, guide: FloatArray) -> FloatArray:
        """(steps, sets, side_size + 1), for states (steps + 1, n): parameters, then the offset."""

    def widths(self) -> FloatArray:
        """(steps, sets): the part of each margin that is there for uncertainty."""

    def only(self, sets: BoolArray) -> "PlanConstraint":
        """The same constraint without the other sets."""
