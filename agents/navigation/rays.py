"""A scan placed in the world: what its rays mark as an obstacle, and what they clear.

A mark is a row of x, y, radius, the time when it was seen, and the laser that saw it. Its disc
allows for what may hide between two rays. A point of the plane is a complex number x + iy.
"""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from crowdmpc.agents.navigation.scan import LaserScan
from crowdmpc.agents.navigation.tuning import RouteTuning
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels
from crowdmpc.envs.bodies import Records
from crowdmpc.envs.maps.plane import cross, squared
from crowdmpc.envs.maps.walls import is_obstructed, signed_distance

RADIUS, SEEN_AT, LASER = 2, 3, 4  # columns of a mark
# A corner can poke out between two rays. Unless it is sharper than a right angle, it stays within
# this many of their spacings from a hit.
PADDING = 1.5
# Marks along a surface lie up to CHORD robot radii apart, and the hits between them stand out by
# at most BULGE radii. The robot's disc dips about as far between two, so each grows by both.
CHORD, BULGE = 0.4, 0.0202
# Neighbouring hits up to JOINED metres apart show a surface. It replaces the old marks that lie at
# most IN_FRONT of it or BEHIND it. Other old marks in view are thinned to one in a SQUARE.
JOINED, IN_FRONT, BEHIND, SQUARE = 0.16, 0.02, 0.08, 0.06
ON_THE_MAP = 1e-3  # m; even in an exact scan, a hit this near to the map shows nothing new
# Lasers at different heights see different things, so one can't clear what another has just seen.
DISPUTED_SECONDS = 0.5

Fan = tuple[complex, float, float]  # the laser's place, its first ray's bearing, and the increment


class Rays:
    """The rays of a scan that was taken with the robot at `pose` (x, y, heading), at `seconds`.

    Attributes:
        fan: where they start, and how they spread anticlockwise.
        lengths: (rays,) the metres for which each is free; NaN if it measured nothing.
        place: the robot's.
        laser: the number of the one that took it.
    """

    def __init__(
        self,
        scan: LaserScan,
        seconds: float,
        pose: Sequence[float],
        robot_radius: float,
        laser: int,
    ) -> None:
        (x, y, heading), readings = pose, scan.readings
        first, increment = heading + scan.pose[2] + scan.angle_min, abs(scan.angle_increment)
        if scan.angle_increment < 0:
            first, readings = first - (len(readings) - 1) * increment, readings[::-1]
        mount = complex(*scan.pose[:2]) * cmath.rect(1, heading)
        self.fan, self.seconds = (complex(x, y) + mount, first, increment), seconds
        self.lengths = np.minimum(readings, scan.range_max)
        if len(too_near := (readings < 0).nonzero()[0]):
            # What is too near to be measured may be as near as the robot's edge.
            seen_along = mount * np.exp(-1j * (first + increment * too_near))
            edge = np.sqrt(np.maximum(robot_radius**2 - seen_along.imag**2, 0)) - seen_along.real
            self.lengths[too_near] = np.maximum(np.minimum(edge + 1e-6, scan.range_min), 1e-6)
        self.place = complex(x, y)
        self._scan, self._robot = scan, (x, y, robot_radius)
        self.laser = laser

    def clear(self, marks: FloatArray) -> FloatArray:
        """The `marks` that are left, without those that the rays pass through or hit anew."""
        return _cleared(
            marks, self.fan, self.lengths, self._robot[2], self.seconds, float(self.laser)
        )

    def mark(self, walls: Records, people: FloatArray, tuning: RouteTuning) -> FloatArray:
        """Marks for the hits that are neither on a map's `walls` nor on one of `people` (k, 3)."""
        bodies = people[:0]
        if self._scan.shows_bodies:
            bodies = np.concatenate([people + np.array([0, 0, tuning.leg_margin]), [self._robot]])
        limit = min(tuning.obstacle_range, self._scan.range_max)
        hits = _hits(self.fan, self.lengths, limit, bodies, walls, tuning.map_tolerance)
        return _marks(hits, self.fan, self._robot[2], self.seconds, float(self.laser))


@inlined
def rays_beside(fan: Fan, lengths: FloatArray, bearing: float) -> tuple[float, float, float]:
    """The lengths of the nearest ray and of the one on the other side, and that one's weight.

    If the other measured nothing, the nearest stands for both. Out of view, both are NaN.
    """
    _, first, increment = fan
    place = ((bearing - first + increment / 2) % math.tau) / increment - 0.5
    nearest, count = math.floor(place + 0.5), len(lengths)
    if nearest >= count or math.isnan(lengths[nearest]):
        return math.nan, math.nan, 0.0
    other = nearest + 1 if place > nearest else nearest - 1
    if (count + 0.5) * increment > math.tau:
        other %= count
    if not 0 <= other < count or math.isnan(lengths[other]):
        other = nearest
    return lengths[nearest], lengths[other], abs(place - nearest)


