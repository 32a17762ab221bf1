"""Drive trips among people on random maps, with a random tracker, lasers, base and localisation.

    python benchmarks/soak.py [TRIPS [FIRST_SITE [WORKERS]]]

The controller is `make_controller`'s with `delta=0`. On every other trip it navigates. On the rest
it filters the commands of a driver, who first heads for an obstacle or a person, and then for the
goal. Every trip has a way to its goal. The exit status is 1 if any trip has one of the `FAILURES`.
"""

import collections
import dataclasses
import math
import multiprocessing
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import shapely

from crowdmpc.agents import make_controller
from crowdmpc.agents.mpc import Controller, Reason
from crowdmpc.agents.navigation import Navigator, RouteTuning
from crowdmpc.envs import FloorMap, make_scenario
from rig import PERSON_RADIUS, Base, Crowd, DrivenTrip, Laser, PeopleTracker, drive, nobody

TRIPS_ON_A_SITE = 20
TIME_LIMIT = 120.0  # s
WIDTH, DEPTH = 8.0, 6.0  # m, of the room
SPARE = 0.1  # m that a passage must leave on either side of what the manual says the robot needs
TOP_WALKING_SPEED = 2.0  # m/s, the controller's default bound
DRIVERS_RANGE = 3.0  # m from the start to a driver's goal, at most
LONGEST_SILENCE = 2.0  # s for which the robot may stand with no reason
AFTER_A_JUMP = 2.0  # s after a jump of the pose, in which the promises don't hold
FAILURES = ("touched an obstacle", "moved into a person", "stranded", "stood silently", "raised")


class Site(NamedTuple):
    """A room that a wall with a door divides, and the robot that drives in it."""

    obstacles: list[shapely.Polygon]
    world: FloorMap
    shut: FloorMap  # the world with the door shut
    controller: Controller


class Result(NamedTuple):
    """What became of one trip."""

    role: str
    outcome: str
    seconds: float = math.inf
    steps: int = 0
    steps_off_plan: int = 0


def maybe(random: np.random.Generator, most: float, chance: float = 0.5) -> float:
    """Draw the size of a fault that only some robots have."""
    size = random.uniform(0, most)
    return size if random.random() < chance else 0.0


def site_of(random: np.random.Generator) -> Site:
    """Draw a room with a door and some boxes, not all of which are mapped, and a robot for it."""
    room = shapely.box(0, 0, WIDTH, DEPTH)
    x, y = random.uniform(2.5, WIDTH - 2.5), random.uniform(0.3, DEPTH - 1.5)
    door = random.uniform(0.8, 1.2)
    wall = shapely.box(x, 0, x + 0.1, DEPTH)
    walls = list(wall.difference(shapely.box(0, y, WIDTH, y + door)).geoms)
    boxes = [
        shapely.affinity.rotate(
            shapely.box(*corner, *(corner + random.uniform(0.15, 1.0, 2))), random.uniform(0, 90)
        )
        for corner in random.uniform((0, 0), (WIDTH, DEPTH), (random.integers(2, 7), 2))
    ]
    scenario = make_scenario(
        "Map-v0",
        map=FloorMap.from_polygons(walls + boxes[: random.integers(len(boxes))], room),
        dt=random.choice([0.1, 0.2, 0.25], p=[0.1, 0.2, 0.7]),
        robot_radius=random.choice([0.2, 0.25]),
        max_speed=random.choice([0.6, 1.0, 1.0]),
        max_acceleration=random.choice([1.0, 1.5, 2.5]),
        max_reverse_speed=[None, None, 0.3, 0.0][random.integers(4)],
        action_delay=int(random.random() < 0.2),
    )
    sensor_error = random.choice([0.0, 0.03, 0.06])
    controller = make_controller(scenario, delta=0, sensor_error=sensor_error)
    world = FloorMap.from_polygons(walls + boxes, room)
    return Site(walls + boxes, world, FloorMap.from_polygons([wall, *boxes], room), controller)


