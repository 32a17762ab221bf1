"""Deciding when the controller steps, and when the robot is sent a stop instead."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from crowdmpc.agents.mpc import Controller, Decision
from crowdmpc.agents.onboard.inputs import (
    GOAL,
    LATE_PERIODS,
    MAP,
    NOMINAL,
    ODOMETRY,
    STOP,
    InputMonitor,
)
from crowdmpc.agents.onboard.readings import MapReading, PoseReading, Reading, Speeds
from crowdmpc.agents.onboard.settings import RobotSettings
from crowdmpc.common.checks import checked_array
from crowdmpc.envs import FloorMap

STAMP_TOLERANCE = 1e-5  # s within which two times are the same, for stamps of any size
SPEED_TOLERANCE = 1e-5  # m/s and rad/s within which two commands are the same
REST_SECONDS = 2.0  # s at rest after which others may drive, as with Nav2's collision monitor

LOADING = "the controller is loading"
OVERRUN = "a step overran the control period"
ODOMETRY_IS_LATE = f"{ODOMETRY}: it is late, or slower than dt"

# These are the statuses and reasons of a navigator that has no goal.
NO_GOAL = ("idle", "there is no goal")
CANCELLED = ("idle", "there is no goal, since it was cancelled")
ARRIVED = ("arrived", "")


class CommandReport(NamedTuple):
    """A command for the base, and why it is sent.

    Attributes:
        stamp: The stamp of the odometry that the command answers, or else the present time.
        command: The speed and the turn rate.
        status: A `Decision`'s status; or `"braking"` for a fault, `"waiting"` for a command to
            filter, `"idle"` with no goal or when told to stop, or `"arrived"`.
        reason: The reason for that status. It may be empty.
        promise: The controller's promise, in a sentence.
        frame: The frame of the decision's plan.
        decision: The controller's decision, if the command is the controller's own.
        is_resting: Whether the robot has no goal or command, and has had `REST_SECONDS` at rest.
            The stop then needn't be sent, if another program is to drive the base.
    """

    stamp: float
    command: Speeds
    status: str
    reason: str
    promise: str
    frame: str
    decision: Decision | None = None
    is_resting: bool = False

    @property
    def summary(self) -> str:
        """The status and its reason."""
        return f"{self.status}: {self.reason}" if self.reason else self.status


class StepRequest(NamedTuple):
    """The work of one control period, as it is handed to the controller's thread.

    Attributes:
        began: The time at which the period began.
        arguments: The arguments of `Controller.step`, or of `observe` if they have no state.
        restarts: Whether the controller is to be reset first.
        has_task: Whether there is a goal or a nominal command. The robot may have to come to rest
            before the controller is given it.
        goal: The goal's reading, by which a goal that comes during the step is told from this one.
    """

    began: float
    arguments: dict[str, Any]
    restarts: bool
    has_task: bool
    goal: PoseReading | None


class Supervisor:
    """Steps a controller as odometry comes, and sends a stop whenever anything is amiss.

    The controller is loaded and stepped in a thread of its own, so a stop can be sent while a step
    is still running. After a fault the robot comes to rest, and the controller begins anew.

    Args:
        settings: The robot's settings.
        clock: Returns the seconds on the clock of the stamps, which may be simulated.
        send: Is called with each report, from either thread but never from both at once.
        make: Returns the controller for a floor. The default is `settings.controller`.

    Attributes:
        inputs: The readings so far.
    """

    def __init__(
        self,
        settings: RobotSettings,
        clock: Callable[[], float],
        send: Callable[[CommandReport], None],
        make: Callable[[FloorMap | None], Controller] | None = None,
    ) -> None:
        self._settings = settings
        self._clock = clock
        self._send = send
        self._make = make or settings.controller
        self.inputs = InputMonitor(settings)

        self._lock = threading.Lock()
        self._worker = threading.Thread()
        self._is_busy = False  # The worker is loading or stepping the controller.
        self._is_closed = False

        self._controller: Controller | None = None
        self._promise = "None yet."  # Reading the controller's own is too slow for each report.
        self._map: MapReading | None = None  # the map that was last given to the worker
        self._why_not_ready: str | None = LOADING

        self._must_restart = True
        self._is_under_way = False
        self._without_a_goal = NO_GOAL
        self._fault = ""  # the last fault, until the robot is under way again
        self._why_late = ODOMETRY_IS_LATE  # what is to blame if the next command is overdue
        self._last_report: CommandReport | None = None

        # These times are on the clock of the stamps.
        self._now = self._answered_at = self._step_due_at = self._at_rest_by = -math.inf
        # These are on the computer's own clock.
        self._clock_moved_at = self._sent_at = time.monotonic()

        if MAP not in self.inputs.states:
            self._start_worker(self._load, None)

    def receive(self, name: str, read: Callable[[], Reading]) -> None:
        """Take in the reading that `read` returns for an input. `read` may raise `ValueError`."""
        with self._lock:
            self.inputs.take(name, read, self._read_clock())
            may_step = self._stop_unless_healthy()
            if may_step and name == ODOMETRY and not self._is_busy:
                self._begin_step_if_due()

    def cancel_goal(self) -> None:
        """Drop the goal, if there is one, and stop the robot at once."""
        with self._lock:
            now = self._read_clock()
            had_goal = self.inputs.newest(GOAL) is not None
            self.inputs.drop_goal()  # A goal that was refused is no longer a fault either.
            if had_goal:
                self._must_restart = True  # The command of a step that is running isn't sent.
                self._answered_at = now
                self._without_a_goal = CANCELLED
                self._report(now, *CANCELLED)

    def watch(self) -> None:
        """Stop the robot if need be. Call this several times a period, by the computer's clock."""
        with self._lock:
            self._read_clock()
            self._stop_unless_healthy()

    def close(self) -> None:
        """Send a stop, and send nothing after it."""
        with self._lock:
            self._report(self._read_clock(), "braking", "the node is shutting down")
            self._is_closed = True

    def wait(self, seconds: float | None = None) -> bool:
        """Wait up to `seconds` for the controller's thread, and return whether it has finished."""
        if self._worker.is_alive():
            self._worker.join(seconds)
        return not self._worker.is_alive()

    # The methods from here on need the lock. `_load` and `_step` take it themselves.

    def _read_clock(self) -> float:
        """Update and return the present time, and brake if the clock has jumped back."""
        before = self._now
        self._now = self._clock()
        if self._now != before:
            self._clock_moved_at = time.monotonic()
        if self._now < before - STAMP_TOLERANCE:
            self.inputs.forget()
            self._step_due_at = -math.inf
            self._at_rest_by = self._at_rest_by + self._now - before
            self._brake("the clock jumped back in time")
        return self._now

    def _stop_unless_healthy(self) -> bool:
        """Stop the robot if anything is amiss, and load a new map. Return whether it may step."""
        settings = self._settings
        newest_map = self.inputs.newest(MAP)
        if newest_map == self._map:
            self._map = newest_map  # The same object is quicker to compare next time.
        has_new_map = newest_map is not self._map

        faults = self.inputs.faults(self._now)
        if time.monotonic() - self._clock_moved_at > settings.clock_timeout:
            faults.insert(0, "the clock stands still")
        why_not_ready = LOADING if has_new_map else self._why_not_ready
        awaits_first_map = MAP in self.inputs.states and newest_map is None  # a fault of its own
        if why_not_ready and not awaits_first_map:
            faults.insert(0, why_not_ready)

        if faults:
            self._brake("; ".join(faults))
        elif self._now - self._answered_at > LATE_PERIODS * settings.dt:
            # A command holds for one period only. The next step may go on from this stop.
            self._stop(self._why_late)

        # Loading begins after the stop is sent, since it might have held the stop up.
        if has_new_map and not self._is_busy:
            self._map = newest_map
            self._why_not_ready = LOADING
            self._start_worker(self._load, newest_map)
        return not faults

    def _brake(self, fault: str) -> None:
        """Stop the robot for a fault, after which the controller must begin anew."""
        self._must_restart = True
        self._fault = fault
        self._answered_at = self._now
        self._stop(fault)

    def _stop(self, reason: str) -> None:
        """Send a stop: at once if the reason is new, and otherwise once in each period."""
        is_due = time.monotonic() - self._sent_at >= self._settings.dt
        if is_due or self._last_report is None or self._last_report.reason != reason:
            self._report(self._now, "braking", reason)

    def _report(
        self,
        stamp: float,
        status: str,
        reason: str,
        command: Speeds = STOP,
        decision: Decision | None = None,
    ) -> None:
        if self._is_closed:
            return
        settings = self._settings
        if command != STOP:
            self._at_rest_by = self._now + LATE_PERIODS * settings.dt + settings.stopping_time
        self._sent_at = time.monotonic()
        has_task = self.inputs.task_arguments(self._now) is not None
        is_resting = not has_task and self._now >= self._at_rest_by + REST_SECONDS
        self._last_report = CommandReport(
            stamp, command, status, reason, self._promise, self.inputs.frame, decision, is_resting
        )
        self._send(self._last_report)

    def _start_worker(self, work: Callable[..., None], *arguments: Any) -> None:
        self._is_busy = True
        self._worker = threading.Thread(target=work, args=arguments, daemon=True)
        self._worker.start()

    def _load(self, reading: MapReading | None) -> None:
        """In the worker's thread, make the controller for a map, unless it has that map already."""
        controller = self._controller
        fault = None
        try:
            floor = reading.floor() if reading else self._settings.floor
            if controller is None or floor != controller.problem.floor:
                controller = self._make(floor)
        except Exception as error:
            fault = f"the controller can't be loaded: {error}"
        promise = controller and self._settings.promise(controller)
        with self._lock:
            self._controller = controller
            self._promise = promise or self._promise
            self._why_not_ready = fault
            self._is_busy = False

    def _begin_step_if_due(self) -> None:
        """Start a step if the newest odometry is the one nearest to a period's start."""
        dt, inputs = self._settings.dt, self.inputs
        stamp = inputs.newest(ODOMETRY).stamp
        if stamp < self._step_due_at - min(inputs.localisation.interval, dt) / 2 - STAMP_TOLERANCE:
            return
        # Periods keep their length on average, but follow an odometry whose own rate is a bit off.
        due_at = stamp if self._must_restart else self._step_due_at
        self._step_due_at = min(max(due_at, stamp - dt / 4), stamp + dt / 4) + dt

        # A restarted controller assumes that the robot is at rest, so until then it only observes.
        task = inputs.task_arguments(self._now)
        restarts = self._must_restart or (task is None and self._is_under_way)
        goes_on = self._is_under_way and not restarts
        self._must_restart = False
        self._is_under_way = task is not None and (goes_on or self._now >= self._at_rest_by)

        arguments = inputs.people_arguments()
        if task is not None and self._is_under_way:
            arguments |= task | inputs.robot_arguments(is_first_step=not goes_on)
            was_overridden = self._last_report and self._last_report.decision is None
            arguments["applied"] = STOP if goes_on and was_overridden else None
            self._fault = ""
            self._without_a_goal = NO_GOAL
        self._why_late = OVERRUN
        request = StepRequest(self._now, arguments, restarts, task is not None, inputs.newest(GOAL))
        self._start_worker(self._step, request)

    def _step(self, request: StepRequest) -> None:
        """In the worker's thread, step the controller and send its answer."""
        controller = self._controller
        assert controller is not None
        decision = fault = None
        try:
            if request.restarts:
                controller.reset(at_rest=True)
            if "state" in request.arguments:
                decision = controller.step(**request.arguments)
                checked_array("the command", decision.command, (2,))
            else:
                controller.observe(**request.arguments)
        except Exception as error:
            fault = f"a step raised {type(error).__name__}: {error}"
        with self._lock:
            self._is_busy = False
            has_overrun = self._read_clock() - request.began > self._settings.dt + STAMP_TOLERANCE
            self._why_late = OVERRUN if has_overrun else ODOMETRY_IS_LATE
            if fault:
                self._last_report = None  # Each period gets an answer, even if it is the same.
                self._brake(fault)
            elif has_overrun:
                self._stop(OVERRUN)
            elif not self._must_restart:  # Otherwise an input failed while the step ran.
                self._answered_at = self._now
                self._answer(request, decision)

    def _answer(self, request: StepRequest, decision: Decision | None) -> None:
        """Send the decision's command, or else a stop with the reason why there is no command."""
        stamp, nominal = request.arguments["now"], request.arguments.get("nominal")
        if nominal == STOP:  # A stop always passes, though the controller might rather evade.
            self._report(stamp, "idle", "it is told to stop")
        elif decision and decision.arrived and request.goal is self.inputs.newest(GOAL):
            self.inputs.drop_goal()
            self._without_a_goal = ARRIVED
            self._report(stamp, *ARRIVED)
        elif decision:
            command = float(decision.command[0]), float(decision.command[1])
            if nominal and math.dist(command, nominal) < SPEED_TOLERANCE:
                command = nominal
            self._report(stamp, decision.status, decision.reason or "", command, decision)
        elif request.has_task and self._fault:
            self._report(stamp, "braking", f"coming to rest after: {self._fault}")
        elif request.has_task:
            self._report(stamp, "waiting", "the robot is coming to rest")
        elif NOMINAL in self.inputs.states:
            why = "it has gone quiet" if self.inputs.newest(NOMINAL) else "nothing has come yet"
            self._report(stamp, "waiting", f"{NOMINAL}: {why}")
        else:
            self._report(stamp, *self._without_a_goal)
