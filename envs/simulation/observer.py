"""Tracks of a simulated crowd, as a robot that walks through it would observe them."""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.threads import map_in_threads
from crowdmpc.envs.bodies import ABSENT, Stream, as_points, places_of
from crowdmpc.envs.limits import check_memory
from crowdmpc.envs.maps.routes import points_along, route_length, shortest_route
from crowdmpc.envs.recordings.tracks import Tracks
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.settings import SCAN_FAULTS
from crowdmpc.envs.simulation.simulator import Simulator, episode_key

# The observer takes the shortest route, at the pace of a robot that gives way now and then.
OBSERVER_PACE = 0.75  # of the robot's top speed
OBSERVER_MARGIN = 0.08  # m that it keeps from obstacles, where there is a route with so much room

_BYTES_PER_SAMPLE = 48  # an observed and a true position, an identity and a track id
_BODIES_IN_A_PART = 1000  # of the episodes. A thread steps so many with little time in Python.


def simulated_tracks(
    scenario: Scenario,
    episodes: int,
    stream: Stream,
    seed: int = 0,
    lookahead: int = 0,
    duration: int | None = None,
) -> Tracks:
    """Simulate independent episodes of a crowd, seen by an observer who makes the robot's trip.

    The observer goes round obstacles, but heeds no people. With no route, it stays at the start
    until the time limit.

    Args:
        scenario: The settings, of any simulated layout.
        episodes: The number of episodes.
        stream: In "test" the episodes are those of `reset(seed=…)`, from `seed` on.
        seed: Chooses the episodes.
        lookahead: Steps for which the tracks run on after the longest trip, outside a mission.
        duration: The steps of every trip, if the observer is to wait at its goal until then.

    Returns:
        The tracks, whose `durations` are the steps of the trips.
    """
    walker = scenario.changed_quietly(
        robot="holonomic",
        action_delay=0,
        speed_lag=0.0,
        speed_gain=1.0,
        max_speed=OBSERVER_PACE * scenario.max_speed,
        scan_rays=scenario.scan_rays if scenario.occlusion == "rays" else 0,
        **dict.fromkeys(SCAN_FAULTS, 0.0),
    )
    simulator = Simulator(walker, episodes, stream)
    simulator.crowd.scenario = scenario  # A user's function must see the robot's own settings.
    simulator.reset(
        [episode_key(np.random.default_rng(seed + i)) for i in range(episodes)]
        if stream == "test"
        else np.random.SeedSequence(seed).generate_state(episodes, np.uint64)
    )
    count = scenario.num_pedestrians
    stride = walker.max_speed * walker.dt
    trips = np.linalg.norm(simulator.goals[:, 0] - simulator.states[:, 0], axis=-1)
    routes = [] if scenario.floor is None else [_route(simulator, i) for i in range(episodes)]
    if routes:
        trips = np.array([route_length(route) if len(route) > 1 else np.inf for route in routes])
    durations = np.clip(np.ceil(trips / stride), 1, scenario.steps).astype(np.int64)
    if duration is not None:
        durations[:] = duration
    if scenario.mission:
        durations[:] = scenario.steps
        lookahead = 0

    history = scenario.history
    steps = int(durations.max()) + lookahead
    check_memory(
        f"the tracks of {count:,} pedestrians in {episodes:,} episodes of {steps:,} steps",
        episodes * (history + steps) * (count + 1) * _BYTES_PER_SAMPLE,
        "the episodes, time_limit or num_pedestrians",
    )
    aims = np.broadcast_to(simulator.goals, (episodes, steps, 2))
    if routes:
        distances = np.linspace(stride, stride * steps, steps, dtype=np.float64)
        aims = np.array([points_along(route, distances) for route in routes])
    sensor = simulator.sensor
    observed = np.zeros((episodes, history + steps, count, 2))
    identities = np.full((episodes, history + steps, count), ABSENT)
    observed[:, :history] = as_points(sensor.sensed.positions[:, 0])
    true = observed.copy()
    identities[:, :history] = np.where(simulator.visible[:, 0], sensor.identities, ABSENT)
    track_ids = identities.copy()
    if tracker := sensor.tracker:
        track_ids[:, :history] = np.where(simulator.visible[:, 0], tracker.track_ids[:, 0], ABSENT)
    robot = simulator.states.repeat(history + steps, axis=1)
    actions = np.zeros((episodes, 1, 2), np.float32)

    def walk(part: slice) -> None:
        """Take some of the episodes to their end."""
        for step in range(steps):
            way = (aims[part, step, None] - simulator.states[part]) / stride
            actions[part] = way / np.maximum(np.linalg.norm(way, axis=-1, keepdims=True), 1.0)
            simulator.step(actions, simulator.all_scenes[part])
            now = part, history + step
            robot[now] = simulator.states[part, 0]
            observed[now] = as_points(sensor.sensed.positions[part, 0, -1])
            true[now] = places_of(simulator.bodies[part, :count])
            in_view = simulator.visible[part, 0, -1]
            identities[now] = np.where(in_view, sensor.identities[part, 0], ABSENT)
            if tracker:
                track_ids[now] = tracker.track_ids[part, 0, -1]

    # A user's function may not be safe in threads, so its episodes are one part.
    at_once = episodes if scenario.users_functions else math.ceil(_BODIES_IN_A_PART / (count + 1))
    parts = [slice(first, first + at_once) for first in range(0, episodes, at_once)]
    list(map_in_threads(walk, parts))
    return Tracks(
        observed,
        true,
        identities,
        durations,
        first_times=np.zeros_like(durations),
        history=history,
        track_ids=track_ids if tracker else None,
        robot=robot,
        floor=scenario.floor,
    )


def _route(simulator: Simulator, scene: int) -> FloatArray:
    """Return the corners (k, 2) of the observer's route, or the start alone if there is none."""
    floor = simulator.floor_of(scene)
    start = simulator.states[scene, 0].copy()
    goal = simulator.goals[scene, 0]
    # A passage that is too narrow for the margin takes a finer grid to find.
    for margin, cell in ((OBSERVER_MARGIN, 0.1), (0.0, 0.05)):
        route = shortest_route(floor, start, goal, simulator.scenario.robot_radius + margin, cell)
        if route is not None:
            return route
    return np.array([start])
