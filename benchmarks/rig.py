"""A simulated robot without an env, whose base, lasers and tracker have the faults of real ones.

The simulation shares no code with the envs or the controller, so it can't share their mistakes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from crowdmpc.agents.mpc import Controller, Decision, LaserScan
from crowdmpc.envs import FloorMap

SUBSTEPS = 5  # points of each step at which the gap to the obstacles is measured
PERSON_RADIUS = 0.3  # m
LEGS_RADIUS = 0.12  # m, of what a laser sees of a person
STANDING_SPEED = 0.02  # m/s under which the robot stands. A base that lags never quite stops.

Crowd = Callable[[float], np.ndarray]  # gives the people's true positions (k, 2) at a time


def nobody(now: float) -> np.ndarray:
    """Return the positions of an empty crowd."""
    return np.empty((0, 2))


@dataclass(frozen=True)
class Laser:
    """A laser, and the habits of its driver.

    Attributes:
        view: The field of view, in radians.
        rays: The number of rays.
        mount: The laser's x, y and heading on the robot.
        range_max: In metres.
        latency: The seconds by which each scan is late.
        is_stamped: Whether a scan says when it was taken.
        every: The control periods from one scan to the next.
        noise: The standard deviation of a range, in metres.
        dropouts: The chance that a ray measures nothing.
        false_returns: The chance that a ray reports a hit where there is none.
        error_code: The range that is sent for a ray that measured nothing.
        no_return: The range that is sent for a ray that hit nothing. If it is 0, the scan says so.
        range_min: In metres.
        too_near: The range that is sent for a hit within that.
    """

    view: float = math.tau
    rays: int = 360
    mount: tuple[float, float, float] = (0.0, 0.0, 0.0)
    range_max: float = 10.0
    latency: float = 0.0
    is_stamped: bool = True
    every: int = 1
    noise: float = 0.0
    dropouts: float = 0.0
    false_returns: float = 0.0
    error_code: float = math.nan
    no_return: float = math.inf
    range_min: float = 0.03
    too_near: float = -math.inf

    def scan(
        self, world: FloorMap, pose, random: np.random.Generator, stamp=None, people=()
    ) -> LaserScan:
        """Return the scan of the `world` and of `people` (k, 2), from a robot at `pose`."""
        origin = complex(*pose[:2]) + complex(*self.mount[:2]) * np.exp(1j * pose[2])
        angles = self.view * (np.arange(self.rays) / self.rays - 0.5)
        # Intersect every ray with every segment, in the ray's own frame.
        rotations = np.exp(-1j * (pose[2] + self.mount[2] + angles))[:, None]
        starts, ends = (world.segments.view(complex) - origin).T
        with np.errstate(divide="ignore", invalid="ignore"):
            slants = (rotations * (ends - starts)).imag
            lengths, shares = (
                (starts.conj() * ends).imag / slants,
                -(rotations * starts).imag / slants,
            )
        ranges = np.where((lengths > 0) & (abs(shares - 0.5) <= 0.5), lengths, np.inf).min(axis=1)
        for person in people:
            offsets = rotations[:, 0] * (complex(*person) - origin)
            depths = np.sqrt(np.maximum(LEGS_RADIUS**2 - offsets.imag**2, 0))
            is_hit = (depths > 0) & (offsets.real > depths)
            ranges[is_hit] = np.minimum(ranges, offsets.real - depths)[is_hit]
        ranges += self.noise * random.normal(size=self.rays)
        is_false = random.random(self.rays) < self.false_returns
        ranges[is_false] = random.uniform(0.3, np.clip(ranges[is_false], 0.3, self.range_max))
        is_too_far = ranges > self.range_max
        ranges[ranges < self.range_min] = self.too_near
        ranges[is_too_far] = self.no_return
        ranges[random.random(self.rays) < self.dropouts] = self.error_code
        return LaserScan(
            ranges,
            angle_min=angles[0],
            angle_increment=self.view / self.rays,
            range_min=self.range_min,
            range_max=self.range_max,
            pose=self.mount,
            measured_at=stamp if self.is_stamped else None,
            zero_is_no_return=self.no_return == 0,
        )


@dataclass(frozen=True)
class Base:
    """A differential drive that doesn't follow the controller's model.

    Attributes:
        lag: The time constant, in seconds, with which the speeds approach a command.
        gain: The factor between a command and the speeds that it finally gives.
        delay: The control periods by which each command acts late.
        ramp: The accelerations, in m/s² and rad/s², with which the speeds change within a period.
            Without it they jump at the period's start.
        deadband: The speed and the turn rate under which a command is ignored.
        gyro_bias: What is added to the measured turn rate.
    """

    lag: float = 0.0
    gain: float = 1.0
    delay: int = 0
    ramp: tuple[float, float] | None = None
    deadband: tuple[float, float] = (0.0, 0.0)
    gyro_bias: float = 0.0

    def moved(self, state: np.ndarray, command: np.ndarray, dt: float) -> np.ndarray:
        """Return the state after one period under the `command` (speed, turn rate)."""
        wanted = self.gain * np.where(np.abs(command) < self.deadband, 0.0, command)
        parts = 1 if self.ramp is None else SUBSTEPS
        dt /= parts
        for _ in range(parts):
            change = (wanted - state[3:]) * (1 - math.exp(-dt / self.lag) if self.lag else 1.0)
            if self.ramp is None:
                speed, turn_rate = state[3:] + change
            else:
                most = dt * np.array(self.ramp)
                change = change.clip(-most, most)
                speed, turn_rate = state[3:] + change / 2
            course = state[2] + dt * turn_rate / 2
            move = dt * np.array([speed * math.cos(course), speed * math.sin(course), turn_rate])
            state = state + np.concatenate([move, change])
        return state


@dataclass(frozen=True)
class PeopleTracker:
    """A tracker of people, and its habits.

    Attributes:
        latency: The seconds by which each report is late.
        every: The control periods from one measurement to the next. In between it is repeated.
        noise: The most metres by which a position is off.
        misses: The chance that someone is left out of a measurement.
        id_lifetime: The measurements after which everyone gets another id.
        reuses_ids: Whether those are the old ids, dealt out anew. With a lifetime of 1, that is a
            detector with no ids.
        ghosts: Gives the places (k, 2) of false tracks at a time.
    """

    latency: float = 0.0
    every: int = 1
    noise: float = 0.0
    misses: float = 0.0
    id_lifetime: int = 10**9
    reuses_ids: bool = False
    ghosts: Crowd = nobody

    def report(
        self, crowd: Crowd, step: int, dt: float, seed: int
    ) -> tuple[dict, float, np.ndarray]:
        """Return a step's positions by id, their time stamp, and which real people were seen."""
        count = step // self.every
        then = count * self.every * dt - self.latency
        random = np.random.default_rng([seed, count])
        places = np.concatenate([crowd(then), self.ghosts(then)])
        places = places + self.noise / math.sqrt(2) * random.uniform(-1, 1, places.shape)
        era = count // self.id_lifetime
        ids = [(era, index) for index in range(len(places))]
        if self.reuses_ids:
            ids = np.random.default_rng([seed, era, 1]).permutation(len(places)).tolist()
        are_seen = random.random(len(places)) >= self.misses
        people = {ids[index]: places[index] for index in np.flatnonzero(are_seen)}
        return people, then, are_seen[: len(crowd(then))]


