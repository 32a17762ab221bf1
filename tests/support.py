"""What the tests share."""

import functools
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from crowdmpc.envs import Recording

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
DATA = ROOT.parent / "shared" / "data"
SIMULATED = ["Mission-v0", "CircleCrossing-v0", "SquareCrossing-v0", "DenseCrowd-v0"]
EVERY_ID = [*SIMULATED, "Replay-v0"]
COMMAND = [str(Path(sys.executable).with_name("crowdmpc"))]

needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the ETH/UCY files are not in ../shared/data"
)


@functools.cache
def hallway(people=150):
    """People who cross a hall one after the other, sampled at every tenth frame."""
    frames, ids, positions = [], [], []
    for person in range(people):
        steps = np.arange(22 + person % 7)
        side = 1 if person % 3 else -1
        x, y = (
            side * (0.45 * steps - 5),
            3 * np.sin(1.7 * person) + 0.2 * np.sin(0.4 * steps + person),
        )
        frames += list(10 * (5 * person + steps))
        ids += [person] * len(steps)
        positions += list(np.c_[x, y])
    return Recording(frames, ids, positions)


def make(name, **settings):
    if name == "Replay-v0":
        settings.setdefault("recording", hallway())
    return gym.make(f"CrowdMPC/{name}", **settings)


def crowdmpc(*arguments, cwd=None):
    """The installed command, in a process of its own."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd)


def assert_same(first, second):
    assert first.keys() == second.keys()
    for key in first:
        np.testing.assert_array_equal(first[key], second[key], err_msg=key)
