"""Run on a stock machine: play a bag to the recorder, and have the server save a map."""

import sys
from contextlib import closing
from pathlib import Path

from support.ros import Ros

bag, scans, folder = sys.argv[1], int(sys.argv[2]), Path.cwd()
with closing(Ros(folder)) as ros:
    recorder = ros.start("recorder", store=folder / "store").wait_for_log("recording")
    ros.start("player", source=bag)
    recorder.wait_for_counts(stored=scans)
    assert recorder.stop() == 0, recorder.log
    ros.start("server", store=folder / "store", output_folder=folder).wait_for_log("serving")
    reply = ros.distill(k=5, save_as="map.pcd")
    assert reply.success, reply.message
    print(*(stamp.sec * 10**9 + stamp.nanosec for stamp in reply.stamps))
