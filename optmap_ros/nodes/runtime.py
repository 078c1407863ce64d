"""What the nodes share: starting, parameters, spinning until a signal, and diagnostics."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, fields, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Header

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import user_path
from optmap_ros.core.settings import NodeSettings, Settings, allowed_values
from optmap_ros.nodes.jobs import CancelledError, JobQueue

Chosen = TypeVar("Chosen", bound=Settings)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_GRACE = 1.0  # Seconds that work gets to end in, after a signal.


def optmap_home() -> Path:
    return user_path(os.environ.get("ROS_HOME") or "~/.ros") / "optmap"


class OptMapNode(Node, Generic[Chosen]):
    """A node whose parameters are the fields of a settings class."""

    def __init__(self, name: str, kind: type[Chosen], only: Sequence["Field[Any]"] = ()) -> None:
        super().__init__(name)
        values = {}
        for definition in only or fields(kind):
            descriptor = ParameterDescriptor(
                description=definition.metadata["help"],
                additional_constraints=allowed_values(definition),
                read_only=not definition.metadata["live"],
                dynamic_typing=True,  # So that 1 will do for 1.0; the settings check the type.
            )
            parameter = self.declare_parameter(definition.name, definition.default, descriptor)
            values[definition.name] = parameter.value
        self.settings = kind(**values)
        self.is_finished = False
        self.queues: list[JobQueue] = []
        self.add_on_set_parameters_callback(self._on_set_parameters)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)

    def _on_set_parameters(self, parameters: list[Any]) -> SetParametersResult:
        changes = {p.name: p.value for p in parameters if hasattr(self.settings, p.name)}
        try:
            self.settings = replace(self.settings, **changes)
        except OptMapError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def store_root(self, settings: NodeSettings) -> Path:
        default = optmap_home() / "stores" / self.get_namespace().strip("/").replace("/", "_")
        return user_path(settings.store) if settings.store else default

    def every(self, seconds: float, callback: Callable[[], Any]) -> Any:
        """By the wall clock: under use_sim_time, ROS time stands still until a bag plays.

        A callback that awaits a job holds up only its own next turn.
        """
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        return self.create_timer(seconds, callback, MutuallyExclusiveCallbackGroup(), steady)

    def new_queue(self, after: JobQueue | None = None) -> JobQueue:
        self.queues.append(JobQueue(self, after))
        return self.queues[-1]

    def header(self, frame: str) -> Header:
        return Header(stamp=self.get_clock().now().to_msg(), frame_id=frame)

    def warn(self, text: str) -> None:
        self.get_logger().warning(text)

    def publish_diagnostics(self, trouble: str, otherwise: str, values: Mapping[str, Any]) -> None:
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if trouble else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name(),
            message=trouble or otherwise,
            hardware_id="optmap",
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(array)

    def finish(self, spin_once: Callable[[float], None]) -> None:
        """Called once after a signal, while ROS still works."""
        for queue in self.queues:
            queue.close()
        deadline = time.monotonic() + _GRACE
        for _ in range(10):  # For the answers to the callers that waited.
            spin_once(0.01)
        while self.is_working and time.monotonic() < deadline:
            spin_once(0.01)

    @property
    def is_working(self) -> bool:
        return any(queue.running or not queue.idle.is_set() for queue in self.queues)


def run(make_node: Callable[[], OptMapNode[Any]]) -> None:
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN:
            continue  # Started under nohup.
        signal.signal(number, lambda number, frame: signals.append(number))
    # rclpy's own handlers would shut ROS down before the queue is drained.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        _spin(node := make_node(), signals)
    except OptMapError as error:
        sys.exit(f"{Path(sys.argv[0]).name}: {error}")
    finally:
        rclpy.shutdown()
    if node.is_working:  # In one long step, which Python would wait for.
        os._exit(0)


def _spin(node: OptMapNode[Any], signals: list[int]) -> None:
    executor = SingleThreadedExecutor()
    executor.add_node(node)

    def spin_once(seconds: float) -> None:
        try:
            executor.spin_once(seconds)
        except CancelledError:
            pass  # A timer's work, as the node stops.
        except Exception:  # Such as a string that is not UTF-8: no message may end a node.
            node.get_logger().error(traceback.format_exc(), throttle_duration_sec=5)

    while not signals and not node.is_finished:
        spin_once(0.1)
    try:
        node.finish(spin_once)
    finally:
        executor.shutdown()
        node.destroy_node()
