"""The faults of a real laser: scans that are late, noisy, partly wrong, or missing."""

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.bodies import CLOCK, Records, sensor_chance, sensor_error
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.scanner import scan_walls
from crowdmpc.envs.simulation.surroundings import Surroundings, heading_of

NO_MEASUREMENT = 0.0  # as older drivers report it
NEAREST_HIT = 1e-3  # m; so that noise can't turn a hit into NO_MEASUREMENT

_OWN_STREAM = np.uint64(0xA0761D6478BD642F)  # sets the generator apart from the tracker's


class FaultyScanner:
    """Turns the true scans into those that are observed. Who is visible depends on the true ones.

    Args:
        scenario: The settings.
        surroundings: What makes the true scans.
        actors: The actors' slots among a scene's bodies.

    Attributes:
        scans: (scenes, actors, rays) metres, as reported.
    """

    def __init__(self, scenario: Scenario, surroundings: Surroundings, actors: IntArray) -> None:
        self.scans = np.zeros_like(surroundings.scans)
        self._surroundings, self._actors, self._rules = surroundings, actors, scenario.rules()
        self._is_late = scenario.scan_latency > 0
        scenes, kept = len(self.scans), int(scenario.scan_latency / scenario.dt) + 2
        self._poses = np.zeros((scenes, len(actors), kept, 3))  # x, y and heading, newest first
        self._generators = np.zeros(scenes, CLOCK)

    def reset(self, clocks: Records, scenes: IntArray) -> None:
        """Seed the faults of `scenes` from their `clocks`, which must have just been started."""
        self._generators[scenes] = clocks[scenes]
        self._generators["sensor_random"][scenes] ^= _OWN_STREAM

    def report(
        self, bodies: Records, states: FloatArray, clocks: Records, scenes: IntArray
    ) -> None:
        """Renew the scans. Call it once at an episode's start, and once after each step."""
        true, rules = self._surroundings, self._rules
        if self._is_late:
            _note_poses(bodies, states, clocks, self._actors, scenes, self._poses)
            _scan_late(self._poses, rules, scenes, true.walls, true.rays, self.scans)
        else:
            self.scans[scenes] = true.scans[scenes]
        _spoil(self._generators, rules, scenes, self.scans)


@kernel
def _note_poses(
    bodies: Records,
    states: FloatArray,
    clocks: Records,
    actors: IntArray,
    scenes: IntArray,
    poses: FloatArray,
) -> None:
    """Before its episode, an actor is taken to have stood at its start."""
    for scene in scenes:
        for actor in range(len(actors)):
            body, trail = bodies[scene, actors[actor]], poses[scene, actor]
            now = body.x, body.y, heading_of(states, scene, actor)
            for age in range(len(trail) - 1, -1, -1):
                is_now = age == 0 or clocks[scene].step == 0
                for entry in range(3):
                    trail[age, entry] = now[entry] if is_now else trail[age - 1, entry]


@kernel
def _scan_late(
    poses: FloatArray,
    rules: Records,
    scenes: IntArray,
    walls: Records,
    rays: ComplexArray,
    scans: FloatArray,
) -> None:
    age, reach = rules[0].scan_latency / rules[0].dt, rules[0].scan_range
    whole, share = int(age), age - int(age)
    for scene in scenes:
        for actor in range(scans.shape[1]):
            newer, older = poses[scene, actor, whole], poses[scene, actor, whole + 1]
            x, y = (
                newer[0] + share * (older[0] - newer[0]),
                newer[1] + share * (older[1] - newer[1]),
            )
            heading = newer[2] + share * (older[2] - newer[2])  # Headings are never wrapped.
            tree = walls[scene % len(walls)]
            scan_walls(tree, complex(x, y), heading, reach, rays, scans[scene, actor])


@kernel
def _spoil(generators: Records, rules: Records, scenes: IntArray, scans: FloatArray) -> None:
    """The same draws are made whatever the rays hit, so every robot meets the same faults."""
    rule = rules[0]
    for scene in scenes:
        generator = generators[scene]
        for actor in range(scans.shape[1]):
            scan, is_out = scans[scene, actor], sensor_chance(generator) < rule.scan_outages
            for ray in range(len(scan)):
                if rule.scan_noise > 0.0:
                    noisy = scan[ray] + sensor_error(generator, rule.scan_noise)[0]
                    if scan[ray] < rule.scan_range:
                        scan[ray] = min(max(noisy, NEAREST_HIT), rule.scan_range)
                if sensor_chance(generator) < rule.scan_false_returns:
                    scan[ray] *= 1.0 - sensor_chance(generator)
                if sensor_chance(generator) < rule.scan_dropouts or is_out:
                    scan[ray] = NO_MEASUREMENT
