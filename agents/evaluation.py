"""Evaluating one agent on the episodes that the benchmark uses."""

from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from crowdmpc.agents.episode import run_episode
from crowdmpc.agents.factory import make_agent
from crowdmpc.agents.interface import Agent, as_agent
from crowdmpc.agents.metrics import Row, row_of
from crowdmpc.conformal import Regions
from crowdmpc.envs.registry import full_id


class Evaluation(NamedTuple):
    summary: dict[str, Any]
    rows: list[Row]


def evaluate(
    agent: object, env: gym.Env[Any, Any] | str, episodes: int = 100, seed: int = 0
) -> Evaluation:
    """Run seeds `seed` … `seed + episodes - 1`.

    `agent` is a name for `make_agent`, an object with `act`, a Stable-Baselines3 model or a
    function from observation to action. `env` is an env or its id.
    """
    from crowdmpc.agents.summary import summarize  # scipy.stats is slow to load

    check_seeds(episodes, seed)
    env = gym.make(full_id(env)) if isinstance(env, str) else env
    if isinstance(agent, str | Path):
        name, actor = str(agent), make_agent(agent, env)
    else:
        name, actor = getattr(agent, "__name__", type(agent).__name__), as_agent(agent)
    rows = [scored_episode(name, actor, env, each) for each in range(seed, seed + episodes)]
    return Evaluation(summarize(rows), rows)


def scored_episode(name: str, agent: Agent, env: gym.Env[Any, Any], seed: int) -> Row:
    regions = getattr(agent, "regions", None)
    return row_of(
        name, run_episode(agent, env, seed), regions if isinstance(regions, Regions) else None
    )


def check_seeds(episodes: int, seed: int) -> None:
    if episodes < 1 or seed < 0:
        raise ValueError(
            f"episodes must be at least 1 and seed at least 0, not {episodes} and {seed}"
        )
