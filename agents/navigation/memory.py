"""The obstacles that the robot's lasers have shown, and that aren't on its map.

An obstacle is remembered as marks. A mark is a small disc round a ray's hit, which allows for what
may hide between two rays. A point of the plane is a complex number x + iy here.
"""

import cmath
import math
import statistics
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.agents.navigation.scan import (
    SHORTEST_RAY,
    BareScan,
    Fan,
    LaserScan,
    Rays,
    finite_number,
)
from crowdmpc.agents.navigation.sight import Sight
from crowdmpc.agents.navigation.tuning import DEFAULT_TUNING, RouteTuning
from crowdmpc.agents.navigation.walls import are_unobstructed
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.checks import checked_array, checked_size
from crowdmpc.common.geometry import ComplexArray, as_complex, cross, squared
from crowdmpc.common.jit import inlined, kernel
from crowdmpc.envs import FloorMap
from crowdmpc.envs.maps.walls import signed_distances, wall_tree

# A mark is a row of five numbers: x, y, radius, when it was seen, and which laser saw it.
RADIUS, SEEN_AT, LASER = 2, 3, 4
MARK_SIZE = 5
MOST_MARKS = 4000  # Beyond this many, the oldest are forgotten.

OLDEST_SCAN = 2.0  # s for which poses are kept. An older scan can't be placed, and is left out.
STANDSTILL_RADIUS = 0.05  # m. A robot that stays within this distance of a place stands.

# A corner can poke out between two rays. Unless it is sharper than a right angle, it stays within
# this many ray spacings of a hit.
CORNER_REACH = 1.5
# Marks along a surface lie up to LONGEST_CHORD robot radii apart, and the hits between two marks
# stand out by at most LARGEST_BULGE radii. The robot's disc dips about as far between two marks,
# so each mark grows by twice that.
LONGEST_CHORD = 0.4
LARGEST_BULGE = 0.0202

# Neighbouring hits that are close together show a surface, which replaces the old marks near it.
SURFACE_GAP = 0.16  # m between the hits, at most
IN_FRONT = 0.02  # m before the surface, within which old marks are replaced
BEHIND = 0.08  # m behind the surface, likewise
THINNING_CELL = 0.06  # m. Other old marks in view are thinned to one in each square of this side.
# Lasers at different heights see different things, so one can't clear what another has just seen.
DISPUTED_SECONDS = 0.5

# A mark this far beyond `range_min` may be on a surface that is too near, given a scan's noise.
BLIND_MARGIN = 0.05  # m
BLIND_CELL = 0.01  # m. Marks within `range_min` are thinned to one in each square of this side.
UNSEEN_NEARBY = 0.5  # m from the robot's disc, within which a mark of unseen space may hold it up

ON_THE_MAP = 1e-3  # m. Even in an exact scan, a hit this near to a mapped wall shows nothing new.
NOISE_MULTIPLE = 6  # A hit must be off the mapped walls by this many times the scan's noise.
LEAST_NOISE_SAMPLES = 8  # With fewer pairs of hits on mapped walls, a scan is taken to be exact.


