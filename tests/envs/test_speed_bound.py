"""`max_pedestrian_speed` holds in every crowd, and is reached."""

import numpy as np
import pytest

from crowdmpc.envs import FloorMap, make_scenario
from crowdmpc.envs.bodies import ABSENT, places_of
from crowdmpc.envs.simulation.simulator import Simulator
from support import hallway, make

SCENES = 24
# Specks all over a turned room, far from the origin, where positions are coarsely rounded.
RAGGED = FloorMap.from_occupancy(
    np.random.default_rng(0).random((100, 100)) < 0.004, 0.1, origin=(5e5, 9e6, 0.3)
)
JAM = {"robot_visible": True, "placement_gap": 0.0, "orca_margin": 0.3}


@pytest.mark.parametrize("model", ["orca", "social-force"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in ("Mission-v0", "CircleCrossing-v0", "SquareCrossing-v0")),
        *((name, {}) for name in ("DenseCrowd-v0", "Clutter-v0", "Doorway-v0", "Map-v0")),
        ("CircleCrossing-v0", JAM | {"num_pedestrians": 20, "slowing_distance": 0.01, "dt": 1.0}),
        ("SquareCrossing-v0", {"goal_change_probability": 1.0, "replace_arrived": True}),
        *((name, {"group_size": (2, 4)}) for name in ("DenseCrowd-v0", "Clutter-v0", "Map-v0")),
        ("Clutter-v0", JAM | {"num_walking": 20, "obstacle_margin": 0.0, "reacting_share": 1.0}),
        ("Doorway-v0", JAM | {"num_pedestrians": 8, "same_way_probability": 0.5}),
        (
            "Map-v0",
            JAM | {"map": RAGGED, "num_pedestrians": 25, "pedestrian_speed": 1.3, "dt": 0.1},
        ),
    ],
)
def test_nobody_outruns_the_bound(name, settings, model):
    scenario = make_scenario(name).changed_quietly(pedestrian_model=model, **settings)
    # One pedestrian is steered as hard as can be, and the robot barges through the others.
    simulator, random = Simulator(scenario, SCENES, steered=1), np.random.default_rng(0)
    simulator.reset(np.arange(SCENES))
    people, fastest = simulator.bodies[:, :-1], np.zeros(scenario.num_pedestrians)
    for _ in range(150):
        before = people.copy()
        simulator.step(random.normal(0.3, 1, (SCENES, 2, 2)).astype(np.float32))
        is_same = (people["identity"] == before["identity"]) & (people["identity"] != ABSENT)
        speeds = np.linalg.norm(places_of(people) - places_of(before), axis=-1) / scenario.dt
        fastest = np.maximum(fastest, speeds.max(axis=0, where=is_same, initial=0))
    assert fastest.max() <= scenario.max_pedestrian_speed
    assert fastest[1:].max() > 0.9 * scenario.max_pedestrian_speed


def test_a_recording_has_no_bound():
    assert make_scenario("Replay-v0", recording=hallway()).max_pedestrian_speed is None
    assert make("Replay-v0").unwrapped.scenario.max_pedestrian_speed is None
