"""The classical baseline: a robot that moves as an ORCA pedestrian would."""

import cmath
import math

import numpy as np

from crowdmpc.agents.baselines.orca_walls import comes_within, scanned_walls
from crowdmpc.agents.baselines.routing import navigator_for, observe, route_for
from crowdmpc.agents.interface import checked
from crowdmpc.agents.navigation import Route, RouteTuning
from crowdmpc.common.arrays import Action, FloatArray, Observation
from crowdmpc.common.geometry import as_complex
from crowdmpc.envs.bodies import BODY, Records
from crowdmpc.envs.crowds.orca import velocity_of_first
from crowdmpc.envs.crowds.orca_walls import velocity_among_obstacles
from crowdmpc.envs.robots.differential import Differential
from crowdmpc.envs.scenario import Scenario

# ORCA has no rule for a symmetric meeting: equal robots slow each other to a halt. So among other
# robots, one that is held to under this share of its preferred speed aims to the right instead.
_HELD_UP = 0.35

# Among obstacles the robot has ORCA settings of its own. People who all give way must be walked up
# to, or those who stand in a door never move. Any others need more room and more notice.
BOLD = {"orca_margin": 0.02, "orca_time_horizon": 1.0, "orca_obstacle_horizon": 0.5}
WARY = {"orca_margin": 0.05, "orca_time_horizon": 3.0, "orca_obstacle_horizon": 1.0}
LAG_MARGIN = 0.15  # m added to those others' radii, for a differential drive's lag behind ORCA
_BRAKING_MARGIN = 0.03  # m
LOOKAHEAD = 1.0  # m along the route to the point that the robot aims at


