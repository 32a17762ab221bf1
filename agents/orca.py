"""The classical baseline: a robot that moves as an ORCA pedestrian would."""

import math

import numpy as np

from crowdmpc.agents.interface import checked
from crowdmpc.common.arrays import Action, FloatArray, Observation
from crowdmpc.envs.bodies import BODY, Records
from crowdmpc.envs.crowds.orca import velocity_of_first
from crowdmpc.envs.scenario import Scenario

# ORCA has no rule for a symmetric meeting: equal robots slow each other to a halt. So among other
# robots, one that is held to under this share of its preferred speed aims to the right instead.
_HELD_UP = 0.35


class OrcaAgent:
    """CrowdNav's ORCA robot, which trusts every pedestrian to make half of each avoidance.

    Velocities are estimated from the last two positions. A robot that isn't holonomic turns
    towards ORCA's velocity as fast as it can. Among the other robots of a `parallel_env`, it
    gives way to the right when it is held up.

    Args:
        scenario: Gives the robot, and ORCA's time horizon, margin and neighbour limits.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rules = scenario.rules()
        self.reset()

    def reset(self) -> None:
        """Forget the robot's last position."""
        self._last_position: FloatArray | None = None

    def act(self, observation: Observation) -> Action:
        """The action, (2,) in [-1, 1], that comes nearest to ORCA's velocity.

        Raises:
            ValueError: If the observation is malformed.
        """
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
        # Only `parallel_env` has slots beyond the scenario's crowd. They hold the other robots.
        if in_view[scenario.num_pedestrians :].any() and self._is_held_up(velocity, bodies):
            way_x, way_y = seen["goal"] - state[:2]
            bodies["goal_x"], bodies["goal_y"] = state[0] + way_y, state[1] - way_x
            velocity = velocity_of_first(bodies, self._rules)
        return scenario.dynamics.action(scenario.dynamics.input_for(velocity, state))

    def _is_held_up(self, velocity: tuple[float, float], bodies: Records) -> bool:
        unhindered = velocity_of_first(bodies[:1], self._rules)
        return math.hypot(*velocity) < _HELD_UP * math.hypot(*unhindered)
