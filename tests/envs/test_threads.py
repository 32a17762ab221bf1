import copy
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from crowdmpc.envs.sb3 import make_sb3_env
from support import assert_same, hallway

CIRCLE = "CrowdMPC/CircleCrossing-v0"
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (25, 7, 2)).astype(np.float32)
SETTINGS = {
    "DenseCrowd-v0": {"missed_detections": 0.1, "id_switches": 0.1, "action_delay": 2},
    "Replay-v0": {"recording": hallway(), "sensor_noise": 0.1},
    "Clutter-v0": {},
    "Map-v0": {},
}


def our_threads():
    return {each for each in threading.enumerate() if each.name.startswith("crowdmpc")}


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("name", SETTINGS)
def test_the_results_do_not_depend_on_the_number_of_threads(name, mode):
    settings = SETTINGS[name] | {"autoreset_mode": mode, "time_limit": 2}
    both = [gym.make_vec(f"CrowdMPC/{name}", 7, threads=count, **settings) for count in (1, 3)]
    assert_same(*(envs.reset(seed=0)[0] for envs in both))
    for actions in ACTIONS:
        one, three = (envs.step(actions) for envs in both)
        assert_same(one[0], three[0])
        np.testing.assert_array_equal(one[1:4], three[1:4])
        np.testing.assert_array_equal(one[4]["clearance"], three[4]["clearance"])
        if mode is AutoresetMode.DISABLED and (ended := one[2] | one[3]).any():
            assert_same(*(envs.reset(options={"reset_mask": ended})[0] for envs in both))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_goes_on_alike_when_the_original_is_closed(clone):
    envs = gym.make_vec("CrowdMPC/DenseCrowd-v0", 7, threads=2, **SETTINGS["DenseCrowd-v0"])
    envs.reset(seed=0)
    twin = clone(envs)
    expected = [envs.step(actions)[0] for actions in ACTIONS]
    envs.close()
    for actions, observations in zip(ACTIONS, expected, strict=True):
        assert_same(twin.step(actions)[0], observations)


def test_closing_ends_the_threads():
    before, envs = our_threads(), make_sb3_env(CIRCLE, 2, threads=8)
    envs.reset()
    assert len(our_threads() - before) == 1
    envs.close()
    assert our_threads() <= before


def test_a_bad_action_moves_no_env_and_a_bad_option_reaches_the_caller():
    envs, actions = gym.make_vec(CIRCLE, 7, threads=2), ACTIONS[0].copy()
    envs.reset(seed=0)
    actions[-1] = np.nan
    with pytest.raises(ValueError, match="finite"):
        envs.step(actions)
    assert (envs.step(ACTIONS[0])[0]["step"] == 1).all()
    with pytest.raises(ValueError, match="heading"):
        envs.reset(options={"reset_mask": np.arange(7) == 6, "heading": np.nan})


@pytest.mark.parametrize("threads", [0, 1.5, True])
def test_a_senseless_number_of_threads_is_refused(threads):
    with pytest.raises(ValueError, match="threads"):
        gym.make_vec(CIRCLE, 2, threads=threads)