class OrcaAgent:
    """CrowdNav's ORCA robot, which trusts every pedestrian to make half of each avoidance.

    Velocities are estimated from the last two positions. A robot that isn't holonomic turns
    towards ORCA's velocity as fast as it can. Among the other robots of a `parallel_env`, it
    gives way to the right when it is held up.

    Where there are obstacles, it heeds the fixed map and what its scan shows of others, and prefers
    the velocity along the `Navigator`'s route. A differential drive also brakes for a wall that
    lies within its stopping distance.

    Args:
        scenario: Gives the robot, the fixed map, and ORCA's neighbour limits. On an empty plane it
            gives ORCA's time horizon and margin too.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, floor = scenario, scenario.floor
        self._rules = scenario.rules()
        all_give_way = scenario.everyone_gives_way
        tuning = RouteTuning(wall_penalty=1.5, standing_penalty=0.0 if all_give_way else 12.0)
        self._navigator = None if floor is None else navigator_for(scenario, tuning)
        own_settings = BOLD if all_give_way else WARY
        if floor is not None:
            for name, value in own_settings.items():
                self._rules[name] = value
        lags = isinstance(scenario.dynamics, Differential)
        self._lag_margin = LAG_MARGIN if lags and not all_give_way else 0.0
        # No farther wall bounds ORCA's velocity, or lies within the stopping distance.
        stopping_time = scenario.dynamics.stopping_steps * scenario.dt
        seconds = max(own_settings["orca_obstacle_horizon"], scenario.dt + stopping_time / 2)
        self._reach = seconds * scenario.max_speed + scenario.robot_radius + 2 * _BRAKING_MARGIN
        self.reset()

    def reset(self) -> None:
        """Forget the robot's last position, and its route."""
        self._last_position: FloatArray | None = None
        if self._navigator:
            self._navigator.reset()

    def act(self, observation: Observation) -> Action:
        """The action, (2,) in [-1, 1], that comes nearest to ORCA's velocity.

        Raises:
            ValueError: If the observation is malformed.
        """
        scenario, robot = self._scenario, self._scenario.dynamics
        seen = checked(observation, scenario)
        if seen["step"][0] == 0:
            self.reset()
        state, bodies = seen["robot"], self._bodies(seen)
        nearby, (aim_x, aim_y) = self._walls_and_aim(seen)
        bodies["goal_x"], bodies["goal_y"] = aim_x, aim_y
        velocity = self._velocity(bodies, nearby)
        # Only `parallel_env` has slots beyond the scenario's crowd. They hold the other robots.
        sees_robots = seen["visible"][-1, scenario.num_pedestrians :].any()
        if sees_robots and self._is_held_up(velocity, bodies, nearby):
            way_x, way_y = aim_x - state[0], aim_y - state[1]
            bodies["goal_x"], bodies["goal_y"] = state[0] + way_y, state[1] - way_x
            velocity = self._velocity(bodies, nearby)
        control = robot.input_for(velocity, state)
        if nearby is not None and self._must_brake(state, control, nearby):
            control[0] = robot.brake(state)[0]
        return robot.action(control)

    def _bodies(self, seen: Observation) -> Records:
        """The robot, and then everyone in view."""
        scenario, state, in_view = self._scenario, seen["robot"], seen["visible"][-1] > 0
        if self._last_position is None:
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
        bodies["radius"] = [scenario.robot_radius, *(seen["radii"][in_view] + self._lag_margin)]
        bodies["speed"] = scenario.max_speed
        return bodies

    def _walls_and_aim(self, seen: Observation) -> tuple[FloatArray | None, tuple[float, float]]:
        """The walls (s, 4) round the robot, unless all are out of reach, and where to head."""
        scenario, floor = self._scenario, self._scenario.floor
        if floor is None or self._navigator is None:
            return None, tuple(seen["goal"])
        scanned = np.empty((0, 4))
        if scenario.draws_obstacles and scenario.scan_rays:
            scanned = scanned_walls(seen, scenario, floor)
        here = complex(*seen["robot"][:2])
        mapped = floor.segments_near(seen["robot"][:2], LOOKAHEAD + self._reach)
        nearby = np.vstack([mapped, scanned])
        observe(self._navigator, seen, scenario)
        aim = self._aim(route_for(self._navigator, seen, scenario), nearby)
        is_open = not comes_within(nearby, [here, here], self._reach)
        return None if is_open else nearby, (aim.real, aim.imag)

    def _aim(self, route: Route, nearby: FloatArray) -> complex:
        """Towards the farthest point within `LOOKAHEAD` that is in plain reach along the route.

        The aim is as far off as the route is long, since ORCA slows down near its aim.
        """
        points = as_complex(route.points).tolist()
        here, waypoint = points[0], points[:5][-1]
        for point in points[round(LOOKAHEAD / route.SPACING) : 4 : -4]:
            if not comes_within(nearby, [here, point], self._scenario.robot_radius):
                waypoint = point
                break
        if waypoint == here:
            return complex(here)
        stretch = route.SPACING * (len(points) - 1) / abs(waypoint - here)
        return complex(here + (waypoint - here) * max(stretch, 1))

    def _velocity(self, bodies: Records, nearby: FloatArray | None) -> tuple[float, float]:
        if nearby is None:
            return velocity_of_first(bodies, self._rules)
        return velocity_among_obstacles(bodies, self._rules, nearby)

    def _is_held_up(
        self, velocity: tuple[float, float], bodies: Records, nearby: FloatArray | None
    ) -> bool:
        unhindered = self._velocity(bodies[:1], nearby)
        return math.hypot(*velocity) < _HELD_UP * math.hypot(*unhindered)

    def _must_brake(self, state: FloatArray, control: FloatArray, nearby: FloatArray) -> bool:
        """Whether a differential drive could no longer stop short of a wall after `control`."""
        robot = self._scenario.dynamics
        if not isinstance(robot, Differential):
            return False
        x, y, heading, speed, _ = robot.successor(state, control)
        stop = complex(x, y) + cmath.rect(speed * abs(speed) / robot.max_deceleration / 2, heading)
        here, reach = complex(state[0], state[1]), self._scenario.robot_radius + _BRAKING_MARGIN
        # The path begins a little way on, so that a robot within the margin may still leave it.
        onset = here + cmath.rect(math.copysign(_BRAKING_MARGIN, speed), heading)
        return comes_within(nearby, [onset, stop + onset - here], reach)
