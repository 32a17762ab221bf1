"""From an MPC agent's name and options to its controller: the task, predictor and regions."""

import dataclasses
import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from crowdmpc.agents.calibration.cache import fitting_calibration
from crowdmpc.agents.calibration.errors import plan_steps, window_steps
from crowdmpc.agents.calibration.fitting import WINDOW, find_calibrator
from crowdmpc.agents.calibration.identity import probe_of
from crowdmpc.agents.calibration.predictor_choice import find_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.evaluation.certificate import check_scenario_independent, described_scenario
from crowdmpc.agents.mpc.config import TRACKING_ERROR
from crowdmpc.agents.mpc.constraints import Avoid
from crowdmpc.agents.mpc.controller import Controller
from crowdmpc.agents.mpc.forecast.sources import (
    Caveats,
    FixedMargin,
    RegionSource,
    TrueFuture,
    UncertifiedFactor,
    conformal_source,
)
from crowdmpc.agents.mpc.problem import FILTER_DEPARTURE_COST
from crowdmpc.agents.mpc.tasks import Task, as_published, task_of
from crowdmpc.agents.mpc_agent.options import MPC_AGENTS, MpcKind, MpcOptions
from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.conformal import Calibrator, Regions, TripRegions
from crowdmpc.envs import CrowdEnv, Scenario
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.settings import warn_of_no_effect
from crowdmpc.predictors import ConstantVelocity, Prediction, Predictor

NOISE_DEVIATIONS = 5.0  # Normal noise moves only one position in 270,000 by more than so many.
GONE = 1e12  # m to where the oracle puts someone who has left
# To a shield, a safe step is worth changing an action in [-1, 1]² by 0.5.
SHIELD_SAFETY_WEIGHT = FILTER_DEPARTURE_COST * 0.5**2
SHIELD_SECONDS = 2.0  # that an evading shield plans ahead; with less, a policy leads it into traps
OWN_POLICY = "its own"  # how a certificate describes the policy of an agent that isn't a shield


def robots_task(scenario: Scenario, least_steps: int, options: MpcOptions) -> Task:
    """Return the scenario's task for a real robot, which comes to rest at its goal."""
    if options.factor is not None:
        raise ValueError("only the shield takes a factor: an MPC agent's knob is caution")
    comfort = 1.0 if options.comfort is None else options.comfort
    steps = max(plan_steps(scenario), least_steps)
    task = task_of(scenario, steps, comfort, options.weights)
    if options.caution is None or options.caution == 1:
        return task
    if task.weights is None:
        raise ValueError("caution is for trips: a mission's cost is the paper's")
    weights = dataclasses.replace(task.weights, risk=options.caution * task.weights.risk)
    return task_of(scenario, steps, comfort, weights)


def agents_task(scenario: Scenario, least_steps: int, options: MpcOptions) -> Task:
    """Return the same for an env, whose episode ends as soon as the robot is at its goal."""
    return dataclasses.replace(robots_task(scenario, least_steps, options), stops_at_goal=False)


def shields_task(scenario: Scenario, least_steps: int, options: MpcOptions) -> Task:
    """Return the task of filtering actions, whose plans are shorter than an agent's."""
    for name in ("comfort", "weights", "caution"):
        if getattr(options, name) is not None:
            raise ValueError(f"the shield takes no {name}: it changes an action only for safety")
    if options.stops or scenario.mission or options.delta == 0:
        return task_of(scenario, least_steps).as_a_filter()
    # Among people who ignore it, a robot that insists on leaving every region backs away into
    # corners. So a shield that evades weighs safety as a cost, beside the same risk as the
    # controller does. With delta=0 there are no errors by which to weigh a risk.
    task = task_of(scenario, max(least_steps, round(SHIELD_SECONDS / scenario.dt))).as_a_filter()
    return dataclasses.replace(task, cautious=True, safety_weight=SHIELD_SAFETY_WEIGHT)


class Role(NamedTuple):
    """What a controller is used for.

    Attributes:
        task: Gives its task, from the scenario, the least length of a plan, and the options.
        policy: The description of the policy that a shield filters, for its certificate.
        title: What a certificate calls the agent, if not by its name.
        is_on_a_robot: Whether it will meet real people, and not those of the scenario.
    """

    task: Callable[[Scenario, int, MpcOptions], Task] = agents_task
    policy: str = OWN_POLICY
    title: str | None = None
    is_on_a_robot: bool = False


