from dataclasses import replace

import numpy as np
import pytest

from optmap_ros import OptMapError, detect_changes
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.scenarios import BACKPACK, CASES
from optmap_ros.lab.simulation.scene import Box
from optmap_ros.sources.pcd import read_pcd
from support.runs import record

BEFORE, AFTER = (1_700_000_000, 1_700_000_050), (1_700_000_100, 1_700_000_150)


def assert_found(objects, boxes):
    assert len(objects) == len(boxes)
    for box in boxes:
        found = min(objects, key=lambda o: np.linalg.norm(np.subtract(o.center, box.center)))
        assert found.center == pytest.approx(box.center, abs=0.2)
        assert max(found.size) == pytest.approx(box.size[0], abs=0.15)


@pytest.fixture(scope="module")
def first_pass(tmp_path_factory):
    return record(tmp_path_factory.mktemp("first"), scenarios.junction()[0].scans())


@pytest.mark.parametrize(
    ("offset", "drift", "align"),
    [(0, (0, 0, 0), False), (1.0, (0.02, -0.015, 0.017), False), (1.0, (0.2, -0.15, 0.12), True)],
)
def test_two_cases_go_and_a_backpack_comes(first_pass, tmp_path, offset, drift, align):
    second_pass = record(tmp_path, scenarios.junction(offset, drift)[1].scans())
    changes = detect_changes([first_pass, second_pass], align=align)
    assert_found(changes.disappeared, CASES)
    assert_found(changes.appeared, [BACKPACK])


def test_a_place_that_one_pass_could_not_see_has_not_changed(first_pass, tmp_path):
    screen = Box((3.0, -1.6, 0.87), (16.0, 0.1, 2.0))  # Hides one case from the second pass.
    second = replace(scenarios.junction()[1], boxes=[*CASES, screen])
    changes = detect_changes([first_pass, record(tmp_path, second.scans())])
    assert changes.disappeared == []
    assert changes.appeared[0].center == pytest.approx(screen.center, abs=0.3)


def test_two_windows_of_one_store_within_a_ball(tmp_path):
    first, second = scenarios.junction()
    store = record(tmp_path / "store", [*first.scans(), *second.scans()])
    changes = detect_changes(store, BEFORE, AFTER, balls=[(3, 0, 0, 4)])
    assert_found(changes.disappeared, CASES[1:])
    assert_found(changes.appeared, [BACKPACK])
    changes.save(tmp_path / "changes.pcd")
    changes.preview(tmp_path / "changes.png")
    saved = read_pcd(tmp_path / "changes.pcd")
    assert set(saved["rgb"].view(np.uint32)[saved["y"] > 0]) == {0xFF0000FF}
    assert set(saved["rgb"].view(np.uint32)[saved["y"] < 0]) == {0xFFFF0000}
    with pytest.raises(OptMapError, match="after: no scan was taken in the time window"):
        detect_changes(store, BEFORE, (1, 2))
    with pytest.raises(OptMapError, match="a before and an after window"):
        detect_changes(store)
