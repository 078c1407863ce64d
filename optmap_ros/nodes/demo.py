"""`make demo`: a simulated drive with drifting odometry over DDS, its loops closed, and its map."""

import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from ament_index_python import get_package_prefix

from optmap.srv import Distill
from optmap_ros.distillation.distiller import Distiller
from optmap_ros.optimization.optimizing import optimize
from optmap_ros.outputs.cloud_files import write_cloud
from optmap_ros.outputs.preview import draw_map
from optmap_ros.sources.point_cloud2 import decode_cloud


@contextmanager
def _node(name: str, *parameters: str) -> Iterator["subprocess.Popen[bytes]"]:
    executable = Path(get_package_prefix("optmap"), "lib", "optmap", name)
    options = [word for parameter in parameters for word in ("-p", parameter)]
    with subprocess.Popen([executable, "--ros-args", "-r", "__ns:=/optmap", *options]) as process:
        try:
            yield process
        finally:
            process.terminate()


def _call_distill(k: int) -> Distill.Response:
    rclpy.init()
    try:
        node = rclpy.create_node("demo")
        client: Any = node.create_client(Distill, "/optmap/distill")
        if not client.wait_for_service(120):
            sys.exit("demo: the server did not start")
        answer = client.call_async(Distill.Request(k=k, return_cloud=True))
        rclpy.spin_until_future_complete(node, answer, timeout_sec=120)
        return answer.result() or sys.exit("demo: the server did not answer")
    finally:
        rclpy.shutdown()


def main(folder: Path) -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ.setdefault("ROS_DOMAIN_ID", str(random.randint(20, 100)))
    with ExitStack() as running:
        store = running.enter_context(tempfile.TemporaryDirectory(prefix="optmap-demo-"))
        recorder = running.enter_context(_node("recorder", f"store:={store}", "min_free_mb:=50"))
        running.enter_context(_node("server", f"store:={store}"))
        player = running.enter_context(_node("player", "rate:=40", "drift:=true"))
        while player.poll() is None and recorder.poll() is None:
            time.sleep(0.2)
        recorder.terminate()
        if recorder.wait() or player.poll():
            sys.exit("demo: a node failed; its message is above")
        closed = optimize(store)
        closed.preview(folder / "loops.png")
        response = _call_distill(25)
        if not response.success:
            sys.exit(f"demo: {response.message}")
        route = Distiller(store).catalog.positions
    points, origin = decode_cloud(response.cloud), np.zeros(3)
    chosen = np.array([[pose.position.x, pose.position.y] for pose in response.poses])
    write_cloud(folder / "map.pcd", points, origin)
    draw_map(folder / "map.png", points, [route], chosen, origin, response.message)
    print(f"{closed.message}\n{response.message}")
    print(f"The map is {folder}/map.pcd, and its pictures {folder}/map.png and {folder}/loops.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
