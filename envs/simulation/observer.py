"""Tracks of a simulated crowd, as a robot that walks through it would observe them."""

import numpy as np

from crowdmpc.envs.bodies import ABSENT, Stream, places_of
from crowdmpc.envs.env import episode_key
from crowdmpc.envs.recordings.tracks import Tracks
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import Simulator

# The observer walks straight to its goal, at the pace of a robot that gives way now and then.
OBSERVER_PACE = 0.75


def simulated_tracks(
    scenario: Scenario, episodes: int, stream: Stream, seed: int = 0, lookahead: int = 0
) -> Tracks:
    """Independent episodes. Outside a mission they run on for `lookahead` after the last time.

    In the test stream they are those of `reset(seed=…)`, from `seed` on.
    """
    walker = scenario.changed(robot="holonomic", max_speed=OBSERVER_PACE * scenario.max_speed)
    simulator = Simulator(walker, episodes, stream)
    simulator.reset(
        [episode_key(np.random.default_rng(seed + i)) for i in range(episodes)]
        if stream == "test"
        else np.random.SeedSequence(seed).generate_state(episodes, np.uint64)
    )
    count, stride = scenario.num_pedestrians, walker.max_speed * walker.dt
    trips = np.linalg.norm(simulator.goals[:, 0] - simulator.states[:, 0], axis=-1)
    durations = np.clip(np.ceil(trips / stride), 1, scenario.steps).astype(np.int64)
    if scenario.mission:
        durations[:], lookahead = scenario.steps, 0

    history = scenario.history
    length = history + int(durations.max()) + lookahead
    observed = np.zeros((episodes, length, count, 2))
    identities = np.full((episodes, length, count), ABSENT)
    observed[:, :history] = simulator.positions[:, 0]
    true = observed.copy()
    identities[:, :history] = np.where(simulator.visible[:, 0], simulator.identities, ABSENT)
    for index in range(history, length):
        way = (simulator.goals - simulator.states) / stride
        way /= np.maximum(np.linalg.norm(way, axis=-1, keepdims=True), 1.0)
        simulator.step(way.astype(np.float32))
        observed[:, index] = simulator.positions[:, 0, -1]
        true[:, index] = places_of(simulator.bodies[:, :count])
        in_view = simulator.visible[:, 0, -1]
        identities[:, index] = np.where(in_view, simulator.identities[:, 0], ABSENT)
    return Tracks(observed, true, identities, durations, 0 * durations, history)
