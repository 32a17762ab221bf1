"""Agents by name. Each kind's libraries are loaded only when it is asked for."""

import hashlib
import importlib
import sys
import zlib
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import gymnasium as gym
import numpy as np

from crowdmpc.agents.adapters import as_agent
from crowdmpc.agents.baselines.orca import OrcaAgent
from crowdmpc.agents.interface import Agent
from crowdmpc.agents.mpc_agent.options import MPC_AGENTS, MpcOptions
from crowdmpc.agents.shipped import shipped_file
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal.quantile import check_delta
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.registry import make_scenario
from crowdmpc.envs.scenario import Scenario

if TYPE_CHECKING:
    from crowdmpc.agents.mpc import Controller
    from crowdmpc.agents.mpc_agent.agent import MpcAgent
    from crowdmpc.agents.shield import Shield

MpcName = Literal[
    "conformal-mpc", "adaptive-mpc", "paper-mpc", "union-mpc", "nominal-mpc", "oracle-mpc"
]
ShieldedName = Literal[
    "shielded-ppo", "shielded-attention-ppo", "shielded-sac", "shielded-orca", "shielded-random"
]
BASELINES = ("orca", "mppi", "ppo", "attention-ppo", "sac", "random")
SHIELDED = "shielded-"
ENTRY_POINTS = "crowdmpc.agents"
POLICY_SUFFIXES = (".zip", ".safetensors")


@overload
def make_agent(name: MpcName, env: gym.Env[Any, Any], **options: Any) -> "MpcAgent": ...
@overload
def make_agent(name: ShieldedName, env: gym.Env[Any, Any], **options: Any) -> "Shield": ...
@overload
def make_agent(name: str | Path, env: gym.Env[Any, Any], **options: Any) -> Agent: ...
@interruptible
def make_agent(name: str | Path, env: gym.Env[Any, Any], **options: Any) -> Agent:
    """Return an agent for `env`, with `reset()` and `act(observation)`.

    Args:
        name: One of the following. With `shielded-` before it, the agent is put behind the shield.

            - An MPC agent: `conformal-mpc`, `adaptive-mpc`, `paper-mpc`, `union-mpc`,
              `nominal-mpc` or `oracle-mpc`.
            - A baseline: `orca`, `mppi`, `ppo`, `attention-ppo`, `sac` or `random`.
            - The path of a policy from `crowdmpc train`, or of a Stable-Baselines3 zip file.
            - Your own function, as `module:factory` or as the name of an entry point in the group
              `crowdmpc.agents`. It is called as `factory(env, **options)`.
        env: One of our envs, wrapped or not. The agent reads only the scenario from it.
        **options: docs/reference/options.md lists them all. MPC agents and shields take the fields
            of `MpcOptions`. `mppi` takes a `predictor`, the fields of its `Tuning`, and a JSON file
            of those as `tuning`. The other baselines take none. Every baseline accepts a `delta`
            and ignores it, so that one loop can make several agents.

    Raises:
        ValueError: The name or an option is unknown, or the agent doesn't suit this env.

    Example:
        >>> env = gym.make("CrowdMPC/Mission-v0")
        >>> agent = make_agent("conformal-mpc", env, delta=0.1)
        >>> action = agent.act(env.reset(seed=0)[0])
        >>> agent.decision.status
        'certified'
    """
    name = str(name)
    scenario = scenario_of(env)
    if name in MPC_AGENTS:
        from crowdmpc.agents.mpc_agent.agent import mpc_agent

        return mpc_agent(name, env, MpcOptions.of(options, fallback="evade"))
    if is_shielded(name):
        from crowdmpc.agents.shield import Shield

        policy: Any = make_agent(inner := name.removeprefix(SHIELDED), env)
        if inner in BASELINES:
            policy.fingerprint = inner
        elif inner.endswith(POLICY_SUFFIXES):
            digest = hashlib.sha256(Path(inner).read_bytes()).hexdigest()[:16]
            policy.fingerprint = f"the policy of digest {digest}"
        return Shield(policy, env, **options)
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
    if name == "mppi":
        try:
            from crowdmpc.agents.baselines.mppi import MppiAgent
        except ModuleNotFoundError as error:
            raise ValueError(f"mppi needs crowdmpc's `mppi` extra: {error}") from error
        from crowdmpc.agents.calibration.predictor_choice import find_predictor

        predictor = options.pop("predictor", None)
        found = None if predictor is None else find_predictor(predictor, scenario)
        return MppiAgent(scenario, found, **options)
    if options:
        raise ValueError(f"{name} takes no options, but was given {', '.join(options)}")
    if name == "orca":
        return OrcaAgent(scenario)
    if name == "random":
        return _RandomAgent()
    path: Path | None = Path(name)
    if name in BASELINES:  # A scenario may have a second policy, for another robot.
        path = shipped_file(scenario, f"{scenario.robot}.{name}") or shipped_file(scenario, name)
    if path is None:
        raise ValueError(
            f"no {name} policy is shipped for this scenario: make one with `crowdmpc train {name}` "
            "and give its file as the agent"
        )
    from crowdmpc.agents.rl import PolicyAgent

    return PolicyAgent.load(path, scenario)


@interruptible
def make_controller(scenario: Scenario | str, **options: Any) -> "Controller":
    """Return a `Controller` for a real robot, with a scenario's predictor and calibration.

    It is the controller of `conformal-mpc` with three differences: it comes to rest at its goal, it
    allows for a `tracking_error`, and its default `fallback` is `"stop"`. Everything that a step
    needs is loaded here, so that the first step isn't slow.

    Args:
        scenario: A scenario from `make_scenario`, or a registered id. It gives the robot and the
            map. If no shipped, cached or given calibration fits, one is made in its crowd.
        **options: The fields of `MpcOptions`, which docs/reference/options.md lists.

    Raises:
        ValueError: An option is unknown, or doesn't suit the scenario.

    Example:
        >>> controller = make_controller("Doorway-v0", delta=0)
        >>> decision = controller.step([0, -1.5, 1.57, 0, 0], {}, goal=[0, 1.5])
        >>> decision.status, bool(decision.command[0] > 0)
        ('safe', True)
    """
    from crowdmpc.agents.mpc_agent.agent import robots_controller

    return robots_controller(make_scenario(scenario), options)


def is_shielded(name: str) -> bool:
    """Return whether the name asks for a shield, and isn't just that of a file."""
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
