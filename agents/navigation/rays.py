"""A scan placed in the world: what its rays mark as an obstacle, and what they clear.

A mark is a row of x, y, radius, the time when it was seen, and the laser that saw it. Its disc
allows for what may hide between two rays. A point of the plane is a complex number x + iy.
"""

import cmath
import math

import numpy as np

from crowdmpc.agents.navigation.scan import LaserScan
from crowdmpc.agents.navigation.tuning import RouteTuning
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.envs.bodies import Records
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.maps.plane import cross, squared
from crowdmpc.envs.maps.walls import is_obstructed, signed_distance

RADIUS, SEEN_AT, LASER = 2, 3, 4  # columns of a mark
# A corner can poke out between two rays. Unless it is sharper than a right angle, it stays within
# this many of their spacings from a hit.
PADDING = 1.5
# Marks along a surface lie up to CHORD robot radii apart, and the hits between them stand out by
# at most BULGE radii. The robot's disc dips about as far between two, so each grows by both.
CHORD, BULGE = 0.4, 0.0202
IN_FRONT, BEHIND = 0.02, 0.08  # m from a scanned surface, within which an old mark is part of it
ON_THE_MAP = 1e-3  # m; even in an exact scan, a hit this near to the map shows nothing new
# Lasers at different heights see different things, so one can't clear what another has just seen.
DISPUTED_SECONDS = 0.5

Fan = tuple[complex, float, float]  # the laser's place, its first ray's bearing, and the increment


class Rays:
    """The rays of a scan that was taken with the robot at `pose` (x, y, heading), at `seconds`.

    Attributes:
        fan: where they start, and how they spread anticlockwise.
        lengths: (rays,) the metres for which each is free; NaN if it measured nothing.
    """

    def __init__(
        self, scan: LaserScan, seconds: float, pose: FloatArray, robot_radius: float
    ) -> None:
        (x, y, heading), mount = pose.tolist(), complex(*scan.pose[:2])
        first, readings = heading + scan.pose[2] + scan.angle_min, scan.readings
        if scan.angle_increment < 0:
            first, readings = first + (len(readings) - 1) * scan.angle_increment, readings[::-1]
        self.fan = complex(x, y) + mount * cmath.rect(1, heading), first, abs(scan.angle_increment)
        # What is too near to be measured may be as near as the robot's edge.
        too_near = max(min(scan.range_min, robot_radius - abs(mount)), 0.01)
        self.lengths = np.where(readings < 0, too_near, np.minimum(readings, scan.range_max))
        self.seconds, self._scan, self._robot_radius = seconds, scan, robot_radius
        self._laser = float(hash((scan.pose, scan.angle_min, len(readings))))

    def clear(self, marks: FloatArray, tuning: RouteTuning) -> FloatArray:
        """The `marks` that are left, without those that the rays pass through or hit anew."""
        age = self.seconds - marks[:, SEEN_AT]
        may_go = age >= np.where(marks[:, LASER] == self._laser, 0.0, DISPUTED_SECONDS)
        growth, limit = 2 * BULGE * self._robot_radius, self._limit(tuning)
        return _cleared(marks, may_go, self.fan, self.lengths, growth, limit)

    def mark(self, floor: FloorMap | None, people: FloatArray, tuning: RouteTuning) -> FloatArray:
        """Marks for the hits that are neither on the map nor on one of `people` (k, 3)."""
        origin, first, increment = self.fan
        rays = np.flatnonzero(self.lengths < self._limit(tuning))
        hits = origin + self.lengths[rays] * np.exp(1j * (first + increment * rays))
        if floor is not None and len(hits):
            hits = hits[_is_unmapped(hits, origin, floor.walls, tuning.map_tolerance)]
        if self._scan.shows_people and len(people):
            gaps = np.abs(hits[:, None] - as_complex(people[:, :2])) - people[:, 2]
            hits = hits[(gaps > tuning.leg_margin).all(axis=1)]
        hits = hits[_outline(hits, self._robot_radius)]
        marks = np.empty((len(hits), 5))
        marks[:, 0], marks[:, 1] = hits.real, hits.imag
        marks[:, RADIUS] = PADDING * increment * abs(hits - origin) + 2 * BULGE * self._robot_radius
        marks[:, SEEN_AT], marks[:, LASER] = self.seconds, self._laser
        return marks

    def _limit(self, tuning: RouteTuning) -> float:
        return min(tuning.obstacle_range, self._scan.range_max)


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


@kernel
def _cleared(
    marks: FloatArray, may_go: BoolArray, fan: Fan, lengths: FloatArray, growth: float, limit: float
) -> FloatArray:
    """A mark that is hidden stays. So does one that may be a corner between two rays."""
    kept, count = np.empty_like(marks), 0
    for index in range(len(marks)):
        offset = complex(marks[index, 0], marks[index, 1]) - fan[0]
        distance = math.sqrt(squared(offset))
        nearest, other, weight = rays_beside(fan, lengths, math.atan2(offset.imag, offset.real))
        radius = PADDING * fan[2] * distance + growth
        surface = 1 / ((1 - weight) / nearest + weight / other)  # the line between the two hits
        is_hit_anew = surface < limit and -IN_FRONT < distance - surface < BEHIND
        if may_go[index] and (is_hit_anew or min(nearest, other) > distance + radius):
            continue
        for column in range(marks.shape[1]):
            kept[count, column] = marks[index, column]
        if nearest > 0:  # Or a mark that was made from afar would shut a door beside it.
            kept[count, RADIUS] = min(marks[index, RADIUS], radius)
        count += 1
    return kept[:count]


@kernel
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
    for index in np.flatnonzero(is_unmapped):
        is_unmapped[index] = not is_obstructed(walls, origin, hits[index], 0.0)
    return is_unmapped


@kernel
def _outline(hits: ComplexArray, robot_radius: float) -> IntArray:
    """Few of the anticlockwise hits, whose chords shield the others from the laser's side."""
    kept, count, start = np.empty(len(hits), np.int64), 0, 0
    while start < len(hits):
        kept[count], count, end = start, count + 1, start + 1
        while end < len(hits) and abs(hits[end] - hits[start]) <= CHORD * robot_radius:
            end += 1
        end = max(end - 1, start + 1)
        between = start + 1
        while between < end:
            chord = hits[end] - hits[start]
            if cross(chord, hits[between] - hits[start]) > BULGE * robot_radius * abs(chord):
                end, between = end - 1, start
            between += 1
        start = end
    return kept[:count]
