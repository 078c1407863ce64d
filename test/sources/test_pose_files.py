import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from optmap_ros import OptMapError
from optmap_ros.core.geometry import invert, pose_from_euler, pose_from_vector
from optmap_ros.sources.poses.pose_files import read_poses, read_times
from optmap_ros.sources.poses.pose_interpretations import pose_interpretations
from optmap_ros.sources.source import SourceOptions

STAMPS = [1_700_000_000_123_456_789, 1_700_000_000_250_000_000, 1_700_000_001_000_000_001]
VECTORS = [
    [1.5, -2, 3, 0, 0, 0.6, 0.8],
    [4, 5.25, 6, 0.5, 0.5, 0.5, 0.5],
    [7, 8, 9, 0, 0.28, 0, 0.96],
]
POSES = pose_from_vector(np.array(VECTORS))
ANGLES = Rotation.from_matrix(POSES[:, :3, :3]).as_euler("xyz")


def table(template, separator=" "):
    def joined(values):
        return separator.join(str(float(value)) for value in values)

    return "".join(
        template.replace(" ", separator).format(
            t=f"{stamp // 10**9}.{stamp % 10**9:09d}",
            ns=stamp,
            sec=stamp // 10**9,
            nsec=stamp % 10**9,
            number=number,
            p=joined(vector[:3]),
            q=joined(vector[3:]),
            wq=joined(np.roll(vector[3:], 1)),
            rpy=joined(ANGLES[number]),
            degrees=joined(np.degrees(ANGLES[number])),
            matrix=joined(POSES[number, :3].flat),
        )
        + "\n"
        for number, (stamp, vector) in enumerate(zip(STAMPS, VECTORS, strict=True))
    )


