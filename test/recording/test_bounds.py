import threading
import time
from contextlib import closing

from optmap_ros import info, verify
from optmap_ros.core.settings import RecorderSettings
from optmap_ros.recording.runs import LiveRuns
from optmap_ros.store.index import snapshot
from optmap_ros.store.packing import pack
from support.runs import close_drive


def test_a_passing_reader_costs_a_thinning_store_no_scan(tmp_path):
    settings = RecorderSettings(
        store=str(tmp_path), max_store_mb=1.3, thin_when_full=True, min_free_mb=1
    )
    is_reading = threading.Event()

    def read():
        with snapshot(tmp_path) as index:
            index.execute("SELECT count(*) FROM scans").fetchone()
            is_reading.set()
            time.sleep(0.2)

    reader = threading.Thread(target=read)
    with closing(LiveRuns(tmp_path, lambda: settings)) as runs:
        for number, (stamp, points, pose) in enumerate(close_drive()[:90]):
            if number == 60:
                reader.start()
                assert is_reading.wait(10)
            runs.require_room(len(pack(points, pose).block), runs.recording.commit)
            runs.recording.add(stamp, points, pose)
        runs.recording.commit()
        reader.join()
    assert info(tmp_path).scans == 90 > info(tmp_path).scans_with_points and verify(tmp_path) == []
