"""How well the robot moved in an episode. docs/benchmarking.md defines each measure."""

import numpy as np

from crowdmpc.agents.evaluation.coverage import mean_of
from crowdmpc.agents.evaluation.episode import FORESIGHT, Episode
from crowdmpc.common.geometry import length
from crowdmpc.envs.maps.routes import route_length, shortest_route

STALL_SPEED = 0.05  # m/s
PATH_DISTANCE = 0.6  # m between centres, as in CrowdNav++


def mean_derivative(episode: Episode, order: int) -> float:
    """The mean size of the path's acceleration (`order` 2) or jerk (3), by finite differences."""
    return mean_of(length(np.diff(episode.path, order, axis=0), 2)) / episode.scenario.dt**order


def time_stalled(episode: Episode) -> float:
    """The seconds in which the robot hardly moved, other than at its goal."""
    scenario, path = episode.scenario, episode.path
    is_slow = length(np.diff(path, axis=0), 2) < STALL_SPEED * scenario.dt
    is_away = length(path[1:] - episode.goal, scenario.norm) > scenario.goal_tolerance
    return float((is_slow & is_away).sum() * scenario.dt)


def success_by_path_length(episode: Episode) -> float:
    """SPL (Anderson et al. 2018): the shortest route over the path taken, or 0 without success."""
    if episode.outcome != "success":
        return 0.0
    scenario, path = episode.scenario, episode.path
    route = shortest_route(episode.floor, path[0], episode.goal, scenario.robot_radius)
    if route is None:  # The robot took a gap too narrow for the grid, or the goal is by a wall.
        route = np.array([path[0], episode.goal])
    # The trip is over where the route's last leg comes within the tolerance.
    leg = route[-1] - route[-2]
    stretch = length(leg, 2) / length(leg, scenario.norm) if leg.any() else 1.0
    shortest = max(route_length(route) - float(stretch * scenario.goal_tolerance), 0.0)
    taken = route_length(path)
    return 1.0 if taken <= shortest else shortest / taken


def overlapped(episode: Episode) -> bool:
    """Whether the robot's disc ever overlapped a person's, if both go straight between samples."""
    offsets = np.array(episode.pedestrians) - episode.path[:, None]
    identities = np.array(episode.identities)
    ends = offsets[1:]
    # A newcomer didn't come from where the slot's last holder was.
    ways_back = np.where((identities[1:] == identities[:-1])[..., None], offsets[:-1] - ends, 0.0)
    shares = -(ends * ways_back).sum(-1) / np.maximum((ways_back**2).sum(-1), 1e-300)
    nearest = ends + shares.clip(0, 1)[..., None] * ways_back
    reach = episode.scenario.robot_radius + np.array(episode.radii)[1:]
    return bool((length(nearest, 2) < reach).any())


def path_intrusions(episode: Episode) -> float:
    """The share of steps that end near where someone in view will truly be in the next few."""
    places = np.array([*episode.pedestrians, *episode.later_pedestrians])
    identities = np.array([*episode.identities, *episode.later_identities])
    in_view = np.array([visible[-1] for visible in episode.visible])
    now = np.arange(1, len(episode.states))[:, None]
    later = now + np.arange(1, FORESIGHT + 1)
    is_near = length(places[later] - episode.path[now, None], 2) < PATH_DISTANCE
    is_same_person = identities[later] == identities[now]
    return mean_of((is_near & is_same_person & in_view[now]).any(axis=(1, 2)))
