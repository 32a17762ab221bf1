"""The paper's tightened constraint: max over s ≤ t of c(x, Ŷ[τ|s]) - L·C[τ|s] ≥ 0."""

from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.constraints.interface import HalfSpaces
from crowdmpc.agents.mpc.constraints.own import Constraint
from crowdmpc.agents.mpc.constraints.swept import swept_half_spaces, swept_margins
from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.agents.mpc.risk import add_risks
from crowdmpc.common.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class TightenedConstraint:
    """A constraint c(x, Y) ≥ 0 on where people truly are, posed on their conformal regions.

    Each prediction Ŷ[τ|s] with its radius C[τ|s] gives a sufficient condition, so it is enough to
    meet any one. Later predictions only add choices, which is why a feasible plan stays feasible.

    Attributes:
        function: c.
        sets: the regions on which the guarantee rests.
        outlook: the regions by which risks are weighed.
        guarded: how many of a plan's first steps must keep it.
        kind: the place of `function` among the problem's constraints.
    """

    function: Avoid | Constraint
    sets: KeepOut
    outlook: KeepOut
    guarded: int
    kind: int = 0
    is_obstacle = False

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        if self._is_swept:
            return swept_margins(states, steps, self.sets)
        margins = self._to_each_set(states[1 : steps + 1], self.sets)
        least: FloatArray = np.minimum.reduce(margins, axis=1, initial=np.inf)
        return least

    def add_risks(self, states: FloatArray, risks: FloatArray, cautious: bool) -> None:
        margins, widths = (
            self._to_each_set(states[1:], self.outlook),
            self.function.widths(self.outlook),
        )
        add_risks(margins, np.ascontiguousarray(widths), self.outlook.guarded, cautious, risks)

    def half_spaces(self, guide: FloatArray, reach: FloatArray) -> HalfSpaces:
        both = np.empty((len(guide) - 1, guide.shape[1], 2))
        both[..., 0], both[..., 1] = guide[1:], guide[0]
        along, standing = self._to_each_set(both, self.sets).transpose(2, 0, 1)
        if self._is_swept:
            sides = swept_half_spaces(guide, self.sets)
        else:
            sides = self.function.sides(guide[1:], self.sets)
        return HalfSpaces(sides, np.where(standing < reach[:, None], along, np.inf), self.kind)

    @property
    def _is_swept(self) -> bool:
        return isinstance(self.function, Avoid) and self.function.swept

    def _to_each_set(self, states: FloatArray, sets: KeepOut) -> FloatArray:
        """Margins (steps, sets, plans) at the instants of states (steps, n, plans)."""
        margins = self.function.margins(states.transpose(2, 0, 1), sets)
        return np.ascontiguousarray(margins.transpose(1, 2, 0))
