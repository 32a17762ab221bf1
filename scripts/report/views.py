"""The ground that pictures of an episode show, and an image of its obstacles."""

import functools
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs import FloorMap

MARGIN = 1.5  # m round the robots' paths
WHOLE_FLOOR = 35.0  # m: on a longer floor, people would be too small to see
MOST_OBLONG = 1.8  # a view's width over its height
FLOOR_PIXELS = 1200  # along the longer side, whatever the size of the map
_FREE, _BLOCKED, _WALL = range(3)
_PALETTE = bytes.fromhex("ffffff dcd8d3 5d5550")


class View(NamedTuple):
    """A rectangle of ground, in metres."""

    left: float
    bottom: float
    right: float
    top: float

    @property
    def aspect(self) -> float:
        """The width over the height."""
        return (self.right - self.left) / (self.top - self.bottom)

    @classmethod
    def around(cls, points: FloatArray, floor: FloorMap | None) -> "View":
        """A whole building if it is small enough, or else the surroundings of `points` (n, 2)."""
        low, high = points.min(axis=0) - MARGIN, points.max(axis=0) + MARGIN
        widest = 1.0  # An open plane gets a square.
        if floor is not None and floor.is_enclosed:
            first, last = np.reshape(floor.bounds, (2, 2))
            is_small, widest = (last - first).max() <= WHOLE_FLOOR, MOST_OBLONG
            rim = 0.015 * min((last - first).max(), WHOLE_FLOOR)
            low = (first if is_small else np.maximum(low - MARGIN, first)) - rim
            high = (last if is_small else np.minimum(high + MARGIN, last)) + rim
        (x, y), (width, height) = ((low + high) / 2).tolist(), (high - low).tolist()
        width, height = max(width, height), max(height, width / widest)
        return cls(x - width / 2, y - height / 2, x + width / 2, y + height / 2)


@functools.lru_cache(maxsize=2)
def floor_image(floor: FloorMap, view: View) -> Image.Image:
    """The obstacles in `view`, in three colours, so that it is small as a PNG."""
    # The walls' lines hide the edges of the blocked areas, which may therefore be coarse.
    blocked = np.where(floor.picture(FLOOR_PIXELS // 3, view), _BLOCKED, _FREE).astype(np.uint8)
    size = FLOOR_PIXELS, round(FLOOR_PIXELS / view.aspect)
    image = Image.fromarray(blocked).resize(size, Image.Resampling.NEAREST)
    image.putpalette(_PALETTE)
    width = view.right - view.left
    centre = (view.left + view.right) / 2, (view.bottom + view.top) / 2
    ends = floor.segments_near(centre, reach=width).reshape(-1, 2, 2) - (view.left, view.top)
    pen = ImageDraw.Draw(image)
    for line in (ends * (1, -1) * FLOOR_PIXELS / width).reshape(-1, 4).tolist():
        pen.line(line, _WALL, width=3)
    return image
