"""What obstacles mean for the actors: collisions, a range scan, and people hidden from view."""

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import Records, position_of
from crowdmpc.envs.crowds.crowd import Obstacles
from crowdmpc.envs.maps.walls import is_obstructed, signed_distance
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.scanner import NOBODY, find_reached, scan_walls


class Surroundings:
    """The part of the simulator that only scenarios with obstacles run, or compile.

    Args:
        scenario: The settings.
        obstacles: The crowd's, which it keeps up to date.
        scenes: The number of scenes.
        actors: The actors' slots among a scene's bodies.

    Attributes:
        scans: (scenes, actors, rays) metres to the nearest obstacle along each ray.
        rays: (rays,) their directions in an actor's own frame.
    """

    def __init__(
        self, scenario: Scenario, obstacles: Obstacles, scenes: int, actors: IntArray
    ) -> None:
        self.scans = np.zeros((scenes, len(actors), scenario.scan_rays))
        self.rays = np.exp(1j * np.linspace(0, 2 * np.pi, scenario.scan_rays, endpoint=False))
        self._occlusion = scenario.occlusion
        self._obstacles = obstacles
        self._actors = actors
        self._rules = scenario.rules()

    @property
    def walls(self) -> Records:
        """The trees of segments at which rays end."""
        return self._obstacles.for_robots

    def find_contacts(self, bodies: Records, verdicts: Records, scenes: IntArray) -> None:
        """Note in `verdicts` which actors touched an obstacle in the step just made."""
        robots, pedestrians = self._obstacles.for_robots, self._obstacles.for_pedestrians
        _find_contacts(bodies, verdicts, self._actors, self._rules, scenes, robots, pedestrians)

    def look(
        self,
        bodies: Records,
        states: FloatArray,
        positions: FloatArray,
        visible: NDArray[np.int8],
        scenes: IntArray,
    ) -> None:
        """Renew the scans, and take whoever is hidden out of the newest observations."""
        walls, actors, rays, scans = self.walls, self._actors, self.rays, self.scans
        hides, rules = self._occlusion == "walls", self._rules
        _look(bodies, states, actors, rules, scenes, walls, rays, scans, hides, positions, visible)
        if self._occlusion == "rays":
            _hide_unreached(bodies, states, actors, scenes, rays, scans, positions, visible)


@kernel
def _find_contacts(
    bodies: Records,
    verdicts: Records,
    actors: IntArray,
    rules: Records,
    scenes: IntArray,
    robots_walls: Records,
    pedestrians_walls: Records,
) -> None:
    for scene in scenes:
        for actor in range(len(actors)):
            me = bodies[scene, actors[actor]]
            trees = robots_walls if actors[actor] >= rules[0].num_pedestrians else pedestrians_walls
            walls, here = trees[scene % len(trees)], position_of(me)
            # Even where collisions count only at the steps, nobody may jump across a wall.
            swept_radius = me.radius if rules[0].swept else 0.0
            was_swept = is_obstructed(walls, complex(me.last_x, me.last_y), here, swept_radius)
            is_touching = signed_distance(walls, here) < me.radius
            verdicts[scene, actor].touches_obstacle = was_swept or is_touching


@kernel
def _look(
    bodies: Records,
    states: FloatArray,
    actors: IntArray,
    rules: Records,
    scenes: IntArray,
    walls: Records,
    rays: ComplexArray,
    scans: FloatArray,
    walls_hide: bool,
    positions: FloatArray,
    visible: NDArray[np.int8],
) -> None:
    reach = rules[0].scan_range
    for scene in scenes:
        tree = walls[scene % len(walls)]
        for actor in range(len(actors)):
            here = position_of(bodies[scene, actors[actor]])
            if len(rays):
                heading = heading_of(states, scene, actor)
                scan_walls(tree, here, heading, reach, rays, scans[scene, actor])
            for slot in range(visible.shape[3] if walls_hide else 0):
                there = position_of(bodies[scene, slot + (slot >= actors[actor])])
                if visible[scene, actor, -1, slot] and is_obstructed(tree, here, there, 0.0):
                    hide(positions, visible, scene, actor, slot)


@kernel
def _hide_unreached(
    bodies: Records,
    states: FloatArray,
    actors: IntArray,
    scenes: IntArray,
    rays: ComplexArray,
    scans: FloatArray,
    positions: FloatArray,
    visible: NDArray[np.int8],
) -> None:
    ranges, reached = np.empty(len(rays)), np.empty(len(rays), np.int64)
    is_seen = np.empty(bodies.shape[1], np.bool_)
    for scene in scenes:
        for actor in range(len(actors)):
            own = actors[actor]
            for ray in range(len(rays)):
                ranges[ray] = scans[scene, actor, ray]
            find_reached(
                bodies[scene], own, heading_of(states, scene, actor), rays, ranges, reached
            )
            for index in range(len(is_seen)):
                is_seen[index] = False
            for body in reached:
                if body != NOBODY:
                    is_seen[body] = True
            for slot in range(visible.shape[3]):
                if not is_seen[slot + (slot >= own)]:
                    hide(positions, visible, scene, actor, slot)


@also_in_kernels
def heading_of(states: FloatArray, scene: int, actor: int) -> float:
    """0 for a holonomic robot and for a pedestrian."""
    has_one = actor < states.shape[1] and states.shape[2] > 2
    return states[scene, actor, 2] if has_one else 0.0


@also_in_kernels
def hide(
    positions: FloatArray, visible: NDArray[np.int8], scene: int, actor: int, slot: int
) -> None:
    """Take the body in `slot` out of an actor's newest observation."""
    positions[scene, actor, -1, slot, 0] = positions[scene, actor, -1, slot, 1] = 0.0
    visible[scene, actor, -1, slot] = 0
