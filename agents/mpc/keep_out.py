"""Where pedestrians may be at each coming step, according to every prediction still held."""

from dataclasses import dataclass

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class KeepOut:
    """Regions in layers, one for each time of prediction, oldest first; NaN where there is none.

    A pedestrian's keep-out set at a step is the intersection of its regions over the layers, each
    grown by its clearance. Staying out of any one of them is enough.
    """

    centres: FloatArray  # (layers, steps, N, 2); step 0 is the next one
    radii: FloatArray  # (layers, steps, N)
    clearances: FloatArray  # (N,)
    norm: float
    guarded: int  # Only so many steps are constraints; later ones merely raise a plan's cost.

    def only(self, pedestrians: BoolArray) -> "KeepOut":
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