def lasers_of(random: np.random.Generator, dt: float) -> list[Laser]:
    """Draw a laser with the habits of a common driver, and sometimes a second one at the rear."""
    range_max = random.choice([3.5, 5.6, 10.0])
    drivers = [
        {"error_code": random.choice([math.nan, 0.0, 0.01])},  # REP 117, or nearly
        {"no_return": range_max},
        {"error_code": math.inf, "too_near": math.inf},  # an RPLIDAR
        {"error_code": 0.0, "too_near": 0.0, "no_return": 0.0},  # an LDS-01
    ]
    laser = Laser(
        view=math.radians(random.choice([180, 240, 270, 360])),
        rays=random.choice([180, 360]),
        mount=(random.uniform(0, 0.17), 0.0, 0.0),
        range_min=random.choice([0.03, 0.12, 0.15]),
        range_max=range_max,
        latency=(latency := maybe(random, 0.25)),
        is_stamped=latency > 0.1 or random.random() < 0.5,
        every=random.integers(1, 1 + round(0.3 / dt)),
        noise=maybe(random, 0.03),
        dropouts=maybe(random, 0.2),
        false_returns=maybe(random, 0.002),
        **drivers[random.integers(len(drivers))],
    )
    rear = dataclasses.replace(laser, view=math.pi, mount=(-0.15, 0.0, math.pi))
    return [laser, rear] if random.random() < 0.15 else [laser]


def base_of(random: np.random.Generator, controller: Controller) -> Base:
    """Draw a base that keeps the controller's limits, or nearly."""
    robot = controller.problem.robot
    ramp = robot.max_acceleration, robot.max_turn_acceleration
    return Base(
        lag=maybe(random, 0.2),
        gain=random.uniform(0.9, 1.1) if random.random() < 0.5 else 1.0,
        delay=controller.config.delay,
        ramp=ramp if random.random() < 0.5 else None,
        deadband=tuple(random.uniform(0.05, 0.3, 2) * (random.random() < 0.25)),
        gyro_bias=random.uniform(-0.02, 0.02),
    )


def tracker_of(random: np.random.Generator, controller: Controller) -> PeopleTracker:
    """Draw a tracker. Some find a ghost that flickers in or along the room's wall."""
    ghost = np.array([[random.uniform(0, WIDTH), -random.uniform(-0.1, 0.8)]])
    interval = random.uniform(3, 6)

    def ghosts(now: float) -> np.ndarray:
        return ghost if now % interval < 0.4 else ghost[:0]

    return PeopleTracker(
        latency=random.uniform(0, 0.3),
        every=random.integers(1, 1 + round(0.2 / controller.problem.robot.dt)),
        noise=controller.config.sensor_error,
        misses=maybe(random, 0.1),
        id_lifetime=random.choice([1, 4, 15, 10**9]),
        reuses_ids=random.random() < 0.5,
        ghosts=ghosts if random.random() < 0.3 else nobody,
    )


def berth_of(controller: Controller, tracker: PeopleTracker) -> float:
    """Return the gap that docs/real-robot.md says the robot keeps from someone who stands."""
    config = controller.config
    seconds = tracker.latency + (tracker.every + 1 + config.delay) * config.period
    return TOP_WALKING_SPEED * seconds + 2 * (config.tracking_error + config.sensor_error)


def places_in(area: shapely.Geometry, random: np.random.Generator) -> np.ndarray:
    """Draw some hundreds of places (k, 2) in an area of the room."""
    places = random.uniform((0, 0), (WIDTH, DEPTH), (1000, 2))
    return places[shapely.contains_xy(area, *places.T)]


