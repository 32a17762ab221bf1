"""The walls that the ORCA robot knows of, and its way round them."""

from collections.abc import Sequence

import numpy as np
import shapely

from crowdmpc.common.arrays import FloatArray, Observation
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.envs.maps.floor import FloorMap
from crowdmpc.envs.maps.routes import points_along, route_length, shortest_route
from crowdmpc.envs.scenario import Scenario

LOOKAHEAD = 1.0  # m along the route to the point that the robot aims at
ROUTE_MARGINS = (0.0, 0.1, 0.3)  # m from obstacles
_WORTH_A_MARGIN = 1.15  # the factor by which a wider margin may lengthen the route
_SPACING = 0.1  # m between waypoints
_REPLAN_PERIOD = 1.0  # s; a search that fails is not repeated sooner
_STRAIGHT = 1e-9  # m²; three hits that span less lie on one wall


def scanned_walls(seen: Observation, scenario: Scenario, floor: FloorMap) -> FloatArray:
    """What the scan shows besides the fixed `floor`, as (s, 4) rows like a `FloorMap`'s segments.

    The hits of neighbouring rays are joined, unless the robot would fit between them.
    """
    state, scan = seen["robot"], seen["scan"][::-1]  # Clockwise puts the blocked side on the left.
    heading = state[2] if scenario.dynamics.has_heading else 0.0
    angles = heading + 2 * np.pi * np.arange(len(scan))[::-1] / len(scan)
    points = state[:2] + scan[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    is_hit = (scan < scenario.scan_range) & (floor.clearance(points) > 1e-6)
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


class Waypoints:
    """Follows the `shortest_route` to the goal, and plans anew when a wall comes between.

    Args:
        scenario: Gives the robot's radius and the period of a step.
        floor: The fixed map.
    """

    def __init__(self, scenario: Scenario, floor: FloorMap) -> None:
        self._scenario, self._floor = scenario, floor
        self.reset()

    def reset(self) -> None:
        """Forget the route, and the walls that the scan has shown."""
        self._ahead: ComplexArray = np.empty(0, np.complex128)
        self._remembered = np.empty((0, 4))
        self._since_planning = np.inf

    def aim(self, seen: Observation, nearby: FloatArray, scanned: FloatArray) -> complex:
        """A point in the way to go, as far off as the route is long; with no route, the goal.

        Args:
            seen: A checked observation.
            nearby: All walls round the robot, (s, 4).
            scanned: From `scanned_walls`.
        """
        here, goal = complex(*seen["robot"][:2]), complex(*seen["goal"])
        self._since_planning += self._scenario.dt
        waypoint = self._next_waypoint(here, goal, nearby)
        if waypoint is None and self._since_planning >= _REPLAN_PERIOD:
            self._plan(seen["robot"][:2], seen["goal"], scanned)
            waypoint = self._next_waypoint(here, goal, nearby)
        if waypoint is None:
            waypoint = complex(self._ahead[:3][-1]) if len(self._ahead) else goal
        if waypoint in (here, goal):
            return goal
        return here + (waypoint - here) * max(_SPACING * len(self._ahead) / abs(waypoint - here), 1)

    def _next_waypoint(self, here: complex, goal: complex, nearby: FloatArray) -> complex | None:
        """The farthest within `LOOKAHEAD` that is in plain reach. None if the route is broken."""
        if not len(self._ahead) or self._ahead[-1] != goal:
            return None
        count, radius = round(LOOKAHEAD / _SPACING), self._scenario.robot_radius
        self._ahead = self._ahead[np.abs(self._ahead[:count] - here).argmin() :]
        if len(self._ahead) > 1 and comes_within(nearby, self._ahead[: 2 * count], radius):
            return None
        for waypoint in self._ahead[count::-2].tolist():
            if not comes_within(nearby, [here, waypoint], radius):
                return complex(waypoint)
        return None

    def _plan(self, start: FloatArray, goal: FloatArray, scanned: FloatArray) -> None:
        floor, self._since_planning = self._floor, 0.0
        self._remembered = np.vstack([self._remembered, scanned])
        if len(self._remembered):
            drawn = FloorMap.from_polygons(self._remembered.reshape(-1, 2, 2))
            floor = FloorMap(np.vstack([floor.segments, drawn.segments]), floor.is_enclosed)
        radius = self._scenario.robot_radius
        # A route can keep no more margin than there is at its ends.
        spare = max(floor.clearance([start, goal]).min() - radius - 1e-6, 0.0)
        longest = np.inf
        for margin in dict.fromkeys(min(margin, spare) for margin in ROUTE_MARGINS):
            route = shortest_route(floor, start, goal, radius + margin, cell=0.4 * radius)
            if route is None or route_length(route) > longest:
                return
            longest = min(longest, _WORTH_A_MARGIN * route_length(route))
            marks = np.arange(0.0, route_length(route), _SPACING)
            self._ahead = as_complex(np.vstack([points_along(route, marks), goal]))
