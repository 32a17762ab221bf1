"""From the odometry's being published to the command's coming back, at 10 Hz through DDS.

    .ci/install-ros && .ci/isolated build/ros/bin/python benchmarks/ros_latency.py [PERIODS]

The node has its default parameters, but for stamped commands, and the robot is in the office.
The time includes the publishing of that period's pose, scan and people.
"""

import math
import subprocess
import sys
import time
from typing import Any

import numpy as np

from crowdmpc.scripts.report.tables import print_cells
from crowdmpc.scripts.ros import messages
from crowdmpc.scripts.ros.process import started
from crowdmpc.scripts.ros.simulation import Simulation

PERIODS = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
TRIP = 150  # periods, at the most
NODE = [sys.executable, "-c", "from crowdmpc.scripts.main import main; main()", "ros"]


class Timed(Simulation):
    """Notes how long each period's answer takes. One that comes too late counts as infinite."""

    published_at, latency = 0.0, math.inf

    def measurements(self) -> dict[str, Any]:
        given = super().measurements()
        self.published_at, self.latency = time.perf_counter(), math.inf
        return given

    def _obey(self, message: Any) -> None:
        super()._obey(message)
        if abs(messages.stamp_and_frame(message.header)[0] - self.now) < 1e-6:
            self.latency = time.perf_counter() - self.published_at


def row(mode: str) -> list[str]:
    arguments = ["--ros-args", "-p", f"mode:={mode}", "-p", "enable_stamped_cmd_vel:=true"]
    seconds: list[float] = []
    node = subprocess.Popen([*NODE, *arguments, "--log-level", "error"])
    try:
        with started("timer", arguments) as process:
            robot = Timed(process, "Map-v0", {}, lock_step=False)
            nominal = process.node.create_publisher(messages.TwistStamped, "cmd_vel_smoothed", 1)
            for seed in range(PERIODS):
                robot.reset(seed)
                robot.settle()
                robot.send_goal(*robot.simulator.goals[0, 0], 0.0)
                for step in range(min(TRIP, PERIODS - len(seconds))):
                    if robot.status == "arrived" and step > 2:
                        break
                    # The filter's commands wander at full speed, and heed nothing.
                    top = messages.header(process.now(), "")
                    nominal.publish(messages.twist(1.0, 0.8 * math.sin(step / 15), top))
                    robot.exchange()
                    robot.move()
                    seconds.append(robot.latency)
                if len(seconds) == PERIODS or process.is_ending:
                    break
    finally:
        node.terminate()
        node.wait()
    figures = np.percentile(seconds, [50, 99, 100], method="higher")
    return [mode, *(f"{1e3 * each:.1f}" for each in figures), str(seconds.count(math.inf))]


names = ["mode", "median (ms)", "p99 (ms)", "most (ms)", "unanswered"]
print_cells(f"Odometry to command, {PERIODS} periods", [names, row("navigator"), row("filter")])
