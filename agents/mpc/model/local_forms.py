"""The route and the people as the objective hears of them: smooth, near each step of each plan."""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.jit import kernel

SLOT_WIDTH = 4
WAYPOINT_DISTANCE = 1.5  # m. The nearer it is, the less a solve strays from the guess.
TURNING_SHARE = 0.25  # of a turn that counts before a plan's end, where it delays the plan anyway


@kernel
def waypoints(
    x: FloatArray,
    y: FloatArray,
    to_go: FloatArray,
    downhill_x: FloatArray,
    downhill_y: FloatArray,
    arrivals: IntArray,
    turning_radius: float,
    under_way: float,
    dt: float,
    afterwards: float,
) -> FloatArray:
    """The cost-to-go, which is a grid, as the distance to a waypoint downhill plus an offset.

    Args:
        x, y: (steps, plans) where each step ends.
        to_go, downhill_x, downhill_y: (steps, plans) what `Route.at` gives there.
        arrivals: (plans,) the step in which each plan arrives, or else the number of steps.
        turning_radius: the metres that a radian of turning costs.
        under_way: the metres that are added until the arrival.
        dt: the seconds for which a step counts.
        afterwards: for so many more, a plan's last step does.

    Returns:
        (steps, 5, plans): x and y of the waypoint, the weights of the distance and of the turn,
        and the cost's offset.
    """
    steps, plans = x.shape
    table = np.empty((steps, 5, plans))
    for step in range(steps):
        for plan in range(plans):
            later = afterwards if step == min(arrivals[plan], steps - 1) else 0.0
            lead = min(to_go[step, plan], WAYPOINT_DISTANCE)
            table[step, 0, plan] = x[step, plan] + lead * downhill_x[step, plan]
            table[step, 1, plan] = y[step, plan] + lead * downhill_y[step, plan]
            table[step, 2, plan] = dt + later
            # Near the goal, to reverse is shorter than to turn.
            radius = min(turning_radius, to_go[step, plan] / 2)
            table[step, 3, plan] = radius * (TURNING_SHARE * dt + later)
            added = under_way * (dt + later * (arrivals[plan] == steps))
            table[step, 4, plan] = (dt + later) * (to_go[step, plan] - lead) + added
    return table


@kernel
def deepest(
    states: FloatArray,
    starts: FloatArray,
    spans: FloatArray,
    reaches: FloatArray,
    scales: FloatArray,
    weights: FloatArray,
    count: int,
) -> FloatArray:
    """At each step of each plan, the `count` shapes that it comes deepest into.

    A shape is all that lies within its reach of a segment, and the depth of a point p in it is
    (reach - distance) / scale. Near the plan that is `offset - normal · p`, which is linear, and
    never less than the true depth.

    Args:
        states: (steps + 1, n, plans).
        starts: (steps, shapes, 2) where each segment begins; NaN where there is none.
        spans: (steps, shapes, 2) from there to its end.
        reaches: (steps, shapes) metres.
        scales: (steps, shapes) metres.
        weights: (steps, shapes), which are handed on.

    Returns:
        (steps, `count` × `SLOT_WIDTH`, plans): normal x and y, offset and weight of each. A slot
        that is left over has zeros.
    """
    steps, shapes, plans = len(starts), starts.shape[1], states.shape[2]
    slots = np.zeros((steps, count * SLOT_WIDTH, plans))
    depths, away_x, away_y = np.empty((3, shapes, plans))
    for step in range(steps):
        for shape in range(shapes):
            x, y = starts[step, shape, 0], starts[step, shape, 1]
            span_x, span_y = spans[step, shape, 0], spans[step, shape, 1]
            per_squared = 1.0 / max(span_x * span_x + span_y * span_y, 1e-12)
            reach, per_scale = reaches[step, shape], 1.0 / scales[step, shape]
            for plan in range(plans):
                dx, dy = states[step + 1, 0, plan] - x, states[step + 1, 1, plan] - y
                share = min(max((dx * span_x + dy * span_y) * per_squared, 0.0), 1.0)
                dx, dy = dx - share * span_x, dy - share * span_y
                away_x[shape, plan], away_y[shape, plan] = dx, dy
                depths[shape, plan] = (reach - math.sqrt(dx * dx + dy * dy)) * per_scale
        for plan in range(plans):
            for slot in range(0, count * SLOT_WIDTH, SLOT_WIDTH):
                best, depth = -1, -math.inf
                for shape in range(shapes):
                    if depths[shape, plan] > depth and weights[step, shape] > 0.0:
                        best, depth = shape, depths[shape, plan]
                if best < 0:
                    break
                depths[best, plan] = -math.inf
                dx, dy = (
                    away_x[best, plan] + 1e-12,
                    away_y[best, plan],
                )  # There is always a way out.
                factor = 1.0 / (math.sqrt(dx * dx + dy * dy) * scales[step, best])
                x, y = states[step + 1, 0, plan], states[step + 1, 1, plan]
                slots[step, slot, plan], slots[step, slot + 1, plan] = factor * dx, factor * dy
                slots[step, slot + 2, plan] = depth + factor * (dx * x + dy * y)
                slots[step, slot + 3, plan] = weights[step, best]
    return slots
