import gymnasium as gym
import numpy as np
import pytest

from crowdmpc.agents.rl import RobotCentred, VectorRobotCentred


@pytest.mark.parametrize("name", ["Mission-v0", "CircleCrossing-v0", "Doorway-v0"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("shaped_reward", [True, False])
def test_the_vector_form_equals_wrapped_single_envs(name, mode, shaped_reward):
    env_id, random = f"CrowdMPC/{name}", np.random.default_rng(0)
    ours = VectorRobotCentred(gym.make_vec(env_id, 3, autoreset_mode=mode), shaped_reward)
    singles = gym.vector.SyncVectorEnv(
        [lambda: RobotCentred(gym.make(env_id), shaped_reward)] * 3, autoreset_mode=mode
    )
    assert ours.observation_space == singles.observation_space
    np.testing.assert_allclose(ours.reset(seed=0)[0], singles.reset(seed=0)[0], atol=1e-5)
    ends = 0
    for _ in range(130):
        actions = random.uniform((0.2, -1), 1, (3, 2)).astype(np.float32)
        *results, infos = ours.step(actions)
        *expected, their_infos = singles.step(actions)
        for one, other in zip(results, expected, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-5)
        is_over = results[2] | results[3]
        ends += is_over.sum()
        for index in np.flatnonzero(is_over) if mode == "SameStep" else ():
            last, their_last = infos["final_obs"][index], their_infos["final_obs"][index]
            np.testing.assert_allclose(last, their_last, atol=1e-5)
        if mode == "Disabled" and is_over.any():
            for envs in (ours, singles):
                envs.reset(options={"reset_mask": is_over})
    assert ends >= 3


def test_gymnasiums_own_vector_env_is_taken_too():
    views = [
        VectorRobotCentred(gym.make_vec("CrowdMPC/Mission-v0", 2, kind)).reset(seed=0)[0]
        for kind in ("sync", "vector_entry_point")
    ]
    np.testing.assert_array_equal(*views)


def test_the_single_form_names_the_vector_one():
    with pytest.raises(ValueError, match="use VectorRobotCentred"):
        RobotCentred(gym.make_vec("CrowdMPC/Mission-v0", 2))
