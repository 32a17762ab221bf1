"""The paper's tightened constraint: max over s ≤ t of c(x, Ŷ[τ|s]) - L·C[τ|s] ≥ 0."""

from dataclasses import dataclass

import numpy as np

from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.constraints.interface import HalfSpaces
from crowdmpc.agents.mpc.constraints.own import Constraint
from crowdmpc.agents.mpc.constraints.swept import swept_half_spaces, swept_margins
from crowdmpc.agents.mpc.forecast.keep_out import KeepOut
from crowdmpc.common.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class TightenedConstraint:
    """A constraint c(x, Y) ≥ 0 on where people truly are, posed on their conformal regions.

    Each prediction Ŷ[τ|s] with its radius C[τ|s] gives a sufficient condition, so it is enough to
    meet any one. Later predictions only add choices, which is why a feasible plan stays feasible.

    Attributes:
        function: c.
        sets: the regions on which the guarantee rests.
        guarded: how many of a plan's first steps must keep it.
        kind: the place of `function` among the problem's constraints.
    """

    function: Avoid | Constraint
    sets: KeepOut
    guarded: int
    kind: int = 0
    is_obstacle = False

    def margins(self, states: FloatArray, steps: int) -> FloatArray:
        if self._is_swept:
            return swept_margins(states, steps, self.sets)
        to_each_set = self.function.margins(states[1 : steps + 1].transpose(2, 0, 1), self.sets)
        return np.ascontiguousarray(to_each_set.min(axis=2, initial=np.inf).T)

    def final_margins(self, states: FloatArray) -> FloatArray:
        """(count,) of states (count, n), at the instant at which the last step ends."""
        sets = self.sets
        centres, radii = sets.centres[:, -1:].copy(), sets.radii[:, -1:].copy()
        last = KeepOut(centres, radii, sets.clearances, sets.norm, 1)
        return np.asarray(self.function.margins(states[:, None], last).min((1, 2), initial=np.inf))

    def half_spaces(self, guess: FloatArray, first: int = 0) -> HalfSpaces:
        if self._is_swept:
            return HalfSpaces(*swept_half_spaces(guess, first, self.sets), self.kind)
        steps = len(guess) - 1
        sides = self.function.sides(guess[1:], self.sets)
        margins = self.function.margins(guess[None, 1:], self.sets)[0]
        margins[:first] = np.inf
        # The present state has none.
        return HalfSpaces(
            np.concatenate((sides[:1], sides[:steps])),
            np.concatenate((np.full_like(margins[:1], np.inf), margins)),
            self.kind,
        )

    @property
    def _is_swept(self) -> bool:
        return isinstance(self.function, Avoid) and self.function.swept
