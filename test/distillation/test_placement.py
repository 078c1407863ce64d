"""Stores in other frames."""

import numpy as np
import pytest

from optmap_ros import OptMapError, distill
from optmap_ros.core.geometry import pose_from_euler
from support.runs import record


def shift(x, y=0):
    return pose_from_euler([x, y, 0], [0, 0, 0])


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        (np.diag([1.0, -1, 1, 1]), "reflection"),
        (shift(1e30), "shifts by 1e\\+30 m"),
        (shift(5).T, "rigid 4 x 4"),
        (2 * np.eye(4), "rigid 4 x 4"),
        ([[1, 0], [1]], "rigid 4 x 4"),
    ],
)
def test_a_transform_that_no_robot_could_have_is_refused(store, transform, cause):
    with pytest.raises(OptMapError, match=cause):
        distill(store, 3, transforms=[transform])


@pytest.mark.parametrize("frame", [shift(500_000, 5_400_000), shift(81_234, 49_876)])
def test_a_store_in_a_survey_frame_beside_a_local_one_is_doubted(scans, tmp_path, frame):
    local = record(tmp_path / "local", scans[:4])
    far = record(tmp_path / "far", [(t, points, frame @ pose) for t, points, pose in scans[4:8]])
    (warning,) = distill([local, far], 4).warnings
    assert "far lies" in warning and "different frames" in warning
    assert distill([local, far], 4, transforms=[frame, None]).warnings == []
    assert distill([local, far], 4, transforms=[frame @ shift(3000), None]).warnings == []
