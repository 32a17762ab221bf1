import numpy as np
import pytest
import torch

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.envs import FloorMap
from support import ROOT, make

MPPI = "benchmarks.mppi:make"
CUP = [[(-1, 1), (1, 1)], [(-1, 1), (-1, -1)], [(1, 1), (1, -1)]]


@pytest.fixture(autouse=True)
def from_the_root(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


@pytest.mark.parametrize("robot", ["differential", "holonomic", "unicycle", "bicycle"])
def test_every_robot_leaves_a_cup(robot):
    floor = FloorMap.from_polygons(CUP, room=[(-4, -4), (4, -4), (4, 4), (-4, 4)])
    env = make("Map-v0", map=floor, robot=robot, start=(0, 0), goal=(0, 2), num_pedestrians=0)
    assert evaluate(MPPI, env, 1).rows[0]["outcome"] == "success"


@pytest.mark.parametrize("name", ["Clutter-v0", "Doorway-v0", "CircleCrossing-v0"])
def test_it_arrives_among_people(name):
    assert evaluate(MPPI, make(name), 1).rows[0]["outcome"] == "success"


def test_its_actions_depend_on_the_episode_alone():
    env = make("Clutter-v0")
    agent = make_agent(MPPI, env)

    def actions(seed):
        observation, taken = env.reset(seed=seed)[0], []
        for _ in range(12):
            taken.append(agent.act(observation))
            observation = env.step(taken[-1])[0]
        return taken

    first = actions(0)
    actions(1)
    random_state = torch.manual_seed(7).get_state()
    np.testing.assert_array_equal(actions(0), first)
    assert torch.equal(torch.get_rng_state(), random_state)
