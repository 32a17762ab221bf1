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
from crowdmpc.envs import CrowdEnv, FloorMap
from crowdmpc.envs.bodies import places_of
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.scenario import Scenario

FORESIGHT = 5  # steps for which the crowd is followed past the end


@dataclass
class Episode:
    """The true scene at every time, and what the agent did in each step between."""

    scenario: Scenario
    seed: int
    crowd: str  # a digest of the whole crowd's walk, to the time limit
    goal: FloatArray
    floor: FloorMap | None = None  # all its obstacles
    outcome: str = "error"
    error: str | None = None

    states: list[FloatArray] = field(default_factory=list)
    pedestrians: list[FloatArray] = field(default_factory=list)  # NaN in an empty slot
    identities: list[IntArray] = field(default_factory=list)
    radii: list[FloatArray] = field(default_factory=list)
    visible: list[Any] = field(default_factory=list)  # each (history, N)
    clearances: list[float] = field(default_factory=list)

    # The crowd in the `FORESIGHT` steps after the end, as it walks on with no robot about.
    later_pedestrians: list[FloatArray] = field(default_factory=list)
    later_identities: list[IntArray] = field(default_factory=list)

    actions: list[Action] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    contacts: list[str | None] = field(default_factory=list)  # "pedestrian" or "obstacle"
    latencies: list[float] = field(default_factory=list)  # s
    decisions: list[Any] = field(default_factory=list)  # of an MPC agent or a shield
    interventions: list[bool] = field(default_factory=list)  # of a shield

    @property
    def path(self) -> FloatArray:
        """The robot's positions (steps + 1, 2), in metres."""
        return np.array(self.states)[:, :2]


@interruptible
def run_episode(
    agent: Agent, env: gym.Env[Any, Any], seed: int, options: dict[str, Any] | None = None
) -> Episode:
    """Run the episode of `seed`, with `options` for the env's `reset`, and record it.

    If the agent raises, or gives an action that the env refuses, the outcome is `error`.
    """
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
        simulator.floor_of(0),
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
            info = simulator.result()[3] | info  # The env or a wrapper may leave some out.
            note_scene()
            episode.actions.append(inner.last_action.copy())
            episode.rewards.append(float(reward))
            episode.contacts.append(info["collided_with"] if info["cost"] else None)
            episode.latencies.append(latency)
            if hasattr(decision := getattr(agent, "decision", None), "keep_out"):
                episode.decisions.append(decision)
            if hasattr(agent, "intervened"):
                episode.interventions.append(bool(agent.intervened))
        # A wrapper may cut the episode short.
        episode.outcome = info.get("outcome", "collision" if any(episode.contacts) else "timeout")
    except (Exception, SystemExit) as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        episode.error = (
            f"{type(error).__name__}: {error} ({Path(where.filename).name}:{where.lineno})"
        )
    places, identities = inner.future(FORESIGHT)
    episode.later_pedestrians, episode.later_identities = list(places[1:]), list(identities[1:])
    return episode