def set_up(
    name: str, env: Any, options: MpcOptions, role: Role
) -> tuple[Controller, dict[str, Any]]:
    """Find or make the parts of the agent `name`. This does nothing about the option `risk`.

    Returns:
        The controller, and the description of the agent and its episodes for a certificate.
    """
    scenario = env if isinstance(env, Scenario) else scenario_of(env)
    kind = MPC_AGENTS[name]
    has_other_robots = len(getattr(getattr(env, "unwrapped", env), "possible_agents", ())) > 1
    _check_suitable(name, scenario, options, has_other_robots)
    _warn_of_idle_options(kind, scenario, options)
    offered = options.calibration
    assert offered is None or isinstance(offered, Calibration)
    window = _window(options, offered, scenario)

    task = role.task(scenario, window_steps(scenario, window), options)
    if not kind.best_effort:
        task = as_published(task, scenario)
    predictor: Predictor
    if kind.knows_future:
        predictor = Oracle(env)
        if not (scenario.swept or scenario.mission):
            # The oracle puts someone who leaves far away, and a swept step would avoid their way.
            task = dataclasses.replace(task, constraint=Avoid(task.robot_radius, task.norm))
    else:
        calibrated_for = offered.belongs_to["predictor"] if offered else None
        predictor = find_predictor(options.predictor, scenario, calibrated_for=calibrated_for)

    regions: Calibration | Regions | None = None
    is_recorded = scenario.recording is not None
    if isinstance(options.calibrator, Regions):
        regions = options.calibrator
    elif role.is_on_a_robot and offered is not None and _is_the_sites_own(offered, options):
        # No simulated crowd could stand in for the people who were recorded at the robot's site.
        offered.check_fits(predictor, norm=task.norm, history=scenario.history, dt=scenario.dt)
        regions = offered
        if options.delta is not None and options.delta != offered.regions.delta:
            regions = offered.with_delta(options.delta)
        is_recorded = True
    elif kind.calibrator is not None and options.delta != 0:
        regions = _calibration(kind, predictor, scenario, window, options, offered)
    episodes = _described_episodes(scenario, regions, options, role, has_other_robots)
    if isinstance(regions, Calibration):
        regions = regions.without_a_stale_certificate(episodes)

    source: RegionSource | None = None
    caveats = caveats_of(scenario, has_other_robots)
    if role.is_on_a_robot:  # An agent's promise speaks of its own env, but a robot has none.
        simulated = f"the simulated crowd of {described_scenario(scenario)}"
        caveats = caveats._replace(crowd="the crowd of its recording" if is_recorded else simulated)
    if options.factor is not None:
        source = _source_with_factor(regions, options.factor, task, caveats)
    elif regions is not None:
        source = conformal_source(regions, task.steps, task.moving, caveats)
    elif kind.knows_future:
        source = TrueFuture(task.steps, scenario.crowd_reacts)
    elif options.margin:
        source = FixedMargin(options.margin, scenario.dt, window_steps(scenario, window))

    tracking_error = options.tracking_error
    if tracking_error is None:
        tracking_error = TRACKING_ERROR if scenario.base_is_imperfect else 0.0
    speed = _speed_bound(kind, options, scenario)
    controller = Controller(
        task,
        predictor,
        source,
        history=scenario.history,
        best_effort=kind.best_effort,
        solver=kind.solver if options.solver is None else options.solver,
        search=options.search,
        navigator=task.navigator(options.route, tracking_error),
        time_budget=options.time_budget,
        fallback=options.fallback,
        delay=scenario.action_delay,
        coasting_steps=0 if kind.knows_future else None,
        sensor_error=_sensor_error(options, scenario, speed),
        tracking_error=tracking_error,
        max_pedestrian_speed=speed,
    )
    return controller, controller.subject | episodes


class Oracle:
    """A predictor that reads the true future from the env, to show the best that any could do.

    It is the one part of any agent that sees more than observations.
    """

    def __init__(self, env: object) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CrowdEnv):
            raise ValueError("oracle-mpc reads the future from a single env, made with gym.make")
        # On a trip, a reacting crowd's walk with no robot about is still a good guess.
        if inner.scenario.crowd_reacts and inner.scenario.mission:
            raise ValueError("in a mission, oracle-mpc needs a crowd that ignores the robot")
        self._env = inner

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        """Return the true positions of whoever holds each slot. An empty slot is `GONE`."""
        places = self._env.future(steps)[0]
        return Prediction(np.nan_to_num(places[None, 1:], nan=GONE))


