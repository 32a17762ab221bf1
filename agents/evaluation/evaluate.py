"""Evaluating one agent on the episodes that the benchmark uses."""

import contextlib
import random
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from crowdmpc.agents.adapters import as_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.agents.evaluation.metrics import Row, row_of
from crowdmpc.agents.factory import make_agent
from crowdmpc.agents.interface import Agent
from crowdmpc.conformal import Regions
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.registry import full_id


class Evaluation(NamedTuple):
    summary: dict[str, Any]
    rows: list[Row]


def evaluate(
    agent: object, env: gym.Env[Any, Any] | str, episodes: int = 100, seed: int = 0
) -> Evaluation:
    """Run an agent on the same episodes as the benchmark would.

    Args:
        agent: a name for `make_agent`, an object with `act`, a Stable-Baselines3 model, or a
            function from observation to action.
        env: a single env, or its id.
        episodes: how many.
        seed: the first episode's; the others follow it.

    Returns:
        The `summary`, and the `rows`, one for each episode. An episode in which the agent raises
        has the outcome `error`, and causes a warning.

    Example:
        >>> evaluate("orca", "CircleCrossing-v0", episodes=10).summary["episodes"]
        10
    """
    from crowdmpc.agents.evaluation.summary import summarize  # scipy.stats is slow to load

    check_seeds(episodes, seed)
    env = gym.make(full_id(env)) if isinstance(env, str) else env
    if isinstance(agent, str | Path):
        name, actor = str(agent), make_agent(agent, env)
    else:
        name, actor = (
            getattr(agent, "__name__", type(agent).__name__),
            as_agent(agent, scenario_of(env)),
        )
    rows = [scored_episode(name, actor, env, each) for each in range(seed, seed + episodes)]
    if errors := [row["error"] for row in rows if row["error"]]:
        warnings.warn(
            f"{name} raised in {len(errors)} episode(s), first: {errors[0]}", stacklevel=2
        )
    return Evaluation(summarize(rows), rows)


def scored_episode(name: str, agent: Agent, env: gym.Env[Any, Any], seed: int) -> Row:
    regions = getattr(agent, "regions", None)
    with _global_generators_seeded(seed % 2**32):
        episode = run_episode(agent, env, seed)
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


def check_seeds(episodes: int, seed: int) -> None:
    if episodes < 1 or seed < 0:
        raise ValueError(
            f"episodes must be at least 1 and seed at least 0, not {episodes} and {seed}"
        )
