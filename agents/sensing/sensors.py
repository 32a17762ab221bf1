"""From a step's raw inputs to its `Measurement`, and from a planned command to the one to send."""

from collections.abc import Callable

import numpy as np

from crowdmpc.agents.navigation import NO_BERTH, BerthGauge, LaserScan, ObstacleMemory
from crowdmpc.agents.sensing.actuators import ActuatorModel, OrdinaryBase
from crowdmpc.agents.sensing.measurement import Measurement
from crowdmpc.agents.sensing.shelter import Shelter
from crowdmpc.agents.sensing.tracker import People, Tracker, TrackerReport
from crowdmpc.common.arrays import FloatArray


class Sensors:
    """All that stands between a robot's drivers and the planner.

    A part that a robot has no use for is None.

    Args:
        tracker: Keeps the people's tracks.
        memory: Keeps the obstacles that the lasers have shown.
        heading: Gives the direction in which the robot faces, from its state.
        has_position: Whether its state begins with x and y, which it must if there are scans.
        actuators: Learns how a differential drive follows its commands.
        base: Says how far an ordinary differential drive may overrun a stop.
        shelter: Says for how long the mapped walls keep people from the robot.
        berth_gauge: Measures the room that the robot needs from people who stand.

    Attributes:
        tracker: The tracker that was given.
        base: The base that was given.
    """

    def __init__(
        self,
        tracker: Tracker,
        memory: ObstacleMemory,
        heading: Callable[[FloatArray], float],
        *,
        has_position: bool,
        actuators: ActuatorModel | None,
        base: OrdinaryBase | None,
        shelter: Shelter | None,
        berth_gauge: BerthGauge | None,
    ) -> None:
        self.tracker = tracker
        self.base = base
        self._memory = memory
        self._heading = heading
        self._has_position = has_position
        self._actuators = actuators
        self._shelter = shelter
        self._berth_gauge = berth_gauge
        self._next_time = 0

    def reset(self) -> None:
        """Begin a new task."""
        self._next_time = 0
        for part in (self.tracker, self._actuators, self._berth_gauge):
            if part is not None:
                part.reset()

    def measure(
        self,
        time: int,
        seconds: float,
        state: FloatArray,
        goal: FloatArray,
        report: TrackerReport,
        scans: tuple[LaserScan, ...],
        applied_command: FloatArray | None,
    ) -> Measurement:
        """Return the measurement of a robot with its own tracker. `Measurement` has the terms."""
        start = self._state_to_plan_from(time, state, applied_command)
        people = self.tracker.step(report)
        if self._actuators is not None and self.base is not None:
            are_still = people.are_standing & ~people.setting_off(self.tracker.sensor_error)
            people.head_starts = self._actuators.head_starts(are_still, state)
        if self._shelter is not None:
            people.sheltered_steps = self._shelter.steps(people, state, start)
        measurement = self._measurement(time, seconds, start, state, goal, people, scans)
        return measurement._replace(applied_command=applied_command)

    def measure_with_tracks(
        self,
        time: int,
        seconds: float,
        state: FloatArray,
        goal: FloatArray,
        people: People,
        scans: tuple[LaserScan, ...],
        has_set_points: bool = False,
    ) -> Measurement:
        """Return the measurement for a caller who keeps the tracks, as `Controller.decide` does."""
        start = self._state_to_plan_from(time, state, None) if has_set_points else state
        return self._measurement(time, seconds, start, state, goal, people, scans)

    def command_to_send(self, measurement: Measurement, planned: FloatArray) -> FloatArray:
        """Return the command that makes the base do what the plan of this measurement says."""
        self._next_time = measurement.time + 1
        if self._actuators is None:
            return planned
        return self._actuators.command_for(planned, measurement.nominal_command)

    def gauge_the_berth(self, people: People, extents: Callable[[FloatArray], FloatArray]) -> None:
        """Measure from a step's keep-out sets how far the route must stay from people who stand.

        Args:
            people: The step's.
            extents: Gives how far (steps, N) the sets reach from the people's places (N, 2).
        """
        if self._berth_gauge is None or not people.are_standing.any():
            return
        head_starts = np.broadcast_to(people.head_starts, people.radii.shape)
        at_rest = 0.0 if self._actuators is None else self._actuators.head_start_at_rest
        for_speed = np.maximum(head_starts - at_rest, 0.0)
        standing = people.are_standing
        self._berth_gauge.update(extents(people.positions[-1])[:, standing], for_speed[standing])

    def _state_to_plan_from(
        self, time: int, state: FloatArray, applied_command: FloatArray | None
    ) -> FloatArray:
        if self._actuators is None:
            return state
        if time != self._next_time:
            self._actuators.forget_commands()
        return self._actuators.state_to_plan_from(state, applied_command)

    def _measurement(
        self,
        time: int,
        seconds: float,
        start: FloatArray,
        state: FloatArray,
        goal: FloatArray,
        people: People,
        scans: tuple[LaserScan, ...],
    ) -> Measurement:
        """Remember what the scans show, and add what the robot must allow for in this step."""
        if scans or self._has_position:
            pose = (*state[:2].tolist(), self._heading(state))
            self._memory.update(seconds, pose, scans, people.discs())
        overshoot = None
        if self.base is not None and start[3] != 0:
            overshoot = self.base.overshoot(start)
        return Measurement(
            time=time,
            seconds=seconds,
            state=start,
            measured_state=state,
            goal=goal,
            people=people,
            scans=scans,
            has_laser_failed=self._memory.sight.has_failed,
            overshoot=overshoot,
            berth=NO_BERTH if self._berth_gauge is None else self._berth_gauge.berth,
        )