def scene_on(
    site: Site, berth: float, farthest: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw a start, a goal, and the places (k, 2) of people who stand but leave a way."""
    floor = shapely.box(0, 0, WIDTH, DEPTH).difference(shapely.union_all(site.obstacles))
    radius = site.controller.problem.robot_radius
    drivable = floor.buffer(-radius - site.controller.config.tracking_error - SPARE)
    while True:
        standing = places_in(floor.buffer(-PERSON_RADIUS), random)[: random.integers(3)]
        keep_out = shapely.multipoints(standing).buffer(radius + PERSON_RADIUS + berth + 2 * SPARE)
        parts = shapely.get_parts(drivable.difference(keep_out))
        if len(parts) and (largest := max(parts, key=shapely.area)).area > 6:
            start, *others = places_in(largest, random)
            near = [each for each in others if math.dist(each, start) < farthest]
            if near:
                return start, near[0], standing


def crowd_of(site: Site, standing: np.ndarray, random: np.random.Generator) -> Crowd:
    """Draw some people who walk out and back, blind to the robot, and then leave the room."""
    floor = shapely.box(0, 0, WIDTH, DEPTH).difference(shapely.union_all(site.obstacles))
    floor = floor.buffer(-PERSON_RADIUS)
    lines = places_in(floor, random)[:200].reshape(-1, 2, 2)
    lines = lines[shapely.contains(floor, shapely.linestrings(lines))][: random.integers(3)]
    starts, ways = lines[:, 0], lines[:, 1] - lines[:, 0]
    durations = np.linalg.norm(ways, axis=1) / random.uniform(0.4, 1.8, len(lines))
    waits = random.uniform(0, 4, len(lines))
    leave_at = (waits + 2 * durations).max(initial=0) + 1
    gone = np.c_[100 + 10 * np.arange(len(lines)), np.zeros(len(lines))]

    def crowd(now: float) -> np.ndarray:
        shares = 1 - np.abs(((now - waits) / durations).clip(0, 2) - 1)
        walkers = starts + shares[:, None] * ways if now < leave_at else gone
        return np.concatenate([standing, walkers])

    return crowd


class Driver:
    """Commands a robot at a `target` for some seconds, and then along a good way to the goal.

    Args:
        site: The driver knows all of its obstacles.
        keep_out: (k, 3) discs that the good way avoids too.
        target: Where the driver heads at first, whatever is in the way.
        goal: Where the trip ends.
        random: Draws the speed, and for how long the driver is reckless.
    """

    def __init__(self, site: Site, keep_out, target, goal, random: np.random.Generator):
        task = site.controller.problem
        tuning = RouteTuning(wall_penalty=5, standing_penalty=300, standing_margin=0.1, patience=0)
        self._keep_out = keep_out
        self._navigator = Navigator(site.world, task.robot_radius, 1.0, 0.1, tuning, gap=SPARE)
        self._target, self._goal = target, goal
        self._speed = random.uniform(0.6, 1.0) * task.robot.max_speed
        self._reckless_until = random.uniform(3, 5)
        self._is_turning = False

    def __call__(self, now: float, state: np.ndarray) -> tuple[float, float] | None:
        """Return the command for the robot's true state, or None once it is at the goal."""
        target, speed = self._target, self._speed
        if now >= self._reckless_until:
            if math.dist(state[:2], self._goal) < 0.3:
                return None
            route = self._navigator.route(now, state[:2], self._goal, self._keep_out)
            target, speed = route.points[:7][-1], 0.5
        turn = math.remainder(np.angle(complex(*(target - state[:2]))) - state[2], math.tau)
        self._is_turning = abs(turn) > (0.25 if self._is_turning else 0.5)
        if self._is_turning:
            return 0.0, math.copysign(min(max(abs(turn), 0.4), 1.2), turn)
        return speed, 1.5 * turn


def trip_on(site: Site, is_filter: bool, random: np.random.Generator) -> tuple[DrivenTrip, str]:
    """Drive a random trip, and return it with its outcome."""

    def spell(chance: float, longest: float) -> tuple[float, float]:
        """Draw the times at which a fault begins and ends. Both are infinite if it never does."""
        begins = random.uniform(0, 5) if random.random() < chance else math.inf
        return begins, begins + random.uniform(0.25, longest)

    controller, radius = site.controller, site.controller.problem.robot_radius
    tracker = tracker_of(random, controller)
    berth = berth_of(controller, tracker)
    start, goal, standing = scene_on(site, berth, DRIVERS_RANGE if is_filter else math.inf, random)
    opens_at = random.uniform(0.5, 3)
    if is_filter or random.random() >= 0.15 or site.shut.clearance(start) <= radius + 0.15:
        opens_at = 0.0  # The door is open from the start.
    outage = spell(0.15, 2.0)
    is_quiet = random.random() < 0.5  # In an outage, the lasers send nothing or else only NaN.
    # A driver who pushes against a wall would touch it after a jump of the pose.
    jump = spell(0.0 if is_filter else 0.1, 0.5)
    jump_size = random.uniform(-0.45, 0.45, 3)
    corrections = maybe(random, 0.014) * random.uniform(-1, 1, (math.ceil(TIME_LIMIT), 3))

    def spoil(now: float, scans: list) -> list:
        if not outage[0] <= now < outage[1]:
            return scans
        if is_quiet:
            return []
        return [dataclasses.replace(scan, ranges=np.full(9, math.nan)) for scan in scans]

    def pose_error(now: float) -> np.ndarray:
        return corrections[int(now)] + jump_size * (jump[0] <= now < jump[1])

    driver = None
    if is_filter:
        targets = [*standing, *shapely.get_coordinates(shapely.centroid(site.obstacles))]
        target = min(targets, key=lambda each: math.dist(each, start) * random.uniform(1, 3))
        keep_out = np.c_[standing, np.full(len(standing), PERSON_RADIUS + berth)]
        driver = Driver(site, keep_out, target, goal, random)
    has_heading = not is_filter and random.random() < 0.3
    trip = drive(
        controller,
        lambda now: site.shut if now < opens_at else site.world,
        (*start, random.uniform(-math.pi, math.pi)),
        () if is_filter else goal,
        base=base_of(random, controller),
        lasers=lasers_of(random, controller.problem.robot.dt),
        crowd=crowd_of(site, standing, random),
        tracker=tracker,
        driver=driver,
        spoil=spoil,
        pose_error=pose_error,
        seconds=TIME_LIMIT,
        seed=random.integers(2**32),
        goal_heading=random.uniform(-math.pi, math.pi) if has_heading else None,
    )
    has_ended = len(trip.decisions) * trip.dt < TIME_LIMIT - trip.dt / 2
    error = math.hypot(*pose_error(trip.dt * (len(trip.decisions) - 1))[:2])
    is_there = math.dist(trip.states[-1][:2], goal) <= 0.31 + error
    return trip, outcome_of(trip, has_ended and is_there, jump[0])


def outcome_of(trip: DrivenTrip, has_arrived: bool, jumped_at: float) -> str:
    """Return the worst thing that happened on a trip, or else that it arrived."""
    times = trip.dt * np.arange(len(trip.decisions))
    is_excused = (jumped_at <= times) & (times < jumped_at + AFTER_A_JUMP)
    for gaps, failure in zip((trip.gaps, trip.people_gaps), FAILURES, strict=False):
        touches = np.flatnonzero(np.less(gaps, 0))
        if len(touches) and not is_excused[touches[0]]:
            return failure
    if not has_arrived:
        return "stranded"
    silence = 0.0
    for state, successor, decision in zip(
        trip.states, trip.states[1:], trip.decisions, strict=False
    ):
        stands = np.abs(successor[:3] - state[:3]).max() < 0.01 * trip.dt
        silence = silence + trip.dt if stands and decision.reason is None else 0.0
        if silence > LONGEST_SILENCE:
            return "stood silently"
    if min(trip.untracked_gaps) < 0:
        return "arrived, but moved into someone whom the tracker had lost or never seen"
    has_touched = min(*trip.gaps, *trip.people_gaps) < 0
    return "arrived, but touched after a jump of the pose" if has_touched else "arrived"


def results_on(seed: int, trips: int = TRIPS_ON_A_SITE) -> list[Result]:
    """Return the result of each trip on the site that a seed gives."""
    site = site_of(np.random.default_rng(seed))
    results = []
    for index in range(trips):
        role = "filter" if index % 2 else "navigator"
        try:
            trip, outcome = trip_on(
                site, role == "filter", np.random.default_rng([seed, 1 + index])
            )
        except Exception:
            traceback.print_exc()
            results.append(Result(role, "raised"))
            continue
        if outcome != "arrived":
            print(f"site {seed}, trip {index}, {role}: {outcome}", file=sys.stderr, flush=True)
        steps = len(trip.decisions)
        off_plan = sum(decision.reason is Reason.OFF_PLAN for decision in trip.decisions)
        results.append(Result(role, outcome, steps * trip.dt, steps, off_plan))
    return results


def summary_of(results: list[Result]) -> str:
    """Return the counts of the outcomes, the times, and the share of steps that are off plan."""
    counts = collections.Counter(dict.fromkeys(FAILURES, 0))
    counts.update(each.outcome for each in results)
    lines = [f"{count:6d}  {name}" for name, count in counts.most_common()]
    seconds = np.percentile([each.seconds for each in results], [50, 99, 100], method="higher")
    lines.append("seconds: median {:.1f}, 99th percentile {:.1f}, longest {:.1f}".format(*seconds))
    off_plan = sum(each.steps_off_plan for each in results) / sum(each.steps for each in results)
    return "\n".join([*lines, f"steps that are off plan: {off_plan:.1%}"])


if __name__ == "__main__":
    trips = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    workers = int(sys.argv[3]) if len(sys.argv) > 3 else 2
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        seeds = range(first, first + math.ceil(trips / TRIPS_ON_A_SITE))
        results = [each for site in pool.map(results_on, seeds) for each in site]
    for role in ("navigator", "filter"):
        print(f"As a {role}:\n{summary_of([each for each in results if each.role == role])}")
    sys.exit(any(each.outcome in FAILURES for each in results))
