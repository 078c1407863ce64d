from dataclasses import replace

import pytest

from optmap_ros import distill, info, merge, read_scans
from optmap_ros.lab.simulation import scenarios
from support import sites
from support.fields import painted, record_painted
from support.runs import world_points


@pytest.mark.slow
def test_a_site_keeps_the_colours_and_labels_of_scans_that_it_cuts(tmp_path):
    run = replace(scenarios.street(), sensor=sites.SENSOR)
    first = list(replace(run, poses=run.poses[:20], boxes=[sites.crate(9, 2.2)]).scans())
    second = list(sites.later(run, 1, poses=run.poses[3:14]).scans())
    visits = [record_painted(tmp_path / "a", first), record_painted(tmp_path / "b", second)]
    merge(site := tmp_path / "site", visits)
    given, cut = {stamp: (points, pose) for stamp, points, pose in first + second}, 0
    for scan in read_scans(site):
        points, pose = given[scan.stamp]
        cut += len(scan.points) < len(points)
        for name, right in painted(world_points([(0, scan.points, pose)])).items():
            assert (scan.fields[name] == right).mean() > 0.99
    assert cut and info(site).format_version == 3
    assert list(distill(site, 5).fields) == ["rgb", "label"]
