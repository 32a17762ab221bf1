"""The one simulator behind the single, the vector and the multi-robot environment."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from crowdmpc.common.arrays import Action, FloatArray, IntArray, Observation
from crowdmpc.common.jit import kernel
from crowdmpc.common.names import check_name
from crowdmpc.envs.bodies import ABSENT, BODY, CLOCK, STRIDES, Records, Stream, places_of
from crowdmpc.envs.crowds.replay import RecordedCrowd
from crowdmpc.envs.crowds.simulated import SimulatedCrowd
from crowdmpc.envs.robots.drive import drive, saturated
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.referee import OUTCOMES, SUCCESS, VERDICT, judge
from crowdmpc.envs.simulation.sensor import sense

WORLD_LIMIT = 1e9  # Spaces need finite bounds; map coordinates such as UTM fit within these.
_ROBOT_IDENTITY = 2**62


class Simulator:
    """Independent scenes of one scenario, stepped together.

    The actors are the bodies under outside control: the robots, then the `steered` pedestrians.
    """

    def __init__(
        self,
        scenario: Scenario,
        scenes: int = 1,
        stream: Stream = "test",
        robots: int = 1,
        steered: int = 0,
    ) -> None:
        check_name("stream", stream, STRIDES)
        self.crowd = (
            RecordedCrowd(scenario, stream)
            if scenario.layout == "recording"
            else SimulatedCrowd(scenario, robots)
        )
        self.scenario = scenario = self.crowd.scenario
        self.options = (*self.crowd.options, "heading")
        count = scenario.num_pedestrians
        self.all_scenes = np.arange(scenes)
        self.actors = np.r_[count : count + robots, 0:steered].astype(np.int64)
        self.bodies = np.zeros((scenes, count + robots), BODY)
        self.bodies["radius"][:, count:] = scenario.robot_radius
        self.clocks = np.zeros(scenes, CLOCK)
        self.clocks["stride"] = STRIDES[stream]
        self.states = np.zeros((scenes, robots, scenario.dynamics.state_size))
        self.verdicts = np.zeros((scenes, len(self.actors)), VERDICT)

        actors, slots = len(self.actors), count + robots - 1
        self.positions = np.zeros((scenes, actors, scenario.history, slots, 2))
        self.visible = np.zeros((scenes, actors, scenario.history, slots), np.int8)
        self.radii = np.zeros((scenes, actors, slots))
        self.identities = np.zeros((scenes, actors, slots), np.int64)
        self.goals = np.zeros((scenes, actors, 2))
        self._rules = scenario.rules()
        # A crowd that can't be placed is refused now, not at the first reset.
        self.reset([0], self.all_scenes[:1])

    def reset(
        self,
        keys: ArrayLike,
        scenes: IntArray | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Begin new episodes. A scene's 64-bit key fixes its whole crowd."""
        scenes = self.all_scenes if scenes is None else scenes
        options = dict(options or {})
        for name in options:
            check_name("option", name, self.options)
        heading = options.pop("heading", None)
        if not (heading is None or (isinstance(heading, Real) and math.isfinite(heading))):
            raise ValueError(f"heading must be a finite number of radians, not {heading!r}")
        _wind(self.clocks, scenes, np.asarray(keys, np.uint64))
        self.crowd.place(self.bodies, self.clocks, scenes, options)
        _ready(self.bodies, self.states, self.goals, self.actors, scenes)
        if heading is not None:
            self.states[scenes, :, 2:3] = heading
        _forget(self.positions, self.visible, scenes)
        self._sense(scenes)
        for _ in range(self.crowd.head_start):
            self.crowd.walk(self.bodies, self.clocks, scenes)
            self._sense(scenes)
        judge(self.bodies, self.clocks, self.verdicts, self.actors, self._rules, scenes)

    def step(self, actions: Action, scenes: IntArray | None = None) -> None:
        """Advance `scenes` by `actions` (all scenes, actors, 2)."""
        scenes = self.all_scenes if scenes is None else scenes
        bodies, clocks = self.bodies, self.clocks
        if not _accept(actions, bodies, clocks, self.actors, scenes):
            bad = actions[~np.isfinite(actions).all(-1)][0]
            raise ValueError(f"an action must be finite, not {bad.tolist()}")
        self.crowd.walk(bodies, clocks, scenes)
        drive(self.states, bodies, actions, self._rules, scenes)
        judge(bodies, clocks, self.verdicts, self.actors, self._rules, scenes)
        self._sense(scenes)

    def _sense(self, scenes: IntArray) -> None:
        seen = (self.positions, self.visible, self.radii, self.identities)
        sense(self.bodies, self.clocks, self.actors, self._rules, scenes, *seen)

    def retire(self, scene: int, actor: int) -> None:
        """A robot leaves the scene; a steered pedestrian walks on by itself."""
        body = self.bodies[scene, self.actors[actor]]
        if body["steered"]:
            body["steered"] = False
        else:
            body["identity"] = ABSENT

    def observation(self, scene: int | slice | IntArray = 0, actor: int = 0) -> Observation:
        """Fresh arrays, for one scene or stacked over several."""
        is_robot = actor < self.states.shape[1]
        state = (
            self.states[scene, actor]
            if is_robot
            else places_of(self.bodies[scene])[..., self.actors[actor], :]
        )
        return {
            "goal": self.goals[scene, actor].copy(),
            "pedestrians": self.positions[scene, actor].copy(),
            "radii": self.radii[scene, actor].copy(),
            "robot": state.copy(),
            "step": self.clocks["step"][scene, None].copy(),
            "visible": self.visible[scene, actor].copy(),
        }

    def result(self, actor: int = 0) -> tuple[float, bool, bool, dict[str, Any]]:
        """Reward, terminated, truncated and info of the first scene."""
        verdict: Any = self.verdicts.item(0, actor)
        reward, clearance, outcome, terminated, truncated, _ = verdict
        info = {"clearance": clearance, "cost": float(clearance < 0.0)}
        if outcome:
            info.update(outcome=OUTCOMES[outcome], is_success=outcome == SUCCESS)
        return reward, terminated, truncated, info

    def observation_space(self, actor: int = 0) -> spaces.Space[Any]:
        history, slots = self.visible.shape[2:]
        state_size = self.states.shape[2] if actor < self.states.shape[1] else 2

        def world(*shape: int) -> spaces.Box:
            return spaces.Box(-WORLD_LIMIT, WORLD_LIMIT, shape, np.float64)

        widest = max(self.scenario.radius_range[1], self.scenario.robot_radius)
        return spaces.Dict(
            goal=world(2),
            pedestrians=world(history, slots, 2),
            radii=spaces.Box(0.0, widest, (slots,), np.float64),
            robot=world(state_size),
            step=spaces.Box(0, self.scenario.steps, (1,), np.int64),
            visible=spaces.Box(0, 1, (history, slots), np.int8),
        )


