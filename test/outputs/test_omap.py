import hashlib
import json
import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optmap_ros import OptMapError, unpack
from optmap_ros.outputs.omap import coder
from optmap_ros.outputs.omap.container import VOXELS_A_BYTE, unwrap, wrap
from optmap_ros.outputs.omap.packing import pack
from optmap_ros.outputs.omap.pieces import Arrivals, pieces_of
from support.runs import ROOT
from support.surfaces import Surface, voxels_of

pytestmark = pytest.mark.slow  # The first to run compiles the coder.
FIXTURE = ROOT / "test" / "fixtures" / "omap-1"
PACKED = (FIXTURE / "map.omap").read_bytes()
ZERO = np.zeros(3)


@cache
def whole():
    return unpack(PACKED)


def test_a_file_of_version_1_unpacks_to_the_same_bits_as_ever():
    expected = json.loads((FIXTURE / "expected.json").read_text())
    for length, digest in expected.pop("points_of_first_bytes").items():
        points = unpack(PACKED[: int(length)]).points
        assert hashlib.sha256(points.astype("<f4").tobytes()).hexdigest() == digest
    assert unpack(FIXTURE / "map.omap").summary().items() >= expected.items()


def test_packing_gives_the_same_stream_as_ever():
    again = pack(whole().points, whole().voxel_size, whole().origin, whole().frame).data
    assert unwrap(again)[1] == unwrap(PACKED)[1]


@given(
    seed=st.integers(0, 2**32),
    count=st.integers(1, 2000),
    spans=st.tuples(*[st.sampled_from([1, 2, 9, 300, 2**20])] * 3),
    size=st.sampled_from([0.001, 0.1, 0.25, 7.0]),
    frame=st.text(max_size=20),
)
def test_any_voxels_come_back_exactly(seed, count, spans, size, frame):
    cells = np.random.default_rng(seed).integers(0, spans, (count, 3)) - np.array(spans) // 3
    origin = np.array([500_000.0, 4_000_000.0, 0.0])
    result = unpack(pack((cells + 0.3) * size, size, origin, frame).data)
    assert np.array_equal(voxels_of(result.points, size)[0], np.unique(cells, axis=0))
    assert len(result.points) == len(np.unique(cells, axis=0))
    assert (result.frame, result.voxel_size, result.cut_short) == (frame, size, False)
    assert np.array_equal(result.origin, origin)


def test_a_solid_block_is_not_taken_for_an_absurd_file():
    cells = np.argwhere(np.ones((64, 64, 64)))
    packed = pack(cells + 0.5, 1.0, ZERO, "map").data
    assert len(unpack(packed).points) == len(cells)
    assert 0 < len(unpack(packed[:200]).points) <= 100 * VOXELS_A_BYTE


def test_a_map_too_wide_for_its_voxels_suggests_a_size():
    with pytest.raises(OptMapError, match="give a voxel size such as 0.004"):
        pack(np.array([[0, 0, 0], [2000.0, 0, 0]]), 0.001, ZERO, "map")


@given(st.integers(0, len(PACKED) - 1))
def test_any_first_part_is_the_whole_site(length):
    if length < 200:
        try:
            unpack(PACKED[:length])
        except OptMapError as error:
            assert "cut short" in str(error)
            return
    part = unpack(PACKED[:length])
    assert part.cut_short and "cut short" in part.message
    corner = np.multiply(unwrap(PACKED)[0].corner, whole().voxel_size)
    coarse = [voxels_of(m.points[:, :3] - corner, part.voxel_size)[0] for m in (part, whole())]
    assert np.array_equal(*coarse)


def test_the_map_sharpens_as_bytes_arrive():
    surface = Surface(whole().points)
    errors = [surface.error(unpack(PACKED[: len(PACKED) // n]).points) for n in (16, 4, 2, 1)]
    assert errors == sorted(set(errors), reverse=True)


@given(st.integers(0, len(PACKED) - 1), st.integers(1, 255))
def test_any_changed_byte_is_refused(place, change):
    damaged = bytearray(PACKED)
    damaged[place] ^= change
    with pytest.raises(OptMapError, match="damaged|not a packed map|version|cut short"):
        unpack(bytes(damaged))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "cut short at 0 bytes"),
        (b"ply\nformat", "not a packed map"),
        (b"OMAP\x02" + PACKED[5:], "version 2"),
        (PACKED + b"more", "4 bytes follow"),
    ],
    ids=["empty", "other", "newer", "longer"],
)
def test_a_file_that_is_no_map_names_the_cause(tmp_path, data, cause):
    (tmp_path / "a.omap").write_bytes(data)
    with pytest.raises(OptMapError, match=f"a.omap.*{cause}"):
        unpack(tmp_path / "a.omap")


@settings(max_examples=200)
@given(
    stream=st.binary(min_size=4, max_size=300) | st.sampled_from([bytes(300), b"\xff" * 300]),
    changes=st.fixed_dictionaries(
        {},
        optional={
            "depth": st.integers(0, 255) | st.integers(0, 20),
            "voxels": st.integers(0, 2**32 - 1) | st.just(50_000_000),
            "stream_bytes": st.integers(0, 2**32 - 1) | st.just(2**28),
            "voxel_size": st.floats(),
            "origin": st.tuples(*[st.floats()] * 3),
            "corner": st.tuples(*[st.integers(-(2**63), 2**63 - 1)] * 3),
            "pulls": st.binary(min_size=27, max_size=27),
        },
    ),
)
def test_nonsense_under_good_checksums_takes_little_memory(stream, changes):
    whole()
    header = unwrap(PACKED)[0]._replace(**{"stream_bytes": len(stream), "voxels": 999, **changes})
    tracemalloc.start()
    try:
        result = unpack(wrap(header, stream))
        assert result.cut_short and np.isfinite(result.points).all()
    except OptMapError:
        pass
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 20e6


@given(st.data())
def test_pieces_in_any_order_give_the_file_up_to_its_first_gap(data):
    new, old = list(pieces_of(PACKED, 2)), list(pieces_of(PACKED[::-1], 1))
    sent = data.draw(st.lists(st.sampled_from(new + old[1:]), max_size=40))
    arrivals = Arrivals()
    for piece in [*old[:3], new[-1], *sent]:
        arrivals.add(piece)
    gap = next((piece.offset for piece in new[:-1] if piece not in sent), len(PACKED))
    assert arrivals.data == PACKED[:gap]
    for piece in new:
        arrivals.add(piece)
    assert arrivals.is_whole and arrivals.data == PACKED


def test_steps_of_progress_do_not_change_the_file(monkeypatch):
    at_once = pack(whole().points, whole().voxel_size, ZERO, "map").data
    monkeypatch.setattr(coder, "_NODES_A_STEP", 37)
    assert pack(whole().points, whole().voxel_size, ZERO, "map").data == at_once
