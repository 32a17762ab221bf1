"""Navigation for an agent that is given an env's observations."""

import numpy as np

from crowdmpc.agents.navigation import Navigator, Route, RouteTuning, standing_people
from crowdmpc.agents.navigation.scan import observed_scans
from crowdmpc.common.arrays import Observation
from crowdmpc.envs.scenario import Scenario


def navigator_for(scenario: Scenario, tuning: RouteTuning) -> Navigator:
    """For the scenario's robot and fixed map."""
    return Navigator(
        scenario.floor, scenario.robot_radius, scenario.max_speed, scenario.goal_tolerance, tuning
    )


def observe(navigator: Navigator, seen: Observation, scenario: Scenario) -> None:
    """Update the navigator's memory with a checked observation."""
    state, scans = seen["robot"], observed_scans(seen, scenario) * scenario.draws_obstacles
    pose = state[0], state[1], state[2] if scenario.dynamics.has_heading else 0.0
    people = np.column_stack([seen["pedestrians"][-1], seen["radii"]])[seen["visible"][-1] > 0]
    navigator.memory.update(seen["step"][0] * scenario.dt, pose, scans, people)


def route_for(navigator: Navigator, seen: Observation, scenario: Scenario) -> Route:
    """The route to the observation's goal, after `observe`."""
    stands = standing_people(seen["pedestrians"], seen["visible"] > 0, scenario.dt)
    standing = np.column_stack([seen["pedestrians"][-1], seen["radii"]])[stands]
    return navigator.route(seen["step"][0] * scenario.dt, seen["robot"][:2], seen["goal"], standing)
