"""The world as a learning robot sees it, and the reward that it learns from.

Everything here takes a batch of observations. Points of the plane are complex numbers.
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from crowdmpc.common.arrays import Action, BoolArray, FloatArray, Observation
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors.constant_velocity import last_steps

OWN_FEATURES, PEDESTRIAN_FEATURES, NEAREST = 10, 12, 8
VIEW_BOUND = 10.0


def view_space(scenario: Scenario) -> spaces.Space[Any]:
    """The space of `robot_view`: the robot's features, and those of 1 to `NEAREST` pedestrians."""
    size = OWN_FEATURES + PEDESTRIAN_FEATURES * min(max(scenario.num_pedestrians, 1), NEAREST)
    return spaces.Box(-VIEW_BOUND, VIEW_BOUND, (size,), np.float32)


def forward_axis(seen: Observation, scenario: Scenario) -> ComplexArray:
    """The unit vector of each robot's frame, (batch,).

    It is the heading or, for a holonomic robot, which has none, the direction to the goal.
    """
    if scenario.dynamics.has_heading:
        return np.asarray(np.exp(1j * seen["robot"][:, 2]))
    return np.asarray(np.exp(1j * np.angle(as_complex(seen["goal"] - seen["robot"]))))


def to_world(actions: Action, axis: ComplexArray, scenario: Scenario) -> Action:
    """The env's actions (batch, 2) for a policy's.

    A holonomic robot's policy gives its velocity along and across `axis`, the `forward_axis`.
    Other robots' actions are in their own frame already.
    """
    if scenario.dynamics.has_heading:
        return actions
    velocity = as_complex(np.clip(actions, -1.0, 1.0).astype(np.float64)) * axis
    velocity /= np.maximum(np.abs(velocity), 1.0)
    return velocity[:, None].view(np.float64).astype(np.float32)


def robot_view(seen: Observation, scenario: Scenario) -> NDArray[np.float32]:
    """What a policy observes, in the robot's frame and scaled to about unit size.

    Args:
        seen: The env's observations, with a batch axis in front.
        scenario: Their scenario.

    Returns:
        (batch, features): `OWN_FEATURES` of the robot and its goal, then `PEDESTRIAN_FEATURES` for
        each of the `NEAREST` pedestrians, nearest first. An empty slot is all 0.
    """
    turn, here = forward_axis(seen, scenario).conj(), as_complex(seen["robot"][:, :2])
    goal = (as_complex(seen["goal"]) - here) * turn
    speed = scenario.dynamics.speed(seen["robot"])
    step = seen["step"][:, 0]
    left = scenario.dt * (scenario.steps - step)
    # Only a mission shows the time left. At a truncation the value is bootstrapped, from a time
    # that training never sees, and would drift without bound.
    urgency = scenario.mission * np.array(
        [left / scenario.time_limit, 1 / (1 + left / scenario.dt)]
    )
    # A mission is won by centimetres: say, magnified, by how much coasting would miss.
    miss = np.arcsinh(20 * (goal.real - speed * left)) * scenario.mission
    phase = 2 * np.pi * step * scenario.dt / scenario.goal_change_period
    changes = scenario.goal_change_probability > 0
    own = np.stack(
        [
            *(
                goal.real / 5,
                goal.imag / 5,
                np.arcsinh(5 * goal.real) / 2,
                np.arcsinh(20 * goal.imag) / 2,
            ),
            *(speed / 3, miss / 2, *urgency),
            *(np.cos(phase) * changes, np.sin(phase) * changes),
        ],
        axis=-1,
    )

    positions, visible = last_steps(seen["pedestrians"], seen["visible"] > 0, 4)
    track = (as_complex(positions) - here[:, None, None]) * turn[:, None, None]
    offset, distance = track[:, -1], np.abs(track[:, -1])
    velocity = (offset - track[:, -2]) * visible[:, -2] / scenario.dt
    change = (velocity - (offset - track[:, 0]) / (3 * scenario.dt)) * visible[:, 0]
    gap = distance - seen["radii"] - scenario.robot_radius
    soon = offset + 0.75 * (velocity - speed[:, None])
    others = (
        np.stack(
            [
                *(offset.real / 3, offset.imag / 3, velocity.real, velocity.imag),
                *(3 * change.real, 3 * change.imag, np.tanh(soon.real), np.tanh(soon.imag)),
                *(gap / 3, np.exp(-2 * np.abs(gap)), seen["radii"], np.ones(gap.shape)),
            ],
            axis=-1,
        )
        * visible[:, -1, :, None]
    )
    order = np.argsort(np.where(visible[:, -1], distance, np.inf), axis=1)[:, :NEAREST, None]
    nearest = np.take_along_axis(others, order, axis=1).reshape(len(own), -1)
    padding = np.zeros((len(own), 0 if nearest.size else PEDESTRIAN_FEATURES))
    return np.asarray(np.hstack([own, nearest, padding]).clip(-VIEW_BOUND, VIEW_BOUND), np.float32)


def is_robot_view(batch: NDArray[np.float32]) -> bool:
    """Whether rows (batch, features) are as `robot_view` gives them, and not rescaled.

    A view holds the goal's forward offset twice, plain and compressed, and the two must agree.
    """
    plain, _, compressed = batch[:, :3].T
    agree = np.isclose(np.arcsinh(25 * plain) / 2, compressed, atol=1e-4)
    return bool((agree | (np.abs(plain) == VIEW_BOUND)).all())


def goal_distance(seen: Observation) -> FloatArray:
    """Each robot's distance to its goal, (batch,) in metres."""
    return np.abs(as_complex(seen["goal"] - seen["robot"][:, :2]))


def training_reward(
    before: FloatArray,
    after: FloatArray,
    infos: list[dict[str, Any]],
    is_over: BoolArray,
    scenario: Scenario,
) -> FloatArray:
    """The shaped reward of one step, (batch,). docs/agents.md has the table.

    Args:
        before: The distances to the goal before the step, (batch,) in metres.
        after: Those after it.
        infos: Each env's info.
        is_over: Which episodes ended with the step, (batch,).
        scenario: Their scenario.
    """
    gap = np.array([info["clearance"] for info in infos])
    succeeded = np.array([info.get("is_success", False) for info in infos])
    reward = 0.1 * (before - after) + succeeded
    if scenario.mission:
        closeness = 0.5 * np.log(5.0 / (np.minimum(after, 5.0) + 0.02))
        return np.asarray(
            reward - (gap < 0) - 0.002 * after**2 + closeness * (is_over & (gap >= 0))
        )
    return np.asarray(reward - 2.0 * (gap < 0) - 0.4 * np.clip(0.4 - gap, 0.0, 0.4))