def _check_suitable(
    name: str, scenario: Scenario, options: MpcOptions, has_other_robots: bool
) -> None:
    kind = MPC_AGENTS[name]
    if scenario.history == 1 and (scenario.replace_arrived or scenario.recording is not None):
        raise ValueError(f"{name} needs history=2 or more to tell a newcomer from who has left")
    if kind.knows_future and options.predictor is not None:
        raise ValueError(f"{name} knows the future, so it takes no predictor")
    if kind.calibrator is None and (options.calibrator or options.calibration or options.trip):
        raise ValueError(f"{name} has no regions, so it takes no calibrator, calibration or trip")
    if kind.calibrator is None and options.delta is not None:
        raise ValueError(f"{name} has no regions, so it takes no delta, and promises nothing")
    if options.margin is not None and (kind.calibrator or kind.knows_future):
        raise ValueError(f"only nominal-mpc takes a margin, not {name}")
    if options.margin and options.max_pedestrian_speed not in (None, math.inf):
        raise ValueError("a margin would void the promise of max_pedestrian_speed: give only one")
    if options.delta == 0 and not kind.trip:
        raise ValueError(f"{name}'s delta must be above 0: only conformal-mpc has delta=0")
    if options.risk is None:
        return
    if scenario.mission:
        raise ValueError("risk is for trips. A mission's promise is delta, and certify tests it")
    if not kind.trip or options.window is not None or options.trip is False:
        raise ValueError(
            "risk sizes a trip's regions: use conformal-mpc or a shield, and no window"
        )
    check_scenario_independent(scenario)
    if has_other_robots:
        raise ValueError("risk is certified for a single robot, so it needs an env of one")


def _warn_of_idle_options(kind: MpcKind, scenario: Scenario, options: MpcOptions) -> None:
    """Warn of options that a program may well give to all its agents, but that do nothing here."""
    given = {name for name, value in vars(options).items() if value is not None}
    if scenario.mission:
        for name in sorted(given & {"window", "trip", "comfort", "weights", "route"}):
            warn_of_no_effect(name, "outside a mission")
    elif "window" in given and options.delta == 0:
        warn_of_no_effect("window", "to calibrated regions, and delta=0 has none")
    if options.risk is None:
        for name in sorted(given & {"workers", "scheduler"}):
            warn_of_no_effect(name, "to the search that risk= starts")
    calibrator = options.calibrator or kind.calibrator
    if options.keep_levels and calibrator in (None, "joint", "scaled", "union"):
        warn_of_no_effect("keep_levels", "to adaptive regions")


# The regions. What the user leaves open follows the calibration that the user offers, if any.


def _window(options: MpcOptions, offered: Calibration | None, scenario: Scenario) -> float:
    """Return the seconds that a window's regions span. To stop, they must last as long as that."""
    if options.window is not None:
        return options.window
    if offered is not None and not offered.figure("mission"):
        return float(offered.belongs_to["window"] * (offered.figure("dt") or scenario.dt))
    stopping_time = (scenario.dynamics.stopping_steps + scenario.action_delay) * scenario.dt
    return max(WINDOW, stopping_time) if options.stops else WINDOW


def _is_the_sites_own(offered: Calibration, options: MpcOptions) -> bool:
    """Return whether a calibration is of recorded people, and no option asks for another kind."""
    is_recorded = not {"recording", "tracks"}.isdisjoint(offered.belongs_to["crowd"])
    is_of_its_kind = options.calibrator in (None, offered.belongs_to["calibrator"]["name"])
    asks_for_more = (options.risk, options.trip, options.window) != (None, None, None)
    return is_recorded and is_of_its_kind and not asks_for_more and options.delta != 0


