"""A drawn number of people, groups, and a field of view."""

import runpy

import numpy as np
import pytest

from crowdmpc.envs import make_scenario
from crowdmpc.envs.bodies import ABSENT, places_of
from crowdmpc.envs.simulation.simulator import Simulator
from support import ROOT, assert_same, make

SIMULATED = ["Mission-v0", "SquareCrossing-v0", "DenseCrowd-v0", "Doorway-v0", "Map-v0"]


@pytest.mark.parametrize("name", SIMULATED)
def test_the_number_of_people_is_drawn_for_each_episode(name):
    env, counts = make(name, num_walking=(0, 4)), set()
    for seed in range(40):
        first = env.reset(seed=seed)[0]
        is_there = env.unwrapped.future(60)[1] != ABSENT
        assert (is_there == is_there[0]).all()
        assert not first["visible"][:, ~is_there[0]].any()
        counts.add(int(is_there[0].sum()))
    assert counts == {0, 1, 2, 3, 4}
    assert_same(first, make(name, num_walking=(0, 4)).reset(seed=39)[0])


def walks(name, steps, **settings):
    """The bodies (steps, scenes, people) of a crowd with no robot about."""
    simulator = Simulator(make_scenario(name, **settings), 20)
    simulator.reset(np.arange(20))
    simulator.bodies["identity"][:, -1], frames = ABSENT, []
    for _ in range(steps):
        frames.append(simulator.bodies[:, :-1].copy())
        simulator.crowd.walk(simulator.bodies, simulator.clocks, simulator.all_scenes)
    return np.array(frames)


@pytest.mark.parametrize("model", ["orca", "social-force"])
@pytest.mark.parametrize("name", [*SIMULATED, "Clutter-v0"])
def test_groups_stay_together_on_their_way(name, model):
    standing = {"num_standing": 0} if name == "Clutter-v0" else {}
    settings = {"num_pedestrians": 6, "group_size": 3, "pedestrian_model": model} | standing
    bodies = walks(name, 200, **settings)
    places = places_of(bodies).reshape(200, 20, 2, 3, 2)
    from_leader = np.linalg.norm(places[:, :, :, 1:] - places[:, :, :, :1], axis=-1)
    # Obstacles and other groups part them for a while.
    assert np.median(from_leader) < 2 and np.percentile(from_leader, 95) < 3.5
    assert (bodies["speed"][..., :3] == bodies["speed"][..., :1]).all()
    assert np.median(np.linalg.norm(places - places[0], axis=-1).max(axis=0)) > (
        1 if name == "Doorway-v0" else 4
    )
    if name == "DenseCrowd-v0":  # Groups are replaced whole.
        is_new = np.diff(bodies["identity"], axis=0) != 0
        assert is_new.any() and (is_new[..., :3] == is_new[..., :1]).all()


def test_the_size_of_a_group_is_drawn():
    ranks = walks("DenseCrowd-v0", 1, group_size=(2, 4))["rank"][0]
    assert {int(size) for each in ranks for size in np.diff(np.flatnonzero(each == 0))} == {2, 3, 4}


def test_groups_dont_depend_on_the_robot():
    env, crowds = make("DenseCrowd-v0", group_size=(1, 3), end_on_collision=False), []
    for action in ([0, 0], [-0.05, 0.05]):
        env.reset(seed=0)
        for _ in range(150):
            env.step(action)
        crowds.append(env.unwrapped.future(0)[0])
    np.testing.assert_array_equal(*crowds)


@pytest.mark.parametrize("robot", ["holonomic", "unicycle"])
def test_only_people_within_the_field_of_view_are_seen(robot):
    settings = {"robot": robot, "end_on_collision": False}
    whole = make("DenseCrowd-v0", **settings)
    narrow = make("DenseCrowd-v0", field_of_view=2.0, **settings)
    everyone, seen = whole.reset(seed=1)[0], narrow.reset(seed=1)[0]
    ahead, tally = complex(*(seen["goal"] - seen["robot"][:2])), np.zeros(2)
    for step in range(80):
        ways = (everyone["pedestrians"][-1] - seen["robot"][:2]) @ (1, 1j)
        expected = everyone["visible"][-1] * (np.abs(np.angle(ways / ahead)) <= 1.0)
        np.testing.assert_array_equal(seen["visible"][-1], expected)
        assert not seen["pedestrians"][-1, expected == 0].any()
        tally += expected.sum(), everyone["visible"][-1].sum()
        action = np.array([np.cos(step / 4), np.sin(step / 4)]) * (step % 5 < 3)
        everyone, seen = whole.step(action)[0], narrow.step(action)[0]
        if robot == "unicycle":
            ahead = np.exp(1j * seen["robot"][2])
        elif action.any():
            ahead = complex(*action)
    assert 0 < tally[0] < tally[1]


@pytest.mark.parametrize(
    "settings", [{"field_of_view": 180}, {"field_of_view": 0}, {"group_size": 0}, {"num_slots": -1}]
)
def test_a_setting_out_of_range_is_refused(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))} must"):
        make_scenario("CircleCrossing-v0", **settings)


def test_the_page_of_settings_is_up_to_date():
    tool = runpy.run_path(ROOT / "docs" / "tools" / "settings_page.py")
    assert tool["PAGE"].read_text("utf-8") == tool["page"](), "run docs/tools/settings_page.py"
