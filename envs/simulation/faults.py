"""The faults of a real robot: a tracker that is late, misses people and mixes them up,
actions that take effect late, and a base that doesn't follow the model."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import Action, FloatArray, IntArray
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import ABSENT, Record, Records, position_of, sensor_chance
from crowdmpc.envs.robots.drive import drive_imperfectly
from crowdmpc.envs.scenario import Scenario

SWITCH_DISTANCE = 2.0  # m; a tracker doesn't mix up people who are farther apart


class Histories(NamedTuple):
    """What the actors observe of the other bodies."""

    positions: FloatArray  # (scenes, actors, history, slots, 2)
    visible: NDArray[np.int8]  # (scenes, actors, history, slots)
    radii: FloatArray  # (scenes, actors, slots)


class FaultyTracker:
    """Turns what the sensor sees, body by body, into a tracker's reports, track by track.

    Every body has a track id, and is reported in the slot `id % slots`.

    Args:
        scenario: The settings.
        sensed: The sensor's histories. Their newest positions are made late in place.
        actors: The actors' slots among a scene's bodies.

    Attributes:
        reported: The histories of the tracks.
        track_ids: (scenes, actors, history, slots) the id under which each body was reported at
            each step; `ABSENT` if it wasn't.
    """

    def __init__(self, scenario: Scenario, sensed: Histories, actors: IntArray) -> None:
        scenes, _, _, slots = sensed.visible.shape
        oldest = math.ceil((scenario.sensor_latency + scenario.sensor_jitter) / scenario.dt)
        self.reported = Histories._make(np.zeros_like(part) for part in sensed)
        self.track_ids = np.full(sensed.visible.shape, ABSENT)
        self._sensed, self._actors, self._rules = sensed, actors, scenario.rules()
        self._ids, self._slots = np.zeros(sensed.radii.shape, np.int64), slots
        self._trails = np.zeros((scenes, slots + 1, oldest + 2), np.complex128)  # newest first
        self._identities = np.full((scenes, slots + 1), ABSENT)

    def reset(self, scenes: IntArray) -> None:
        """Forget all tracks of `scenes`."""
        self.reported.positions[scenes] = self.reported.visible[scenes] = 0
        self.track_ids[scenes] = self._identities[scenes] = ABSENT
        self._ids[scenes] = np.arange(self._slots)

    def report(self, bodies: Records, clocks: Records, scenes: IntArray) -> None:
        """Append the present to the tracks."""
        actors, sensed, ids, trails = self._actors, self._sensed, self._ids, self._trails
        _follow(bodies, actors, scenes, trails, self._identities, ids, self.reported)
        _disturb(bodies, clocks, actors, self._rules, scenes, trails, ids, sensed, self.track_ids)
        _append(scenes, ids, self.track_ids, sensed, self.reported)


class ActionQueue:
    """The actions that were given but have yet to take effect. An episode begins with zeros."""

    def __init__(self, delay: int, scenes: int, actors: int) -> None:
        self._waiting = np.zeros((scenes, delay, actors, 2), np.float32)
        self._due = np.zeros((scenes, actors, 2), np.float32)

    def reset(self, scenes: IntArray) -> None:
        """Drop the waiting actions of `scenes`."""
        self._waiting[scenes] = 0.0

    def exchange(self, actions: Action, scenes: IntArray) -> Action:
        """Queue the `actions` (all scenes, actors, 2) of `scenes`, and give those that are due."""
        self._due[scenes] = self._waiting[scenes, 0]
        self._waiting[scenes, :-1] = self._waiting[scenes, 1:]
        self._waiting[scenes, -1] = actions[scenes]
        return self._due


class ImperfectBase:
    """Motors whose speeds lag behind the model's by `speed_lag`, and are off by `speed_gain`."""

    def __init__(self, scenario: Scenario, scenes: int, robots: int) -> None:
        self._rules = scenario.rules()
        self._set_points = np.zeros((scenes, robots, 2))
        self._speeds = np.zeros((scenes, robots, 2))

    def reset(self, scenes: IntArray) -> None:
        """Bring the robots of `scenes` to rest."""
        self._set_points[scenes] = self._speeds[scenes] = 0.0

    def drive(self, states: FloatArray, bodies: Records, actions: Action, scenes: IntArray) -> None:
        """Advance the robots' `states` (scenes, robots, n) by `actions` (scenes, actors, 2)."""
        drive_imperfectly(
            states, bodies, actions, self._rules, scenes, self._set_points, self._speeds
        )


