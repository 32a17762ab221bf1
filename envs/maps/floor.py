"""A floor: which places are free, and how far each is from a blocked one."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.checks import checked_array
from crowdmpc.envs.bodies import Records
from crowdmpc.envs.maps.outlines import (
    Origin,
    checked_origin,
    checked_resolution,
    free_cells,
    pixel_outlines,
    placed_outlines,
    polygon_outlines,
    rounded_placement,
)
from crowdmpc.envs.maps.shortlists import Shortlists
from crowdmpc.envs.maps.walls import segments_within, wall_tree

Bounds = tuple[float, float, float, float]


@dataclass(frozen=True)
class MapSource:
    """What `read_map` understood of a map's files.

    Attributes:
        path: The YAML file.
        image: The image that it names.
        pixels: The image's width and height.
        resolution: The side of a pixel, in metres.
        origin: x and y in metres, and yaw in radians, of the image's lower left corner.
        mode: `trinary`, `scale` or `raw`.
        free: The number of free pixels.
        occupied: The number of occupied pixels.
        unknown: The number of the other pixels, which count as blocked too.
    """

    path: str
    image: str
    pixels: tuple[int, int]
    resolution: float
    origin: Origin
    mode: str
    free: int
    occupied: int
    unknown: int


@dataclass(frozen=True, eq=False, repr=False)
class FloorMap:
    """The static obstacles of a floor, in metres.

    Make one with `from_polygons`, `from_occupancy` or `read_map`. It is immutable, and equal to any
    map of the same geometry. The simulator's collisions, scan and pedestrians all use these very
    `segments`.

    Attributes:
        segments: (S, 4) rows of x1, y1, x2, y2: the boundary between free and blocked space.
            Going from the first point to the second, the blocked side is on the left.
        is_enclosed: Whether everything outside `bounds` is blocked. If not, it is free.
        notes: What a reader of the map's file should know about how it was understood.
        source: The facts of that file. None for a map that was made in memory.
        grid_digest: The digest, if it isn't that of the `segments`. A grid's digest leaves out the
            digits of its resolution and its yaw that a ROS message would change.

    Example:
        >>> floor = FloorMap.from_polygons([[(0, 0), (2, 0), (2, 1), (0, 1)]])
        >>> floor.clearance([(5, 5), (1, 0.75)]).tolist()
        [5.0, -0.25]
        >>> floor.segments_near((3, 0.5), reach=1.0).tolist()
        [[2.0, 0.0, 2.0, 1.0]]
    """

    segments: FloatArray
    is_enclosed: bool
    notes: tuple[str, ...] = ()
    source: MapSource | None = None
    grid_digest: str | None = None

    def __post_init__(self) -> None:
        # Equal geometry must have one digest, so we sort, and add 0.0 to turn -0.0 into 0.0.
        segments = np.asarray(self.segments, np.float64) + 0.0
        segments = segments[np.lexsort(segments.T)]
        segments.flags.writeable = False
        object.__setattr__(self, "segments", segments)

    @classmethod
    def from_polygons(cls, polygons: Iterable[Any], room: Any = None) -> "FloorMap":
        """Make a floor on which `polygons` are blocked.

        Args:
            polygons: Each is a list of (x, y) corners in either order, or a shapely polygon. They
                may overlap. Two corners alone make a thin wall.
            room: A polygon outside which everything is blocked. By default the outside is free.

        Raises:
            MapError: If a polygon is malformed or crosses itself, or nothing is left free.
        """
        return cls(polygon_outlines(polygons, room), is_enclosed=room is not None)

    @classmethod
    def from_occupancy(
        cls,
        grid: ArrayLike,
        resolution: float,
        origin: ArrayLike = (0.0, 0.0, 0.0),
        *,
        free_thresh: float = 0.25,
        occupied_thresh: float = 0.65,
    ) -> "FloorMap":
        """Make a floor from an occupancy grid, as ROS's `nav_msgs/OccupancyGrid` has it.

        As in a map file, every cell that isn't free is a blocked square, and so is the outside.

        Args:
            grid: (rows, columns), with row 0 at the bottom. Whole numbers: the occupancy from 0 to
                100, or -1 for unknown. Or booleans, True where it is occupied.
            resolution: The side of a cell, in metres.
            origin: x and y in metres, and yaw in radians, of the grid's lower left corner.
            free_thresh: A cell is free up to this occupancy, on a map file's scale of 0 to 1.
            occupied_thresh: A cell is occupied from this occupancy on, and unknown between the two.

        Raises:
            MapError: If an argument is malformed or out of range, or no cell is free.

        Example:
            >>> FloorMap.from_occupancy([[0, 0, 100], [0, -1, 100]], resolution=0.5).bounds
            (0.0, 0.0, 1.0, 1.0)
        """
        resolution = checked_resolution(resolution)
        is_free = free_cells(grid, resolution, free_thresh, occupied_thresh)
        return floor_of_cells(is_free, resolution, checked_origin(origin))

    @cached_property
    def bounds(self) -> Bounds:
        """The box round the segments: (xmin, ymin, xmax, ymax)."""
        corners = self.segments.reshape(-1, 2)
        left, bottom = corners.min(axis=0).tolist()
        right, top = corners.max(axis=0).tolist()
        return left, bottom, right, top

    @cached_property
    def walls(self) -> Records:
        """The segments as the tree that the kernels of `maps.walls` search. Don't write to it."""
        return wall_tree(self.segments)

    @cached_property
    def _shortlists(self) -> Shortlists:
        return Shortlists(self.walls)

    def clearance(self, points: ArrayLike) -> FloatArray:
        """Return the exact distance from each point to the nearest blocked place.

        Args:
            points: (n, 2) metres, or any other shape (..., 2).

        Returns:
            (n,) metres. For a blocked point, the negative of its distance to free space.

        Raises:
            ValueError: If `points` has another shape, or isn't finite.
        """
        places = checked_array("points", points, (..., 2))
        return self._shortlists.signed_distances(places.reshape(-1, 2)).reshape(places.shape[:-1])

    def segments_near(self, point: Any, reach: float) -> FloatArray:
        """Return the rows (s, 4) of `segments` that come within `reach` metres of `point` (x, y).

        Raises:
            ValueError: If `point` isn't finite, or `reach` is negative.
        """
        x, y = point
        if not (math.isfinite(x + y) and reach >= 0):
            raise ValueError(f"need a finite point and a reach of 0 or more, not {point}, {reach}")
        return segments_within(self.walls, complex(x, y), float(reach))

    def picture(self, pixels: int = 600, bounds: Bounds | None = None) -> BoolArray:
        """Return an image of the map. Draw `segments` over it, or thin walls may not show.

        Args:
            pixels: The number of pixels along the longer side.
            bounds: (xmin, ymin, xmax, ymax) of the image's edges; by default the map's own.

        Returns:
            (rows, columns), True where a pixel's centre is blocked. Row 0 is the top.
        """
        left, bottom, right, top = bounds or self.bounds
        size = np.array([right - left, top - bottom])
        columns, rows = np.maximum(np.round(pixels * size / size.max()), 1).astype(int)
        xs = left + size[0] * (np.arange(columns) + 0.5) / columns
        ys = top - size[1] * (np.arange(rows) + 0.5) / rows
        return self.clearance(np.stack(np.meshgrid(xs, ys), axis=-1)) <= 0

    def digest(self) -> str:
        """Return a short hash of the geometry, which does not depend on where the map came from."""
        return self.grid_digest or self._digest

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.segments.astype("<f8").tobytes()).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FloorMap) and self.digest() == other.digest()

    def __hash__(self) -> int:
        return hash(self.digest())

    def __repr__(self) -> str:
        return f"FloorMap({len(self.segments)} segments, digest {self.digest()})"

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle leaves out the cached tree, which is larger than the segments.
        return FloorMap, (
            self.segments,
            self.is_enclosed,
            self.notes,
            self.source,
            self.grid_digest,
        )

    def __deepcopy__(self, memo: object) -> "FloorMap":
        return self  # A map is immutable, and a copy would build its tree again.


def floor_of_cells(
    is_free: BoolArray,
    resolution: float,
    origin: Origin,
    notes: tuple[str, ...] = (),
    source: MapSource | None = None,
) -> FloorMap:
    """Return the floor of a grid whose row 0 is the lowest. The numbers must have been checked."""
    outlines = pixel_outlines(~is_free)
    rounded = rounded_placement(resolution, origin)
    digest = None
    if rounded != (resolution, origin):
        # Only the digest is rounded. Episodes depend on every digit of the segments.
        digest = FloorMap(placed_outlines(outlines, *rounded), is_enclosed=True).digest()
    segments = placed_outlines(outlines, resolution, origin)
    return FloorMap(segments, is_enclosed=True, notes=notes, source=source, grid_digest=digest)
