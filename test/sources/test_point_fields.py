"""Colours and labels, as drivers and files give them."""

import array

import laspy
import numpy as np
import pytest
from sensor_msgs.msg import PointCloud2, PointField

from optmap_ros import ingest, read_scans
from optmap_ros.sources.field_columns import dropped_names, kept_fields
from optmap_ros.sources.folders.scan_files import field_reader
from optmap_ros.sources.point_cloud2 import decode_sweep
from support.runs import write_folder

RGB = np.array([[255, 128, 0], [129, 2, 3], [0, 0, 0], [200, 255, 255]], np.uint8)
PACKED = (RGB @ np.array([1 << 16, 1 << 8, 1])).astype("u4")
OPAQUE = PACKED | np.uint32(0xFF000000)  # As floats, some of these are NaN.
LABELS = np.array([0, 3, 31, 7])
XYZ = dict.fromkeys("xyz", np.arange(1, 5, dtype="f4"))
_TYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")


def message(columns, order="<"):
    columns = XYZ | columns
    records = np.zeros(4, [(name, order + each.dtype.str[1:]) for name, each in columns.items()])
    for name, values in columns.items():
        records[name].view(f"{order}u{values.itemsize}")[:] = values.view(f"u{values.itemsize}")
    fields = [
        PointField(name=name, offset=offset, datatype=1 + _TYPES.index(kind.str[1:]), count=1)
        for name, (kind, offset) in records.dtype.fields.items()
    ]
    cloud = PointCloud2(height=2, width=2, fields=fields, is_bigendian=order == ">")
    cloud.point_step, cloud.data = records.itemsize, array.array("B", records.tobytes())
    return cloud


def read(path):
    columns = field_reader([path], [])(path)
    fields, used = kept_fields(columns)
    return {name: values.tolist() for name, values in fields.items()}, dropped_names(columns, used)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "columns",
    [
        {"rgb": PACKED.view("f4"), "label": LABELS.astype("u4")},
        {"rgba": OPAQUE.view("f4"), "label": LABELS.astype("f4")},
        {"rgba": OPAQUE, "Label": LABELS.astype("u1")},
        {"RGB": OPAQUE.view("i4"), "classification": LABELS.astype("i2")},
        dict(zip("rgb", RGB.T, strict=True), label=LABELS.astype("f8")),
        dict(zip(("red", "green", "blue"), RGB.T / 255, strict=True), label=LABELS.astype("u2")),
        dict(zip("rgb", RGB.T.astype("u2") << 8, strict=True), label=LABELS.astype("i4")),
    ],
)
def test_every_way_that_a_message_gives_them(columns, order):
    sweep = decode_sweep(message(columns, order))
    assert np.array_equal(sweep.fields["rgb"], RGB) and not sweep.dropped
    assert np.array_equal(sweep.fields["label"], LABELS)


def test_only_unusual_and_unusable_fields_count_as_dropped():
    usual = dict.fromkeys(("ring", "ambient", "normal_x", "curvature", "t"), XYZ["x"])
    odd = {"label": XYZ["x"] / 2, "heat": XYZ["x"], "rgb": RGB[:, 0], "red": RGB[:, 0]}
    sweep = decode_sweep(message(usual | odd))
    assert not sweep.fields and sweep.dropped == tuple(odd)


@pytest.mark.parametrize(
    ("kind", "values", "is_kept"),
    [
        ("U", OPAQUE, True),
        ("F", OPAQUE, True),
        ("F", [f"{value:.10g}" for value in PACKED.view("f4")], True),
        ("F", ["nan", 0, 0, 0], False),
    ],
)
def test_a_pcd_in_text(tmp_path, kind, values, is_kept):
    rows = "".join(f"1 2 3 {rgb} {label}\n" for rgb, label in zip(values, LABELS, strict=True))
    (path := tmp_path / "a.pcd").write_text(
        f"FIELDS x y z rgb label\nSIZE 4 4 4 4 4\nTYPE F F F {kind} U\nPOINTS 4\nDATA ascii\n{rows}"
    )
    fields, dropped = read(path)
    assert fields == {"label": LABELS.tolist()} | ({"rgb": RGB.tolist()} if is_kept else {})
    assert bool(dropped) != is_kept


@pytest.mark.parametrize(("point_format", "scale"), [(2, 257), (3, 1), (7, 256), (7, 0)])
def test_las_with_16_or_8_bits_of_colour_or_with_neither_field_in_use(
    tmp_path, point_format, scale
):
    las = laspy.create(point_format=point_format)
    las.x = las.y = las.z = XYZ["x"]
    las.red, las.green, las.blue = RGB.T.astype("u2") * scale
    las.classification = LABELS * bool(scale)
    las.write(path := tmp_path / "a.laz")
    assert read(path) == ({"rgb": RGB.tolist(), "label": LABELS.tolist()} if scale else {}, ())


def test_label_files_beside_the_scans_stay_with_their_points_through_the_filters(tmp_path, scans):
    scans = [(stamp, np.insert(points, 5, np.nan, 0), pose) for stamp, points, pose in scans[:6]]
    ((folder := write_folder(tmp_path / "run", scans)) / "labels").mkdir()
    for number, (_, points, _) in enumerate(scans):
        labels = np.nan_to_num(points[:, 3]).astype("<u4") | 7 << 16
        labels[number == 2 :].tofile(folder / "labels" / f"{number:06d}.label")
    report = ingest(folder, tmp_path / "store", min_range=8.0)
    assert report.message.count("'instance'") == report.message.count("4 bytes a point") == 1
    stored = list(read_scans(tmp_path / "store"))
    assert stored.pop(2).fields == {} and len(stored[0].points) < len(scans[0][1]) - 100
    assert all(np.array_equal(scan.fields["label"], scan.points[:, 3]) for scan in stored)
