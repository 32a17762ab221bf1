"""What mapped walls mean for people: nobody is inside one, and nobody comes through one.

A point of the plane is a complex number x + iy here.
"""

import math

import numpy as np

from crowdmpc.agents.navigation.costmap import Costmap
from crowdmpc.agents.navigation.marching import march, with_border
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs import FloorMap
from crowdmpc.envs.bodies import Records
from crowdmpc.envs.maps.walls import is_obstructed, signed_distance

# m by which a real person may seem to be inside a wall, since the map and the robot's pose are off.
WALL_TOLERANCE = 0.2
WALKING_CELL = 0.1  # m. Any gap that a person fits through is open on a grid of such cells.
MARCHING_EXCESS = 1.15  # Marching on that grid overestimates a way by less than this factor.


@kernel
def are_unobstructed(walls: Records, origin: complex, places: ComplexArray) -> BoolArray:
    """Return which of the `places` (k,) have no wall between them and the `origin`."""
    found = np.empty(len(places), np.bool_)
    for index in range(len(places)):
        found[index] = not is_obstructed(walls, origin, places[index], 0.0)
    return found


def are_in_reach(floor: FloorMap | None, origin: complex, places: ComplexArray) -> BoolArray:
    """Return which `places` (k,) someone at the `origin` can walk to in a straight line.

    Someone who is measured very near to a wall may be on either side of it.
    """
    if floor is None or signed_distance(floor.walls, origin) < WALL_TOLERANCE:
        return np.ones(len(places), bool)
    return are_unobstructed(floor.walls, origin, places)


def walking_distances(
    floor: FloorMap, robot: complex, people: ComplexArray, farthest: float, error: float
) -> FloatArray:
    """Return the least metres (k,) that people must walk round the walls, to get to the robot.

    The result errs on the short side. It is 0 for someone who is in plain view, `farthest` away,
    or so near to a wall that they may be on either side of it.

    Args:
        floor: The map.
        robot: The robot's position.
        people: (k,) Where they were measured.
        farthest: No result is greater than this.
        error: The most metres by which a measured position is off.
    """
    distances = np.zeros(len(people))
    is_near = np.abs(people - robot) < farthest
    is_hidden = is_near & ~are_unobstructed(floor.walls, robot, people)
    for index in np.flatnonzero(is_hidden):
        is_hidden[index] = signed_distance(floor.walls, people[index]) >= WALL_TOLERANCE + error
    if not is_hidden.any() or signed_distance(floor.walls, robot) < WALKING_CELL:
        return distances

    # So near to each person, there is a cell that no wall touches.
    tolerance = WALKING_CELL + error
    grid, walks = walks_from(floor, robot, farthest + tolerance)
    for index in np.flatnonzero(is_hidden):
        cells, offsets = grid.around(people[index].real, people[index].imag, tolerance)
        distances[index] = min(walks[cells][offsets <= tolerance].min(), farthest)
    return distances


def walks_from(floor: FloorMap, origin: complex, half_side: float) -> tuple[Costmap, FloatArray]:
    """Return a square grid round a place, and the metres of the walk from there to each cell.

    The walks go round the walls, and err on the short side. They are infinite where there is no
    way within the grid, and all 0 if the `origin` is so near to a wall that its side is unsure.
    """
    cell, centre = WALKING_CELL, np.array([origin.real, origin.imag])
    half_side += cell
    grid = Costmap.empty(cell, 0.0, 0.0, cell).box(centre - half_side, centre + half_side)
    grid.add(floor.segments_near(centre, math.sqrt(2) * (half_side + cell)))
    # A wall that passes between two neighbouring cells is within half a cell of one of them.
    crossings = np.where(grid.clearance > 0.51 * cell, cell, math.inf)
    costs = np.full(crossings.shape, math.inf)
    costs[grid.cells_of(centre[None])] = 0.0
    costs[crossings == math.inf] = math.inf
    if costs.min() == math.inf:
        return grid, np.zeros(costs.shape)
    costs = with_border(costs)
    march(with_border(crossings), costs, 0, 0, math.inf)
    return grid, costs[1:-1, 1:-1] / MARCHING_EXCESS - 2 * cell
