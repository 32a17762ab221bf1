"""Loading navigation's kernels ahead of time."""

import numpy as np

from crowdmpc.agents.navigation.navigator import Navigator
from crowdmpc.agents.navigation.scan import LaserScan
from crowdmpc.envs.maps.floor import FloorMap


def warm_up() -> None:
    """Load or compile every kernel of navigation, so that no real step has to."""
    navigator = Navigator(FloorMap.from_polygons([[(-1, 2), (1, 2)]]), 0.25, 1.0, 0.3)
    scan = LaserScan(np.ones(8), angle_min=0, angle_increment=0.7, range_min=0, range_max=5)
    for seconds in (0.0, 1.0):
        navigator.memory.update(seconds, (0, 0, 0), [scan], [])
        navigator.route(seconds, (0, 0), (0, 3), [(0, 2.5, 0.3)])
    navigator.memory.sight.of(np.zeros(1, complex))