@dataclass
class DrivenTrip:
    """The record of one trip.

    Attributes:
        dt: The control period.
        states: The robot's true states. There is one more of them than there are decisions.
        decisions: The controller's decisions.
        gaps: The robot's least distance from the obstacles in each step. A touch is negative.
        people_gaps: The same for the tracked people. It is infinite for a step in which the robot
            stands. As in the promise, someone who wasn't reported at the start, or has been missed
            for more than `coasting_steps`, counts once they have been tracked for the time to stop.
        untracked_gaps: The same for the other people.
    """

    dt: float
    states: list[np.ndarray]
    decisions: list[Decision] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    people_gaps: list[float] = field(default_factory=list)
    untracked_gaps: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        """The time until the controller said that it had arrived, or infinity if it never did."""
        return self.dt * (len(self.decisions) - 1) if self.decisions[-1].arrived else math.inf


def drive(
    controller: Controller,
    world: FloorMap | Callable[[float], FloorMap],
    pose: Sequence[float],
    goal: Sequence[float],
    *,
    base: Base | None = None,
    lasers: Sequence[Laser] = (),
    crowd: Crowd = nobody,
    tracker: PeopleTracker | None = None,
    driver: Callable[[float, np.ndarray], Sequence[float] | None] | None = None,
    spoil: Callable[[float, list[LaserScan]], object] = lambda now, scans: scans,
    pose_error: Callable[[float], object] = lambda now: 0.0,
    seconds: float = 60.0,
    seed: int = 0,
    **given: object,
) -> DrivenTrip:
    """Drive one trip from rest, until the robot arrives or the `seconds` are over.

    The `world` may be a function of the time. A `driver` gives the nominal command for the time and
    the true state, or None to end the trip. `spoil` may change or withhold a step's scans, and
    `pose_error` is what localisation adds to the pose. The keywords in `given` go to each `step`.
    """
    task = controller.problem
    dt = task.robot.dt
    base = base or Base()
    tracker = tracker or PeopleTracker()
    random = np.random.default_rng(seed)
    world_at = world if callable(world) else lambda now: world
    trip = DrivenTrip(dt, [np.array([*pose, 0.0, 0.0])])
    commands = [np.zeros(2)] * base.delay
    steps_missed = np.full(len(crowd(0.0)), math.inf)
    lost_at = np.full(len(steps_missed), -math.inf)
    controller.reset(at_rest=True)
    for step in range(round(seconds / dt)):
        now = step * dt
        state = trip.states[-1]
        if driver is not None:
            given["nominal"] = driver(now, state)
            if given["nominal"] is None:
                break
        scans = []
        for laser in lasers:
            if step % laser.every == 0:
                then = now - laser.latency
                recent = np.array(trip.states[-8:])
                times = now - dt * np.arange(len(recent))[::-1]
                pose_then = [np.interp(then, times, column) for column in recent.T[:3]]
                scans.append(laser.scan(world_at(then), pose_then, random, then, crowd(then)))
        people, measured_at, are_seen = tracker.report(crowd, step, dt, seed)
        steps_missed = np.where(are_seen, 0, steps_missed + 1)
        lost_at[steps_missed > controller.config.coasting_steps] = step
        measured = np.array([*(state[:3] + pose_error(now)), state[3], state[4] + base.gyro_bias])
        decision = controller.step(
            measured,
            people,
            goal,
            PERSON_RADIUS,
            scan=spoil(now, scans),
            now=now,
            measured_at=measured_at,
            **given,
        )
        trip.decisions.append(decision)
        commands.append(decision.command)
        trip.states.append(base.moved(state, commands.pop(0), dt))

        path = np.linspace(state[:2], trip.states[-1][:2], SUBSTEPS)
        trip.gaps.append(float(world_at(now).clearance(path).min()) - task.robot_radius)
        gaps = np.full(len(steps_missed), math.inf)
        if math.dist(path[0], path[-1]) > STANDING_SPEED * dt:
            walks = np.linspace(crowd(now), crowd(now + dt), SUBSTEPS)
            distances = np.linalg.norm(walks - path[:, None], axis=-1).min(axis=0)
            gaps = distances - task.robot_radius - PERSON_RADIUS
        are_tracked = step - lost_at > controller.planner.stopping_steps
        trip.people_gaps.append(gaps[are_tracked].min(initial=math.inf))
        trip.untracked_gaps.append(gaps[~are_tracked].min(initial=math.inf))
        if decision.arrived:
            break
    return trip
