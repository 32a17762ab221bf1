"""The robots. Their dynamics are written once: `trig` is `math` here and `casadi` in the MPC."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from crowdmpc.common.arrays import Action, FloatArray, IntArray
from crowdmpc.common.jit import kernel
from crowdmpc.envs.bodies import Records

STATE_NAMES = {
    "bicycle": ("x", "y", "heading", "speed"),
    "holonomic": ("x", "y"),
    "unicycle": ("x", "y", "heading"),
}
_BICYCLE, _HOLONOMIC = 0, 1  # Places in STATE_NAMES: kernels don't compare text quickly.


@kernel
def _successor(
    kind: int, state: Any, control: Any, dt: float, wheelbase: float, trig: ModuleType
) -> tuple[Any, Any, Any, Any]:
    """One Euler step, padded with zeros to four entries."""
    x, y = state[0], state[1]
    if kind == _HOLONOMIC:
        return x + dt * control[0], y + dt * control[1], 0.0, 0.0
    heading = state[2]
    if kind == _BICYCLE:
        speed = state[3]
        turn_rate = speed / wheelbase * trig.tan(control[0])
        next_speed = speed + dt * control[1]
    else:
        speed, turn_rate, next_speed = control[0], control[1], 0.0
    return (
        x + dt * speed * trig.cos(heading),
        y + dt * speed * trig.sin(heading),
        heading + dt * turn_rate,
        next_speed,
    )


@dataclass(frozen=True)
class Robot:
    """Dynamics and input limits. An input is an action in [-1, 1]² times `limits`.

    | kind      | state                  | input                  |
    |-----------|------------------------|------------------------|
    | bicycle   | x, y, heading, speed   | steering, acceleration |
    | holonomic | x, y                   | vx, vy (inside a disc) |
    | unicycle  | x, y, heading          | speed, turn rate       |
    """

    kind: str
    limits: tuple[float, float]
    dt: float
    wheelbase: float

    @property
    def state_size(self) -> int:
        return len(STATE_NAMES[self.kind])

    @property
    def code(self) -> int:
        return list(STATE_NAMES).index(self.kind)

    def successor(self, state: Any, control: Any, trig: ModuleType = math) -> list[Any]:
        """The next state, of numbers or, with `trig=casadi`, of symbols."""
        step = getattr(_successor, "py_func", _successor)
        return list(step(self.code, state, control, self.dt, self.wheelbase, trig))[
            : self.state_size
        ]

    def action(self, control: FloatArray) -> Action:
        """The action that asks for the input `control`."""
        return (control / self.limits).clip(-1.0, 1.0).astype(np.float32)

    def received(self, controls: FloatArray) -> FloatArray:
        """The nearest inputs (..., 2) that reach the robot unchanged through a float32 action."""
        limits = np.array(self.limits)
        actions = np.minimum(np.maximum(controls / limits, -1.0), 1.0)
        if self.kind == "holonomic":
            # Just inside the disc, so that rounding can't carry an action over its edge.
            length = np.hypot(actions[..., :1], actions[..., 1:])
            actions = actions / np.where(length > 1.0 - 1e-7, length * (1.0 + 3e-7), 1.0)
        received: FloatArray = actions.astype(np.float32) * limits
        return received

    def reach(self, state: FloatArray, steps: int) -> FloatArray:
        """No inputs take the robot farther than this in 1 … `steps` steps. Metres, (steps,)."""
        if self.kind == "bicycle":
            speeds = abs(state[3]) + self.dt * self.limits[1] * np.arange(steps)
        else:
            speeds = np.full(steps, self.limits[0])
        return np.asarray(self.dt * speeds.cumsum())

    def braking(self, state: FloatArray, steps: int) -> FloatArray:
        """The inputs (steps, 2) that stop the robot soonest."""
        inputs = np.zeros((steps, 2))
        if self.kind == "bicycle":
            speeds = np.maximum(abs(state[3]) - self.dt * self.limits[1] * np.arange(steps + 1), 0)
            inputs[:, 1] = np.sign(state[3]) * np.diff(speeds) / self.dt
        return inputs


@kernel
def drive(
    states: FloatArray, bodies: Records, actions: Action, rules: Records, scenes: IntArray
) -> None:
    """Advance the robots' `states` (scenes, robots, n) by `actions` (scenes, actors, 2)."""
    rule = rules[0]
    for scene in scenes:
        for robot in range(states.shape[1]):
            if bodies[scene, rule.num_pedestrians + robot].identity < 0:
                continue
            first, second = saturated(actions[scene, robot], rule.robot_code == _HOLONOMIC)
            control = (first * rule.first_limit, second * rule.second_limit)
            state = states[scene, robot]
            successor = _successor(rule.robot_code, state, control, rule.dt, rule.wheelbase, math)
            for entry in range(len(state)):
                state[entry] = successor[entry]
            body = bodies[scene, rule.num_pedestrians + robot]
            body.last_x, body.last_y = body.x, body.y
            body.x, body.y = state[0], state[1]
            body.vx, body.vy = (body.x - body.last_x) / rule.dt, (body.y - body.last_y) / rule.dt


@kernel
def saturated(action: Action, to_disc: bool) -> tuple[float, float]:
    first = min(max(np.float64(action[0]), -1.0), 1.0)
    second = min(max(np.float64(action[1]), -1.0), 1.0)
    length = max(math.sqrt(first * first + second * second), 1.0) if to_disc else 1.0
    return float(first / length), float(second / length)
