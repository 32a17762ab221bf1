"""MPPI on pytorch-mppi, set up as a Nav2 user would. It needs the extra `crowdmpc[mppi]`.

The `Navigator` gives the cost-to-go. MPPI samples velocity commands, rolls them out
through the robot's own dynamics, and averages them by the score of three critics: progress,
obstacles and people. People are predicted to keep their velocity, which is filtered if it is noisy.
"""

import dataclasses
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from pytorch_mppi.mppi import MPPI, SpecificActionSampler
from scipy.ndimage import map_coordinates

from crowdmpc.agents.baselines.mppi_tuning import Tuning
from crowdmpc.agents.baselines.routing import navigator_for, observe, route_for
from crowdmpc.agents.baselines.tracking import estimates
from crowdmpc.agents.interface import checked
from crowdmpc.common.arrays import Action, BoolArray, FloatArray, Observation
from crowdmpc.common.threads import one_thread
from crowdmpc.envs.bodies import BODY
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.robots.drive import drive
from crowdmpc.envs.scenario import Scenario

MODEL_DT = 0.3  # s; a rollout's step is the whole number of the env's steps that comes nearest


def make(env: gym.Env[Any, Any], tuning: str | Path | None = None, **options: Any) -> "MppiAgent":
    """The agent for `env`. `Tuning.of` explains the other arguments."""
    scenario = scenario_of(env)
    return MppiAgent(scenario, Tuning.of(scenario, tuning, **options))


