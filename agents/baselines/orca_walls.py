"""The walls that bound the ORCA robot's velocity."""

from collections.abc import Sequence

import numpy as np
import shapely

from crowdmpc.common.arrays import FloatArray, Observation
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.scenario import Scenario

_STRAIGHT = 1e-9  # m²; three hits that span less lie on one wall


def scanned_walls(seen: Observation, scenario: Scenario, floor: FloorMap) -> FloatArray:
    """What the scan shows besides the fixed `floor`, as (s, 4) rows like a `FloorMap`'s segments.

    The hits of neighbouring rays are joined, unless the robot would fit between them.
    """
    state, scan = seen["robot"], seen["scan"][::-1]  # Clockwise puts the blocked side on the left.
    heading = state[2] if scenario.dynamics.has_heading else 0.0
    angles = heading + 2 * np.pi * np.arange(len(scan))[::-1] / len(scan)
    points = state[:2] + scan[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    is_hit = (scan > 0) & (scan < scenario.scan_range) & (floor.clearance(points) > 1e-6)
    points, is_hit = np.vstack([points, points[:1]]), np.append(is_hit, is_hit[0])

    links = np.diff(as_complex(points))
    is_wall = is_hit[:-1] & is_hit[1:] & (np.abs(links) < 2 * scenario.robot_radius) & (links != 0)
    goes_on = (
        is_wall[:-1] & is_wall[1:] & (np.abs((links[1:] * links[:-1].conj()).imag) < _STRAIGHT)
    )
    starts = points[:-1][is_wall & ~np.append(False, goes_on)]
    ends = points[1:][is_wall & ~np.append(goes_on, False)]
    return np.hstack([starts, ends])


def comes_within(walls: FloatArray, path: Sequence[complex] | ComplexArray, reach: float) -> bool:
    """Whether a path of two points or more comes within `reach` metres of `walls` (s, 4)."""
    line = shapely.linestrings(np.asarray(path, np.complex128)[:, None].view(np.float64))
    return bool(shapely.dwithin(line, shapely.multilinestrings(walls.reshape(-1, 2, 2)), reach))
