"""`crowdmpc ros --simulate`: an env in place of a robot, on the node's topics."""

import array
import math
import time
from collections import deque
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, Twist, TwistStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from visualization_msgs.msg import MarkerArray

from crowdmpc.agents.onboard.inputs import GOAL, MAP, ODOMETRY, PEOPLE, POSE
from crowdmpc.agents.onboard.supervisor import ROUNDING, STOP
from crowdmpc.envs.env import episode_key
from crowdmpc.envs.registry import scenario_with
from crowdmpc.envs.simulation.simulator import Simulator
from crowdmpc.scripts.ros import messages
from crowdmpc.scripts.ros.node import COMMAND, DIAGNOSTICS
from crowdmpc.scripts.ros.process import LATCHED, Process, started

SCAN, CLOCK = "scan", "/clock"
CELL = 0.05  # m, of the map
OPEN_GROUND = 10.0  # m of map round the trip, where no walls enclose it
REPEAT = 0.5  # s after which a period that has had no answer is published again


class Simulation:
    """The robot that the ROS parameters describe, among the people and obstacles of an env.

    Its base keeps to the last command for ever, and its odometry is exact.

    Args:
        process: gives the parameters.
        env_id: a registered one.
        keywords: of `gym.make`. They may give the robot other limits than the parameters do.
        lock_step: a period ends when its command has come, and not by the computer's clock.

    Attributes:
        simulator: the env's.
        now: the present period's stamp.
        command: the last that came.
        status: the node's last.
    """

    def __init__(
        self, process: Process, env_id: str, keywords: dict[str, Any], lock_step: bool
    ) -> None:
        self._process, node, settings = process, process.node, process.settings
        self._has_own_clock, self._lock_step = node.get_parameter("use_sim_time").value, lock_step
        if lock_step and not (self._has_own_clock and settings.enable_stamped_cmd_vel):
            raise ValueError("--lock-step needs use_sim_time and enable_stamped_cmd_vel")
        keywords = settings.robot | {"mission": False, "norm": 2.0} | keywords
        if keywords["robot"] != "differential":
            raise ValueError("the node drives only a differential robot")
        self.simulator = Simulator(scenario_with(env_id, keywords))
        self.scenario = self.simulator.scenario
        self.simulator.step(np.zeros((1, 1, 2), np.float32))  # That loads its kernels.
        kinds = {CLOCK: Clock} if self._has_own_clock else {}
        kinds |= {POSE: PoseWithCovarianceStamped, SCAN: LaserScan, PEOPLE: MarkerArray}
        kinds |= {ODOMETRY: Odometry, GOAL: PoseStamped, MAP: OccupancyGrid}
        self.publishers = {
            name: node.create_publisher(kind, name, LATCHED if name in (MAP, POSE) else 10)
            for name, kind in kinds.items()
        }
        twist = TwistStamped if settings.enable_stamped_cmd_vel else Twist
        node.create_subscription(twist, COMMAND, self._obey, 10)
        node.create_subscription(DiagnosticArray, DIAGNOSTICS, self._note, 10)
        self.now, self.status, self.command = 0.0, "braking", STOP
        self._answered, self._ends_at = -math.inf, time.monotonic()

    def _obey(self, message: Any) -> None:
        command = messages.read_command(message)
        self.command = command.speeds if math.isfinite(sum(command.speeds)) else STOP
        self._answered = command.stamp or 0.0

    def _note(self, message: Any) -> None:
        for status in message.status:
            if status.hardware_id == "crowdmpc":
                self.status = status.message.partition(":")[0]

    @property
    def state(self) -> Any:
        """The robot's x, y, heading, speed and turn rate."""
        return self.simulator.states[0, 0]

    def reset(self, seed: int, **options: Any) -> None:
        """Begin the episode of `env.reset(seed=seed, options=options)`, and publish its map."""
        self.simulator.reset([episode_key(np.random.default_rng(seed))], options=options)
        self._on_their_way = deque([STOP] * self._process.settings.delay_steps)
        self.publishers[MAP].publish(self._map())

    def move(self) -> bool:
        """Advance the env by a period, and say whether the robot collided in motion."""
        self._on_their_way.append(self.command)
        before, robot = self.state.copy(), self.scenario.dynamics
        action = robot.action((self._on_their_way.popleft() - before[3:]) / robot.dt)
        self.simulator.step(action[None, None])
        return (
            bool(self.simulator.result()[3]["cost"]) and math.dist(before[:2], self.state[:2]) > 0
        )

    def exchange(self) -> None:
        """Publish a new period's measurements, and take commands until its end."""
        process, dt = self._process, self.scenario.dt
        self.now = self.now + dt if self._has_own_clock else process.now()
        while not process.is_ending:
            for name, message in self.measurements().items():
                self.publishers[name].publish(message)
            began = time.monotonic()
            self._ends_at = (
                began + REPEAT if self._lock_step else max(self._ends_at + dt, began + dt / 2)
            )
            while time.monotonic() < self._ends_at and not self._has_its_answer():
                process.spin(self._ends_at - time.monotonic())
            if self._has_its_answer() or not self._lock_step:
                return

    def _has_its_answer(self) -> bool:
        return self._lock_step and self._answered > self.now - ROUNDING

    def measurements(self) -> dict[str, Any]:
        """The present period's messages, by topic."""
        settings, seen = self._process.settings, self.simulator.observation()
        top, base = messages.header(self.now, settings.map_frame), settings.base_frames[0]
        pose = PoseWithCovarianceStamped(header=top)
        odometry = Odometry(
            header=messages.header(self.now, settings.odom_frame), child_frame_id=base
        )
        pose.pose.pose, odometry.pose.pose = (messages.pose(*self.state[:3]) for _ in range(2))
        odometry.twist.twist = messages.twist(*self.state[3:])

        ranges = seen.get("scan", np.full(180, math.inf))
        scan = LaserScan(header=messages.header(self.now, base), ranges=array.array("f", ranges))
        scan.angle_increment, scan.range_max = math.tau / len(ranges), self.scenario.scan_range
        scan.angle_max = scan.angle_increment * (len(ranges) - 1)

        ids, places = self.simulator.identities[0, 0].tolist(), seen["pedestrians"][-1]
        people = [
            messages.disc(top, (PEOPLE, ids[slot]), places[slot], seen["radii"][slot], 1.7)
            for slot in np.flatnonzero(seen["visible"][-1])
        ]
        clock = {CLOCK: Clock(clock=top.stamp)} if self._has_own_clock else {}
        return clock | {POSE: pose, SCAN: scan, PEOPLE: messages.only(people), ODOMETRY: odometry}

    def _map(self) -> Any:
        """The env's fixed obstacles. Those that it draws for an episode show only in the scan."""
        floor, ends = self.scenario.floor, np.array([self.state[:2], self.simulator.goals[0, 0]])
        low, high = ends.min(axis=0) - OPEN_GROUND, ends.max(axis=0) + OPEN_GROUND
        if floor is not None and floor.is_enclosed:
            low, high = np.array(floor.bounds[:2]), np.array(floor.bounds[2:])
        xs, ys = (np.arange(low[axis], high[axis] + CELL, CELL) for axis in (0, 1))
        centres = np.stack(np.meshgrid(xs, ys), axis=-1)
        is_blocked = np.zeros(centres.shape[:2], bool)
        if floor is not None:
            is_blocked = floor.clearance(centres) <= CELL / 2 + 1e-9
        grid = OccupancyGrid(header=messages.header(self.now, self._process.settings.map_frame))
        (grid.info.height, grid.info.width), grid.info.resolution = (len(ys), len(xs)), CELL
        grid.info.origin = messages.pose(*(low - CELL / 2))
        grid.data = array.array("b", (is_blocked * np.int8(100)).tobytes())
        return grid

    def settle(self) -> None:
        """Hold the scene still until the node is ready, and has seen it for a while."""
        calm = 0
        while calm < 3 and not self._process.is_ending:  # The status may be a period old.
            self.exchange()
            calm = 0 if self.status == "braking" else calm + 1
        if self._lock_step:  # So the stamps round alike, however long that took.
            self.now = 1000.0 * math.ceil(self.now / 1000)
        for _ in range(2 * self.scenario.history):
            self.exchange()

    def send_goal(self, x: float, y: float, heading: float) -> None:
        """As RViz does."""
        top = messages.header(self.now, self._process.settings.map_frame)
        self.publishers[GOAL].publish(PoseStamped(header=top, pose=messages.pose(x, y, heading)))

    def trip(self, seed: int) -> str:
        """Send an episode's goal, with the heading of its start, and say how the trip ends."""
        self.reset(seed)
        self.settle()
        goal, heading = self.simulator.goals[0, 0].copy(), self.state[2]
        self.send_goal(goal[0], goal[1], heading)
        for step in range(self.scenario.steps):
            self.exchange()
            if self._process.is_ending:
                return "interrupted"
            if self.move():
                return f"collided in motion after {(step + 1) * self.scenario.dt:.1f} s"
            is_there = math.dist(self.state[:2], goal) <= self.scenario.goal_tolerance
            if is_there and self.status == "arrived" and np.abs(self.state[3:]).max() < ROUNDING:
                turn = abs(math.remainder(self.state[2] - heading, math.tau))
                return (
                    f"arrived after {step * self.scenario.dt:.1f} s, {turn:.2f} rad off its heading"
                )
        return "timed out"


def run(
    arguments: list[str],
    env_id: str,
    keywords: dict[str, Any],
    seed: int,
    trips: int,
    lock_step: bool,
) -> None:
    """So many `trips`; or with none, one episode that lasts until a signal comes."""
    with started("crowdmpc_simulator", arguments) as process:
        simulation = Simulation(process, env_id, keywords, lock_step)
        for each in range(seed, seed + trips):
            if not process.is_ending:
                print(f"Seed {each}: {simulation.trip(each)}", flush=True)
        if not trips:
            simulation.reset(seed)
            (x, y), (goal_x, goal_y) = simulation.state[:2], simulation.simulator.goals[0, 0]
            print(
                f"The robot is at ({x:.2f}, {y:.2f}). Try ({goal_x:.2f}, {goal_y:.2f}).", flush=True
            )
        while not (trips or process.is_ending):
            simulation.exchange()
            if simulation.move():
                print(f"Collided in motion at {simulation.now:.1f} s", flush=True)
