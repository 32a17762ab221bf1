"""The one episode loop, and the record that it leaves."""

import hashlib
import time
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc.agents.interface import Agent
from crowdmpc.common.arrays import Action, FloatArray, IntArray
from crowdmpc.common.interrupts import interruptible
from crowdmpc.envs import CrowdEnv
from crowdmpc.envs.bodies import places_of
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import as_actions


@dataclass
class Episode:
    """The true scene at every time, and what the agent did in each step between."""

    scenario: Scenario
    seed: int
    crowd: str  # a digest of the whole crowd's walk, to the time limit
    goal: FloatArray
    outcome: str = "error"
    error: str | None = None

    states: list[FloatArray] = field(default_factory=list)
    pedestrians: list[FloatArray] = field(default_factory=list)  # NaN in an empty slot
    identities: list[IntArray] = field(default_factory=list)
    radii: list[FloatArray] = field(default_factory=list)
    visible: list[Any] = field(default_factory=list)  # each (history, N)
    clearances: list[float] = field(default_factory=list)

    actions: list[Action] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)  # s
    decisions: list[Any] = field(default_factory=list)  # of an MPC agent or a shield
    interventions: list[bool] = field(default_factory=list)  # of a shield


@interruptible()
def run_episode(
    agent: Agent, env: gym.Env[Any, Any], seed: int, options: dict[str, Any] | None = None
) -> Episode:
    """If the agent raises, or gives an action that the env refuses, the outcome is `error`."""
    scenario, inner = scenario_of(env), env.unwrapped
    if not isinstance(inner, CrowdEnv):
        raise ValueError("an episode needs a single env, made with gym.make")
    observation, info = env.reset(seed=seed, options=options)
    env.action_space.seed(seed)
    simulator = inner.simulator
    walk = np.nan_to_num(inner.future(scenario.steps)[0]).round(6)
    episode = Episode(
        scenario,
        seed,
        hashlib.sha256(walk.tobytes()).hexdigest()[:16],
        simulator.goals[0, 0].copy(),
    )

    def note_scene() -> None:
        crowd = simulator.bodies[0, : scenario.num_pedestrians].copy()
        episode.states.append(simulator.states[0, 0].copy())
        episode.pedestrians.append(places_of(crowd))
        episode.identities.append(crowd["identity"])
        episode.radii.append(crowd["radius"])
        episode.visible.append(simulator.visible[0, 0] > 0)
        episode.clearances.append(info["clearance"])

    note_scene()
    try:
        agent.reset()
        is_over = False
        while not is_over:
            began = time.perf_counter()
            action = agent.act(observation)
            latency = time.perf_counter() - began
            observation, reward, terminated, truncated, info = env.step(action)
            is_over = terminated or truncated
            note_scene()
            episode.actions.append(as_actions(action, (2,)).copy())
            episode.rewards.append(float(reward))
            episode.latencies.append(latency)
            if hasattr(decision := getattr(agent, "decision", None), "keep_out"):
                episode.decisions.append(decision)
            if hasattr(agent, "intervened"):
                episode.interventions.append(bool(agent.intervened))
        episode.outcome = info.get("outcome", "timeout")  # A wrapper may cut the episode short.
    except (Exception, SystemExit) as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        episode.error = (
            f"{type(error).__name__}: {error} ({Path(where.filename).name}:{where.lineno})"
        )
    return episode