@kernel
def _follow(
    bodies: Records,
    actors: IntArray,
    scenes: IntArray,
    trails: NDArray[np.complex128],
    identities: IntArray,
    ids: IntArray,
    reported: Histories,
) -> None:
    """Extend each body's trail of true positions. A newcomer begins a trail, and a track."""
    slots = ids.shape[2]
    for scene in scenes:
        for index in range(bodies.shape[1]):
            body, trail = bodies[scene, index], trails[scene, index]
            is_newcomer = body.identity not in (ABSENT, identities[scene, index])
            for age in range(len(trail) - 1, -1, -1):
                trail[age] = position_of(body) if is_newcomer or age == 0 else trail[age - 1]
            if not is_newcomer:
                continue
            identities[scene, index] = body.identity
            for actor in range(len(actors)):
                if index != actors[actor]:
                    slot = index - (index > actors[actor])
                    ids[scene, actor, slot] += slots
                    track = ids[scene, actor, slot] % slots
                    reported.positions[scene, actor, :, track] = 0.0
                    reported.visible[scene, actor, :, track] = 0


@kernel
def _disturb(
    bodies: Records,
    clocks: Records,
    actors: IntArray,
    rules: Records,
    scenes: IntArray,
    trails: NDArray[np.complex128],
    ids: IntArray,
    sensed: Histories,
    track_ids: IntArray,
) -> None:
    """The draws are made for the unseen too, so that they don't depend on the robot's path."""
    rule = rules[0]
    for scene in scenes:
        clock = clocks[scene]
        for actor in range(len(actors)):
            own, in_view = ids[scene, actor], sensed.visible[scene, actor, -1]
            for slot in range(len(own)):
                if sensor_chance(clock) < rule.id_switches and in_view[slot]:
                    other = _nearest(bodies[scene], actors[actor], in_view, slot)
                    own[slot], own[other] = own[other], own[slot]

            age = (rule.sensor_latency + rule.sensor_jitter * sensor_chance(clock)) / rule.dt
            whole, history = int(age), track_ids[scene, actor]
            for slot in range(len(own)):
                for step in range(len(history) - 1):
                    history[step, slot] = history[step + 1, slot]
                is_missed = sensor_chance(clock) < rule.missed_detections
                history[-1, slot] = own[slot] if in_view[slot] and not is_missed else ABSENT
                if in_view[slot]:
                    trail = trails[scene, slot + (slot >= actors[actor])]
                    then = trail[whole] + (age - whole) * (trail[whole + 1] - trail[whole])
                    sensed.positions[scene, actor, -1, slot, 0] += (then - trail[0]).real
                    sensed.positions[scene, actor, -1, slot, 1] += (then - trail[0]).imag


@also_in_kernels
def _nearest(bodies: Record, own: int, in_view: NDArray[np.int8], slot: int) -> int:
    """The slot of the nearest other in view within `SWITCH_DISTANCE`, or else `slot` itself."""
    here, nearest, least = position_of(bodies[slot + (slot >= own)]), slot, SWITCH_DISTANCE
    for other in range(len(in_view)):
        distance = abs(position_of(bodies[other + (other >= own)]) - here)
        if in_view[other] and other != slot and distance < least:
            nearest, least = other, distance
    return nearest


@kernel
def _append(
    scenes: IntArray, ids: IntArray, track_ids: IntArray, sensed: Histories, reported: Histories
) -> None:
    _, actors, history, slots = track_ids.shape
    for scene in scenes:
        for actor in range(actors):
            positions, visible = reported.positions[scene, actor], reported.visible[scene, actor]
            for slot in range(slots):
                track = ids[scene, actor, slot] % slots
                for step in range(history - 1):
                    visible[step, track] = visible[step + 1, track]
                    for axis in range(2):
                        positions[step, track, axis] = positions[step + 1, track, axis]
                visible[-1, track] = track_ids[scene, actor, -1, slot] != ABSENT
                for axis in range(2):
                    place = sensed.positions[scene, actor, -1, slot, axis]
                    positions[-1, track, axis] = place if visible[-1, track] else 0.0
                reported.radii[scene, actor, track] = sensed.radii[scene, actor, slot]
