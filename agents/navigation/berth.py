"""The room that a robot needs to pass someone who stands, if it must always be able to stop.

Someone who stands might start to walk. The faster the robot is, the longer it takes to stop, and
the farther they could get in that time. So near them the exact check allows only a low speed, and
nearer still none at all. The route must know that, or it would lead to where the robot can't move.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.navigation.route import Route, Way
from crowdmpc.agents.navigation.standing import BLOCKER_RADIUS, distances_to_nearest
from crowdmpc.agents.navigation.walls import are_in_reach, walks_from
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.envs import FloorMap

STEADYING_SECONDS = 3.0  # The berth is the widest of so long a time, since a tracker's age varies.
WIDEST_BERTH = 5.0  # m. Regions that reach farther from someone who stands are a predictor's fault.
ROUTE_LEEWAY = 0.15  # m by which a plan may pass nearer to someone who stands than the route does
WAITING_DEPTH = 0.05  # m by which the route must lead into someone's berth for the robot to wait
BLOCKING_GAP = 0.1  # m. Someone who stands this near to a route, besides their berth, blocks it.
# The exact check trusts a wall only if the walk round it is also longer than the robot could drive
# meanwhile. These metres allow for that.
SHELTER_LEEWAY = 0.4
NOBODY = np.empty((0, 3))


class Berth(NamedTuple):
    """The gaps, in metres between the two bodies, that a robot needs from someone who stands.

    Attributes:
        least: The gap at which it can just creep along, with `spare` included.
        ample: The gap from which it may drive at its top speed.
        creeping: Its speed at the least gap, as a share of its top speed.
        spare: What it keeps beyond what the check demands, so that the errors of its base and of
            the tracker never leave it too near to drive away.
    """

    least: float = 0.0
    ample: float = 0.0
    creeping: float = 1.0
    spare: float = 0.0

    def slowness(self, gaps: FloatArray) -> FloatArray:
        """Return the robot's top speed divided by the speed that it may have at these gaps."""
        shares = np.interp(gaps, (self.least, self.ample + 1e-9), (self.creeping, 1.0))
        return np.asarray(1 / shares)

    def gaps(
        self, floor: FloorMap | None, person: complex, places: ComplexArray, touching: float
    ) -> FloatArray:
        """Return the gaps between someone who stands and a robot at the `places`, given as x + iy.

        A gap is 0 if the centres are `touching` metres apart. Within the berth, the gap to a place
        behind a wall is measured along the walk round that wall, as in the exact check.
        """
        gaps = np.abs(places - person) - touching
        if floor is None or not self.ample:
            return gaps
        widest = self.ample + BLOCKING_GAP
        is_hidden = gaps < widest
        is_hidden[is_hidden] = ~are_in_reach(floor, person, places[is_hidden])
        if is_hidden.any():
            grid, walks = walks_from(floor, person, touching + widest + 2 * SHELTER_LEEWAY)
            hidden = places[is_hidden]
            walked = walks[grid.cells_of(np.column_stack([hidden.real, hidden.imag]))]
            gaps[is_hidden] = np.maximum(gaps[is_hidden], walked - touching - SHELTER_LEEWAY)
        return gaps

    def discs_to_stay_out_of(
        self, standing: FloatArray, position: FloatArray, floor: FloorMap | None
    ) -> FloatArray:
        """Return discs (k, 3) within which a robot at `position` couldn't drive away again.

        Args:
            standing: (n, 3) The x, y and radius of the people who stand.
            position: (2,) The robot's.
            floor: The map. A berth ends at a wall.
        """
        if not self.spare:
            return NOBODY
        discs = standing[are_in_reach(floor, complex(*position), as_complex(standing[:, :2]))]
        discs[:, 2] += self.least
        return discs

    def discs_to_go_round(self, standing: FloatArray, route: Route, radius: float) -> FloatArray:
        """Return discs (k, 3) round the `standing` (n, 3), as wide as the route passes them.

        A plan's later steps aren't checked. Without these discs a robot of this `radius` would cut
        through the berth, where it must be slow.
        """
        places = as_complex(standing[:, :2])
        passed_at = np.abs(as_complex(route.points) - places[:, None]).min(axis=1)
        widths = np.minimum(passed_at - radius - ROUTE_LEEWAY, standing[:, 2] + self.ample)
        discs = np.column_stack([standing[:, :2], widths])
        return np.asarray(discs[widths > standing[:, 2]])

    def is_entered_by(
        self, route: Route, standing: FloatArray, radius: float, floor: FloorMap | None
    ) -> bool:
        """Return whether a route leads a robot straight into the berth of someone who blocks it."""
        if route.way is not Way.BLOCKED or not self.spare:
            return False
        blockers = standing[distances_to_nearest(standing, route.blockers) < BLOCKER_RADIUS]
        ends = as_complex(np.array([route.points[0], route.just_ahead]))
        for x, y, own_radius in blockers:
            now, then = self.gaps(floor, complex(x, y), ends, own_radius + radius)
            if then < min(now, self.least - WAITING_DEPTH):
                return True
        return False


NO_BERTH = Berth()  # for a robot that needn't be able to stop


class BerthGauge:
    """Reads the berth off the regions of the people who stand, whatever their source is.

    Args:
        creeping_steps: The fewest steps in which a backup from rest moves, the delay included.
        stopping_steps: The most steps in which a backup moves, the delay included.
        period: The control period in seconds.
        stride: The most metres that anyone walks in a period, or 0 if there is no such bound.
        tracking_error: The metres that the check adds to every region.
        sensor_error: The most metres by which a measured position is off.

    Attributes:
        berth: The newest estimate. It is `NO_BERTH` until someone has been seen to stand.
    """

    def __init__(
        self,
        creeping_steps: int,
        stopping_steps: int,
        period: float,
        stride: float,
        tracking_error: float,
        sensor_error: float,
    ) -> None:
        self._steps = [creeping_steps - 1, stopping_steps - 1]
        self._creeping = 1 / (1 + stopping_steps - creeping_steps)
        self._stride = stride
        self._tracking_error = tracking_error
        self._spare = tracking_error + sensor_error
        self._recent: deque[FloatArray] = deque(maxlen=math.ceil(STEADYING_SECONDS / period))
        self.berth = NO_BERTH

    def reset(self) -> None:
        """Forget the regions so far."""
        self._recent.clear()
        self.berth = NO_BERTH

    def update(self, extents: FloatArray, head_starts: FloatArray) -> None:
        """Take in the regions of k people who stand.

        Args:
            extents: (steps, k) The metres that they reach from where each stands, or NaN.
            head_starts: (k,) The periods of walking in those that don't apply to a robot at rest.
        """
        extents = extents[self._steps]
        extents[0] -= self._stride * head_starts
        extents = extents[:, np.isfinite(extents).all(axis=0)]
        if not extents.size:
            return
        self._recent.append(np.median(extents, axis=1).clip(0.0, WIDEST_BERTH))
        least, ample = np.max(self._recent, axis=0) + self._tracking_error
        least += self._spare
        self.berth = Berth(float(least), float(max(least, ample)), self._creeping, self._spare)
