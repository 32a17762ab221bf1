"""The boundary between free and blocked space, as segments with the blocked side on their left."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely
from shapely.geometry.polygon import orient

from crowdmpc.common.arrays import BoolArray, FloatArray

THIN_WALL = 0.002  # m: the thickness of a wall that is given by its two ends
FARTHEST = 1e8  # m from the origin; map coordinates such as UTM lie well within this
MOST_SEGMENTS = 1_000_000


class MapError(ValueError):
    """A map can't be read or used. The message names the cause."""


def polygon_outlines(polygons: Iterable[Any], room: Any = None) -> FloatArray:
    """The segments (S, 4) round the union of `polygons`, within the polygon `room` if given."""
    if isinstance(polygons, str | bytes | dict) or not isinstance(polygons, Iterable):
        raise MapError(f"a map must be a file, a FloorMap or a list of polygons, not {polygons!r}")
    shapes = [_shape(points, f"polygon {index}") for index, points in enumerate(polygons)]
    if room is None and not shapes:
        raise MapError("a map needs at least one polygon")
    area = shapely.union_all(shapes)
    if room is not None:
        area = _shape(room, "the room").difference(area)
        if area.is_empty:
            raise MapError("the map has no free space: its polygons cover the whole room")
    # `area` is the blocked space or, in a room, the free space.
    parts = [orient(part, 1.0 if room is None else -1.0) for part in shapely.get_parts(area)]
    rings = [ring for part in parts for ring in (part.exterior, *part.interiors)]
    return np.concatenate([_ring_segments(shapely.get_coordinates(ring)) for ring in rings])


def pixel_outlines(is_blocked: BoolArray) -> FloatArray:
    """The segments (S, 4), in pixels, of an image whose row 0 is lowest. The outside is blocked."""
    padded = np.pad(is_blocked, 1, constant_values=True)
    below, above = padded[:-1, 1:-1], padded[1:, 1:-1]
    left, right = padded[1:-1, :-1].T, padded[1:-1, 1:].T
    eastward, westward = _runs(above & ~below), _runs(below & ~above)
    northward, southward = _runs(left & ~right), _runs(right & ~left)
    segments = [
        np.column_stack([eastward["first"], eastward["line"], eastward["last"], eastward["line"]]),
        np.column_stack([westward["last"], westward["line"], westward["first"], westward["line"]]),
        np.column_stack(
            [northward["line"], northward["first"], northward["line"], northward["last"]]
        ),
        np.column_stack(
            [southward["line"], southward["last"], southward["line"], southward["first"]]
        ),
    ]
    return np.concatenate(segments).astype(np.float64)


def _runs(is_edge: BoolArray) -> dict[str, Any]:
    """The unbroken runs of pixel edges along each grid line, by their first and last corner."""
    changes = np.diff(is_edge, axis=1, prepend=False, append=False)
    # Each run has two changes, and each of the four directions about a quarter of the runs.
    if 2 * np.count_nonzero(changes) > MOST_SEGMENTS:
        raise MapError(
            f"the outlines have over {MOST_SEGMENTS:,} segments; "
            "is the image a photograph, or dithered?"
        )
    lines, corners = np.nonzero(changes)
    return {"line": lines[::2], "first": corners[::2], "last": corners[1::2]}


def _shape(points: Any, name: str) -> shapely.Polygon:
    if isinstance(points, shapely.Polygon):
        corners = shapely.get_coordinates(points)
    else:
        try:
            corners = np.array(points, np.float64)
        except (TypeError, ValueError):
            corners = np.empty(0)
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 2:
        raise MapError(
            f"{name} must be a list of two or more (x, y) corners, not {points!r:.80}; "
            "a map is a list of such polygons"
        )
    if not (np.abs(corners) <= FARTHEST).all():
        raise MapError(f"{name} must have finite corners within {FARTHEST:g} m of the origin")
    if len(corners) == 2:
        shape = shapely.LineString(corners).buffer(THIN_WALL / 2, cap_style="flat")
    else:
        shape = points if isinstance(points, shapely.Polygon) else shapely.Polygon(corners)
    if shape.convex_hull.area == 0:
        raise MapError(f"{name} has no area; give a thin wall as its two ends")
    if not shape.is_valid:
        raise MapError(f"{name} is not a simple polygon: {shapely.is_valid_reason(shape)}")
    return shape


def _ring_segments(ring: FloatArray) -> FloatArray:
    """The sides of a closed ring (k + 1, 2), without the corners at which it goes straight on."""
    corners = ring[:-1][np.diff(ring, axis=0).any(axis=1)]
    into, out = corners - np.roll(corners, 1, axis=0), np.roll(corners, -1, axis=0) - corners
    corners = corners[into[:, 0] * out[:, 1] != into[:, 1] * out[:, 0]]
    return np.hstack([corners, np.roll(corners, -1, axis=0)])
