"""The tuned numbers of navigation."""

import math
from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True)
class RouteTuning:
    """How a route weighs walls and people, and what is remembered. A 0 switches a rule off.

    Attributes:
        wall_margin: the gap in metres to an obstacle, under which a route costs more.
        wall_penalty: what a metre costs extra where that gap is 0, in metres.
        standing_margin: the gap in metres to someone who stands, under which a route costs more.
        standing_penalty: the seconds of detour that it is worth not to pass through them.
        asking_range: the metres within which the controller asks them for way, if the route
            passes through them all the same.
        patience: after so many seconds of getting nowhere, the tight place ahead gets the same
            penalty.
        fade_seconds: for how long obstacles, free space and people who stand are taken to be as
            they were last seen. It may be infinite.
        obstacle_range: the metres within which a laser's hits are remembered.
        map_tolerance: the most metres by which noise may put a hit off a mapped wall.
        leg_margin: the metres beyond a person's radius within which a hit is one of their legs.
        scan_timeout: the seconds without a measurement after which a laser has failed.
        renewal_period: the least seconds between two routes to the same goal.
    """

    wall_margin: float = 0.25
    wall_penalty: float = 0.6
    standing_margin: float = 0.25
    standing_penalty: float = 12.0
    asking_range: float = 2.5
    patience: float = 8.0
    fade_seconds: float = 15.0
    obstacle_range: float = 6.0
    map_tolerance: float = 0.15
    leg_margin: float = 0.15
    scan_timeout: float = 0.5
    renewal_period: float = 0.5

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (isinstance(value, Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number of 0 or more, not {value!r}")
            if value == math.inf and name != "fade_seconds":
                raise ValueError(f"{name} must be finite")
            object.__setattr__(self, name, float(value))


DEFAULT_TUNING = RouteTuning()
