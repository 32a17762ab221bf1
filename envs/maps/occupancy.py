"""From a grid of occupancies to segments: what map files and grids in memory share."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.envs.maps.outlines import FARTHEST, MapError, pixel_outlines

MOST_PIXELS = 64_000_000  # 400 m × 400 m at 5 cm
LONGEST_SIDE = 5_000.0  # m
FINEST_RESOLUTION = 1e-4  # m
LARGEST_YAW = 360.0
UNKNOWN = -1  # in a grid of per cents

Origin = tuple[float, float, float]


def grid_outlines(
    grid: ArrayLike, resolution: float, origin: Any, free_thresh: float, occupied_thresh: float
) -> FloatArray:
    """The segments (S, 4) of a grid, whose arguments `FloorMap.from_occupancy` describes."""
    resolution = _number("resolution", resolution, FINEST_RESOLUTION, LONGEST_SIDE)
    free_thresh = _number("free_thresh", free_thresh, 0.0, 1.0)
    occupied_thresh = _number("occupied_thresh", occupied_thresh, 0.0, 1.0)
    check_thresholds(free_thresh, occupied_thresh)
    cells = _cells(grid)
    check_size("the grid", cells.shape[1], cells.shape[0], resolution)
    occupancy = np.append(np.arange(101) / 100, np.nan)  # The index UNKNOWN finds the last.
    is_free = classified(occupancy, free_thresh, occupied_thresh)[0][_per_cents(cells)]
    if not is_free.any():
        raise MapError(f"the grid has no free cell at free_thresh {free_thresh:g}")
    return placed_outlines(is_free, resolution, _origin(origin))


def classified(
    occupancy: FloatArray, free_thresh: float, occupied_thresh: float
) -> tuple[BoolArray, BoolArray]:
    """Which occupancies, from 0 to 1, are free, and which occupied. NaN is neither."""
    is_occupied = occupancy >= occupied_thresh
    return (occupancy <= free_thresh) & ~is_occupied, is_occupied


def placed_outlines(is_free: BoolArray, resolution: float, origin: Origin) -> FloatArray:
    """The segments (S, 4) round the free cells, in the map's frame. Row 0 is the lowest."""
    segments, (x, y, yaw) = pixel_outlines(~is_free), origin
    across, up = segments[:, 0::2] * resolution, segments[:, 1::2] * resolution
    placed = np.empty_like(segments)
    placed[:, 0::2] = x + across * math.cos(yaw) - up * math.sin(yaw)
    placed[:, 1::2] = y + across * math.sin(yaw) + up * math.cos(yaw)
    return placed


def check_thresholds(free: float, occupied: float) -> None:
    """Refuse thresholds that are the wrong way round."""
    if free > occupied:
        raise MapError(f"free_thresh {free:g} must not be above occupied_thresh {occupied:g}")


def check_size(name: str, width: int, height: int, resolution: float) -> None:
    """Refuse an absurdly large image or grid, which the error calls `name`."""
    if width * height > MOST_PIXELS:
        raise MapError(
            f"{name} has {width:,} × {height:,} pixels, more than the limit of {MOST_PIXELS:,}"
        )
    if max(width, height) * resolution > LONGEST_SIDE:
        raise MapError(
            f"the map would be {width * resolution:,.0f} m × {height * resolution:,.0f} m, over "
            f"the limit of {LONGEST_SIDE:,.0f} m a side; resolution is in metres a pixel"
        )


def _cells(grid: ArrayLike) -> Any:
    try:
        cells = np.asarray(grid)
    except ValueError:
        raise MapError("the grid's rows must all have the same length") from None
    if cells.dtype.kind not in "biuf":
        raise MapError(f"the grid must be an array of numbers or booleans, not {grid!r:.80}")
    if cells.ndim != 2 or not cells.size:
        hint = "; reshape a message's data to (height, width)" if cells.ndim == 1 else ""
        raise MapError(f"the grid must have rows and columns, not the shape {cells.shape}{hint}")
    return cells


def _per_cents(cells: Any) -> Any:
    if cells.dtype == bool:
        return cells * np.int8(100)
    is_valid = (cells >= UNKNOWN) & (cells <= 100)
    if cells.dtype.kind == "f":
        is_valid &= cells == np.round(cells)
    if not is_valid.all():
        row, column = np.unravel_index(is_valid.argmin(), cells.shape)
        raise MapError(
            f"the grid has {cells[row, column]:g} in row {row}, column {column}; a cell must be a "
            f"whole number from 0 to 100 per cent, or {UNKNOWN} for unknown"
        )
    if cells.max() == 1:  # Read as 1 per cent, every wall of a mask would vanish.
        raise MapError(
            "the grid's highest occupancy is 1, but it is read in per cent; "
            "if 1 means occupied, give `grid != 0`"
        )
    return cells.astype(np.int8)


def _origin(origin: Any) -> Origin:
    try:
        x, y, yaw = origin
    except (TypeError, ValueError):
        raise MapError(f"origin must be three numbers, (x, y, yaw), not {origin!r:.80}") from None
    return (
        _number("the origin's x", x, -FARTHEST, FARTHEST),
        _number("the origin's y", y, -FARTHEST, FARTHEST),
        _number("the origin's yaw", yaw, -LARGEST_YAW, LARGEST_YAW),
    )


def _number(name: str, value: object, least: float, most: float) -> float:
    if not (isinstance(value, Real) and least <= float(value) <= most):
        raise MapError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)
