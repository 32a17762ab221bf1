"""What the node and the simulator share: starting ROS, reading parameters, and ending."""

import contextlib
import dataclasses
import signal
from collections.abc import Iterator
from typing import Any

import rclpy
from rcl_interfaces.msg import SetParametersResult
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions

from crowdmpc.agents.onboard.settings import RobotSettings

# A best-effort subscriber hears any publisher, and only the newest message matters.
NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides.")


class Process:
    """One ROS node, whose parameters are `RobotSettings` and can't be changed while it runs.

    Attributes:
        node: rclpy's.
        settings: from its parameters.
        is_ending: it has been told to end.
    """

    def __init__(self, name: str) -> None:
        self.node = node = rclpy.create_node(
            name, automatically_declare_parameters_from_overrides=True
        )
        given = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
        self.settings = RobotSettings.of(
            {name: value for name, value in given.items() if not name.startswith(_ROS_OWN)}
        )
        for name, value in dataclasses.asdict(self.settings).items():  # for `ros2 param`
            if name not in given and isinstance(value, bool | float | str | tuple):
                node.declare_parameter(name, list(value) if isinstance(value, tuple) else value)
        refusal = SetParametersResult(successful=False, reason="it is read only at the start")
        node.add_on_set_parameters_callback(lambda _: refusal)
        self._executor, self.is_ending = SingleThreadedExecutor(), False
        self._executor.add_node(node)

    def now(self) -> float:
        """In seconds, which are simulated under `use_sim_time`."""
        return float(self.node.get_clock().now().nanoseconds / 1e9)

    def spin(self, seconds: float) -> None:
        """Run one callback, and wait for it no longer than that."""
        self._executor.spin_once(timeout_sec=max(seconds, 0.0))


@contextlib.contextmanager
def started(name: str, arguments: list[str]) -> Iterator[Process]:
    """A signal only sets `is_ending`. With rclpy's own handlers, no stop could be sent after it."""
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ValueError(f"ROS can't start with these arguments: {error}") from error
    try:
        process = Process(name)

        def end(*_: Any) -> None:
            process.is_ending = True

        for each in {"SIGINT", "SIGTERM", "SIGHUP"} & set(dir(signal)):
            signal.signal(getattr(signal, each), end)
        yield process
    finally:
        rclpy.shutdown()
