"""What `RouteTuning.patience` is worth, at gaps that are about as wide as the robot needs.

    python benchmarks/narrow_gaps.py [TRIPS]

A wall has such a gap on the straight way, and a wide one 4 m to the side.
"""

import math
import sys

import numpy as np
import shapely

from crowdmpc.agents.mpc import Controller, task_of
from crowdmpc.agents.navigation import RouteTuning
from crowdmpc.envs import FloorMap, make_scenario
from crowdmpc.predictors import ConstantVelocity
from rig import Base, Laser, drive

ROOM, TRACKING_ERROR, SECONDS = shapely.box(0, 0, 7, 7), 0.05, 60.0


def seconds_of(width: float, is_mapped: bool, tuning: RouteTuning, seed: int) -> float:
    wall = [shapely.box(3, 0, 4, 1.5), shapely.box(3, 1.5 + width, 4, 5.5)]
    floor = FloorMap.from_polygons(wall if is_mapped else wall[:1], ROOM)
    task = task_of(make_scenario("Map-v0", map=floor), 12)
    navigator = task.navigator(tuning, TRACKING_ERROR)
    controller = Controller(
        task, ConstantVelocity(), None, navigator=navigator, tracking_error=TRACKING_ERROR
    )
    random = np.random.default_rng(seed)
    start, goal = (1, random.uniform(1, 3), 0), (6, random.uniform(1, 3))
    world, faults = FloorMap.from_polygons(wall, ROOM), {"base": Base(0.1), "seconds": SECONDS}
    lasers = [Laser(view=math.radians(270), noise=0.02)]
    return drive(controller, world, start, goal, lasers=lasers, seed=seed, **faults).seconds


if __name__ == "__main__":
    trips = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    print("| the gap | patience (s) | stranded | mean time (s) |\n|---|---|---|---|")
    for name, (least, most) in {"mapped": (0.6, 0.62), "scanned": (0.62, 0.7)}.items():
        for tuning in (RouteTuning(), RouteTuning(patience=0)):
            widths = enumerate(np.linspace(least, most, trips))
            times = [seconds_of(width, name == "mapped", tuning, seed) for seed, width in widths]
            mean = np.minimum(times, SECONDS).mean()
            print(f"| {name} | {tuning.patience:g} | {np.isinf(times).sum()} | {mean:.1f} |")
