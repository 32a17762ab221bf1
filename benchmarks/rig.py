"""A robot with no env: a base that doesn't follow the model, and lasers as drivers send them.

It shares no code with the envs or the controller, so it can't share their mistakes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from crowdmpc.agents.mpc import Controller, Decision, LaserScan
from crowdmpc.envs import FloorMap

SUBSTEPS = 5


@dataclass(frozen=True)
class Laser:
    """`latency` is in seconds, `every` in control periods, and the chances are for each ray."""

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

    def scan(self, world: FloorMap, pose, random: np.random.Generator, stamp=None) -> LaserScan:
        origin = complex(*pose[:2]) + complex(*self.mount[:2]) * np.exp(1j * pose[2])
        angles = self.view * (np.arange(self.rays) / self.rays - 0.5)
        ways = np.exp(-1j * (pose[2] + self.mount[2] + angles))[:, None]
        starts, ends = (world.segments.view(complex) - origin).T
        with np.errstate(divide="ignore", invalid="ignore"):
            slants = (ways * (ends - starts)).imag
            lengths, shares = (starts.conj() * ends).imag / slants, -(ways * starts).imag / slants
        ranges = np.where((lengths > 0) & (abs(shares - 0.5) <= 0.5), lengths, np.inf).min(axis=1)
        ranges += self.noise * random.normal(size=self.rays)
        is_false = random.random(self.rays) < self.false_returns
        ranges[is_false] = random.uniform(0.3, np.clip(ranges[is_false], 0.3, self.range_max))
        ranges[ranges > self.range_max] = self.no_return
        ranges[ranges < 0.03] = -math.inf
        ranges[random.random(self.rays) < self.dropouts] = self.error_code
        return LaserScan(
            ranges,
            angle_min=angles[0],
            angle_increment=self.view / self.rays,
            range_min=0.03,
            range_max=self.range_max,
            pose=self.mount,
            measured_at=stamp if self.is_stamped else None,
        )


@dataclass(frozen=True)
class Base:
    """Takes a speed and a turn rate, `delay` periods late, and reaches `gain` times them."""

    lag: float = 0.0
    gain: float = 1.0
    delay: int = 0

    def moved(self, state: np.ndarray, command: np.ndarray, dt: float) -> np.ndarray:
        share = 1 - math.exp(-dt / self.lag) if self.lag else 1.0
        speed, turn_rate = state[3:] + share * (self.gain * command - state[3:])
        course = state[2] + dt * turn_rate / 2
        move = dt * np.array([speed * math.cos(course), speed * math.sin(course), turn_rate])
        return np.array([*(state[:3] + move), speed, turn_rate])


@dataclass
class Trip:
    """True `states`, one more than `decisions`; and the least gap to the world in each step."""

    dt: float
    states: list[np.ndarray]
    decisions: list[Decision] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        """Until the controller said that it had arrived; infinite if it never did."""
        return self.dt * (len(self.decisions) - 1) if self.decisions[-1].arrived else math.inf


def drive(
    controller: Controller,
    world: FloorMap | Callable[[float], FloorMap],
    pose: Sequence[float],
    goal: Sequence[float],
    *,
    base: Base | None = None,
    lasers: Sequence[Laser] = (),
    spoil: Callable[[float, list[LaserScan]], object] = lambda now, scans: scans,
    pose_error: Callable[[float], object] = lambda now: 0.0,
    seconds: float = 60.0,
    seed: int = 0,
    **given: object,
) -> Trip:
    """One trip from rest, until it arrives or `seconds` are over. `given` goes to each `step`.

    The `world` may be a function of the time, and `spoil` may change or withhold a step's scans.
    """
    task, base, random = controller.problem, base or Base(), np.random.default_rng(seed)
    trip, dt = Trip(task.robot.dt, [np.array([*pose, 0.0, 0.0])]), task.robot.dt
    world_at, commands = world if callable(world) else lambda now: world, [np.zeros(2)] * base.delay
    controller.reset(at_rest=True)
    for step in range(round(seconds / dt)):
        now, state, scans = step * dt, trip.states[-1], []
        for laser in lasers:
            if step % laser.every == 0:
                then, recent = now - laser.latency, np.array(trip.states[-8:])
                times = now - dt * np.arange(len(recent))[::-1]
                was = [np.interp(then, times, column) for column in recent.T[:3]]
                scans.append(laser.scan(world_at(then), was, random, then))
        measured = np.concatenate([state[:3] + pose_error(now), state[3:]])
        decision = controller.step(measured, {}, goal, scan=spoil(now, scans), now=now, **given)
        trip.decisions.append(decision)
        commands.append(decision.command)
        trip.states.append(base.moved(state, commands.pop(0), dt))
        path = np.linspace(state[:2], trip.states[-1][:2], SUBSTEPS)
        trip.gaps.append(float(world_at(now).clearance(path).min()) - task.robot_radius)
        if decision.arrived:
            break
    return trip
