"""The real nodes as processes, and an rclpy node to talk to them over DDS."""

import json
import os
import signal
import subprocess
import threading
import time
from pathlib import Path

import rclpy
from ament_index_python import get_package_prefix
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from optmap.srv import Distill
from optmap_ros.nodes import messages

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
BEST_EFFORT = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
PATIENCE = 120  # Seconds. Only a failing test waits this long.

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
# Parallel workers share a parent, and each needs a domain of its own.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
os.environ["ROS_DOMAIN_ID"] = str(20 + (os.getppid() * 2 + _WORKER) % 79)


def wait_for(condition, explain=lambda: ""):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting: {explain()}"
        time.sleep(0.02)
    return result


def header(stamp, frame):
    return Header(stamp=messages.time_message(stamp), frame_id=frame)


def odometry(stamp, pose, parent="odom", child="lidar"):
    message = Odometry(header=header(stamp, parent), child_frame_id=child)
    (message.pose.pose,) = messages.pose_messages(pose[None])
    return message


def link(stamp, pose, parent, child):
    return TFMessage(transforms=[messages.transform_message(pose, header(stamp, parent), child)])


def cloud(stamp, points, frame="lidar"):
    return messages.cloud_message(points, header(stamp, frame))


class NodeProcess:
    def __init__(self, ros, command, name):
        self._ros, self.name = ros, name
        self._log = ros.folder / f"{len(ros.processes)}.log"
        environment = {**os.environ, "ROS_HOME": str(ros.folder / "ros")}
        ros.diagnostics.pop(name, None)
        with open(self._log, "wb") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
            )
        ros.processes.append(self.process)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def status(self):
        """The newest diagnostics, with the message under 'message'."""
        return self._ros.diagnostics.get(self.name, {})

    def wait_for(self, condition):
        def met():
            has_ended = self.process.poll() is not None
            assert condition() or not has_ended, self.log
            return condition()

        wait_for(met, lambda: f"{self.status}\n{self.log}")
        return self

    def wait_for_log(self, text):
        return self.wait_for(lambda: text in self.log)

    def wait_for_message(self, text):
        return self.wait_for(lambda: text in self.status.get("message", ""))

    def wait_for_counts(self, **counts):
        return self.wait_for(lambda: all(self.status.get(k) == str(n) for k, n in counts.items()))

    def set(self, name, value):
        request = SetParameters.Request(
            parameters=[Parameter(name, value=value).to_parameter_msg()]
        )
        return self._ros.call(SetParameters, f"{self.name}/set_parameters", request).results[0]

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.process.wait(PATIENCE)


class Ros:
    def __init__(self, folder):
        self.folder, self.processes, self.diagnostics, self._clients = folder, [], {}, {}
        self._context = rclpy.Context()
        rclpy.init(context=self._context)
        self.node = rclpy.create_node("test", context=self._context)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._is_closed = False
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def _spin(self):
        while not self._is_closed:
            self._executor.spin_once(0.05)

    def _on_diagnostics(self, array):
        for status in array.status:
            values = {value.key: value.value for value in status.values}
            self.diagnostics[status.name] = {
                **values,
                "message": status.message,
                "level": status.level,
            }

    def start(self, name, namespace="/optmap", remap=(), **parameters):
        if name == "recorder":
            parameters.setdefault("min_free_mb", 1)
        command = [Path(get_package_prefix("optmap"), "lib", "optmap", name), "--ros-args"]
        command += ["-r", f"__ns:={namespace}"]
        for topic, other in dict(remap).items():
            command += ["-r", f"{topic}:={other}"]
        for key, value in parameters.items():
            command += ["-p", f"{key}:={json.dumps(value, default=str, ensure_ascii=False)}"]
        return NodeProcess(self, command, f"{namespace}/{name}")

    def publisher(self, kind, topic, qos=1000):
        """Returns once a subscription that fits it has matched."""
        publisher = self.node.create_publisher(kind, topic, qos)
        wait_for(publisher.get_subscription_count, lambda: f"nothing subscribes to {topic}")
        time.sleep(0.4)  # The subscriber learns of the match a moment later.
        return publisher

    def odometry_node(self, namespace="/optmap"):
        return OdometryNode(self, namespace)

    def client(self, kind, name):
        if name not in self._clients:
            qos = QoSProfile(depth=100)
            self._clients[name] = self.node.create_client(kind, name, qos_profile=qos)
        assert self._clients[name].wait_for_service(PATIENCE), f"nothing serves {name}"
        return self._clients[name]

    def call(self, kind, name, request):
        answer = self.client(kind, name).call_async(request)
        answered = threading.Event()  # Polling would add to the benchmarks' times.
        answer.add_done_callback(lambda _: answered.set())
        wait_for(lambda: answered.wait(1), lambda: f"{name} did not answer")
        return answer.result()

    def distill(self, namespace="/optmap", **fields):
        return self.call(Distill, f"{namespace}/distill", Distill.Request(**fields))

    def trigger(self, name):
        reply = self.call(Trigger, name, Trigger.Request())
        assert reply.success, reply.message
        return reply.message

    def fix(self, pose, parent, child):
        """Latch a transform on /tf_static."""
        self.node.create_publisher(TFMessage, "/tf_static", LATCHED).publish(
            link(0, pose, parent, child)
        )

    def latched(self, kind, topic):
        heard = []
        self.node.create_subscription(kind, topic, heard.append, LATCHED)
        return wait_for(lambda: heard, lambda: f"nothing is latched on {topic}")[0]

    def close(self):
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()
        self._is_closed = True
        self._thread.join()
        self._executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)


class OdometryNode:
    """Publishes on the recorder's default topics."""

    def __init__(self, ros, namespace):
        self._ros = ros
        self.clouds = ros.publisher(PointCloud2, f"{namespace}/cloud")
        self.poses = ros.publisher(Odometry, f"{namespace}/odometry")

    def play(self, scans, period=0.01):
        for stamp, points, pose in scans:
            self.poses.publish(odometry(stamp, pose))
            self.clouds.publish(cloud(stamp, points))
            time.sleep(period)

    def close(self):
        for publisher in (self.clouds, self.poses):
            self._ros.node.destroy_publisher(publisher)
