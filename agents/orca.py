"""The classical baseline: a robot that moves as an ORCA pedestrian would."""

import numpy as np

from crowdmpc.agents.interface import checked
from crowdmpc.common.arrays import Action, FloatArray, Observation
from crowdmpc.envs.bodies import BODY
from crowdmpc.envs.crowds.orca import velocity_of_first
from crowdmpc.envs.scenario import Scenario


class OrcaAgent:
    """As in CrowdNav, it trusts every pedestrian to make half of each avoidance.

    A robot that isn't holonomic turns towards ORCA's velocity as fast as it can.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rules = scenario.rules()
        self.reset()

    def reset(self) -> None:
        self._last_position: FloatArray | None = None

    def act(self, observation: Observation) -> Action:
        scenario = self._scenario
        seen = checked(observation, scenario)
        state, in_view = seen["robot"], seen["visible"][-1] > 0
        if self._last_position is None or seen["step"][0] == 0:
            self._last_position = state[:2]
        recent, known = seen["pedestrians"][-2:, in_view], seen["visible"][-2:, in_view]
        now = np.vstack([state[:2], recent[-1]])
        before = np.vstack(
            [self._last_position, np.where(known[0, :, None], recent[0], recent[-1])]
        )
        self._last_position = state[:2].copy()

        bodies = np.zeros(len(now), BODY)
        bodies["x"], bodies["y"] = now.T
        bodies["vx"], bodies["vy"] = (now - before).T / scenario.dt
        bodies["radius"] = [scenario.robot_radius, *seen["radii"][in_view]]
        bodies["goal_x"], bodies["goal_y"] = seen["goal"]
        bodies["speed"] = scenario.max_speed
        velocity = velocity_of_first(bodies, self._rules)
        return scenario.dynamics.action(scenario.dynamics.input_for(velocity, state))
