"""Everything that the controller is told at one step."""

from typing import NamedTuple

from crowdmpc.agents.navigation import BareScan, Berth, LaserScan, Scans
from crowdmpc.agents.sensing.actuators import Overshoot
from crowdmpc.agents.sensing.tracker import People
from crowdmpc.common.arrays import FloatArray

CLOCK_SKEW = 1.0  # s by which a scan's stamp may lie after `now`, as clocks are never quite in step


class Measurement(NamedTuple):
    """One step's checked inputs.

    Attributes:
        time: The number of the step.
        seconds: The time on the clock of the scans' stamps.
        state: (n,) the state from which plans start.
        measured_state: (n,) the state as it was measured. It differs from `state` for a base that
            follows its commands late or roughly; see `ActuatorModel`.
        goal: The numbers for the problem's costs and terminal set.
        people: Their tracks.
        scans: The scans that have come since the last step.
        has_laser_failed: Whether the robot relies on a laser that isn't working.
        overshoot: By how much the base may overrun a backup of this step, unless it is exact.
        berth: The room that the robot needs from people who stand.
        nominal_input: An input that a policy asks for.
        nominal_command: The same as a base's command. It makes the step a safety filter.
        applied_command: The command that was really sent after the last step, if it was another.
        goal_heading: The radians at which the robot is to face at its goal.
    """

    time: int
    seconds: float
    state: FloatArray
    measured_state: FloatArray
    goal: FloatArray
    people: People
    scans: tuple[LaserScan, ...]
    has_laser_failed: bool
    overshoot: Overshoot | None
    berth: Berth
    nominal_input: FloatArray | None = None
    nominal_command: FloatArray | None = None
    applied_command: FloatArray | None = None
    goal_heading: float | None = None


def checked_scans(given: Scans | None, scan_range: float, now: float) -> tuple[LaserScan, ...]:
    """Return the `scan` argument of `Controller.step` as a tuple of scans.

    Args:
        given: A `LaserScan`, a list of them, a bare array of ranges, or None.
        scan_range: In a bare array, a range of this many metres or more is no hit.
        now: The present time in seconds.

    Raises:
        ValueError: A scan is malformed, or its stamp is from another clock.
    """
    if given is None:
        return ()
    if isinstance(given, LaserScan):
        scans: tuple[LaserScan, ...] = (given,)
    elif isinstance(given, list | tuple) and all(isinstance(each, LaserScan) for each in given):
        scans = tuple(given)
    else:
        scans = (BareScan.of(given, scan_range),)  # type: ignore[arg-type]
    for scan in scans:
        if scan.measured_at is not None and scan.measured_at > now + CLOCK_SKEW:
            raise ValueError(
                f"a scan's measured_at={scan.measured_at} lies after now={now}: "
                "give `now`, in seconds on the same clock"
            )
    return scans
