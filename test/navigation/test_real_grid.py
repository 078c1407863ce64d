"""The occupancy grid of a real hall, which is not part of the project."""

import tarfile

import numpy as np
import pytest

from optmap_ros import distill
from optmap_ros.navigation import occupancy
from support.runs import SHARED_DATA, read_folder, record


@pytest.mark.slow
@pytest.mark.skipif(not SHARED_DATA.exists(), reason="OPTMAP_DATA names no real data")
def test_rays_alone_free_the_route_and_walls_close_it_in(tmp_path, monkeypatch):
    with tarfile.open(SHARED_DATA / "runs" / "hall_os0.tar.xz") as archive:
        archive.extractall(tmp_path)
    scans = read_folder(tmp_path / "hall_os0")
    monkeypatch.setattr(occupancy, "_BODY_RADIUS", 0.09)
    grid = distill(record(tmp_path / "store", scans[::3]), 1).occupancy_grid
    route = np.array([pose[:2, 3] for _, _, pose in scans]) - grid.corner[:2]
    columns, rows = (route // grid.resolution).astype(int).T
    assert (grid.cells[rows, columns] == 0).mean() >= 0.97
    # Three walls are near the route. Towards each, free space must end at an obstacle.
    sights = [grid.cells[row, ::-1][-columns[0] :] for row in range(rows.min(), rows.max())]
    sights += [grid.cells[row, columns[0] :] for row in range(rows.min(), rows.max())]
    sights += [grid.cells[rows[0] :, column] for column in range(columns.min(), columns.max())]
    assert np.mean([100 in sight for sight in sights]) >= 0.99
