"""Real runs cut into visits, and two real visits with boxes ray-cast in."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial import cKDTree

from optmap_ros import merge
from optmap_ros.core.points import measured_points
from optmap_ros.core.sampling import downsample
from optmap_ros.lab.simulation.disturbances import with_boxes
from optmap_ros.lab.simulation.scene import Box
from support import loops, sites
from support.runs import read_folder, real_files, record, world_points
from support.sites import on_box, share_held, whole_map

pytestmark = pytest.mark.long


@pytest.mark.parametrize("name", ["kitti00_loops", "imm_vlp16"])
def test_three_visits_in_unrelated_frames_meet(tmp_path, name):
    files = real_files(name, tmp_path)
    scans = loops.reposed(read_folder(files), loops.poses_in(files / "odometry.txt"))
    parts = sites.cut_into_visits(scans, 3)
    result = merge(tmp_path / "site", [record(tmp_path / str(n), p) for n, p in enumerate(parts)])
    median, ninetieth = loops.seam(sites.poses_in_site(tmp_path / "site", parts), files)
    print(result.message, median, ninetieth)
    assert median < 0.2 and ninetieth < 0.6


def in_the_open(scans, others):
    """Boxes of 1 m, just clear of all else, that both visits looked at."""
    tree, found = cKDTree(world_points(scans + others)), []
    for (_, _, pose), side in product(scans[::10], (-2, 2)):
        places = (pose @ [6, side, 0, 1])[:3] + np.outer(np.arange(-1, 1, 0.1), [0, 0, 1])
        is_clear = tree.query_ball_point(places, 0.6, p=np.inf, return_length=True) < 5
        if not is_clear.any():
            continue
        box = Box(tuple(place := places[is_clear.argmax()]), (1.0, 1.0, 1.0))
        hits = [sum(with_boxes(p, t, [box])[1].sum() for _, p, t in v) for v in (scans, others)]
        route = cKDTree([t[:2, 3] for _, _, t in scans + others]).query(place[:2])[0]
        apart = all(np.linalg.norm(np.subtract(box.center, b.center)) > 4 for b in found)
        found += [box] * int(min(hits) > 500 and route > 1 and apart)
        if len(found) == 2:
            break
    return found


def test_two_real_visits_keep_the_new_box_and_lose_the_old(tmp_path):
    visits = [
        [(t, measured_points(p), pose) for t, p, pose in read_folder(real_files(name, tmp_path))]
        for name in ("hku_visit_1", "hku_visit_2")
    ]
    old, new = in_the_open(*visits)
    first, second = (
        [(t + week * sites.WEEK, with_boxes(p, pose, [box])[0], pose) for t, p, pose in scans]
        for week, (scans, box) in enumerate(zip(visits, (old, new), strict=True))
    )
    merge(site := tmp_path / "site", record(tmp_path / "first", first))
    before = whole_map(site)
    result = merge(site, record(tmp_path / "second", sites.in_unrelated_frame(second, 1)))
    after, placed = whole_map(site), sites.poses_in_site(site, [second])
    placed = [scan for scan in loops.reposed(second, placed) if np.isfinite(scan[2]).all()]
    seen = np.concatenate(
        [
            world_points([(0, p[with_boxes(raw, given, [new])[1]], pose)])
            for (t, p, pose) in placed
            for stamp, raw, given in visits[1]
            if stamp + sites.WEEK == t
        ]
    )
    unchanged = downsample(before[np.abs(before - old.center).max(axis=1) > 0.9], 10**6, 0.3)
    figures = (
        len(on_box(after, old)) / len(on_box(before, old)),
        share_held(downsample(seen, 9999, 0.05), after, 0.1),
        share_held(unchanged, after, 0.3),
    )
    print(result.message, figures)
    assert figures[0] < 0.05 and figures[1] > 0.6 and figures[2] > 0.98
