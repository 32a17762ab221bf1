"""One episode of an agent as a row, which is the same in any run."""

import contextlib
import random
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc.agents.evaluation.episode import Episode, run_episode, run_parallel_episode
from crowdmpc.agents.evaluation.metrics import Row, row_of
from crowdmpc.agents.interface import Agent
from crowdmpc.conformal import Regions


def scored_episode(name: str, agent: Agent, env: gym.Env[Any, Any], seed: int) -> Row:
    """The row of the episode of `seed`."""
    with _global_generators_seeded(seed % 2**32):
        return _row(name, agent, run_episode(agent, env, seed))


def scored_parallel_episode(
    names: Mapping[str, str], agents: Mapping[str, Agent], env: Any, seed: int
) -> list[Row]:
    """A row for each robot of a PettingZoo env. `names` and `agents` go by the env's own names."""
    with _global_generators_seeded(seed % 2**32):
        episodes = run_parallel_episode(agents, env, seed)
    return [
        _row(names[robot], agents[robot], episode) | {"robot": robot}
        for robot, episode in episodes.items()
    ]


def _row(name: str, agent: Agent, episode: Episode) -> Row:
    regions = getattr(agent, "regions", None)
    return row_of(name, episode, regions if isinstance(regions, Regions) else None)


@contextlib.contextmanager
def _global_generators_seeded(seed: int) -> Iterator[None]:
    """A user's agent may draw from these, and must get the same numbers in any run."""
    with contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield
