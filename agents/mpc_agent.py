"""The controller as an agent in an env, and the settings of it that have names."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc.agents.calibration.cache import fitting_calibration
from crowdmpc.agents.calibration.crowd_data import horizon_steps
from crowdmpc.agents.calibration.fitting import (
    WINDOW,
    Calibration,
    find_calibrator,
    probe_of,
    window_steps,
)
from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.factory import MPC_AGENTS
from crowdmpc.agents.interface import checked
from crowdmpc.agents.mpc.controller import Controller, Decision
from crowdmpc.agents.mpc.model import Solver
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import task_of
from crowdmpc.common.arrays import Action, BoolArray, FloatArray, IntArray, Observation
from crowdmpc.common.names import check_name
from crowdmpc.conformal import Calibrator, Regions
from crowdmpc.conformal.quantile import check_delta
from crowdmpc.envs import CrowdEnv
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.scenario import Scenario
from crowdmpc.envs.simulation.simulator import Simulator
from crowdmpc.predictors import ConstantVelocity, Prediction, Predictor


@dataclass(frozen=True)
class MpcOptions:
    """What `make_agent` takes for every MPC agent.

    Attributes:
        delta: the probability, or the long-run rate, at which the regions may fail; 0.1 if None.
        predictor: a name, a file, a callable or a torch module; by default the shipped one.
        calibrator: a name, an object, or ready `Regions` for whose fit you vouch.
        calibration: a `Calibration` or its file. If it doesn't fit, a new one is made.
        solver: `"sqp"`, `"do-mpc"` or an object.
        time_budget: seconds for one step.
        window: seconds under regions, outside a mission; 1 if None.
        keep_levels: adaptive regions go on learning from one episode to the next.
    """

    delta: float | None = None
    predictor: object = None
    calibrator: str | Calibrator | Regions | None = None
    calibration: Calibration | str | Path | None = None
    solver: str | Solver = "sqp"
    time_budget: float | None = None
    window: float | None = None
    keep_levels: bool = False

    def __post_init__(self) -> None:
        if self.delta is not None:
            check_delta(self.delta)
        regions = self.calibrator
        if isinstance(regions, Regions) and (
            self.calibration or self.delta not in (None, regions.delta)
        ):
            raise ValueError("ready Regions leave no room for another delta or a calibration")

    @classmethod
    def of(cls, options: dict[str, Any]) -> "MpcOptions":
        for name in options:
            check_name("option", name, [field.name for field in fields(cls)])
        return cls(**options)


class MpcAgent:
    """After `act`, `decision` holds the status, the plan and the keep-out sets."""

    def __init__(self, name: str, env: gym.Env[Any, Any], options: MpcOptions) -> None:
        self.scenario = scenario = scenario_of(env)
        default_calibrator, best_effort = MPC_AGENTS[name]
        options = _completed(options, scenario)
        assert options.window is not None
        problem = self._problem(window_steps(scenario, options.window))
        if scenario.history == 1 and (scenario.replace_arrived or scenario.recording is not None):
            raise ValueError(f"{name} needs history=2 or more to tell a newcomer from who has left")
        if name == "oracle-mpc" and options.predictor is not None:
            raise ValueError("oracle-mpc knows the future, so it takes no predictor")
        if default_calibrator is None and (options.calibrator or options.calibration):
            raise ValueError(f"{name} has no regions, so it takes no calibrator or calibration")

        self.calibration: Calibration | None = None
        self._is_oracle = name == "oracle-mpc"
        regions: Regions | None = None
        if self._is_oracle:
            self.predictor: Predictor = _Oracle(env)
            exact = np.zeros((problem.steps if scenario.mission else 1, problem.steps))
            regions = Regions(exact, options.delta or 0.1, "one-step")
        else:
            self.predictor = find_predictor(options.predictor, scenario)
            if isinstance(options.calibrator, Regions):
                regions = options.calibrator
            elif default_calibrator is not None:
                self.calibration = self._calibration(default_calibrator, options, options.window)
                regions = self.calibration.regions
        self.controller = Controller(
            problem,
            self.predictor,
            regions,
            history=scenario.history,
            best_effort=best_effort,
            solver=options.solver,
            time_budget=options.time_budget,
        )
        if self.calibration is not None:
            self.controller.least_history = self.calibration.least_history
        self._keep_levels = options.keep_levels
        self._has_company = len(getattr(env.unwrapped, "possible_agents", ())) > 1
        self.decision: Decision | None = None
        if isinstance(options.solver, str):
            # Load the kernels now, so that the first real step is as quick as any other.
            self.act(Simulator(scenario).observation())
            self.controller.reset()
            self.decision = None

    @property
    def regions(self) -> Regions | None:
        return None if self._is_oracle else self.controller.regions

    @property
    def promise(self) -> str:
        """What this agent's regions promise in this env, in a sentence."""
        scenario, regions = self.scenario, self.regions
        if regions is None:
            return "It knows the true future." if self._is_oracle else "None: it has no regions."
        if regions.promise == "long-run":
            run = "" if self._keep_levels else " Each episode starts that run anew."
            return f"Each lookahead's region misses at a long-run rate of {regions.delta:g}.{run}"
        window = f"in a window of {regions.radii.shape[1]} steps that starts at a random time"
        unit = "per mission" if scenario.mission else window
        bound = f"P(collision while the status is certified or safe) ≤ {regions.delta:g} {unit}"
        doubts = {
            "the regions were not calibrated here": self.calibration is None,
            "the crowd reacts to the robot": scenario.robot_visible,
            "recorded windows are not exchangeable": scenario.recording is not None,
            "other controlled agents are about": self._has_company,
            "who is in view depends on the robot's path": np.isfinite(scenario.sensor_range),
        }
        if reasons := [reason for reason, applies in doubts.items() if applies]:
            return f"Approximate, since {' and '.join(reasons)}: {bound}."
        return f"{bound}."

    def reset(self) -> None:
        self.controller.reset(self._keep_levels)
        self.decision = None

    def act(self, observation: Observation) -> Action:
        seen = self._follow(observation)
        self.decision = self.controller.decide(
            seen["robot"], seen["goal"], seen["pedestrians"], seen["visible"] > 0, seen["radii"]
        )
        return self.scenario.dynamics.action(self.decision.input)

    def _follow(self, observation: Observation) -> Observation:
        """Check the observation. Unless it is the next one, old regions and plans are dropped."""
        seen = checked(observation, self.scenario)
        step = int(seen["step"][0])
        if step < 0:
            raise ValueError(f"observation['step'] must not be negative, not {step}")
        if step != self.controller.time:
            self.controller.reset(self._keep_levels)
            self.controller.time = step
        return seen

    def _problem(self, window: int) -> Problem:
        return task_of(self.scenario, max(horizon_steps(self.scenario), window))

    def _calibration(self, default: str, options: MpcOptions, window: float) -> Calibration:
        scenario, offered = self.scenario, options.calibration
        assert not isinstance(offered, str | Path) and not isinstance(options.calibrator, Regions)
        has_scales = probe_of(scenario, window_steps(scenario, window)).gives_scales(self.predictor)
        # Constant velocity's rough scales only widen a mission's regions.
        is_rough = scenario.mission and type(self.predictor) is ConstantVelocity
        made_by = offered and offered.belongs_to["calibrator"]
        if default == "scaled" and (
            not has_scales or made_by == {"name": "joint"} or (is_rough and not made_by)
        ):
            default = "joint"
        method = find_calibrator(options.calibrator or default, options.delta, has_scales)
        return fitting_calibration(self.predictor, scenario, method, window, offered)


def _completed(options: MpcOptions, scenario: Scenario) -> MpcOptions:
    """What the caller leaves open follows the calibration that the caller gave."""
    offered, delta, window = options.calibration, options.delta, options.window
    if offered is not None:
        offered = offered if isinstance(offered, Calibration) else Calibration.load(offered)
        if delta is None and not isinstance(options.calibrator, Calibrator):
            delta = offered.regions.delta
        if window is None and not offered.figure("mission"):
            window = offered.belongs_to["window"] * (offered.figure("dt") or scenario.dt)
    return replace(
        options, calibration=offered, delta=delta, window=WINDOW if window is None else window
    )


class _Oracle:
    """Reads the true future from the env: the one agent that sees more than observations."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        if not isinstance(env.unwrapped, CrowdEnv):
            raise ValueError("oracle-mpc reads the future from a single env, made with gym.make")
        if env.unwrapped.scenario.robot_visible:
            raise ValueError(
                "oracle-mpc needs a crowd that ignores the robot, or its future is open"
            )
        self._env = env.unwrapped

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        places = self._env.future(steps)[0]
        # Who has left is nowhere near; a newcomer who takes the slot is in their place.
        return Prediction(np.nan_to_num(places[None, 1:], nan=1e12))
