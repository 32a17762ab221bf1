"""A safety filter for any policy."""

import dataclasses
from typing import Any, SupportsFloat

import casadi as ca
import gymnasium as gym
import numpy as np

from crowdmpc.agents.adapters import as_agent
from crowdmpc.agents.interface import Agent
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import task_of
from crowdmpc.agents.mpc_agent import MpcAgent, MpcOptions
from crowdmpc.common.arrays import Action, Observation
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.simulation.simulator import as_actions


class Shield(MpcAgent):
    """Passes a policy's action on when a checked safe plan starts with it; otherwise applies the
    nearest action for which one does. It has the regions and options of `conformal-mpc`.

    After `act`, `intervened` tells whether the action was changed.
    """

    def __init__(self, policy: object, env: gym.Env[Any, Any], **options: Any) -> None:
        self.policy: Agent = as_agent(lambda _: np.zeros(2), scenario_of(env))  # for the warm-up
        self.intervened = False
        super().__init__("conformal-mpc", env, MpcOptions.of(options))
        self.policy = as_agent(policy, self.scenario)

    def reset(self) -> None:
        super().reset()
        self.policy.reset()

    def act(self, observation: Observation) -> Action:
        seen = self._follow(observation)
        asked = as_actions(self.policy.act(observation), (2,))
        if not np.isfinite(asked).all():
            raise ValueError(f"an action must be finite, not {asked.tolist()}")
        robot = self.scenario.dynamics
        wish = robot.received(asked * np.array(robot.limits))
        self.decision = self.controller.decide(
            seen["robot"],
            np.array([*wish, self.controller.time]),
            *(seen["pedestrians"], seen["visible"] > 0, seen["radii"]),
            wish=wish,
        )
        self.intervened = not np.array_equal(self.decision.input, wish)
        return robot.action(self.decision.input)

    def _problem(self, window: int) -> Problem:
        limits = np.array(self.scenario.dynamics.limits)

        def departure(x: Any, u: Any, t: Any, goal: Any) -> Any:
            wish, now = goal[:2], goal[2]
            # Later inputs are free. Their small price only makes the solution unique.
            return ca.if_else(
                t == now, 100 * ca.sumsqr((u - wish) / limits), 1e-3 * ca.sumsqr(u / limits)
            )

        return dataclasses.replace(
            task_of(self.scenario, window),
            goal_size=3,
            stage_cost=departure,
            terminal_cost=lambda x, goal: 0.0,
            terminal_set=lambda x, goal: [],
            cautious=False,
            risk_weight=1e5,
        )


class ShieldWrapper(
    gym.Wrapper[Observation, Action, Observation, Action], gym.utils.RecordConstructorArgs
):
    """The shield inside the env, for training. Wrap it in `RobotCentred`, not the other way round.

    Each info gains `shield_intervened`, `shield_status` and `applied_action`.
    """

    def __init__(self, env: gym.Env[Observation, Action], **options: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        super().__init__(env)
        self._asked = _Relay()
        self._observation: Observation | None = None
        self.shield = Shield(self._asked, env, **options)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        self.shield.reset()
        observation, info = self.env.reset(seed=seed, options=options)
        self._remember(observation)
        return observation, info

    def step(self, action: Action) -> tuple[Observation, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._observation is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._asked.action = action
        applied = self.shield.act(self._observation)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self._remember(observation)
        assert self.shield.decision is not None
        info["shield_intervened"] = self.shield.intervened
        info["shield_status"], info["applied_action"] = self.shield.decision.status, applied
        return observation, reward, terminated, truncated, info

    def _remember(self, observation: Observation) -> None:
        # The learner may normalise its arrays in place.
        self._observation = {key: array.copy() for key, array in observation.items()}


class _Relay:
    """A policy that repeats the learner's action."""

    action: Action

    def __call__(self, observation: Observation) -> Action:
        return self.action
