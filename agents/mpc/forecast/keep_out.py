"""Where pedestrians may be at each coming step, according to every prediction still held."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import length
from crowdmpc.common.jit import inlined


@dataclass(frozen=True, eq=False)
class KeepOut:
    """Conformal regions in layers, one for each time of prediction, oldest first.

    A pedestrian's keep-out set at a step is the intersection of its regions over the layers, each
    grown by its clearance. So staying out of any one of them is enough.

    Attributes:
        centres: (layers, steps, N, 2) metres; step 0 is the next one. NaN where there is no region.
        radii: (layers, steps, N) metres; NaN where there is no region.
        clearances: (N,) the metres that the robot's centre must keep from each pedestrian's.
        norm: 2 or infinity.
        guarded: only so many steps are constraints; later ones merely raise a plan's cost.
        present: each layer's centres (layers, N, 2) and radii (layers, N) for the present.
    """

    centres: FloatArray
    radii: FloatArray
    clearances: FloatArray
    norm: float
    guarded: int
    present: tuple[FloatArray, FloatArray] | None = None

    @classmethod
    def starting_now(
        cls,
        centres: FloatArray,
        radii: FloatArray,
        clearances: FloatArray,
        norm: float,
        guarded: int,
    ) -> "KeepOut":
        """From arrays whose step 0 is the present."""
        present = centres[:, 0].copy(), radii[:, 0].copy()
        return cls(centres[:, 1:].copy(), radii[:, 1:].copy(), clearances, norm, guarded, present)

    @cached_property
    def from_the_present(self) -> tuple[FloatArray, FloatArray]:
        """Centres and radii with the present as their step 0."""
        centres, radii = self.present or (self.centres[:, 0], self.radii[:, 0])
        return (
            np.concatenate([centres[:, None], self.centres], axis=1),
            np.concatenate([radii[:, None], self.radii], axis=1),
        )

    @classmethod
    def of_points(
        cls, positions: FloatArray, present: BoolArray, clearances: FloatArray, norm: float
    ) -> "KeepOut":
        """One step, at which the `present` (N,) pedestrians are exactly at `positions` (N, 2)."""
        radii = np.where(present, 0.0, np.nan)[None, None]
        return cls(positions[None, None], radii, clearances, norm, 1)

    def grown_by(self, clearances: FloatArray) -> "KeepOut":
        """The same regions with other clearances (N,)."""
        return KeepOut(self.centres, self.radii, clearances, self.norm, self.guarded, self.present)

    def only(self, pedestrians: BoolArray) -> "KeepOut":
        """Without the pedestrians that the mask (N,) leaves out."""
        return KeepOut(
            self.centres.compress(pedestrians, axis=2),
            self.radii.compress(pedestrians, axis=2),
            self.clearances[pedestrians],
            self.norm,
            self.guarded,
        )

    def within(self, point: FloatArray, reach: FloatArray) -> BoolArray:
        """(N,): whose newest sets come within `reach` (steps,) metres of a point (x, y)."""
        gaps = length(self.centres[-1] - point, self.norm) - self.radii[-1] - self.clearances
        return np.asarray((gaps < reach[:, None]).any(axis=0))

    def boxes(self) -> tuple[FloatArray, FloatArray]:
        """Lower and upper corners (steps, N, 2): the sets in the ∞-norm, else bounds on them."""
        reach = (self.radii + self.clearances)[..., None]
        return np.fmax.reduce(self.centres - reach), np.fmin.reduce(self.centres + reach)


@inlined
def length_of(dx: float, dy: float, is_euclidean: bool) -> float:
    """The length of one vector in the 2-norm or the ∞-norm, for kernels."""
    return math.sqrt(dx * dx + dy * dy) if is_euclidean else max(abs(dx), abs(dy))
