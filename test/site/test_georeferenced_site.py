import numpy as np
import pytest

from optmap_ros import info, merge, optimize
from optmap_ros.core.geometry import pose_from_euler
from support import gnss, loops
from support.cleaning import poses_of
from support.loops import stored_poses
from support.runs import record

pytestmark = pytest.mark.slow


def test_a_site_has_the_place_of_its_first_visit(tmp_path):
    scans = [(n * 10**9, *scan[1:]) for n, scan in enumerate(loops.block().scans())][:60]
    fixes = gnss.fixes_of([scan[0] for scan in scans], poses_of(scans))
    file = gnss.write_fixes(tmp_path / "fixes.txt", fixes)
    moved = pose_from_euler([30, -8, 1], [0, 0, 1.0])
    later = [(stamp + 10**14, points, moved @ pose) for stamp, points, pose in scans[20:60]]
    placed, local = record(tmp_path / "placed", scans[:45]), record(tmp_path / "local", later)
    place, true = optimize(placed, gnss=file).georeference, gnss.TO_EARTH @ poses_of(scans)

    def error(site):
        found = gnss.PLACE.to_local(place.to_geodetic(stored_poses(site)[:, :3, 3]))
        return np.linalg.norm(found[:, None] - true[:, :3, 3], axis=2).min(axis=1).max()

    site = tmp_path / "site"
    for change in ({"stores": placed}, {"stores": local}, {"undo": True}):
        merge(site, **change)
        assert info(site).georeference == place == optimize(site).georeference
        assert error(site) < 0.15
    merge(tmp_path / "other", [local, placed])
    assert info(tmp_path / "other").georeference is None
