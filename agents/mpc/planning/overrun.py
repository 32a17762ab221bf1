"""The constraints for a real base, which trails its plans and may overrun its stop.

A base that overruns meets people and obstacles as the model would if they were moved towards it. So
each constraint gets a moved copy, which a plan must keep as well. No plan can do better than to
brake at once, so a copy asks for no more room than that would leave.
"""

import math
from dataclasses import replace

import numpy as np

from crowdmpc.agents.mpc.exact_check import stands_still
from crowdmpc.agents.mpc.forecast.keep_out import TightenedConstraint
from crowdmpc.agents.mpc.obstacles import ObstacleConstraint
from crowdmpc.agents.mpc.planning.step import StepContext
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import as_complex, away_from_segment

# A path of braking is measured at so many points of each step, which is exact to so many metres.
BRAKING_SAMPLES = 5
BRAKING_TOLERANCE = 2e-3


def people_with_overrun(
    constraints: list[TightenedConstraint], context: StepContext
) -> list[TightenedConstraint]:
    """Return the constraints on people for the step's base. An exact base leaves them as given."""
    measurement, overshoot = context.measurement, context.measurement.overshoot
    # A base that lags is behind its plan. That is harmless among fixed obstacles, but people move
    # meanwhile, so the robot keeps that much more room from them.
    if trail := math.dist(measurement.state[:2], measurement.measured_state[:2]):
        constraints = [replace(each, clearances=each.clearances + trail) for each in constraints]
    if overshoot is None or not len(measurement.people.radii):
        return constraints
    braking = _braking_states(context)
    steps = max(int(np.count_nonzero(~stands_still(braking))), len(context.pending) + 1)
    copies = [
        replace(each, sets=each.sets.moved(overshoot.brought_nearer)).eased_for(
            braking[: steps + 1], BRAKING_TOLERANCE
        )
        for each in constraints
    ]
    return constraints + copies


def obstacles_with_overrun(
    obstacles: ObstacleConstraint, context: StepContext, reach: float
) -> ObstacleConstraint:
    """Return the obstacles, with a copy of each that a backup of up to `reach` metres may meet."""
    overshoot = context.measurement.overshoot
    if overshoot is None:
        return obstacles
    is_near = obstacles.slack < reach + abs(overshoot.move)
    if not is_near.any():
        return obstacles
    corners = as_complex(_braking_states(context)[:, :2])
    copies = overshoot.brought_nearer(obstacles.segments[is_near])
    starts, ends = copies.T
    path = np.append(np.linspace(corners[:-1], corners[1:], BRAKING_SAMPLES), corners[0])
    distances = np.abs(away_from_segment(path[:, None] - starts, ends - starts))
    needed = np.minimum(obstacles.clearances[is_near], distances.min(axis=0) - BRAKING_TOLERANCE)

    segments = np.concatenate([obstacles.segments, copies])
    clearances = np.concatenate([obstacles.clearances, needed])
    slack = np.concatenate([obstacles.slack, distances[-1] - needed])
    order = slack.argsort()
    return replace(
        obstacles, segments=segments[order], clearances=clearances[order], slack=slack[order]
    )


def _braking_states(context: StepContext) -> FloatArray:
    """Return the states (k, n) of the last backup, moved to where the robot is now."""
    state, planned = context.measurement.state, context.previous.backup_states
    if not len(planned):
        return np.tile(state, (len(context.pending) + 2, 1))
    return np.asarray(state + planned - planned[0])