@inlined
def _disc_radius(fan: Fan, distance: float, robot_radius: float) -> float:
    return PADDING * fan[2] * distance + 2 * BULGE * robot_radius


@kernel
def _cleared(
    marks: FloatArray, fan: Fan, lengths: FloatArray, robot_radius: float, now: float, laser: float
) -> FloatArray:
    """A mark that is hidden stays. So does one between two rays, on a corner or a slanted wall."""
    kept, count, squares = np.empty_like(marks), 0, set()
    for index in range(len(marks)):
        x, y = marks[index, 0], marks[index, 1]
        offset = complex(x, y) - fan[0]
        distance = math.sqrt(squared(offset))
        nearest, other, weight = rays_beside(fan, lengths, math.atan2(offset.imag, offset.real))
        radius = _disc_radius(fan, distance, robot_radius)
        depth = distance - 1 / ((1 - weight) / nearest + weight / other)  # behind the two hits
        is_joined = squared(complex(nearest - other, fan[2] * nearest)) < JOINED**2
        goes = (is_joined and -IN_FRONT < depth < BEHIND) or min(nearest, other) > distance + radius
        if depth > -IN_FRONT and not goes:
            square = math.floor(x / SQUARE) * 1_000_003 + math.floor(y / SQUARE)
            goes = square in squares
            squares.add(square)
        age, is_own = now - marks[index, SEEN_AT], marks[index, LASER] == laser
        is_repeated = is_own and age == 0 and nearest > 0  # The same scan was given again.
        if is_repeated or (goes and age >= (0.0 if is_own else DISPUTED_SECONDS)):
            continue
        for column in range(marks.shape[1]):
            kept[count, column] = marks[index, column]
        if nearest > 0:  # Or a mark that was made from afar would shut a door beside it.
            kept[count, RADIUS] = min(marks[index, RADIUS], radius)
        count += 1
    return kept[:count]


@kernel
def _hits(
    fan: Fan, lengths: FloatArray, limit: float, bodies: FloatArray, walls: Records, most: float
) -> ComplexArray:
    """Where rays end within `limit` metres, on neither the discs `bodies` nor the `walls`."""
    hits, count = np.empty(len(lengths), np.complex128), 0
    way, turn = cmath.rect(1.0, fan[1]), cmath.rect(1.0, fan[2])
    for length in lengths:
        hit, way, counts = fan[0] + length * way, way * turn, length < limit
        for body in range(len(bodies)):
            counts &= (
                squared(hit - complex(bodies[body, 0], bodies[body, 1])) > bodies[body, 2] ** 2
            )
        hits[count], count = hit, count + counts
    return hits[:count][_is_unmapped(hits[:count], fan[0], walls, most)]


@part_of_kernels
def _is_unmapped(hits: ComplexArray, origin: complex, walls: Records, most: float) -> BoolArray:
    """Hits that lie before the mapped walls, by more than the scan's own noise.

    The noise shows in how much neighbouring hits differ in their distance from a wall. So an exact
    scan still reveals a thin thing that stands against one.
    """
    clearances, jitter, count = np.empty(len(hits)), np.zeros(len(hits)), 0
    for index in range(len(hits)):
        clearances[index] = signed_distance(walls, hits[index])
        if index and max(abs(clearances[index]), abs(clearances[index - 1])) < most:
            jitter[count], count = abs(clearances[index] - clearances[index - 1]), count + 1
    noise = np.median(jitter[:count]) if count >= 8 else 0.0
    is_unmapped = clearances > max(min(6 * noise, most), ON_THE_MAP)
    for index in range(len(hits)):
        is_unmapped[index] = is_unmapped[index] and not is_obstructed(
            walls, origin, hits[index], 0.0
        )
    return is_unmapped


@kernel
def _marks(
    hits: ComplexArray, fan: Fan, robot_radius: float, now: float, laser: float
) -> FloatArray:
    """For few of the anticlockwise hits, whose chords shield the others from the laser's side."""
    marks, count, start = np.empty((len(hits), 5)), 0, 0
    while start < len(hits):
        radius = _disc_radius(fan, abs(hits[start] - fan[0]), robot_radius)
        for column, value in enumerate((hits[start].real, hits[start].imag, radius, now, laser)):
            marks[count, column] = value
        count, end = count + 1, start + 1
        while end < len(hits) and squared(hits[end] - hits[start]) <= (CHORD * robot_radius) ** 2:
            end += 1
        end = max(end - 1, start + 1)
        between = start + 1
        while between < end:
            chord = hits[end] - hits[start]
            if cross(chord, hits[between] - hits[start]) > BULGE * robot_radius * abs(chord):
                end, between = end - 1, start
            between += 1
        start = end
    return marks[:count]
