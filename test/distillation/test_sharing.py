"""A coverage in place of k, exports, and distilling across stores."""

from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import Distiller, distill, info
from optmap_ros.core.geometry import invert, pose_from_euler
from optmap_ros.lab.simulation import scenarios
from support.runs import SMALL_SENSOR, map_error, record


def voxel_count(result):
    return len(np.unique(np.floor(result.points[:, :3] / 0.5), axis=0))


@pytest.mark.parametrize("target", [0.2, 0.6, 1.0])
def test_min_coverage_takes_the_fewest_scans_that_reach_it(store, target):
    result = distill(store, min_coverage=target)
    assert result.coverage >= target
    assert distill(store, len(result.stamps) - 1, method="coverage").coverage < target
    assert voxel_count(result) / voxel_count(distill(store, 999)) >= target - 0.03


def test_an_export_keeps_the_scans_and_the_weight_they_stand_for(store, scans, tmp_path):
    result = distill(store, 10)
    result.export(tmp_path / "export")
    again, exported = distill(tmp_path / "export", 10), Distiller(tmp_path / "export").catalog
    assert again.stamps == result.stamps
    assert map_error(again.points, scans) < 0.003
    assert info(tmp_path / "export").bytes < info(store).bytes / 8
    assert exported.weights.sum() == pytest.approx(Distiller(store).catalog.weights.sum(), rel=0.1)


def test_a_transform_brings_a_store_into_the_shared_frame(tmp_path, scans):
    placement = pose_from_euler([30, -20, 1], [0, 0, 2.0])
    own_frame = [(stamp, points, invert(placement) @ pose) for stamp, points, pose in scans[20:40]]
    stores = [record(tmp_path / "a", scans[:20]), record(tmp_path / "b", own_frame)]
    result = distill(stores, 8, transforms=[None, placement], method="coverage")
    assert set(result.summary()["stores"]) == {0, 1}
    assert map_error(result.points, scans) < 0.003
    together = distill(record(tmp_path / "both", scans[:40]), 8, method="coverage")
    assert result.coverage == pytest.approx(together.coverage, abs=0.01)


def test_a_fleet_in_two_rounds_does_as_well_as_one_central_round(tmp_path):
    stores, exports = [], []
    for number, run in enumerate(scenarios.fleet(step=2.0)):
        stores.append(record(tmp_path / f"{number}", replace(run, sensor=SMALL_SENSOR).scans()))
        exports.append(tmp_path / f"export{number}")
        distill(stores[-1], 30).export(exports[-1])
    assert voxel_count(distill(exports, 30)) >= 0.95 * voxel_count(distill(stores, 30))
