"""Two minutes of raw 128-beam sweeps at 20 Hz over DDS, with a query every five seconds."""

import os
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

from benchmarks.inputs import FOLDER
from benchmarks.report import duration, memory_mb, print_table
from optmap.srv import Distill
from optmap_ros import distill, info
from optmap_ros.core.stamps import SECOND
from optmap_ros.lab.simulation import scenarios, worlds
from optmap_ros.lab.simulation.sensors import SENSORS
from support.ros import Ros, header, odometry, wait_for
from support.runs import ROOT
from support.sweeps import circling, share_within_3_cm, sweep_message

_RATE, _SECONDS, _POINTS = 20, 120, 262_144


def run() -> None:
    os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(ROOT / "config" / "fastdds.xml")
    lap = scenarios.START + np.arange(6 * _RATE) * SECOND // _RATE  # One circle takes 6 s.
    hall = worlds.hall(circling(lap)[:, :2, 3], np.random.default_rng(3))
    truth = [
        (s, np.resize(p, (_POINTS, 4)), t)
        for s, p, t in scenarios.Run(hall, circling(lap), SENSORS["os1_128"]).scans()
    ]
    truth = [(stamp, *scan[1:]) for stamp, scan in zip(lap.tolist(), truth, strict=True)]
    clouds = [sweep_message(scan, "ouster") for scan in truth]
    ticks = scenarios.START + np.arange(100 * _SECONDS) * SECOND // 100
    poses = [odometry(*pair) for pair in zip(ticks.tolist(), circling(ticks), strict=True)]
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder, closing(Ros(Path(folder))) as ros:
        recorder, _ = ros.start("recorder", optimize=True), ros.start("server")
        client = ros.client(Distill, "/optmap/distill")
        cloud_topic = ros.publisher(PointCloud2, "/optmap/cloud", 20)
        pose_topic = ros.publisher(Odometry, "/optmap/odometry", 500)
        process, answers, memory = psutil.Process(recorder.process.pid), [], []
        started, busy_before = time.monotonic(), sum(process.cpu_times()[:2])
        for number in range(_RATE * _SECONDS):
            time.sleep(max(0, started + number / _RATE - time.monotonic()))
            for pose in poses[100 * number // _RATE : 100 * (number + 1) // _RATE]:
                pose_topic.publish(pose)
            message = clouds[number % len(clouds)]
            message.header = header(scenarios.START + number * SECOND // _RATE, "lidar")
            cloud_topic.publish(message)
            if (number + 1) % (5 * _RATE) == 0:
                answers.append(client.call_async(Distill.Request(k=100)))
                memory.append(memory_mb(process.pid, "VmRSS"))
        took = time.monotonic() - started
        cores = (sum(process.cpu_times()[:2]) - busy_before) / took
        wait_for(lambda: all(answer.done() for answer in answers))
        time.sleep(5)
        status, replies = recorder.status, [answer.result() for answer in answers]
        first_lap = distill(status["store"], 20, relative_windows=[(0, 5.9)])
        sharp, suspect = share_within_3_cm(first_lap, truth), info(status["store"]).suspect
    waits = [(reply.select_ms + reply.load_ms) / 1000 for reply in replies if reply.success]
    quarters = " / ".join(f"{np.median(quarter):.0f}" for quarter in np.array_split(memory, 4))
    print_table(
        f"Live: {_POINTS:,} points at {_RATE} Hz",
        ["What", "Result"],
        [
            [
                "Scans stored",
                f"{int(status['stored']):,} of {_RATE * _SECONDS:,}, sent in {took:.0f} s",
            ],
            ["Points within 3 cm of the truth", f"{sharp:.1%}, with {suspect} scans suspect"],
            ["Queries of k = 100 answered", f"{len(waits)} of {len(replies)}"],
            ["Selecting and loading, median", duration(statistics.median(waits))],
            ["The recorder's memory in each quarter", f"{quarters} MB"],
            ["The recorder's CPU", f"{cores:.2f} cores"],
        ],
    )
