"""The risk of passing near a set. It ranks plans, and no guarantee rests on it."""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel

FALLOFF = 5.0  # The risk falls by this many factors of e over the width of a region.
LEAST_WIDTH = 0.1  # m, added to every region's width
SPREAD = 2.0  # m; a region this wide halves the risk at its centre
DISCOUNT = 0.85  # for each step ahead, since what is far off can still be dodged


@kernel
def risk_of(margins: FloatArray, widths: FloatArray, lengths: IntArray) -> FloatArray:
    """(plans,) from margins (plans, steps, sets), over each plan's first `lengths` steps."""
    risk = np.zeros(len(margins))
    rates, peaks = FALLOFF / (widths + LEAST_WIDTH), 1.0 / (1.0 + (widths / SPREAD) ** 2)
    for plan in range(len(margins)):
        weight = 1.0
        for step in range(lengths[plan]):
            for slot in range(margins.shape[2]):
                depth = -rates[step, slot] * (margins[plan, step, slot] + widths[step, slot])
                if depth > -12.0:
                    shape = math.exp(depth) if depth < 0.0 else 1.0 + math.log1p(depth)
                    risk[plan] += weight * peaks[step, slot] * shape
            weight *= DISCOUNT
    return risk
