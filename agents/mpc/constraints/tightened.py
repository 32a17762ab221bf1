"""The paper's tightened constraint: max over s ≤ t of c(x, Ŷ[τ|s]) - L·C[τ|s] ≥ 0."""

from typing import NamedTuple

from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.constraints.own import Constraint
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import BoolArray, FloatArray


class TightenedConstraint(NamedTuple):
    """A constraint c(x, Y) ≥ 0 on where people truly are, posed on their conformal regions.

    Each prediction Ŷ[τ|s] with its radius C[τ|s] gives a sufficient condition, so it is enough to
    meet any one. Later predictions only add choices, which is why a feasible plan stays feasible.
    """

    function: Avoid | Constraint
    sets: KeepOut
    kind: int

    @property
    def guarded(self) -> int:
        return self.sets.guarded

    def margins(self, states: FloatArray) -> FloatArray:
        return self.function.margins(states[:, 1:], self.sets)

    def half_spaces(self, guide: FloatArray) -> FloatArray:
        return self.function.sides(guide[1:], self.sets)

    def widths(self) -> FloatArray:
        return self.function.widths(self.sets)

    def only(self, sets: BoolArray) -> "TightenedConstraint":
        if len(sets) != len(self.sets.clearances):  # One set stands for all pedestrians jointly.
            return self
        return self._replace(sets=self.sets.only(sets))
