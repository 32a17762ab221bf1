"""Agents by name. Each kind's libraries are loaded only when it is asked for."""

import importlib
import sys
import zlib
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc.agents.adapters import as_agent
from crowdmpc.agents.orca import OrcaAgent
from crowdmpc.agents.shipped import shipped_file
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal.quantile import check_delta
from crowdmpc.envs.env import scenario_of

# name: its default calibrator, and whether it makes a best effort
MPC_AGENTS: dict[str, tuple[str | None, bool]] = {
    "conformal-mpc": ("scaled", True),
    "adaptive-mpc": ("adaptive", True),
    "paper-mpc": ("joint", False),
    "union-mpc": ("union", False),
    "nominal-mpc": (None, True),
    "oracle-mpc": (None, True),
}
BASELINES = ("orca", "ppo", "sac", "random")
SHIELDED = "shielded-"
ENTRY_POINTS = "crowdmpc.agents"
POLICY_SUFFIXES = (".zip", ".safetensors")


@interruptible()
def make_agent(name: str | Path, env: gym.Env[Any, Any], **options: Any) -> Any:
    """An agent for `env`, with `reset()` and `act(observation)`.

    `name` is one of:

    - `conformal-mpc`, `adaptive-mpc`, `paper-mpc`, `union-mpc`, `nominal-mpc` or `oracle-mpc`, with
      the options `delta`, `predictor`, `calibrator`, `calibration`, `solver`, `time_budget`,
      `window` and `keep_levels`;
    - `orca`, `ppo`, `sac` or `random`, which ignore `delta` and take nothing else;
    - a file from `crowdmpc train`, or a Stable-Baselines3 zip;
    - `module:factory`, or an entry point of the group `crowdmpc.agents`: `factory(env, **options)`;
    - `shielded-` before any of these, with the options of `conformal-mpc`.
    """
    name, scenario = str(name), scenario_of(env)
    if name in MPC_AGENTS:
        from crowdmpc.agents.mpc_agent import MpcAgent, MpcOptions

        return MpcAgent(name, env, MpcOptions.of(options))
    if is_shielded(name):
        from crowdmpc.agents.shield import Shield

        return Shield(make_agent(name.removeprefix(SHIELDED), env), env, **options)
    if name not in BASELINES and not name.endswith(POLICY_SUFFIXES):
        factory = _users_factory(name)
        try:
            made = factory(env, **options)
        except Exception as error:
            raise ValueError(
                f"{name} must take the env and return an agent, but raised {error!r}"
            ) from error
        return as_agent(made, scenario)

    check_delta(options.pop("delta", 0.1))
    if options:
        raise ValueError(f"{name} takes no options, but was given {', '.join(options)}")
    if name == "orca":
        return OrcaAgent(scenario)
    if name == "random":
        return _RandomAgent()
    path = shipped_file(scenario, name) if name in BASELINES else Path(name)
    if path is None:
        raise ValueError(
            f"no {name} policy is shipped for this scenario: make one with `crowdmpc train {name}` "
            "and give its file as the agent"
        )
    from crowdmpc.agents.rl import PolicyAgent

    return PolicyAgent.load(path, scenario)


def is_shielded(name: str) -> bool:
    return name.startswith(SHIELDED) and not Path(name).is_file()


def _users_factory(name: str) -> Callable[..., object]:
    installed = entry_points(group=ENTRY_POINTS)
    module, _, attribute = name.partition(":")
    if name not in installed.names and not (module and attribute):
        known = ", ".join([*MPC_AGENTS, *BASELINES, "shielded-ppo", *sorted(installed.names)])
        raise ValueError(
            f"unknown agent {name!r}; known: {known}; or a policy file, or module:factory"
        )
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # A console script doesn't look in the user's folder.
    try:
        if name in installed.names:
            factory: Callable[..., object] = installed[name].load()
        else:
            factory = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"can't load the agent {name!r}: {error}") from error
    if not callable(factory):
        raise ValueError(f"{name!r} must be a function or class that takes the env")
    return factory


class _RandomAgent:
    """Uniform actions, drawn from the observation, so that an episode is the same in any run."""

    def reset(self) -> None:
        """There is nothing to forget."""

    def act(self, observation: Observation) -> Action:
        seed = [zlib.crc32(observation[key].tobytes()) for key in ("pedestrians", "robot", "step")]
        return np.random.default_rng(seed).uniform(-1, 1, 2).astype(np.float32)
