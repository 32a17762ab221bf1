"""Playing a result folder's episodes again.

The folder may be a stranger's, so no code is loaded on its word alone.
"""

import dataclasses
import shlex
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym

from crowdmpc.agents import Agent, make_agent
from crowdmpc.agents.factory import is_shielded
from crowdmpc.agents.mpc_agent.options import MPC_AGENTS
from crowdmpc.common.checks import check_name
from crowdmpc.envs import NoEffectWarning
from crowdmpc.scripts.benchmark.folder import ResultFolder
from crowdmpc.scripts.report.scenes import Scene, replayed_scene
from crowdmpc.scripts.run import AgentSpec, Run


class Replayer:
    """Plays the stored episodes of some of a folder's agents again.

    Args:
        folder: A result folder.
        agents: Their names, separated by commas; by default the run's first.
        allowed: The run's settings that name code, which the user has repeated to allow them.

    Attributes:
        names: Those of the agents.
    """

    def __init__(
        self, folder: Path, agents: str | None, allowed: dict[str, Any] | None = None
    ) -> None:
        results = ResultFolder(folder)
        self._folder = folder
        self._run = run = _safe_to_make(results.run(), allowed or {}, folder)
        self._rows = {(row["agent"], row["seed"]): row for row in results.rows(run)}
        self._specs = {spec.name: spec for spec in run.agents}
        if agents is None:
            self.names = [run.agents[0].name]
        else:  # A name may have commas of its own, between its options.
            self.names = [agents] if agents in self._specs else agents.split(",")
        for name in self.names:
            check_name("agent", name, self._specs)
        self._made: dict[str, tuple[gym.Env[Any, Any], Agent | None]] = {}

    def failed_seeds(self) -> list[int]:
        """Return the seeds at which the first of the agents had another outcome than success."""
        return [
            seed
            for (name, seed), row in self._rows.items()
            if name == self.names[0] and row["outcome"] != "success"
        ]

    def scenes(self, seed: int | None) -> list[Scene]:
        """Return each agent's scene of the episode of `seed`, by default of the run's first."""
        seeds = self._run.seeds
        seed = seeds[0] if seed is None else seed
        scenes = []
        for name in self.names:
            if (name, seed) not in self._rows:
                raise ValueError(
                    f"{self._folder} has no episode {seed} of {name}; "
                    f"its seeds are {seeds[0]} to {seeds[-1]}"
                )
            scenes.append(replayed_scene(self._rows[name, seed], *self._env_and_planner(name)))
        return scenes

    def _env_and_planner(self, name: str) -> tuple[gym.Env[Any, Any], Agent | None]:
        if name not in self._made:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NoEffectWarning)  # It is too late to change them.
                env = self._run.make_env()
            self._made[name] = env, _planner_for(self._specs[name], env)
        return self._made[name]


def _safe_to_make(run: Run, allowed: dict[str, Any], folder: Path) -> Run:
    """Return a stored run whose env loads no code but what the user named as `allowed`.

    Raises:
        ValueError: If the env needs other code, or `allowed` has a setting that isn't the run's.
    """
    code = run.settings_that_name_code()
    for name, value in code.items():
        if allowed.get(name) != value:
            raise ValueError(
                f"the episodes in {folder} need the code {value!r}, which is not loaded just "
                "because a folder names it. If you trust that code, add "
                f"--set {shlex.quote(f'{name}={value}')}"
            )
    if others := allowed.keys() - code.keys():
        raise ValueError(
            f"--set can only allow a function that the run used, and its {min(others)} is not one"
        )
    settings = {name: value for name, value in run.settings.items() if name != "render_mode"}
    return dataclasses.replace(run, settings=settings)


def _planner_for(spec: AgentSpec, env: gym.Env[Any, Any]) -> Agent | None:
    """Make an agent again for its plans. Return None if it has none, or isn't all our own code."""
    if not (spec.is_built_in and (spec.agent in MPC_AGENTS or is_shielded(spec.agent))):
        return None
    # A scheduler could answer with any pickle. Neither option changes what the agent does.
    options = spec.options | {"scheduler": None, "workers": None}
    for value in options.values():
        if isinstance(value, str) and ":" in value and not Path(value).is_file():
            return None  # It may be `module:name`.
    return make_agent(spec.agent, env, **options)
