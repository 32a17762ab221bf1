"""Global navigation for every agent: a memory of obstacles, and a route with its cost-to-go.

In each control period, an agent tells the `ObstacleMemory` where the robot is and what its lasers
measured. Then it asks the `Navigator` for the `Route`.

    navigator.py   decides when the route must be searched again; read this file first
    route.py       the route and its cost-to-go, as agents read them
    search.py      computes the cost-to-go
    marching.py    the fast marching method
    costmap.py     the map and the scanned obstacles on a grid
    memory.py      the obstacles that lasers have shown
    sight.py       the space that lasers have seen to be free
    scan.py        a laser's scan, and its rays in the world's frame
    standing.py    people who stand, and asking them to make way
    berth.py       the room that a robot needs from them, if it must be able to stop
    walls.py       how far people must walk round the mapped walls
    headway.py     tells when the robot makes no way, and when to lead it on
"""

from crowdmpc.agents.navigation.berth import NO_BERTH, Berth, BerthGauge
from crowdmpc.agents.navigation.headway import Headway, Leading
from crowdmpc.agents.navigation.memory import ObstacleMemory
from crowdmpc.agents.navigation.navigator import Navigator, warm_up
from crowdmpc.agents.navigation.route import CostToGo, Route, Way
from crowdmpc.agents.navigation.scan import BareScan, LaserScan, Scans, observed_scans
from crowdmpc.agents.navigation.standing import Asking, standing_people
from crowdmpc.agents.navigation.tuning import RouteTuning

__all__ = [
    "NO_BERTH",
    "Asking",
    "BareScan",
    "Berth",
    "BerthGauge",
    "CostToGo",
    "Headway",
    "LaserScan",
    "Leading",
    "Navigator",
    "ObstacleMemory",
    "Route",
    "RouteTuning",
    "Scans",
    "Way",
    "observed_scans",
    "standing_people",
    "warm_up",
]
