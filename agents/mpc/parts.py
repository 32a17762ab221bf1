"""Making a controller's sensors and its forecaster, for its problem and its options."""

import numpy as np

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.mpc.config import Config
from crowdmpc.agents.mpc.constraints import Avoid
from crowdmpc.agents.mpc.forecast.forecaster import Forecaster
from crowdmpc.agents.mpc.forecast.sources import (
    NoRegions,
    RegionSource,
    SpeedBoundAlone,
    conformal_source,
)
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import Task
from crowdmpc.agents.navigation import BerthGauge, ObstacleMemory
from crowdmpc.agents.sensing import ActuatorModel, OrdinaryBase, Sensors, Shelter, Tracker
from crowdmpc.conformal import Regions
from crowdmpc.envs.robots.differential import Differential
from crowdmpc.predictors import Predictor


def source_for(
    problem: Problem,
    config: Config,
    predictor: Predictor,
    regions: Calibration | Regions | RegionSource | None,
    subject: dict[str, object],
) -> RegionSource:
    """Return the source of the keep-out sets, for the `regions` that a controller was given.

    A certificate is dropped unless it is for this `subject`, which describes the controller.

    Raises:
        ValueError: The regions don't fit the predictor or the problem.
    """
    if regions is None:
        return (SpeedBoundAlone if config.speed_bound else NoRegions)(problem.steps)
    # A ready source needs no such check, because its maker has done it.
    if isinstance(regions, Calibration):
        regions.check_fits(predictor, norm=problem.norm, history=config.history, dt=config.period)
    if not isinstance(regions, RegionSource):
        regions = conformal_source(regions, problem.steps, problem.moving)
    if regions.calibration is not None:
        regions.calibration.check_floor(predictor, problem.floor)
        # Only the settings are compared here. An agent has already compared the scenario.
        valid = regions.calibration.without_a_stale_certificate(subject)
        if valid is not regions.calibration:
            return conformal_source(valid, problem.steps, problem.moving, regions.caveats)
    return regions


def forecaster_for(
    problem: Problem, config: Config, predictor: Predictor, source: RegionSource
) -> Forecaster:
    """Return the forecaster that puts the regions of a `source` round a predictor's predictions."""
    main_constraint = problem.constraints[problem.disc_index if problem.has_disc else 0]
    return Forecaster(
        predictor,
        source,
        config.speed_bound,
        norm=problem.norm,
        clearances=main_constraint.clearances,
        floor=problem.floor,
        history=config.history,
        coasting_steps=config.coasting_steps,
        # A prediction needs two sightings. But a real robot had better mind even a glimpse.
        least_sightings=1 if config.is_for_a_real_robot else 2,
        least_history=config.least_history,
        sensor_error=config.sensor_error,
        drops_failed=config.best_effort,
        remembers_failures=source.spans_a_trip or not problem.moving,
        # Someone who leaves the view voids the promise if the calibration had no such people, or if
        # a constraint keeps the robot near someone.
        all_must_stay=config.least_history > 1 or not _only_avoids(problem),
    )


def sensors_for(
    problem: Problem, config: Config, memory: ObstacleMemory, stopping_steps: int
) -> Sensors:
    """Return the sensors of a robot whose backups move for up to `stopping_steps`."""
    tracker = Tracker(
        config.track_steps,
        config.period,
        config.coasting_steps,
        config.association_period,
        config.sensor_error,
        problem.floor,
    )
    actuators = None
    base = None
    if isinstance(problem, Task) and isinstance(problem.robot, Differential):
        actuators = ActuatorModel(problem.robot, config.delay)
        if problem.moving and config.tracking_error:
            base = OrdinaryBase(problem.robot, config.delay)
    stops_for_people = stopping_steps > 0 and _only_avoids(problem)
    return Sensors(
        tracker,
        memory,
        problem.heading,
        has_position=problem.has_disc,
        actuators=actuators,
        base=base,
        shelter=_shelter(problem, config, stopping_steps) if stops_for_people else None,
        berth_gauge=_berth_gauge(problem, config, stopping_steps) if stops_for_people else None,
    )


def _shelter(problem: Problem, config: Config, stopping_steps: int) -> Shelter | None:
    """Return the shelter of the walls, if there are any and the people have a top speed."""
    bound = config.speed_bound
    if bound is None or problem.floor is None or problem.norm != 2 or not isinstance(problem, Task):
        return None
    radius = problem.robot_radius + config.tracking_error
    return Shelter(
        problem.floor, bound.stride, config.sensor_error, radius, stopping_steps, problem.reach
    )


def _berth_gauge(problem: Problem, config: Config, stopping_steps: int) -> BerthGauge | None:
    """Return the gauge of the room to keep from people, if a real robot must be able to stop."""
    if config.fallback != "stop" or not config.is_for_a_real_robot or config.period is None:
        return None
    # A car's input gives it a speed, which moves it only a step later.
    reach = problem.reach(np.zeros(problem.state_size), stopping_steps)
    creeping_steps = min(config.delay + 1 + int(np.count_nonzero(reach == 0)), stopping_steps)
    stride = 0.0 if config.speed_bound is None else config.speed_bound.stride
    return BerthGauge(
        creeping_steps,
        stopping_steps,
        config.period,
        stride,
        config.tracking_error,
        config.sensor_error,
    )


def _only_avoids(problem: Problem) -> bool:
    return all(isinstance(each, Avoid) for each in problem.constraints)
