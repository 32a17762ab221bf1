"""A range scan, and what it shows that the map doesn't."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.maps.floor import FloorMap

ON_THE_MAP = 1e-3  # m; a hit this near to the map shows nothing new
# A corner can poke out between two rays. Unless it is sharper than a right angle, it stays within
# this many of their spacings from a hit.
PADDING = 1.5


class Scan(NamedTuple):
    ranges: FloatArray  # (rays,) metres; ray i points at the heading + 2πi / rays
    heading: float
    hits: FloatArray  # (k, 2): where rays hit something that isn't on the map
    paddings: FloatArray  # (k,) metres by which the obstacle may reach beyond each hit

    @classmethod
    def of(
        cls,
        ranges: FloatArray,
        scan_range: float,
        position: FloatArray,
        heading: float,
        floor: FloorMap | None,
    ) -> "Scan":
        """A range of `scan_range` or more is no hit."""
        rays, angle = np.flatnonzero(ranges < scan_range), math.tau / len(ranges)
        offsets = ranges[rays] * np.exp(1j * (heading + angle * rays))
        hits = position + offsets.view(np.float64).reshape(-1, 2)
        if floor is not None:
            is_new = floor.clearance(hits) > ON_THE_MAP
            rays, hits = rays[is_new], hits[is_new]
        return cls(ranges, heading, hits, PADDING * angle * ranges[rays])


def checked_ranges(scan: ArrayLike) -> FloatArray:
    """A user's scan as an array. NaN, as a lidar reports no return, becomes infinite."""
    try:
        ranges = np.array(scan, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError("scan must be an array of ranges in metres") from error
    if ranges.ndim != 1 or len(ranges) < 8 or (ranges < 0).any():
        raise ValueError("scan must hold 8 or more ranges all round, none of them negative")
    return np.where(np.isnan(ranges), np.inf, ranges)
