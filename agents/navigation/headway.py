"""Telling whether a robot that wants to go somewhere makes any way, and leading it on if not."""

import math

from crowdmpc.agents.navigation.route import Route

STALL_SECONDS = 1.5  # A robot has stalled if for so long it is slower than STALL_SPEED on average.
STALL_SPEED = 0.08  # as a share of its top speed
SLOW_TURN = 0.4  # rad/s. A robot that turns on the spot is given the time of a turn at this rate.

# A robot that has stalled is led along its route for so many metres, or else for so many seconds.
LED_METRES = 0.5
LED_SECONDS = 4.0


class Headway:
    """Adds up the moves that a robot is told to make. Unlike its poses, those have no noise.

    Args:
        max_speed: The robot's top speed, in m/s.
        period: The control period in seconds.
    """

    def __init__(self, max_speed: float, period: float) -> None:
        self._radius = STALL_SPEED * max_speed * STALL_SECONDS
        self._period = period
        self.reset()

    def reset(self) -> None:
        """Don't count the time until now, as when the robot had no wish to move."""
        self._moved = complex(math.inf)
        self._heading = self._seconds = 0.0

    def has_stalled(self, move: complex, heading: float) -> bool:
        """Take in a period's move as x + iy, and return whether the robot has stalled."""
        self._moved += move
        self._seconds += self._period
        if abs(self._moved) > self._radius:
            self._moved, self._heading, self._seconds = 0j, heading, 0.0
        turned = abs(math.remainder(heading - self._heading, math.tau))
        return self._seconds >= STALL_SECONDS + turned / SLOW_TURN


class Leading:
    """Decides when a robot is to follow its route, whatever its objective makes of that.

    An objective keeps margins from walls and people. So it can stall where the route and the exact
    check would both let the robot on: in a gap, or just short of a goal by a wall.

    Args:
        max_speed: The robot's top speed, in m/s.
        period: The control period in seconds.
    """

    def __init__(self, max_speed: float, period: float) -> None:
        self._headway = Headway(max_speed, period)
        self.reset()

    def reset(self) -> None:
        """Stop leading, and don't count the time until now towards a stall."""
        self._headway.reset()
        self._is_on = False
        self._began_at = 0j
        self._began_when = 0.0

    def update(
        self,
        seconds: float,
        route: Route,
        move: complex,
        heading: float,
        is_slow: bool,
        is_free: bool,
    ) -> bool:
        """Take in a control period, and return whether the robot is led in it.

        Args:
            seconds: The present time.
            route: The period's.
            move: The robot's last move, as x + iy.
            heading: The direction in which it faces.
            is_slow: Whether it has nearly stopped. At the route's end, that is as good as a stall.
            is_free: Whether the route may be followed at all.
        """
        position = complex(*route.start)
        has_stalled = self._headway.has_stalled(move, heading)
        if not is_free:
            self._is_on = False
        elif self._is_on:
            has_gone_far = abs(position - self._began_at) > LED_METRES
            if has_gone_far or seconds - self._began_when > LED_SECONDS:
                self.reset()
        elif has_stalled or (len(route.points) <= Route.AHEAD + 2 and is_slow):
            self._is_on = True
            self._began_at = position
            self._began_when = seconds
        return self._is_on
