"""If one of these fails, the change needs a new version of the env's id. Don't update the files."""

import json

import numpy as np
import pytest

from support import EVERY_ID, FIXTURES, make


def landmarks(env_id, seed):
    """A few figures from every tenth step of a scripted episode, and from its last."""
    env = make(env_id.partition("/")[2], end_on_collision=False)
    observation, figures = env.reset(seed=seed)[0], []
    for step in range(1, 46):
        observation, reward, terminated, truncated, info = env.step([0.3 * np.sin(step / 3), 0.6])
        if step % 10 == 0 or terminated or truncated:
            sums = [observation[key].sum() for key in ("pedestrians", "visible", "radii", "goal")]
            sums += [observation["scan"].sum()] if "scan" in observation else []
            figures.append(
                [step, *observation["robot"], *sums, reward, min(info["clearance"], 99), terminated]
            )
        if terminated or truncated:
            break
    return np.array(figures, float)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("env_id", [f"CrowdMPC/{name}" for name in EVERY_ID])
def test_an_id_behaves_as_when_it_was_released(env_id, seed):
    pinned = json.loads((FIXTURES / "episodes.json").read_text())
    np.testing.assert_allclose(landmarks(env_id, seed), pinned[env_id][seed], atol=1e-5)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    "env_id", ["CrowdMPC/Clutter-v0", "CrowdMPC/Doorway-v0", "CrowdMPC/Map-v0"]
)
def test_an_id_with_obstacles_behaves_as_when_it_was_released(env_id, seed):
    pinned = json.loads((FIXTURES / "episodes-with-obstacles.json").read_text())
    np.testing.assert_allclose(landmarks(env_id, seed), pinned[env_id][seed], atol=1e-5)
