"""A benchmark's unit of work, and the agents that a process keeps for it."""

from typing import Any, NamedTuple

from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.scoring import scored_episode
from crowdmpc.scripts.benchmark.entrants import Entrant
from crowdmpc.scripts.benchmark.run import Run

Cast = dict[str, tuple[Any, Any]]  # each entrant's env and agent
_casts: dict[str, Cast] = {}


class Batch(NamedTuple):
    """A few episodes of one entrant: the unit of work that goes to a worker."""

    run: Run
    entrant: Entrant
    seeds: list[int]
    token: str  # differs between commands, so that a lasting worker makes its agents anew


def agent_for(batch: Batch) -> tuple[Any, Any]:
    """The env and the agent, made once for each entrant in each process."""
    if batch.token not in _casts:
        _casts.clear()
    cast = _casts.setdefault(batch.token, {})
    if batch.entrant.name not in cast:
        env = batch.run.make_env()
        cast[batch.entrant.name] = env, batch.run.make_agent(batch.entrant, env)
    return cast[batch.entrant.name]


def run_batch(batch: Batch) -> list[Row]:
    """A row for each of the batch's seeds."""
    env, agent = agent_for(batch)
    return [scored_episode(batch.entrant.name, agent, env, seed) for seed in batch.seeds]