class ObstacleMemory:
    """Remembers unmapped obstacles as marks, which rays make and clear.

    A ray marks where it ends, and clears the marks that it passes through. So a false return, a
    late scan or a jump of the pose leaves a phantom only until that place is seen again.

    A laser is blind within its `range_min`, so no ray clears a mark there, even under the robot.

    A mark that isn't seen again fades after `tuning.fade_seconds`, and no longer holds the robot
    back. Routes still avoid it until `forget_faded`, or a long detour would be given up half way.

    Args:
        floor: The map, if there is one.
        robot_radius: In metres.
        tuning: What is remembered, and for how long.

    Attributes:
        sight: The space that has been seen, and whether the lasers work.
        people: (k, 3) The tracked people that were last given.
        set_off_at: Where the robot began, or last stood for a long time, as x + iy.
    """

    def __init__(
        self, floor: FloorMap | None, robot_radius: float, tuning: RouteTuning = DEFAULT_TUNING
    ) -> None:
        self._walls = wall_tree(np.empty((0, 4))) if floor is None else floor.walls
        self._robot_radius = checked_size("robot_radius", robot_radius)
        self._tuning = tuning
        self.sight = Sight(tuning)
        self.reset()

    def reset(self) -> None:
        """Forget everything, except that the robot relies on a laser."""
        self.sight.reset()
        self.people = np.empty((0, 3))
        self.set_off_at = 0j
        self._marks = np.empty((0, MARK_SIZE))
        self._poses: list[tuple[float, float, float, float]] = []  # seconds, x, y and heading
        self._now = self._newest_stamp = -math.inf
        self._stands_at = complex(math.inf)
        self._stands_since = math.inf

    def update(
        self, seconds: float, pose: ArrayLike, scans: Sequence[LaserScan], people: ArrayLike
    ) -> None:
        """Take in a control period's measurements. Call this in every period, even with no scans.

        Args:
            seconds: The present time, on the clock of `LaserScan.measured_at`. If it goes back, as
                when a recording starts again, everything is forgotten.
            pose: The robot's present x, y and heading.
            scans: The new scans. Each is placed where the robot was at its time stamp.
            people: (k, 3) The x, y and radius of the people who are tracked.

        Raises:
            ValueError: If an argument is malformed.
        """
        seconds = finite_number("seconds", seconds)
        x, y, heading = checked_array("pose", pose, (3,)).tolist()
        people = checked_array("people", people, ("k", 3))
        if not (isinstance(scans, Sequence) and all(isinstance(s, LaserScan) for s in scans)):
            raise ValueError("scans must be a list of LaserScan")
        if seconds < self._now:
            self.reset()
        self._now = self.sight.now = seconds
        self.sight.robot = complex(x, y)
        self.people = people
        self._note_standstill(complex(x, y))
        self._add_pose(x, y, heading)

        old = self._marks
        new = []
        for scan, laser in zip(scans, self.sight.lasers_of(scans), strict=True):
            stamp = seconds if scan.measured_at is None else min(scan.measured_at, seconds)
            rays = None
            if stamp >= seconds - OLDEST_SCAN:
                rays = Rays(scan, stamp, self._pose_at(stamp), self._robot_radius)
                if len(old):
                    too_near, old = self._split_at_range_min(old, rays, scan.range_min)
                    old = _surviving(old, rays.fan, rays.lengths, self._robot_radius, stamp, laser)
                    old = np.concatenate([old, too_near])
                if len(hits := self._unexplained_hits(scan, rays)):
                    new.append(_marks_for(hits, rays.fan, self._robot_radius, stamp, laser))
            if not scan.is_blind:
                self._newest_stamp = max(self._newest_stamp, stamp)
            if not isinstance(scan, BareScan):
                self.sight.add(laser, None if scan.is_blind else rays)
        self._marks = np.concatenate([old, *new])[-MOST_MARKS:]

    def discs_near(self, position: ArrayLike, reach: float) -> FloatArray:
        """Return (k, 3) the x, y and radius of the fresh marks within `reach` metres of (x, y).

        A robot whose disc keeps off these discs keeps off the unmapped obstacles that it has seen.
        """
        x, y = checked_array("position", position, (2,)).tolist()
        if not len(self._marks):
            return np.empty((0, 3))
        is_near = self._distances(x, y) - self._marks[:, RADIUS] <= reach
        return self._marks[:, :3].compress(is_near & self._are_fresh(self._marks), axis=0)

    def mark(self, places: ComplexArray) -> None:
        """Treat the unseen `places` (k,), given as x + iy, as obstacles of no size."""
        marks = np.zeros((len(places), MARK_SIZE))
        marks[:, 0], marks[:, 1] = places.real, places.imag
        marks[:, SEEN_AT] = self._now
        self._marks = np.concatenate([self._marks, marks])

    def has_unseen_marks_near(self, position: ArrayLike) -> bool:
        """Return whether places that were given to `mark` lie near a robot at this position."""
        near = self.discs_near(position, self._robot_radius + UNSEEN_NEARBY)
        return bool((near[:, RADIUS] == 0).any())

    @property
    def points(self) -> FloatArray:
        """(k, 2) The positions of all marks, including those that have faded."""
        return self._marks[:, :2]

    def forget_faded(self) -> bool:
        """Drop the marks that have faded, and return whether there were any."""
        are_fresh = self._are_fresh(self._marks)
        self._marks = self._marks[are_fresh]
        return not are_fresh.all()

    def _are_fresh(self, marks: FloatArray) -> BoolArray:
        """Return which marks haven't faded. Those of the newest scan last at least OLDEST_SCAN."""
        newest = max(self._newest_stamp, self._now - OLDEST_SCAN)
        return marks[:, SEEN_AT] >= min(self._now - self._tuning.fade_seconds, newest)

    def _distances(self, x: float, y: float) -> FloatArray:
        return np.asarray(np.hypot(self._marks[:, 0] - x, self._marks[:, 1] - y))

    def _note_standstill(self, position: complex) -> None:
        """Update `set_off_at`. While the robot stands, the space that it saw on its way fades."""
        if abs(position - self._stands_at) >= STANDSTILL_RADIUS:
            self._stands_at = position
            self._stands_since = self._now
        if not self._poses or self._now - self._stands_since > self._tuning.fade_seconds / 3:
            self.set_off_at = position

    def _add_pose(self, x: float, y: float, heading: float) -> None:
        poses = self._poses
        if poses and poses[-1][0] == self._now:
            poses.pop()
        if poses:  # Headings are unwrapped, so that they can be interpolated.
            heading = poses[-1][3] + math.remainder(heading - poses[-1][3], math.tau)
        poses.append((self._now, x, y, heading))
        while len(poses) > 1 and poses[1][0] < self._now - OLDEST_SCAN:
            del poses[0]

    def _pose_at(self, seconds: float) -> Sequence[float]:
        if seconds == self._now:
            return self._poses[-1][1:]
        times, *columns = np.transpose(self._poses)
        return [float(np.interp(seconds, times, column)) for column in columns]

    def _split_at_range_min(
        self, marks: FloatArray, rays: Rays, range_min: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the marks that are too near for a laser to measure, and the other marks.

        A ray that points at such a mark and has no return may have hit it, so its length in `rays`
        becomes unknown. And the mark doesn't fade, unless a return has come from beyond it.
        """
        if not range_min:
            return marks[:0], marks
        places = as_complex(marks[:, :2])
        distances = np.abs(places - rays.fan[0])
        # The robot may have driven onto a mark that had faded, which must not come back then.
        near = np.flatnonzero((distances <= range_min + BLIND_MARGIN) & self._are_fresh(marks))
        if not len(near):
            return marks[:0], marks
        radii = marks[near, RADIUS]
        shadows = rays.crossing(places[near], radii + LONGEST_CHORD * self._robot_radius / 2)
        rays.lengths[shadows.any(axis=0) & (rays.readings == math.inf)] = math.nan

        returns = np.where(np.isfinite(rays.readings), rays.readings, 0.0)
        is_beyond = returns > (distances[near] + BLIND_MARGIN)[:, None]
        is_refuted = (rays.crossing(places[near], radii + BLIND_CELL) & is_beyond).any(axis=1)
        is_too_near = distances <= range_min + SHORTEST_RAY
        is_held = ~is_refuted & (is_too_near[near] | ~(shadows & (returns > 0)).any(axis=1))
        marks = marks.copy()
        marks[near[is_held], SEEN_AT] = rays.seconds
        is_too_near[near[is_held]] = True

        too_near = marks[is_too_near][::-1]  # Of the marks in a square, the newest is kept.
        _, kept = np.unique(np.round(places[is_too_near][::-1] / BLIND_CELL), return_index=True)
        return too_near[kept], marks[~is_too_near]

    def _unexplained_hits(self, scan: LaserScan, rays: Rays) -> ComplexArray:
        """Return the hits that are not on a tracked person, on the robot or on a mapped wall."""
        tuning = self._tuning
        origin, first, increment = rays.fan
        turns = np.full(len(rays.lengths), cmath.rect(1.0, increment))
        turns[0] = cmath.rect(1.0, first)
        is_hit = rays.lengths < min(tuning.obstacle_range, scan.range_max)
        hits: ComplexArray = origin + rays.lengths[is_hit] * turns.cumprod()[is_hit]

        if scan.shows_bodies:
            centres = np.append(as_complex(self.people[:, :2]), rays.robot)
            radii = np.append(self.people[:, 2] + tuning.leg_margin, self._robot_radius)
            hits = hits[(np.abs(hits[:, None] - centres) > radii).all(axis=1)]

        clearances = signed_distances(self._walls, hits.view(np.float64).reshape(-1, 2))
        if not np.count_nonzero(clearances > ON_THE_MAP):
            return hits[:0]
        hits = hits[clearances > _wall_tolerance(clearances, tuning.map_tolerance)]
        return hits[are_unobstructed(self._walls, origin, hits)]  # Any other hit is wrong.


def _wall_tolerance(clearances: FloatArray, most: float) -> float:
    """Return the metres from a mapped wall within which a hit is put down to the scan's noise.

    The noise shows in how much neighbouring hits on walls differ in their `clearances`. So an exact
    scan still reveals a thin object that stands against a wall.
    """
    is_on_wall = np.abs(clearances) < most
    pairs = is_on_wall[1:] & is_on_wall[:-1]
    if np.count_nonzero(pairs) < LEAST_NOISE_SAMPLES:
        return ON_THE_MAP
    differences = np.abs(clearances[1:][pairs] - clearances[:-1][pairs])
    noise: float = statistics.median(differences.tolist())  # NumPy's is slow for so few numbers.
    return max(min(NOISE_MULTIPLE * noise, most), ON_THE_MAP)


@kernel
def _marks_for(
    hits: ComplexArray, fan: Fan, robot_radius: float, stamp: float, laser: int
) -> FloatArray:
    """Return marks for as few of the anticlockwise hits as keep the robot off all of them.

    A hit needs no mark if the chord between two marks shields it from the laser's side.
    """
    marks = np.empty((len(hits), MARK_SIZE))
    count = start = 0
    while start < len(hits):
        marks[count, 0], marks[count, 1] = hits[start].real, hits[start].imag
        marks[count, RADIUS] = _mark_radius(fan, abs(hits[start] - fan[0]), robot_radius)
        marks[count, SEEN_AT] = stamp
        marks[count, LASER] = laser
        count += 1

        # Take the longest chord that is allowed, and shorten it while a hit bulges out of it.
        end = start + 1
        longest = LONGEST_CHORD * robot_radius
        while end < len(hits) and squared(hits[end] - hits[start]) <= longest**2:
            end += 1
        end = max(end - 1, start + 1)
        between = start + 1
        while between < end:
            chord = hits[end] - hits[start]
            bulge = cross(chord, hits[between] - hits[start])
            if bulge > LARGEST_BULGE * robot_radius * abs(chord):
                end -= 1
                between = start
            between += 1
        start = end
    return marks[:count]


@kernel
def _surviving(
    marks: FloatArray, fan: Fan, lengths: FloatArray, robot_radius: float, stamp: float, laser: int
) -> FloatArray:
    """Return the marks that a scan's rays neither pass through nor hit anew.

    A hidden mark survives. So does a mark between two rays, as on a corner or a slanted wall.
    """
    kept = np.empty_like(marks)
    count = 0
    occupied_squares = set()
    for index in range(len(marks)):
        x, y = marks[index, 0], marks[index, 1]
        offset = complex(x, y) - fan[0]
        distance = math.sqrt(squared(offset))
        nearest, other, weight = _rays_beside(fan, lengths, math.atan2(offset.imag, offset.real))
        radius = _mark_radius(fan, distance, robot_radius)
        depth = distance - 1 / ((1 - weight) / nearest + weight / other)  # behind the two hits

        is_surface = squared(complex(nearest - other, fan[2] * nearest)) < SURFACE_GAP**2
        is_replaced = is_surface and -IN_FRONT < depth < BEHIND
        is_obsolete = is_replaced or min(nearest, other) > distance + radius
        if depth > -IN_FRONT and not is_obsolete:
            square = math.floor(x / THINNING_CELL) * 1_000_003 + math.floor(y / THINNING_CELL)
            is_obsolete = square in occupied_squares
            occupied_squares.add(square)

        age = stamp - marks[index, SEEN_AT]
        is_own = marks[index, LASER] == laser
        is_repeated = is_own and age == 0 and nearest > 0  # The same scan was given again.
        if is_repeated or (is_obsolete and age >= (0.0 if is_own else DISPUTED_SECONDS)):
            continue
        for column in range(MARK_SIZE):
            kept[count, column] = marks[index, column]
        if nearest > 0:  # A mark that was made from afar must shrink, or it might shut a door.
            kept[count, RADIUS] = min(marks[index, RADIUS], radius)
        count += 1
    return kept[:count]


@inlined
def _rays_beside(fan: Fan, lengths: FloatArray, bearing: float) -> tuple[float, float, float]:
    """Return the lengths of the nearest ray and the ray on the other side, and the latter's weight.

    If the other ray measured nothing, the nearest stands for both. Out of view, both are NaN.
    """
    _, first, increment = fan
    count = len(lengths)
    position = ((bearing - first + increment / 2) % math.tau) / increment - 0.5  # in rays
    nearest = math.floor(position + 0.5)
    if nearest >= count or math.isnan(lengths[nearest]):
        return math.nan, math.nan, 0.0
    other = nearest + 1 if position > nearest else nearest - 1
    if (count + 0.5) * increment > math.tau:  # The scan goes all round.
        other %= count
    if not 0 <= other < count or math.isnan(lengths[other]):
        other = nearest
    return lengths[nearest], lengths[other], abs(position - nearest)


@inlined
def _mark_radius(fan: Fan, distance: float, robot_radius: float) -> float:
    """Return the radius of a mark at a `distance` from the laser."""
    return CORNER_REACH * fan[2] * distance + 2 * LARGEST_BULGE * robot_radius
