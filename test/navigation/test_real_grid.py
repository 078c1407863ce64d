"""The occupancy grids of real runs, which are not part of the project."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

from optmap_ros.navigation import occupancy
from support.grids import FREE, OCCUPIED, cells_at, grid_of, has_path
from support.runs import SHARED_DATA, read_folder, real_files
from support.variants import VARIANTS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not SHARED_DATA.exists(), reason="OPTMAP_DATA names no real data"),
]
RUNS = "hall_os0 hku_avia hku_visit_1 hku_visit_2 imm_vlp16 kitti_traffic kitti00_loops nclt_hdl32"


def real(name, folder):
    real_files(name, folder)
    return read_folder(folder / name)


def test_rays_alone_free_the_route_and_walls_close_it_in(tmp_path, monkeypatch):
    scans = real("hall_os0", tmp_path)
    monkeypatch.setattr(occupancy, "_BODY_RADIUS", 0.09)  # One cell, at a third of the scans.
    grid = grid_of(tmp_path, scans[::3])
    route = np.array([pose[:2, 3] for _, _, pose in scans]) - grid.corner[:2]
    columns, rows = (route // grid.resolution).astype(int).T
    assert (grid.cells[rows, columns] == 0).mean() >= 0.97
    # Three walls are near the route. Towards each, free space must end at an obstacle.
    sights = [grid.cells[row, ::-1][-columns[0] :] for row in range(rows.min(), rows.max())]
    sights += [grid.cells[row, columns[0] :] for row in range(rows.min(), rows.max())]
    sights += [grid.cells[rows[0] :, column] for column in range(columns.min(), columns.max())]
    assert np.mean([100 in sight for sight in sights]) >= 0.99


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS.split())
def test_a_robot_can_drive_from_the_start_to_the_end(tmp_path, name):
    scans = real(name, tmp_path)
    grid = grid_of(tmp_path, scans)
    assert has_path(grid, scans[0][2][:3, 3], scans[-1][2][:3, 3], radius=0.2)
    # The hand-held Livox began that run askew, and its odometry keeps that frame.
    assert all("tilted" in warning and name == "hku_visit_2" for warning in grid.warnings)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "count"),
    [("hall_os0", 89), ("imm_vlp16", 250), ("nclt_hdl32", 150), ("kitti00_loops", 90)],
)
def test_the_variants_of_a_run_leave_its_open_floor_open(tmp_path, name, count):
    scans = real(name, tmp_path)[:count]
    grids = {key: grid_of(tmp_path / key, variant(scans)) for key, variant in VARIANTS.items()}
    assert "tilted by 2" in grids.pop("tilted").warnings[0]
    plain = grids["as it is"]
    open_ = np.argwhere(binary_erosion(plain.cells == FREE, iterations=3))[:, ::-1]
    for key, grid in grids.items():
        cells = cells_at(grid, (open_ + 0.5) * plain.resolution + plain.corner[:2])
        assert (cells == OCCUPIED).mean() < 0.03 and grid.warnings == [], key
        assert (cells == FREE).mean() > (0.5 if key == "narrow" else 0.85), key