class MppiAgent:
    """MPPI with a global planner. Its actions depend on the episode's observations alone.

    Args:
        scenario: Gives the robot, the task and the fixed map.
        tuning: The parameters.
    """

    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self._scenario, self._tuning = scenario, tuning
        # A mission is won by centimetres, so its rollouts take the env's own steps.
        self._stride = 1 if scenario.mission else max(round(MODEL_DT / scenario.dt), 1)
        self._model = dataclasses.replace(scenario.dynamics, dt=self._stride * scenario.dt)
        self._rules = scenario.rules()
        self._rules["dt"], self._rules["num_pedestrians"] = self._model.dt, 0
        self._bodies, self._samples = np.zeros((tuning.samples, 1), BODY), np.arange(tuning.samples)
        self._horizon = scenario.steps if scenario.mission else tuning.horizon
        self._navigator = navigator_for(scenario, tuning.route)
        self.reset()

    def reset(self) -> None:
        """Forget the scanned obstacles, the route and the last plan."""
        self._navigator.reset()
        self._plan = torch.zeros(self._horizon, 2, dtype=torch.float64)

    def act(self, observation: Observation) -> Action:
        """The action, (2,) in [-1, 1]. An observation of step 0 begins a new episode.

        Raises:
            ValueError: If the observation is malformed.
        """
        seen = checked(observation, self._scenario)
        state, step = seen["robot"], int(seen["step"][0])
        if step == 0:
            self.reset()
        with one_thread(), torch.inference_mode(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(step)
            self._perceive(seen)
            if step % self._stride == 0:
                self._plan = torch.cat([self._plan[1:], self._plan[-1:]])
            if self._scenario.mission:
                self._plan = self._plan[: max(self._scenario.steps - step, 1)]
            self._plan = self._improved(state)
            command = self._plan[0]
        robot = self._scenario.dynamics
        return robot.action(np.array(robot.input_of(command.numpy(), state)))

    def _perceive(self, seen: Observation) -> None:
        scenario, in_view, noise = self._scenario, seen["visible"][-1] > 0, self._tuning.track_noise
        tracks = seen["pedestrians"][:, in_view], seen["visible"][:, in_view] > 0
        self._people, self._velocities = estimates(*tracks, scenario.dt, noise)
        self._here, self._radii = seen["robot"][:2], seen["radii"][in_view]
        self._goal = seen["goal"]
        observe(self._navigator, seen, scenario)
        if not scenario.mission:
            self._route = route_for(self._navigator, seen, scenario)

    def _improved(self, state: FloatArray) -> torch.Tensor:
        """The plan (steps, 2) after one iteration of MPPI."""
        # The library is given a whole plan as one input: its own loop over the steps is slow.
        tuning, ones = self._tuning, torch.ones(self._plan.numel(), dtype=torch.float64)
        mppi = MPPI(
            lambda states, plans: states,
            lambda states, plans: self._score(states, plans.view(len(plans), -1, 2)),
            len(state),
            noise_sigma=torch.diag(ones * tuning.noise**2),
            num_samples=tuning.samples,
            horizon=1,
            lambda_=tuning.temperature,
            u_max=ones,
            U_init=self._plan.view(1, -1),
            sample_null_action=True,
            specific_action_sampler=_Manoeuvres(tuning.samples * 3 // 4),
        )
        plan: torch.Tensor = mppi.command(state, shift_nominal_trajectory=False, info=self._plan)
        return plan.view(-1, 2)

    def _paths(self, states: FloatArray, commands: FloatArray) -> FloatArray:
        """The samples' positions (samples, steps, 2), by the simulator's own compiled dynamics."""
        states, paths = states[:, None].copy(), np.empty(commands.shape)
        actions, limits = np.empty((len(states), 1, 2), np.float32), self._model.limits
        for step, command in enumerate(commands.transpose(1, 2, 0)):
            first, second = self._model.input_of(command, states[:, 0].T)
            actions[:, 0, 0], actions[:, 0, 1] = first / limits[0], second / limits[1]
            drive(states, self._bodies, actions, self._rules, self._samples)
            paths[:, step] = states[:, 0, :2]
        return paths

    def _score(self, states: torch.Tensor, commands: torch.Tensor) -> torch.Tensor:
        """The cost (samples,) of commands (samples, steps, 2) from states (samples, n)."""
        paths = self._paths(states.numpy(), commands.numpy())
        delay, is_under_way = self._progress(paths)
        hazards = self._obstacle_costs(paths) + self._people_costs(paths)
        costs = torch.from_numpy(delay + (hazards * is_under_way).sum(axis=1))
        # The library adds a cost that draws commands towards 0, and so slows the robot. Nav2 all
        # but switches it off, with a weight of 0.015.
        nominal, tuning = self._plan, self._tuning
        drag = (nominal * (commands - nominal)).sum(dim=(1, 2)) / tuning.noise**2
        scores: torch.Tensor = costs - tuning.temperature * drag
        return scores

    def _progress(self, paths: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The seconds still to go (samples,), and the steps (samples, steps) up to the arrival."""
        scenario, offsets = self._scenario, paths - self._goal
        straight = np.sqrt(offsets[..., 0] ** 2 + offsets[..., 1] ** 2)
        if scenario.mission:
            return 20 * straight[:, -1], np.ones(straight.shape, bool)
        is_there = straight < 0.7 * scenario.goal_tolerance
        arrivals = is_there.cumsum(axis=1)
        remaining = self._route.at(paths[..., 0], paths[..., 1])[0] * (arrivals == 0)
        delay = (remaining.mean(axis=1) + remaining[:, -1]) / (2 * scenario.max_speed)
        return delay, arrivals == is_there

    def _obstacle_costs(self, paths: FloatArray) -> FloatArray | float:
        if self._scenario.floor is None:
            return 0.0
        tuning = self._tuning
        gaps = self._clearance(paths) - self._scenario.robot_radius
        nearness = np.exp(-gaps.clip(min=0.0) / tuning.obstacle_scale)
        depth = (1 - gaps / tuning.obstacle_margin).clip(0.0, 2.0)
        costs = tuning.obstacle_cost * self._model.dt * nearness + tuning.collision_cost * depth
        return np.asarray(costs)

    def _clearance(self, paths: FloatArray) -> FloatArray:
        """The metres (samples, steps) to the nearest obstacle, from a local costmap."""
        x, y = paths[..., 0], paths[..., 1]
        costmap = self._navigator.costmap(
            np.array([x.min(), y.min()]), np.array([x.max(), y.max()])
        )
        left, bottom, cell = costmap.frame
        cells = np.array([y - bottom, x - left]) / cell
        return map_coordinates(costmap.clearance, cells, np.float64, order=1, mode="nearest")

    def _people_costs(self, paths: FloatArray) -> FloatArray | float:
        if not len(self._people):
            return 0.0
        tuning, times = self._tuning, self._model.dt * np.arange(1, paths.shape[1] + 1)
        predicted = self._people[:, None] + self._velocities[:, None] * times[:, None]
        # Single precision is twice as quick, and exact enough about the robot.
        own, theirs = (paths - self._here).astype("f"), (predicted - self._here).astype("f")
        dx, dy = own[..., 0] - theirs[:, None, :, 0], own[..., 1] - theirs[:, None, :, 1]
        is_round = self._scenario.norm == 2
        distances = np.sqrt(dx * dx + dy * dy) if is_round else np.maximum(abs(dx), abs(dy))
        radii = (self._radii + self._scenario.robot_radius).astype("f")
        gaps = (distances - radii[:, None, None]).min(axis=0) / tuning.caution
        nearness = np.exp(-gaps.clip(min=0.0) / tuning.person_scale)
        depth = (1 - gaps / tuning.person_margin).clip(0.0, 2.0)
        costs = tuning.person_cost * nearness + tuning.collision_cost * depth
        return np.asarray(costs * self._model.dt * np.exp(-times / tuning.foresight))


class _Manoeuvres(SpecificActionSampler):  # type: ignore[misc]
    """Samples that hold their course. White noise averages out in a robot with inertia."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def sample_trajectories(self, state: torch.Tensor, nominal: torch.Tensor) -> torch.Tensor:
        """Half are smooth changes of the `nominal` plan, and half are two commands in turn."""
        count, steps = self._count // 2, len(nominal)
        knots = torch.randn(count, 2, 4, dtype=nominal.dtype)
        knots *= torch.logspace(-2, 0, count)[:, None, None]
        changes = torch.nn.functional.interpolate(knots, steps, mode="linear", align_corners=True)
        # Beyond the limits, so that many are at them.
        first, second = 2.6 * torch.rand(2, count, 1, 2, dtype=nominal.dtype) - 1.3
        is_first = torch.arange(steps)[:, None] <= torch.randint(steps, (count, 1, 1))
        return torch.cat([nominal + changes.transpose(1, 2), torch.where(is_first, first, second)])
