"""From an MPC agent's name and options to its predictor, calibration and controller."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from crowdmpc.agents.calibration.cache import fitting_calibration
from crowdmpc.agents.calibration.calibrators import find_calibrator
from crowdmpc.agents.calibration.fitting import WINDOW, probe_of, window_steps
from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.horizon import horizon_of
from crowdmpc.agents.mpc.controller import Controller
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import task_of
from crowdmpc.agents.mpc_options import MPC_AGENTS, MpcOptions
from crowdmpc.agents.oracle import Oracle
from crowdmpc.agents.promise import promise_of
from crowdmpc.conformal import Calibrator, Regions
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors import ConstantVelocity, Predictor


class MpcSetup(NamedTuple):
    """All that an MPC agent is made of."""

    scenario: Scenario
    controller: Controller
    calibration: Calibration | None
    regions: Regions | None
    promise: str
    options: MpcOptions


def navigation_task(scenario: Scenario, window: int) -> Problem:
    """The scenario's task, with plans that are at least as long as the window."""
    return task_of(scenario, max(horizon_of(scenario).steps, window))


def set_up(
    name: str,
    env: gym.Env[Any, Any],
    options: MpcOptions,
    problem_of: Callable[[Scenario, int], Problem] = navigation_task,
) -> MpcSetup:
    """Find or make the parts of the agent `name`. `problem_of` takes the window in steps."""
    scenario, kind = scenario_of(env), MPC_AGENTS[name]
    _check_suitable(name, scenario, options)
    offered = options.calibration
    if offered is not None and not isinstance(offered, Calibration):
        offered = Calibration.load(offered)
    window = _window(options, offered, scenario)
    problem = problem_of(scenario, window_steps(scenario, window))
    calibrated_for = offered.belongs_to["predictor"] if offered else None
    predictor = (
        Oracle(env)
        if kind.knows_future
        else find_predictor(options.predictor, scenario, calibrated_for=calibrated_for)
    )

    calibration, regions = None, None
    if isinstance(options.calibrator, Regions):
        regions = options.calibrator
    elif kind.calibrator is not None:
        has_scales = probe_of(scenario, window_steps(scenario, window)).gives_scales(predictor)
        chosen = options.calibrator or _default_calibrator(
            kind.calibrator, predictor, has_scales, scenario, offered
        )
        method = find_calibrator(chosen, _delta(options, offered), has_scales)
        calibration = fitting_calibration(predictor, scenario, method, window, offered)
        regions = calibration.regions

    controller = Controller(
        problem,
        predictor,
        _exact_regions(problem) if kind.knows_future else regions,
        history=scenario.history,
        best_effort=kind.best_effort,
        solver=options.solver,
        time_budget=options.time_budget,
        least_history=1 if calibration is None else calibration.least_history,
    )
    promise = "It knows the true future."
    if not kind.knows_future:
        promise = promise_of(regions, problem.horizon, env, calibration, options)
    return MpcSetup(scenario, controller, calibration, regions, promise, options)


def _check_suitable(name: str, scenario: Scenario, options: MpcOptions) -> None:
    kind = MPC_AGENTS[name]
    if scenario.history == 1 and (scenario.replace_arrived or scenario.recording is not None):
        raise ValueError(f"{name} needs history=2 or more to tell a newcomer from who has left")
    if kind.knows_future and options.predictor is not None:
        raise ValueError(f"{name} knows the future, so it takes no predictor")
    if kind.calibrator is None and (options.calibrator or options.calibration):
        raise ValueError(f"{name} has no regions, so it takes no calibrator or calibration")


# What the user leaves open follows the calibration that the user offers.


def _window(options: MpcOptions, offered: Calibration | None, scenario: Scenario) -> float:
    if options.window is not None:
        return options.window
    if offered is None or offered.figure("mission"):
        return WINDOW
    return float(offered.belongs_to["window"] * (offered.figure("dt") or scenario.dt))


def _delta(options: MpcOptions, offered: Calibration | None) -> float | None:
    if options.delta is None and offered and not isinstance(options.calibrator, Calibrator):
        return offered.regions.delta
    return options.delta


def _default_calibrator(
    preferred: str,
    predictor: Predictor,
    has_scales: bool,
    scenario: Scenario,
    offered: Calibration | None,
) -> str:
    """The agent's `preferred` one, but plain joint regions where scaled ones won't do."""
    if preferred != "scaled":
        return preferred
    if not has_scales:
        return "joint"
    if offered is not None:
        return "joint" if offered.belongs_to["calibrator"] == {"name": "joint"} else "scaled"
    # Constant velocity's scales are rough, and only widen a mission's regions.
    return "joint" if scenario.mission and type(predictor) is ConstantVelocity else "scaled"


def _exact_regions(problem: Problem) -> Regions:
    """Of radius zero, and not kept from step to step. Their delta is never used."""
    times = problem.steps if problem.horizon.has_deadline else 1
    return Regions(np.zeros((times, problem.steps)), 0.1, "one-step")
