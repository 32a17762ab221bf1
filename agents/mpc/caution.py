"""How much time a robot gives for safety, outside a mission. No guarantee rests on it."""

from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.robots.robot import Robot

DODGE, QUICKEST_DODGE = 0.6, 0.75  # A dodge is a move of so many metres, in at least so many s.
URGENT_SECONDS = 0.4


class Caution(NamedTuple):
    """The weights are in the task's cost: metres from the goal, summed over seconds."""

    risk_weight: float  # for a second of touching someone, a moment from now
    safety_weight: float  # for a step that is safe
    memory: float  # A risk's weight falls by a factor of e in so many times the time to dodge.
    urgency: float  # What can no longer be dodged weighs so much more.


# For robots of 1 m/s. A car can't turn without driving on, so it must keep out of trouble sooner.
NIMBLE = Caution(risk_weight=120.0, safety_weight=0.6, memory=2.0, urgency=4.0)
CAR_LIKE = Caution(risk_weight=200.0, safety_weight=3.0, memory=3.0, urgency=8.0)


def caution_of(robot: Robot) -> Caution:
    """The weights grow with the robot's speed, so that they are worth the same time to any.

    Under 1 m/s they fall faster: what a slow robot must dodge is farther off, and so less sure.
    """
    caution = NIMBLE if robot.turns_on_the_spot else CAR_LIKE
    factor = robot.max_speed * min(robot.max_speed, 1.0)
    return caution._replace(
        risk_weight=factor * caution.risk_weight, safety_weight=factor * caution.safety_weight
    )


def imminence(robot: Robot, steps: int) -> FloatArray:
    """(steps,) the weight of each step's risk."""
    caution, seconds = caution_of(robot), robot.dt * np.arange(steps)
    reach = robot.reach(np.zeros(robot.state_size), 1000)
    dodging = max(robot.dt * (1 + np.searchsorted(reach, DODGE)), QUICKEST_DODGE)
    fading = np.exp(-seconds / (caution.memory * dodging))
    return np.asarray(robot.dt * (fading + caution.urgency * np.exp(-seconds / URGENT_SECONDS)))
