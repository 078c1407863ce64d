"""What only the second release wrote: sensors with mounts, suspect stretches and packed maps."""

import json
from pathlib import Path

import numpy as np
import pytest

from optmap_ros import correct, distill, unpack
from optmap_ros.core.geometry import pose_from_euler
from release.surface import copy_of
from support.runs import tum_lines

RELEASED = Path(__file__).parent / "07aef3b"


@pytest.fixture(scope="module")
def drive():
    with np.load(RELEASED / "drive.npz") as saved:
        return dict(saved)


def test_each_sensor_keeps_its_mount_when_the_body_is_corrected(drive, tmp_path):
    store, motion = copy_of(RELEASED / "sensors", tmp_path), pose_from_euler([3, 1, 0], [0, 0, 0.2])
    before = distill(store, 99)
    bodies = zip(drive["body_stamps"].tolist(), motion @ drive["bodies"], strict=True)
    (tmp_path / "poses.txt").write_text("\n".join(tum_lines((t, None, p) for t, p in bodies)))
    assert correct(store, tmp_path / "poses.txt") == len(before.stamps)
    after = distill(store, 99, include_suspect=True)
    assert np.allclose(after.poses, motion @ before.poses, atol=1e-4)


def test_suspect_scans_are_left_out_named_and_there_if_asked_for(drive, tmp_path):
    store = copy_of(RELEASED / "suspect", tmp_path)
    sound, everything = distill(store, 99), distill(store, 99, include_suspect=True)
    assert everything.stamps_ns.tolist() == drive["stamps"][:8].tolist()
    assert sorted({*everything.stamps_ns} - {*sound.stamps_ns}) == drive["stamps"][3:5].tolist()
    assert "suspect" in sound.message and "suspect" in " ".join(everything.warnings)


def test_a_packed_map_and_its_first_half_unpack_as_they_did(tmp_path):
    packed = (RELEASED / "map.omap").read_bytes()
    (tmp_path / "half.omap").write_bytes(packed[: len(packed) // 2])
    summaries = json.loads((RELEASED / "unpacked.json").read_text())
    with np.load(RELEASED / "unpacked.npz") as points:
        for name, file in (("whole", RELEASED / "map.omap"), ("half", tmp_path / "half.omap")):
            found = unpack(file)
            assert summaries[name].items() <= found.summary().items()
            assert np.allclose(found.points, points[name], atol=1e-5)