TUM = table("{t} {p} {q}")
STAMPED = {
    "tum": TUM,
    "comments": "# by hand\n\n" + TUM.replace("\n", "  # note\n\n"),
    "bom": TUM.encode("utf-8-sig"),
    "utf-16": TUM.encode("utf-16"),
    "utf-16 unmarked": TUM.encode("utf-16-be"),
    "code page": ("# résumé\n" + TUM).encode("cp1252"),
    "crlf": TUM.replace("\n", "\r\n"),
    "tabs": table("{t} {p} {q}", "\t"),
    "semicolons": table("{t} {p} {q}", ";"),
    "decimal commas": table("{t} {p} {q}", ";").replace(".", ","),
    "nanoseconds": table("{ns} {p} {q}"),
    "w first": "time,x,y,z,qw,qx,qy,qz\n" + table("{t} {p} {wq}", ","),
    "reordered": '"qx","qy","qz","qw","x","y","z","stamp"\n' + table("{q} {p} {t}", ","),
    "euroc": "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], "
    "q_RS_y [], q_RS_z []\n" + table("{ns} {p} {wq}", ","),
    "two time columns": "#sec,nsec,x,y,z,qx,qy,qz,qw\n" + table("{sec} {nsec} {p} {q}", ","),
    "code block": f"```\n{TUM}```\n",
    "index and time": table("{number} {t} {p} {q}"),
    "voxel-slam": table("{t} {p} {q}" + " 0.5" * 18),
    "nclt": "1699999999000000000, nan, nan, nan, nan, nan, nan\n" + table("{ns} {p} {rpy}", ", "),
    "degrees": "t x y z roll[deg] pitch[deg] yaw[deg]\n" + table("{t} {p} {degrees}"),
}
LIO_SAM_HEADER = (
    "VERSION 0.7\nFIELDS x y z intensity roll pitch yaw time\nSIZE 4 4 4 4 4 4 4 8\n"
    "TYPE F F F F F F F F\nWIDTH 3\nHEIGHT 1\nPOINTS 3\nDATA ascii\n"
)
UNSTAMPED = {
    "kitti": table("{matrix}"),
    "g2o": table("VERTEX_SE3:QUAT {number} {p} {q}") + "EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1\n",
    "lio_sam with rounded times": LIO_SAM_HEADER + table("{p} {number} {rpy} 1.7e+09"),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("poses") / "poses.txt"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("name", [*STAMPED, *UNSTAMPED])
def test_every_form_gives_the_same_poses(saved, name):
    read = read_poses(saved({**STAMPED, **UNSTAMPED}[name]))
    assert read.poses == pytest.approx(POSES, abs=1e-9)
    assert read.stamps == (STAMPS if name in STAMPED else None)


def test_lio_sam_times(saved):
    read = read_poses(saved(LIO_SAM_HEADER + table("{p} {number} {rpy} {t}")))
    assert np.abs(np.subtract(read.stamps, STAMPS)).max() < 500


def test_seven_bare_numbers_need_the_quaternion_order(saved):
    with pytest.raises(OptMapError, match="first or last.*--quaternion-order"):
        read_poses(saved(table("{p} {wq}")))
    assert read_poses(saved(table("{p} {wq}")), "wxyz").poses == pytest.approx(POSES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        (TUM + "1 2 3\n", "line 4 has 3 values"),
        (TUM + "1 nan 0 0 0 0 0 1\n", "line 4: NaN"),
        (TUM + "1 0 0 0 0 0 0 0\n", "line 4: the quaternion"),
        (TUM + "1 0 zero 0 0 0 0 1\n", "line 4: 'zero' is not a number"),
        (TUM + "#N/A 0 0 0 0 0 0 1\n", "line 4: .#N/A. is not a number"),
        (TUM + "nan 0 0 0 0 0 0 1\n", "line 4: the time is NaN"),
        ("t,x,y,z,qx,qy,qz,qw\n1,5,6,7,0.6,0,0,\n", "names 8 columns, but its lines have 7"),
        ("#sec,nsec,x,y,z,qx,qy,qz\n1,2,5,6,7,0,0,0\n", "names no column qw"),
        ("1 2- 3- 4- 0.6- 0.8- 0 0\n" + TUM, "line 1: '0.6-' is not a number"),
        ("1 2 3 4 5\n", "5 values a line"),
        ("1 " * 12, "not a rigid"),
        ("VERTEX_SE2 0 0 0 0", "only 3-D"),
    ],
)
def test_a_bad_file_names_its_cause(saved, content, cause):
    with pytest.raises(OptMapError, match=cause):
        read_poses(saved(content))


@pytest.mark.parametrize("template", ["{t}", "{ns}", "{number} {t}"])
def test_times(saved, template):
    assert read_times(saved(table(template))) == STAMPS


