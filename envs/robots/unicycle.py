"""A robot that drives along its heading, and changes its speed at once."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.jit import also_in_kernels
from crowdmpc.envs.robots.robot import Robot, turn_towards


@dataclass(frozen=True)
class Unicycle(Robot):
    """State: x, y, heading. Input: speed in m/s, and turn rate in rad/s."""

    kind = "unicycle"
    state_names = ("x", "y", "heading")

    max_turn_rate: float

    @property
    def limits(self) -> tuple[float, float]:
        return self.max_speed, self.max_turn_rate

    def successor(self, state: Any, control: Any, trig: ModuleType = np) -> list[Any]:
        return list(step(self, state, control, trig))

    def input_for(self, velocity: tuple[float, float], state: FloatArray) -> FloatArray:
        turn = turn_towards(velocity, state[2])
        return np.array([math.hypot(*velocity) * math.cos(turn), turn / self.dt])

    def forward_speed(self, state: Any, control: Any) -> Any:
        return control[0]

    @property
    def turning_radius(self) -> float:
        return self.max_speed / self.max_turn_rate


@also_in_kernels
def step(robot: Any, state: Any, control: Any, trig: ModuleType) -> tuple[Any, Any, Any]:
    """One Euler step."""
    x, y, heading = state[0], state[1], state[2]
    speed, turn_rate = control[0], control[1]
    return (
        x + robot.dt * speed * trig.cos(heading),
        y + robot.dt * speed * trig.sin(heading),
        heading + robot.dt * turn_rate,
    )
