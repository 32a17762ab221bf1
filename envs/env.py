"""The Gymnasium environment."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from crowdmpc.common.arrays import Action, FloatArray, IntArray, Observation
from crowdmpc.envs.bodies import ABSENT, Stream
from crowdmpc.envs.recordings import Recording
from crowdmpc.envs.registry import make_scenario
from crowdmpc.envs.rendering import RENDER_MODES, Renderer
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import Simulator, action_space, as_actions, episode_key


class CrowdEnv(gym.Env[Observation, Action]):
    """A robot crosses a crowd.

    ## Action

    float32 in [-1, 1]², scaled by the robot's limits; values beyond are clipped. Bicycle: steering
    and acceleration. Holonomic: velocity, at most `max_speed` long. Unicycle: speed and turn rate.
    Differential drive: the accelerations of its speed and of its turn rate.

    ## Observation

    Metres in the world frame; fresh arrays at every step.

    | key           | shape           | meaning                                                |
    |---------------|-----------------|--------------------------------------------------------|
    | `robot`       | (n,)            | the state; x and y come first                          |
    | `goal`        | (2,)            |                                                        |
    | `pedestrians` | (history, N, 2) | positions, oldest first; 0 where not observed          |
    | `visible`     | (history, N)    | 1 where the position is a real observation             |
    | `radii`       | (N,)            |                                                        |
    | `step`        | (1,)            | steps since reset                                      |
    | `scan`        | (scan_rays,)    | only with obstacles: metres to the first along each ray |

    Ray i points at the heading + 2πi / `scan_rays`, from the robot's centre, and passes through
    people. For the scan, a holonomic robot's heading is 0. A faulty scan has 0 for no measurement.
    When a slot passes to another pedestrian, its history is cleared.

    ## Reward

    `success_reward` on success, `collision_reward` on a collision, and otherwise
    (gap - `discomfort_distance`) × `discomfort_factor` × dt while that is negative. Every step
    also costs `distance_factor` × the squared distance to the goal.

    ## Start

    The robot is at rest and, unless `random_heading`, faces its goal. The seed fixes the obstacles
    and the whole crowd, whatever the robot does, unless the crowd sees it (`robot_visible`).
    `options` may give `start`, `goal`, `heading` and, in a replay, `frame`.

    ## End

    A collision, an arrival and a mission's end terminate; any other time limit truncates. The info
    then holds `outcome` and `is_success`. It always holds `clearance` (the gap to the nearest
    pedestrian in metres) and `cost` (1 on a collision). On a collision, `collided_with` is
    "pedestrian" or "obstacle"; the obstacle counts if both are hit at once. If somebody was hit,
    `collided_slot` is their index along the observation's axis N, and `collided_id` is their
    identity, as `future` gives it and as replays show it.

    ## Arguments

    Every field of `Scenario`, in place of those of `scenario`, which is an id or a `Scenario`.
    `stream="training"` draws episodes that no test seed gives. `text_info=False` leaves `outcome`
    and the `collided_` keys out of the info, for wrappers that turn it into tensors.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: str | Scenario = "CrowdMPC/Mission-v0",
        render_mode: str | None = None,
        stream: Stream = "test",
        text_info: bool = True,
        **settings: Any,
    ) -> None:
        self.simulator = Simulator(make_scenario(scenario, **settings), stream=stream)
        self.scenario = self.simulator.scenario
        self._next_simulator = self.simulator  # `configure` replaces it, for the next reset.
        self.observation_space = self.simulator.observation_space()
        self.action_space = action_space()
        self.metadata = {**self.metadata, "render_fps": max(round(1 / self.scenario.dt), 1)}
        self.render_mode = render_mode
        self._renderer = Renderer(render_mode)
        self._text_info = text_info
        self.last_action: Action = np.zeros(2, np.float32)  # after any wrappers, before clipping
        self._is_running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin an episode, and return its first observation and info.

        Raises:
            ValueError: If an option is unknown or wrong.
        """
        super().reset(seed=seed)
        self._is_running = False  # A reset that is refused midway leaves no episode to go on with.
        self.simulator = self._next_simulator
        self.simulator.reset([episode_key(self.np_random)], options=options)
        self._is_running = True
        if self.render_mode == "human":
            self.render()
        *_, info = self.simulator.result(text=self._text_info)
        return self.simulator.observation(), info

    def step(self, action: Action) -> tuple[Observation, SupportsFloat, bool, bool, dict[str, Any]]:
        """Advance by `dt`, and return observation, reward, terminated, truncated and info.

        Raises:
            gymnasium.error.ResetNeeded: If no episode is running.
            ValueError: If `action` isn't two finite numbers.
        """
        if not self._is_running:
            raise gym.error.ResetNeeded("no episode is running: call reset() before step()")
        self.last_action = as_actions(action, (2,))
        self.simulator.step(self.last_action[None, None])
        reward, terminated, truncated, info = self.simulator.result(text=self._text_info)
        self._is_running = not (terminated or truncated)
        if self.render_mode == "human":
            self.render()
        return self.simulator.observation(), reward, terminated, truncated, info

    def configure(self, **settings: Any) -> None:
        """Change settings from the next reset on, as a curriculum does. The spaces stay.

        So make the env with the largest crowd, radii, time limit and scan range that it is to have.
        `scenario` changes at once. An agent or a wrapper keeps the one that it was made with.

        Raises:
            ValueError: If a setting is wrong, needs other spaces, or is `robot`, `dt` or `mission`.
                Nothing has changed then.

        Example:
            >>> env = CrowdEnv("DenseCrowd-v0")
            >>> env.configure(num_walking=(2, 4))
            >>> env.reset(seed=0)[0]["radii"].shape
            (20,)
        """
        self._next_simulator = self._next_simulator.configured(settings, self.observation_space)
        self.scenario = self._next_simulator.scenario

    def render(self) -> Any:
        """Draw the scene: into an RGB frame under "rgb_array", in a window under "human"."""
        return self._renderer.render(self.simulator)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._renderer.close()

    def future(self, steps: int) -> tuple[FloatArray, IntArray]:
        """Return the true crowd, now and over `steps` more steps, as it walks with no robot about.

        Returns:
            Positions (steps + 1, N, 2), NaN in an empty slot, and identities (steps + 1, N).
        """
        positions, identities = self.simulator.future(steps)
        count = self.scenario.num_pedestrians
        return positions[:, :count], identities[:, :count]


def scenario_of(env: object) -> Scenario:
    """Return the scenario of any of our environments, wrapped or not."""
    scenario = getattr(getattr(env, "unwrapped", env), "scenario", None)
    if not isinstance(scenario, Scenario):
        raise ValueError(f"expected a CrowdMPC environment, not {env!r}")
    return scenario


def record_crowd(env: gym.Env[Any, Any]) -> Recording:
    """Record the crowd of the episode that `env` was just reset to, up to the time limit.

    It is the crowd as it walks with no robot about, and the env itself doesn't move.

    Raises:
        ValueError: If `env` isn't one of ours, or the recording would be over the limits.
    """
    scenario = scenario_of(env)
    inner = env.unwrapped
    assert isinstance(inner, CrowdEnv)
    positions, identities = inner.future(scenario.steps)
    frames, slots = np.nonzero(identities != ABSENT)
    return Recording(frames, identities[frames, slots], positions[frames, slots], dt=scenario.dt)