@given(
    st.lists(st.tuples(*[st.floats(-1e7, 1e7)] * 3, *[st.floats(-1, 1)] * 3), min_size=1),
    st.sampled_from([" ", "  ", "\t", ",", ", ", ";"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\n# note\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
)
def test_what_is_written_is_read_back(saved, rows, separator, ending, encoding):
    vectors = [[*row[:3], *Rotation.from_rotvec(row[3:]).as_quat().tolist()] for row in rows]
    lines = [separator.join(map(repr, [n + 0.5, *vector])) for n, vector in enumerate(vectors)]
    read = read_poses(saved(ending.join(lines).encode(encoding)))
    assert read.poses == pytest.approx(pose_from_vector(np.array(vectors)))
    assert read.stamps == [n * 10**9 + 500_000_000 for n in range(len(rows))]


@given(st.sampled_from([*STAMPED.values(), *UNSTAMPED.values()]), st.data())
def test_a_mangled_file_is_read_or_refused(saved, content, data):
    content = content if isinstance(content, bytes) else content.encode()
    start = data.draw(st.integers(0, len(content)))
    insert = data.draw(
        st.binary(max_size=6) | st.text("0123456789e-.,; \n#", max_size=9).map(str.encode)
    )
    path = saved(content[:start] + insert + content[start + data.draw(st.integers(0, 60)) :])
    try:
        assert np.isfinite(read_poses(path).poses).all()
    except OptMapError as error:
        assert str(path) in str(error)


def readings(path, found_calib=None, **options):
    return pose_interpretations(path, SourceOptions(**options), found_calib)


@pytest.mark.parametrize(
    "comment",
    [
        "format: timestamp x y z qw qx qy qz",
        "columns are t[s], x, y, z, qw, qx, qy, qz (world frame)",
        "pose = [time tx ty tz qw qx qy qz], one a line",
        "quaternions are stored as wxyz",
        "time position(x,y,z) quaternion(w,x,y,z)",
    ],
)
def test_a_comment_is_believed(saved, comment):
    read = read_poses(saved(f"# {comment}\n# by hand\n" + table("{t} {p} {wq}")))
    assert read.poses == pytest.approx(POSES)
    assert read.stamps == STAMPS


def test_both_orders_are_offered_unless_a_header_names_one(saved):
    first, second = readings(saved(table("{t} {p} {wq}")))
    assert (first.flag, first.is_guess) == ("--quaternion-order xyzw", False)
    assert second.is_allowed and second.table.poses == pytest.approx(POSES)
    assert len(readings(saved(STAMPED["w first"]))) == 1


@pytest.mark.parametrize("turn", ["{q}", "{wq}"])
def test_seven_bare_numbers_are_a_guess_that_keeps_the_sensor_upright(saved, turn):
    first, second = readings(saved(table("{p} " + turn)))
    assert first.table.poses == pytest.approx(POSES)
    assert first.is_guess and second.is_guess


@pytest.mark.parametrize("content", [table("{p} {wq}"), STAMPED["w first"]])
def test_a_stated_order_comes_first_even_if_it_is_wrong(saved, content):
    stated, other = readings(saved(content), quaternion_order="xyzw")
    assert (stated.is_allowed, stated.is_guess, other.is_allowed) == (True, False, False)
    assert other.table.poses == pytest.approx(POSES)


@pytest.mark.parametrize("of_camera", [True, False])
def test_the_motion_tells_whether_calib_applies(tmp_path, of_camera):
    lidar = pose_from_euler([0, -0.08, -0.27], [np.pi / 2, -np.pi / 2, 0])
    truth = pose_from_euler(np.outer(range(5), [1, 0.1, 0]), np.outer(range(5), [0, 0, 0.05]))
    calib, path = tmp_path / "calib.txt", tmp_path / "poses.npy"
    calib.write_text(f"Tr: {' '.join(map(str, lidar[:3].flat))}\n")
    np.save(path, lidar @ truth @ invert(lidar) if of_camera else truth)
    first, second = readings(path, calib)
    assert first.table.poses == pytest.approx(truth) and second.is_allowed
    stated, other = readings(path, calib=calib)
    assert (stated.flag, other.is_allowed) == (f"--calib {calib}", False)
    (plain,) = readings(path, calib, calib=tmp_path / "none")
    assert plain.table.poses == pytest.approx(np.load(path))


@pytest.mark.parametrize("array", [POSES, POSES[:, :3], POSES[:, :3].reshape(3, 12).astype("f4")])
def test_npy_poses(tmp_path, array):
    np.save(tmp_path / "poses.npy", array)
    assert read_poses(tmp_path / "poses.npy").poses == pytest.approx(POSES, abs=1e-6)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{"pose": 1}]), "plain numbers"),
        (np.zeros(5), "shape"),
        (POSES.transpose(0, 2, 1), "matrix 0 is not a rigid pose"),
    ],
)
def test_other_npy_arrays_are_refused(tmp_path, array, cause):
    np.save(tmp_path / "poses.npy", array)
    with pytest.raises(OptMapError, match=cause):
        read_poses(tmp_path / "poses.npy")


def test_a_last_line_that_was_cut_is_left_out(saved):
    read = read_poses(saved(TUM + "1700000002.5 1 2"))
    assert read.stamps == STAMPS and "line 4" in read.notes[0]