def _calibration(
    kind: MpcKind,
    predictor: Predictor,
    scenario: Scenario,
    window: float,
    options: MpcOptions,
    offered: Calibration | None,
) -> Calibration:
    """Return the offered, a stored or a new calibration for the agent."""
    has_scales = probe_of(scenario, window_steps(scenario, window)).gives_scales(predictor)
    calibrator = options.calibrator or kind.calibrator
    assert isinstance(calibrator, str | Calibrator)
    if options.calibrator is None and calibrator == "scaled":
        if offered is not None:
            prefers_joint = offered.belongs_to["calibrator"] == {"name": "joint"}
        else:  # Constant velocity's scales are rough, and only widen a mission's regions.
            prefers_joint = scenario.mission and type(predictor) is ConstantVelocity
        if prefers_joint or not has_scales:
            calibrator = "joint"
    delta = options.delta
    if delta is None and offered is not None and isinstance(calibrator, str):
        delta = offered.regions.delta

    if scenario.mission:
        trip = False
    elif options.trip is not None or options.risk is not None:
        trip = options.trip is not False
    elif offered is not None:
        trip = isinstance(offered.regions, TripRegions)
    else:
        is_plain = options.window is None and options.calibrator in (None, "scaled", "joint")
        trip = kind.trip and is_plain and scenario.recording is None
    method = find_calibrator(calibrator, delta, has_scales)
    return fitting_calibration(predictor, scenario, method, window, trip, offered)


def _source_with_factor(
    given: Calibration | Regions | None, factor: float, task: Task, caveats: Caveats
) -> RegionSource:
    if not (isinstance(given, Calibration) and isinstance(given.regions, TripRegions)):
        raise ValueError("factor needs regions that are calibrated for a whole trip: vary delta")
    if factor == 1:
        return conformal_source(dataclasses.replace(given, factor=None), task.steps, True, caveats)
    return UncertifiedFactor(dataclasses.replace(given, factor=factor), caveats, task.steps)


def caveats_of(scenario: Scenario, has_other_robots: bool) -> Caveats:
    """Return why the robot's episodes may not be exchangeable with those of the calibration."""
    causes = {
        "the crowd reacts to the robot": scenario.crowd_reacts,
        "recorded windows are not exchangeable": scenario.recording is not None,
        "other controlled agents are about": has_other_robots,
        "who is in view depends on the robot's path": scenario.view_is_limited,
        "a swept step starts from a noisy position": scenario.swept and scenario.sensor_noise > 0,
        "a swept step starts from a late position": scenario.swept and scenario.sensor_is_late,
        "the regions of someone who is missed are extrapolated": scenario.missed_detections > 0,
        "the base doesn't follow its model": scenario.base_is_imperfect,
        "old regions may pass to another person when ids switch": scenario.id_switches > 0,
    }
    return Caveats(tuple(cause for cause, applies in causes.items() if applies))


# The speed bound


def _speed_bound(kind: MpcKind, options: MpcOptions, scenario: Scenario) -> float:
    """Return the bound on people's speed in m/s, or infinity.

    The scenario's own bound is taken where `delta=0` asks for one, or where it holds with no
    further assumption.
    """
    if options.max_pedestrian_speed is not None:
        return options.max_pedestrian_speed
    if scenario.max_pedestrian_speed is None:
        if options.delta == 0:
            raise ValueError(
                "with your own model or in a recording, delta=0 needs max_pedestrian_speed"
            )
        return math.inf
    is_seen_exactly = not (scenario.sensor_noise or scenario.tracker_is_faulty)
    comes_for_free = kind.trip and not scenario.mission and is_seen_exactly and scenario.history > 1
    return scenario.max_pedestrian_speed if comes_for_free or options.delta == 0 else math.inf


def _sensor_error(options: MpcOptions, scenario: Scenario, speed: float) -> float:
    if options.sensor_error is not None:
        return options.sensor_error
    if speed == math.inf:
        return 0.0
    lateness = scenario.sensor_latency + scenario.sensor_jitter
    return NOISE_DEVIATIONS * scenario.sensor_noise + lateness * speed


# What a certificate is for


def _described_episodes(
    scenario: Scenario,
    given: Calibration | Regions | None,
    options: MpcOptions,
    role: Role,
    has_other_robots: bool,
) -> dict[str, Any]:
    """Return what a certificate depends on besides the controller's own settings."""
    regions = given.regions if isinstance(given, Calibration) else given
    return {
        "policy": role.policy,
        "scenario": _digest(scenario),
        "regions": regions and _digest(regions),
        "number of robots": "several" if has_other_robots else None,
        "factor": None if options.factor is None else f"{options.factor}",
    }


def _digest(record: Scenario | Regions) -> str:
    """Return a digest of the fields that differ from their defaults."""
    shown = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if repr(value) != repr(field.default):
            shown[field.name] = value.tolist() if isinstance(value, np.ndarray) else value
    return hashlib.sha256(repr(sorted(shown.items())).encode()).hexdigest()[:16]
