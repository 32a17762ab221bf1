"""Running the episodes of a certificate, and refusing those that would not be independent."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from crowdmpc.agents.evaluation.certificate import Certificate, Claim
from crowdmpc.agents.evaluation.evaluate import (
    agent_of,
    check_seeds,
    env_of,
    name_of,
    scored_episodes,
)
from crowdmpc.conformal import Regions
from crowdmpc.envs import FloorMap
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.registry import full_id, make_scenario
from crowdmpc.envs.scenario import Scenario

# gym.make adds these, and they change no episode.
_CHECKERS = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


def certify(
    agent: object,
    env: object,
    risk: float = 0.01,
    confidence: float = 0.95,
    seed: int = 0,
    episodes: int | None = None,
) -> Certificate:
    """Bound an agent's probability of a collision, from independent closed-loop episodes.

    The bound is exact for any agent, and for a crowd that reacts to it. It is about this env's
    episodes only. An episode in which the agent raises counts as a collision.

    Args:
        agent: Whatever `evaluate` takes. Or several, such as one agent made with several settings,
            in a list or in a dict by name. The quickest that can be certified is then chosen, and
            `confidence` covers that choice.
        env: Whatever `evaluate` takes, with a simulated crowd.
        risk: The probability of a collision in an episode that is to be ruled out.
        confidence: The least probability that the result is true.
        seed: The first episode's; the others follow it. Take seeds that no agent was tuned on.
        episodes: How many each agent runs. By default the fewest that can show `risk`, which leaves
            no room for a single collision. Choose it before seeing any result.

    Returns:
        The `Certificate`, with `holds`, `bound`, `episodes`, `collisions`, `chosen` and
        `valid_for`.

    Raises:
        ValueError: If a number is out of range, `episodes` is too few, or the episodes would not
            be independent: in a recording, with `keep_levels` or with a `time_budget`.

    Example:
        >>> result = certify("orca", "CircleCrossing-v0", risk=0.1)
        >>> result.holds, result.episodes
        (False, 29)
    """
    given, claim = _by_name(agent), Claim(risk, confidence)
    episodes = claim.episodes(len(given), episodes)
    check_seeds(episodes, seed)
    env = env_of(env)
    check_env_independent(env)
    agents = {name: agent_of(each, env) for name, each in given.items()}
    for name, each in agents.items():
        check_agent_independent(name, each)
    seeds = range(seed, seed + episodes)
    rows = [row for name, each in agents.items() for row in scored_episodes(name, each, env, seeds)]
    kinds = {name: _kind_of(each) for name, each in given.items()}
    return Certificate.of(claim, kinds, rows, described(env), scenario_of(env).time_limit)


def check_env_independent(env: gym.Env[Any, Any]) -> None:
    """Raise ValueError if the env's episodes are known to depend on each other."""
    if scenario_of(env).layout == "recording":
        raise ValueError(
            "a recording earns no certificate: its episodes are overlapping stretches of the same "
            "people's walks, so they are not independent. Benchmark it instead"
        )
    for wrapper in _wrappers(env):
        check_agent_independent(type(wrapper).__name__, getattr(wrapper, "shield", None))


def check_agent_independent(name: str, agent: object) -> None:
    """Raise ValueError for an MPC agent or shield that depends on more than the episode."""
    if not hasattr(agent, "controller"):
        return
    from crowdmpc.agents.mpc_agent.agent import MpcAgent  # It loads CasADi.

    if not isinstance(agent, MpcAgent):
        return
    if agent.options.keep_levels:
        raise ValueError(
            f"{name} can't be certified with keep_levels: it learns from each episode for the "
            "next, so they are not independent"
        )
    if agent.options.time_budget is not None:
        raise ValueError(
            f"{name} can't be certified with a time_budget: what it does then depends on the "
            "machine's load, so its episodes are not independent"
        )
    check_agent_independent(name, getattr(agent, "policy", None))


def described(env: gym.Env[Any, Any]) -> str:
    """The env's id, the settings that differ from that id's, and its wrappers."""
    scenario, spec = scenario_of(env), env.unwrapped.spec
    name = spec.kwargs.get("scenario") if spec else None
    name = name if isinstance(name, str) else None
    usual = make_scenario(name) if name else Scenario()
    changed = [
        f"{field.name}={_shown(value)}"
        for field in dataclasses.fields(scenario)
        if (value := getattr(scenario, field.name)) != getattr(usual, field.name)
    ]
    if spec and spec.kwargs.get("stream", "test") != "test":
        changed.append(f"stream={spec.kwargs['stream']!r}")
    if env.spec and env.spec.max_episode_steps:
        changed.append(f"max_episode_steps={env.spec.max_episode_steps}")
    text = full_id(name) if name else "the default Scenario"
    if changed:
        text += f" with {', '.join(changed)}"
    if wrappers := [type(each).__name__ for each in _wrappers(env) if type(each) not in _CHECKERS]:
        text += f", inside {' and '.join(wrappers)}"
    return text


def _kind_of(source: object) -> str:
    if isinstance(source, str | Path):
        return str(source)
    regions = getattr(source, "regions", None)
    delta = f" at delta {regions.delta:g}" if isinstance(regions, Regions) else ""
    return f"the given {name_of(source)}{delta}"


def _shown(setting: object) -> str:
    if isinstance(setting, FloorMap) and setting.source:
        return f"{Path(setting.source.path).name} (digest {setting.digest()})"
    return repr(setting)


def _wrappers(env: gym.Env[Any, Any]) -> Iterator[gym.Env[Any, Any]]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _by_name(agent: object) -> dict[str, object]:
    """In a list, agents of the same name are told apart by their index."""
    if isinstance(agent, Mapping):
        named = {str(name): each for name, each in agent.items()}
    else:
        listed = agent if isinstance(agent, list | tuple) else [agent]
        names = [name_of(each) for each in listed]
        named = {
            name if names.count(name) == 1 else f"{name}[{index}]": listed[index]
            for index, name in enumerate(names)
        }
    if not named:
        raise ValueError("certify needs at least one agent")
    return named
