"""`evaluate`, `certify` and `collect`, which take agents and envs in all of users' forms."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from crowdmpc.agents.adapters import acts_in_bare_env, as_agent
from crowdmpc.agents.evaluation.certificate import (
    MOST_EPISODES,
    Certificate,
    Claim,
    check_agent_independent,
    check_env_independent,
    described_env,
)
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.runner import (
    EpisodeJob,
    Participant,
    check_seeds,
    drive,
    driving,
    global_generators_seeded,
    promise_of,
    scored_parallel_episode,
)
from crowdmpc.agents.evaluation.workers import Pool
from crowdmpc.agents.factory import is_shielded, make_agent
from crowdmpc.agents.interface import Agent
from crowdmpc.agents.wrapped import (
    PolicySpaces,
    changing_wrappers,
    layers_of,
    spaces_of,
    wrapped_action,
)
from crowdmpc.common.interrupts import interruptible
from crowdmpc.conformal import Regions
from crowdmpc.envs.env import CrowdEnv, scenario_of
from crowdmpc.envs.parallel import CrowdParallelEnv
from crowdmpc.envs.registry import registered_id
from crowdmpc.envs.scenario import Scenario


class Evaluation(NamedTuple):
    """What `evaluate` returns: the figures over all episodes, and each episode's own."""

    summary: dict[str, Any]
    rows: list[Row]


def evaluate(agent: object, env: object, episodes: int = 100, seed: int = 0) -> Evaluation:
    """Run an agent on the same episodes as the benchmark would.

    Args:
        agent: a name for `make_agent`, an object with `act`, a Stable-Baselines3 model, or a
            function or a torch module from `env`'s observation to its action. Each of several
            robots gets its own; or give a dict with one for each of the env's `possible_agents`.
        env: a single env, wrapped or not, its id, a `Scenario`, or a `parallel_env`. For a
            Stable-Baselines3 model, also the `VecEnv` that it learned in. Our own agents and
            shields act beneath wrappers that change the spaces, such as `RobotCentred`.
        episodes: how many.
        seed: the first episode's; the others follow it.

    Returns:
        The `summary`, and the `rows`, one for each episode. An episode in which the agent raises
        has the outcome `error`, and causes a warning. With several robots, each has a row in each
        episode, which names it as `robot`. The `summary` then counts an episode as its worst
        outcome, has the `time` of the last arrival, and holds each robot's own under `robots`.
        Besides the rows' metrics, a summary has the rates `pedestrian_collision`,
        `obstacle_collision`, `collision_in_motion` and `overlap`, and the counts
        `collisions_while_safe`, `lost_backups` and `surprises`. Its `promise` is what an MPC agent
        or a shield promises in this very env, which is nothing if it was made for another crowd.

    Raises:
        ValueError: An MPC agent or a shield was made for another robot or clock than the env's.

    Example:
        >>> evaluate("orca", "CircleCrossing-v0", episodes=10).summary["episodes"]
        10
    """
    from crowdmpc.agents.evaluation.summary import summarize, summarize_team  # slow to load

    check_seeds(episodes, seed)
    seeds = range(seed, seed + episodes)
    if isinstance(getattr(env, "unwrapped", None), CrowdParallelEnv):
        names, agents = _team_of(agent, env)
        promises = {robot: promise_of(each, env) for robot, each in agents.items()}
        rows = [row for each in seeds for row in scored_parallel_episode(names, agents, env, each)]
        _warn_of_errors("an agent", rows, stacklevel=3)
        summary = summarize_team(rows)
        for robot, own in summary["robots"].items():
            own["promise"] = promises[robot]
        return Evaluation(summary, rows)
    single = _env_of(env)
    made = _agent_of(agent, single)
    single = _env_for(made, single)
    promise = promise_of(made, single)
    rows = _rows_of(_name_of(agent), made, single, seeds)
    return Evaluation(summarize(rows) | {"promise": promise}, rows)