def action_space() -> spaces.Space[Any]:
    return spaces.Box(-1.0, 1.0, (2,), np.float32)


def as_actions(actions: ArrayLike, shape: tuple[int, ...]) -> Action:
    """`actions` as the float32 array that the simulator takes, or a clear error."""
    try:
        array = np.asarray(actions, np.float32, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"an action must be an array of numbers, not {actions!r}") from error
    if array.shape != shape:
        raise ValueError(f"the action must have shape {shape}, not {array.shape}")
    return array


@kernel
def _wind(clocks: Records, scenes: IntArray, keys: NDArray[np.uint64]) -> None:
    for index, scene in enumerate(scenes):
        clock = clocks[scene]
        clock.crowd_random, clock.sensor_random = keys[index], ~keys[index]
        clock.step = clock.frame = clock.next_identity = 0


@kernel
def _ready(
    bodies: Records, states: FloatArray, goals: FloatArray, actors: IntArray, scenes: IntArray
) -> None:
    """Robots start at rest, facing their goals."""
    for scene in scenes:
        for actor in range(len(actors)):
            body = bodies[scene, actors[actor]]
            goals[scene, actor, 0], goals[scene, actor, 1] = body.goal_x, body.goal_y
            body.steered = actor >= states.shape[1]
            if not body.steered:
                body.last_x, body.last_y, body.vx, body.vy = body.x, body.y, 0.0, 0.0
                body.identity = _ROBOT_IDENTITY + actor
                pose = body.x, body.y, math.atan2(body.goal_y - body.y, body.goal_x - body.x)
                for entry in range(states.shape[2]):
                    states[scene, actor, entry] = pose[entry] if entry < len(pose) else 0.0


@kernel
def _forget(positions: FloatArray, visible: NDArray[np.int8], scenes: IntArray) -> None:
    for scene in scenes:
        positions[scene] = 0.0
        visible[scene] = 0


@kernel
def _accept(
    actions: Action, bodies: Records, clocks: Records, actors: IntArray, scenes: IntArray
) -> bool:
    """Start the step and steer the steered pedestrians, unless an action isn't finite."""
    for scene in scenes:
        for actor in range(len(actors)):
            if not math.isfinite(np.float64(actions[scene, actor, 0]) + actions[scene, actor, 1]):
                return False
    for scene in scenes:
        clocks[scene].step += 1
        for actor in range(len(actors)):
            body = bodies[scene, actors[actor]]
            if body.steered:
                first, second = saturated(actions[scene, actor], True)
                body.vx, body.vy = first * body.speed, second * body.speed
    return True
