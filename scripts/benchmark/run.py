"""What a benchmark runs."""

import hashlib
import json
import operator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym

from crowdmpc.agents import make_agent
from crowdmpc.agents.evaluation.evaluate import check_seeds
from crowdmpc.agents.factory import SHIELDED, is_shielded
from crowdmpc.agents.mpc_options import MPC_AGENTS
from crowdmpc.conformal.quantile import check_delta
from crowdmpc.envs.registry import full_id, make_scenario


@dataclass(frozen=True)
class Entrant:
    """`name` is for tables; `agent` and `options` are for `make_agent`."""

    name: str
    agent: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str, options: dict[str, Any]) -> "Entrant":
        """From `[NAME=]AGENT[@DELTA]`. Each kind of agent gets the `options` that it has."""
        name = agent = text.strip()
        if not Path(agent).is_file():
            if "=" in name:
                name, _, agent = name.rpartition("=")
            stem, has_delta, delta = agent.rpartition("@")
            if has_delta and not Path(agent).is_file():
                try:
                    agent, options = stem, options | {"delta": float(delta)}
                except ValueError:
                    raise ValueError(f"in {text!r}, @ must be followed by a delta") from None
                if not has_regions(agent):
                    raise ValueError(f"{agent} takes no delta; a factory of yours sets its own")
        if not name or not agent:
            raise ValueError(f"an agent is written [NAME=]AGENT[@DELTA], not {text!r}")
        if "delta" in options:
            check_delta(options["delta"])
        # The other agents are defined by their calibrators, and the oracle by its predictor.
        suits = {
            "delta": has_regions(agent),
            "calibration": has_regions(agent),
            "window": has_regions(agent),
            "calibrator": agent == "conformal-mpc" or is_shielded(agent),
            "predictor": has_regions(agent) or agent == "nominal-mpc",
        }
        plans = has_regions(agent) or agent in MPC_AGENTS
        options = {key: value for key, value in options.items() if suits.get(key, plans)}
        return cls(name, agent, options)


def has_regions(agent: str) -> bool:
    """Whether the agent of this name plans with conformal regions, and so takes a delta."""
    return (agent in MPC_AGENTS and MPC_AGENTS[agent].calibrator is not None) or is_shielded(agent)


@dataclass(frozen=True)
class Run:
    """Every entrant on seeds `seed` … `seed + episodes - 1` of one env."""

    env: str
    entrants: list[Entrant]
    episodes: int
    seed: int = 0
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_seeds(self.episodes, self.seed)
        names = [entrant.name for entrant in self.entrants]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"the agent {name!r} is listed twice")

    @property
    def seeds(self) -> range:
        """The episodes' seeds."""
        return range(self.seed, self.seed + self.episodes)

    def make_env(self) -> gym.Env[Any, Any]:
        """A new env with the run's settings."""
        return gym.make(self.env, **self.settings)

    def make_agent(self, entrant: Entrant, env: gym.Env[Any, Any]) -> Any:
        """A new agent for `entrant`, made for `env`."""
        return make_agent(entrant.agent, env, **entrant.options)

    def record(self) -> dict[str, Any]:
        """As it reads from JSON, with a digest of each file that the results depend on."""
        mentioned = [self.settings.get("recording")]
        for entrant in self.entrants:
            mentioned += [
                entrant.agent,
                entrant.agent.removeprefix(SHIELDED),
                *entrant.options.values(),
            ]
        files = [Path(text) for text in mentioned if isinstance(text, str) and Path(text).is_file()]
        digests = {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
        return dict(json.loads(json.dumps({**asdict(self), "files": digests})))

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Run":
        """The run of a stored `record`. A damaged one raises, for the caller to name the file."""
        entrants = [Entrant(**entrant) for entrant in record["entrants"]]
        make_scenario(record["env"], **record["settings"])  # which also refuses a foreign env
        if not entrants or not all(
            isinstance(e.name + e.agent, str) and isinstance(e.options, dict) for e in entrants
        ):
            raise ValueError("its agents are damaged")
        counts = operator.index(record["episodes"]), operator.index(record["seed"])
        return cls(full_id(record["env"]), entrants, *counts, record["settings"])