def certify(
    agent: object,
    env: object,
    risk: float = 0.01,
    confidence: float = 0.95,
    seed: int = 0,
    episodes: int | None = None,
    in_motion: bool = False,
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
        in_motion: Leave out the collisions in which someone walks into a robot that stands.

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
    given = _by_name(agent)
    claim = Claim(risk, confidence, in_motion)
    episodes = claim.episodes(len(given), episodes)
    check_seeds(episodes, seed)
    env = _env_of(env)
    check_env_independent(env)
    agents = {name: _agent_of(each, env) for name, each in given.items()}
    envs = {name: _env_for(each, env) for name, each in agents.items()}
    for name, each in agents.items():
        check_agent_independent(name, each)
        _check_statistics_frozen(envs[name])
        promise_of(each, envs[name])  # This refuses an agent that was made for another robot.
    seeds = range(seed, seed + episodes)
    rows = []
    for name, each in agents.items():
        rows += _rows_of(name, each, envs[name], seeds)
    kinds = {name: _kind_of(each) for name, each in given.items()}
    return Certificate.of(claim, kinds, rows, described_env(env), scenario_of(env).time_limit)


@interruptible
def collect(
    agent: object, env: object, episodes: int = 100, seed: int = MOST_EPISODES
) -> dict[str, Any]:
    """Record an agent's episodes as transitions in the spaces of `env`, to learn from.

    Our own agents see the bare env, and each action is translated into the one that has the same
    effect through the wrappers. Where a wrapper's actions are discrete, the nearest is taken.

    Args:
        agent: Whatever `evaluate` takes for a single robot.
        env: A single env, wrapped or not, its id or a `Scenario`.
        episodes: How many. Those that fail are kept too.
        seed: The first episode's; the others follow it. The default, 1,000,000, lies beyond all the
            episodes that `evaluate` and `certify` run from their default seed, so that a policy
            isn't tested on the episodes that it has learned from.

    Returns:
        The arrays "observations", "actions", "rewards", "terminations" and "truncations", with one
        row for each step, episode after episode. Observations that are dicts give a dict of arrays.
        A row holds the observation on which its action was taken. After `env.reset(seed=seed + i)`,
        the actions of episode i repeat it exactly.

    Raises:
        ValueError: A wrapper has no action with the effect of the agent's.

    Example:
        >>> from crowdmpc.agents.rl import RobotCentred
        >>> env = RobotCentred(gym.make("CrowdMPC/CircleCrossing-v0", stream="training"))
        >>> data = collect("orca", env, episodes=2)
        >>> data["observations"].shape[1:], int((data["terminations"] | data["truncations"]).sum())
        ((70,), 2)
    """
    check_seeds(episodes, seed)
    single = _env_of(env)
    made = _agent_of(agent, single)
    promise_of(made, single.unwrapped)  # This refuses an agent that was made for another robot.
    steps: list[tuple[Any, ...]] = []
    for each in range(seed, seed + episodes):
        with global_generators_seeded(each):
            steps += _transitions(made, single, each)
    observations, actions, rewards, terminations, truncations = zip(*steps, strict=True)
    return {
        "observations": _stacked(observations, single.observation_space),
        "actions": _stacked(actions, single.action_space),
        "rewards": np.array(rewards, np.float64),
        "terminations": np.array(terminations, bool),
        "truncations": np.array(truncations, bool),
    }


def _transitions(agent: Agent, env: Any, seed: int) -> Iterator[tuple[Any, ...]]:
    """Yield the observation, action, reward, termination and truncation of an episode's steps."""
    wrappers = changing_wrappers(env) if acts_in_bare_env(agent) else []
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    agent.reset()
    is_over = False
    while not is_over:
        seen = copy.deepcopy(observation)  # An agent or a wrapper may write into its arrays.
        if wrappers:
            action = agent.act(env.unwrapped.simulator.observation())
            action = wrapped_action(action, wrappers, or_nearest=True)
        else:
            action = agent.act(observation)
        if env.action_space.dtype is not None:  # The env gets the very numbers that are stored.
            action = np.array(action, env.action_space.dtype)[()]
        observation, reward, terminated, truncated, _ = env.step(copy.deepcopy(action))
        yield seen, action, reward, terminated, truncated
        is_over = terminated or truncated


def _stacked(samples: tuple[Any, ...], space: gym.Space[Any]) -> Any:
    """Return samples of a space as one batch, in the form of Gymnasium's vector envs."""
    batch: Any = create_empty_array(space, len(samples))
    return concatenate(space, samples, batch)


def _check_statistics_frozen(env: gym.Env[Any, Any]) -> None:
    """Refuse to certify in an env that rescales its observations by those of earlier episodes."""
    for wrapper in layers_of(env):
        if isinstance(wrapper, gym.wrappers.NormalizeObservation) and wrapper.update_running_mean:
            raise ValueError(
                "NormalizeObservation learns from each episode for the next, so they are not "
                "independent: set its update_running_mean to False"
            )


def _name_of(source: object) -> str:
    """Return what to call an agent, in whichever form it is given."""
    if isinstance(source, str | Path):
        return str(source)
    return getattr(source, "__name__", type(source).__name__)


def _env_of(source: Any) -> gym.Env[Any, Any]:
    """Return a single env from an id, a scenario, a `VecEnv` or the env itself."""
    if isinstance(source, str):
        return gym.make(registered_id(source))
    if isinstance(source, Scenario):
        return CrowdEnv(source)
    if hasattr(source, "env_is_wrapped"):  # Stable-Baselines3's `VecEnv`, whose import is slow
        if singles := getattr(source.unwrapped, "envs", None):
            return _env_of(singles[0])
        if source.has_attr("scenario"):
            return CrowdEnv(source.get_attr("scenario", 0)[0])
    if not isinstance(source, gym.Env):
        raise ValueError(f"expected a single CrowdMPC env, its id or a Scenario, not {source!r}")
    return source


def _agent_of(source: object, env: gym.Env[Any, Any]) -> Agent:
    """Return an agent for `env` from a name, a file, a model, a function or the agent itself."""
    is_zip = isinstance(source, str | Path) and str(source).endswith(".zip")
    is_model = hasattr(source, "get_vec_normalize_env") or (is_zip and not is_shielded(str(source)))
    # A model may have learned in these very wrappers.
    if is_model and spaces_of(env) != spaces_of(env.unwrapped):
        from crowdmpc.agents.rl.policy import agent_in_wrappers

        if agent := agent_in_wrappers(source, env):
            return agent
    if isinstance(source, str | Path):
        source = make_agent(source, env)
    return as_agent(source, scenario_of(env))


def _env_for(agent: Agent, env: gym.Env[Any, Any]) -> Any:
    """Return the env in which to run an agent that was given with `env`."""
    return PolicySpaces(env).env_for_our_agents() if acts_in_bare_env(agent) else env


def _rows_of(name: str, agent: Agent, env: gym.Env[Any, Any], seeds: range) -> list[Row]:
    """Drive an episode for each seed in this process, and warn if the agent raised."""
    participant = Participant(name, lambda: (env, agent))
    with driving(Pool(), drive, (EpisodeJob(participant, seed) for seed in seeds)) as finished:
        rows = list(finished)
    _warn_of_errors(name, rows, stacklevel=4)
    return rows


def _warn_of_errors(name: str, rows: list[Row], stacklevel: int) -> None:
    # By seed, since the robots of a team all have the error of their episode.
    if errors := {row["seed"]: row["error"] for row in rows if row["error"]}:
        first = next(iter(errors.values()))
        message = f"{name} raised in {len(errors)} episode(s), first: {first}"
        warnings.warn(message, stacklevel=stacklevel)


def _team_of(source: object, env: Any) -> tuple[dict[str, str], dict[str, Agent]]:
    """Return the name and the agent for each of a PettingZoo env's agents."""
    wanted = env.possible_agents
    if not isinstance(source, Mapping):
        if not all(name.startswith("robot") for name in wanted):
            raise ValueError(f"controlled pedestrians need agents too: give a dict for {wanted}")
        source = dict.fromkeys(wanted, source)
    if set(source) != set(wanted):
        raise ValueError(f"give an agent for each of {wanted}, and not for {list(source)}")
    agents: dict[str, Agent] = {}
    for name, each in source.items():
        if isinstance(each, str | Path):
            agents[name] = make_agent(each, env)
        else:
            # An agent remembers its episode, so no two can be the same object.
            is_taken = hasattr(each, "act") and any(each is source[other] for other in agents)
            agents[name] = as_agent(copy.deepcopy(each) if is_taken else each, scenario_of(env))
    return {name: _name_of(each) for name, each in source.items()}, agents


def _kind_of(source: object) -> str:
    """Describe an agent for its certificate, as far as it is known."""
    if isinstance(source, str | Path):
        return str(source)
    regions = getattr(source, "regions", None)
    delta = f" at delta {regions.delta:g}" if isinstance(regions, Regions) else ""
    return f"the given {_name_of(source)}{delta}"


def _by_name(agent: object) -> dict[str, object]:
    """Name each of the agents for `certify`. In a list, namesakes are told apart by index."""
    if isinstance(agent, Mapping):
        named = {str(name): each for name, each in agent.items()}
    else:
        listed = agent if isinstance(agent, list | tuple) else [agent]
        names = [_name_of(each) for each in listed]
        named = {
            name if names.count(name) == 1 else f"{name}[{index}]": listed[index]
            for index, name in enumerate(names)
        }
    if not named:
        raise ValueError("certify needs at least one agent")
    return named
