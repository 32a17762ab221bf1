"""The risk of passing near someone. It ranks plans, and no guarantee rests on it."""

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import kernel

FALLOFF = 7.0  # The risk falls by about this many factors of e over the width of a region.
LEAST_WIDTH = 0.1  # m, added to every region's width
SPREAD = 2.0  # m; a region this wide halves the risk at its centre


@kernel
def add_risks(
    margins: FloatArray, widths: FloatArray, guarded: int, cautious: bool, risks: FloatArray
) -> None:
    """Add to `risks` (steps, plans): about 1 for a step that just touches a predicted person.

    Args:
        margins: (steps, sets, plans), to the regions.
        widths: (steps, sets), the regions' share of each margin.
        guarded: a plan that stays out of the regions for so many steps has no risk,
        cautious: unless the problem is cautious.
    """
    steps, sets, plans = margins.shape
    counts = np.full(plans, 1.0 if cautious else 0.0)
    for step in range(0 if cautious else min(guarded, steps)):
        for slot in range(sets):
            for plan in range(plans):
                counts[plan] = counts[plan] if margins[step, slot, plan] >= 0.0 else 1.0
    for step in range(steps):
        for slot in range(sets):
            width = widths[step, slot]
            if not width >= 0.0:
                continue
            rate, peak = FALLOFF / (width + LEAST_WIDTH), 1.0 / (1.0 + (width / SPREAD) ** 2)
            for plan in range(plans):
                depth = -rate * (margins[step, slot, plan] + width)
                # Outside, e to the depth in a form that vectorises. Inside, it levels off.
                outside = max(1.0 + min(depth, 0.0) / 16, 0.0) ** 16
                inside = max(depth, 0.0)
                risk = outside + inside / (1.0 + 0.25 * inside)
                risks[step, plan] += counts[plan] * peak * risk
