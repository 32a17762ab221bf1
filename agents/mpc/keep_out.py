"""Where pedestrians may be at each coming step, according to every prediction still held."""

from dataclasses import dataclass

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray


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
    """

    centres: FloatArray
    radii: FloatArray
    clearances: FloatArray
    norm: float
    guarded: int

    @classmethod
    def of_points(cls, positions: FloatArray, present: BoolArray, norm: float) -> "KeepOut":
        """One step, at which the `present` (N,) pedestrians are exactly at `positions` (N, 2)."""
        radii = np.where(present, 0.0, np.nan)[None, None]
        return cls(positions[None, None], radii, np.zeros(len(present)), norm, 1)

    def grown_by(self, clearances: FloatArray) -> "KeepOut":
        """The same regions with other clearances (N,)."""
        return KeepOut(self.centres, self.radii, clearances, self.norm, self.guarded)

    def only(self, pedestrians: BoolArray) -> "KeepOut":
        """Without the pedestrians that the mask (N,) leaves out."""
        return KeepOut(
            self.centres.compress(pedestrians, axis=2),
            self.radii.compress(pedestrians, axis=2),
            self.clearances[pedestrians],
            self.norm,
            self.guarded,
        )

    def boxes(self) -> tuple[FloatArray, FloatArray]:
        """Lower and upper corners (steps, N, 2): the sets in the ∞-norm, else bounds on them."""
        reach = (self.radii + self.clearances)[..., None]
        return np.fmax.reduce(self.centres - reach), np.fmin.reduce(self.centres + reach)
