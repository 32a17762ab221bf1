"""What every robot has: dynamics, input limits, a reach and brakes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from crowdmpc.common.arrays import Action, FloatArray
from crowdmpc.common.jit import also_in_kernels

PURSUIT_GAIN = 2.0  # The turn is at its sharpest from half a radian off course.


@dataclass(frozen=True)
class Robot(ABC):
    """A robot's model. Its fields are the `Scenario` settings of the same names.

    A state begins with x and y in metres, followed by the heading in radians if there is one. An
    input is two numbers in the robot's own units: an action in [-1, 1]² times `limits`.

    Methods that take `trig` work on numbers with NumPy, and on symbols with CasADi.
    """

    kind: ClassVar[str]
    state_names: ClassVar[tuple[str, ...]]
    turns_on_the_spot: ClassVar[bool] = True

    dt: float
    max_speed: float

    @property
    def state_size(self) -> int:
        """The number of entries in a state."""
        return len(self.state_names)

    @property
    def has_heading(self) -> bool:
        """Whether the robot faces one way, and can only move along it."""
        return "heading" in self.state_names

    @property
    def reverse_speed(self) -> float:
        """The top speed in reverse: `max_speed`, unless a `max_reverse_speed` is lower."""
        given = getattr(self, "max_reverse_speed", None)
        return self.max_speed if given is None else min(given, self.max_speed)

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """The largest size of each of the two inputs."""

    @abstractmethod
    def successor(self, state: Any, control: Any, trig: ModuleType = np) -> list[Any]:
        """The state one step after `state`, under the input `control`."""

    def unsaturated(self, state: Any, control: Any, trig: ModuleType) -> tuple[Any, list[Any]]:
        """For a solver: a smooth `successor`, and numbers that are all ≥ 0 where it is exact."""
        return self.successor(state, control, trig), []

    def attainable(self, state: Any, control: Any, trig: ModuleType) -> Any:
        """An input that leads where `control` does, and doesn't saturate."""
        return control

    @abstractmethod
    def input_for(self, velocity: tuple[float, float], state: FloatArray) -> FloatArray:
        """The input (2,) that turns the robot towards a `velocity` (m/s) as fast as it can."""

    def input_set(self, control: Any) -> list[Any]:
        """Numbers that are all ≥ 0 for an input that the robot can follow, within its `limits`."""
        return []

    def speed_limit(self, state: Any) -> list[Any]:
        """Numbers that are all ≥ 0 up to the top speeds. Empty if it can't go faster anyway."""
        return []

    def speed(self, states: FloatArray) -> FloatArray:
        """The forward speed (...) that states (..., n) carry: 0 for a robot without inertia."""
        if "speed" in self.state_names:
            return states[..., self.state_names.index("speed")]
        return np.zeros(states.shape[:-1])

    def reach(self, state: FloatArray, steps: int) -> FloatArray:
        """(steps,) metres: no inputs take the robot farther than this in 1 … `steps` steps."""
        return np.asarray(self.dt * np.full(steps, self.max_speed).cumsum())

    def brake(self, state: Any, trig: ModuleType = np) -> list[Any]:
        """The input that stops the robot soonest."""
        return [0.0, 0.0]

    def braking(self, state: FloatArray, steps: int) -> FloatArray:
        """The inputs (steps, 2) of a robot that brakes from `state` on."""
        inputs = np.zeros((steps, 2))
        for step in range(steps):
            inputs[step] = self.brake(state)
            state = np.array(self.successor(state, inputs[step]))
        return inputs

    @property
    def stopping_steps(self) -> int:
        """The most steps in which the robot moves, if it takes any one input and then brakes."""
        return 1

    # A planner searches among commands. A command in [-1, 1]² is the motion to reach, as a share
    # of the top speed and of the sharpest turn. For a robot without inertia it is just an action.

    def input_of(self, command: Any, state: Any, trig: ModuleType = np) -> list[Any]:
        """The input that obeys a command soonest. It may lie beyond the `limits`."""
        return [command[0] * self.limits[0], command[1] * self.limits[1]]

    def commands_of(self, inputs: FloatArray, successors: FloatArray) -> FloatArray:
        """The commands (steps, 2) that give `inputs` (steps, 2), which lead to `successors`."""
        return inputs / self.limits

    def forward_speed(self, state: Any, control: Any) -> Any:
        """The speed along the heading in m/s, negative in reverse. 0 if there is no heading."""
        return 0.0

    def pursuit(self, state: Any, target: Any, seconds: float, trig: ModuleType = np) -> list[Any]:
        """The command that drives forwards to a point (x, y), so as to be there in `seconds`."""
        dx, dy = target[0] - state[0], target[1] - state[1]
        cos, sin = trig.cos(state[2]), trig.sin(state[2])
        ahead, left = cos * dx + sin * dy, cos * dy - sin * dx
        speed = trig.fmax(ahead, 0.0) / (seconds * self.max_speed)
        return [trig.fmin(speed, 1.0), clipped(PURSUIT_GAIN * trig.arctan2(left, ahead), 1.0, trig)]

    @property
    def turning_radius(self) -> float:
        """The metres that it could drive in the time that it takes to turn by a radian."""
        return 0.0

    def action(self, control: FloatArray) -> Action:
        """The action (2,) that asks for the input `control`."""
        return (control / self.limits).clip(-1.0, 1.0).astype(np.float32)

    def received(self, controls: FloatArray) -> FloatArray:
        """The nearest inputs (..., 2) that reach the robot unchanged through a float32 action."""
        limits = np.array(self.limits)
        actions = self._allowed(np.minimum(np.maximum(controls / limits, -1.0), 1.0))
        received: FloatArray = actions.astype(np.float32) * limits
        return received

    def _allowed(self, actions: FloatArray) -> FloatArray:
        """Actions in [-1, 1]², moved into the `input_set`."""
        return actions


def turn_towards(velocity: tuple[float, float], heading: float) -> float:
    """The angle in [-π, π] from a heading to the direction of a velocity."""
    return math.remainder(math.atan2(velocity[1], velocity[0]) - heading, math.tau)


@also_in_kernels
def reverses_slowly(robot: Any) -> bool:
    """Whether reversing has a limit of its own. If not, a model needs no term for it."""
    return bool(robot.reverse_speed < robot.max_speed)


@also_in_kernels
def within_reverse_limit(robot: Any, speed: Any, trig: ModuleType) -> Any:
    """A forward speed, held to the robot's own limit in reverse if it has one."""
    return trig.fmax(speed, -robot.reverse_speed) if reverses_slowly(robot) else speed


@also_in_kernels
def clipped(value: Any, limit: Any, trig: ModuleType) -> Any:
    """A number or a symbol, held within ±`limit`."""
    return trig.fmin(trig.fmax(value, -limit), limit)
