"""A range scan, summed up for a policy as how far the robot could drive in each direction.

Raw ranges leave the policy to learn the robot's width, and which rays matter. These features
don't, and their number is the same for any number of rays.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.scenario import Scenario

DIRECTIONS = 16
FREE_SPACE_FEATURES = 2 * DIRECTIONS + 8
REACH = 3.0  # m beyond which a way counts as free
MARGIN = 0.05  # m added to the robot's radius, since a corner may lie between two rays
LOOKAHEAD = 3.0  # s for which people are taken to walk straight on

_COMPASS = np.exp(2j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
# Angles from the straight line to the goal, among which a way round an obstacle is sought.
_DETOURS = np.exp(1j * np.radians([0, *np.outer([6, 12, 20, 30, 42, 56, 72], [1, -1]).ravel()]))


def obstacle_features(
    scan: FloatArray, first_ray: ComplexArray, goal: ComplexArray, scenario: Scenario
) -> FloatArray:
    """What the scan says of the ways that the robot could take. Points are in the robot's frame.

    Args:
        scan: (batch, rays) metres.
        first_ray: The direction of ray 0, (batch,).
        goal: (batch,) metres.
        scenario: Gives the robot's radius and the scan's range.

    Returns:
        (batch, `DIRECTIONS` + 7): how soon a drive in each direction is blocked; the direction and
        the closeness of the nearest obstacle; the free share of the line to the goal; and the
        direction and the gain of the straight drive that ends nearest to the goal.
    """
    rays = np.exp(2j * np.pi * np.arange(scan.shape[1]) / scan.shape[1])
    detours = np.exp(1j * np.angle(goal))[:, None] * _DETOURS
    directions = np.hstack([np.broadcast_to(_COMPASS, (len(goal), DIRECTIONS)), detours])
    radius = scenario.robot_radius + MARGIN
    free = _free_distances(scan, rays, directions / first_ray[:, None], radius, scenario.scan_range)
    around, along_detours = free[:, :DIRECTIONS], free[:, DIRECTIONS:]

    closeness = np.exp(-3 * (scan.min(axis=1) - scenario.robot_radius))
    nearest = rays[scan.argmin(axis=1)] * first_ray * closeness

    distance = np.abs(goal)[:, None]
    gains = distance - np.abs(distance - np.minimum(along_detours, distance) * _DETOURS)
    best = detours[np.arange(len(goal)), gains.argmax(axis=1)]
    most_gain = distance[:, 0].clip(1e-6, REACH)
    return np.column_stack(
        [
            2 * np.exp(-1.5 * around),
            2 * nearest.real,
            2 * nearest.imag,
            2 * closeness,
            np.minimum(along_detours[:, 0] / most_gain, 1.0),
            best.real,
            best.imag,
            gains.max(axis=1) / most_gain,
        ]
    )


def encounter_features(
    offsets: ComplexArray, velocities: ComplexArray, gaps: FloatArray, scenario: Scenario
) -> FloatArray:
    """How near people come if the robot drives off in each direction, and if it stands.

    Args:
        offsets: Of the people from the robot, (batch, people) in metres, in its frame.
        velocities: Theirs, likewise in m/s.
        gaps: Between their surfaces and the robot's, in metres; infinite for those not in view.
        scenario: Gives the robot's top speed.

    Returns:
        (batch, `DIRECTIONS` + 1), from 0 for a free way to 2 for a collision at once.
    """
    drives = np.append(scenario.max_speed * _COMPASS, 0.0)
    return 2 * np.exp(-2.5 * _least_gaps(offsets, velocities, gaps, drives))


@kernel
def _free_distances(
    scan: FloatArray, rays: ComplexArray, directions: ComplexArray, radius: float, no_hit: float
) -> FloatArray:
    """The metres (batch, directions), up to `REACH`, that a disc can go before it touches a hit."""
    free = np.full(directions.shape, REACH)
    for row in range(len(scan)):
        # Plain arrays of x and y let the inner loop be vectorised.
        xs, ys, least = directions[row].real.copy(), directions[row].imag.copy(), free[row]
        for ray in range(len(rays)):
            if scan[row, ray] < min(REACH + radius, no_hit):
                hit = scan[row, ray] * rays[ray]
                for way in range(len(xs)):
                    along = hit.real * xs[way] + hit.imag * ys[way]
                    overlap = radius**2 - (hit.imag * xs[way] - hit.real * ys[way]) ** 2
                    touch = max(along - math.sqrt(abs(overlap)), 0.0)
                    least[way] = min(least[way], touch if min(along, overlap) > 0.0 else REACH)
    return free


@kernel
def _least_gaps(
    offsets: ComplexArray, velocities: ComplexArray, gaps: FloatArray, drives: ComplexArray
) -> FloatArray:
    """The least gap (batch, drives) within `LOOKAHEAD`. A later one counts as a little wider."""
    least = np.full((len(offsets), len(drives)), np.inf)
    for row in range(len(offsets)):
        for person in np.flatnonzero(np.isfinite(gaps[row])):
            offset = offsets[row, person]
            radii = abs(offset) - gaps[row, person]
            for drive in range(len(drives)):
                closing = drives[drive] - velocities[row, person]
                time = (offset * closing.conjugate()).real / (
                    closing.real**2 + closing.imag**2 + 1e-9
                )
                time = min(max(time, 0.0), LOOKAHEAD)
                miss = offset - time * closing
                gap = math.sqrt(miss.real**2 + miss.imag**2) - radii + 0.15 * time
                least[row, drive] = min(least[row, drive], max(gap, 0.0))
    return least
