"""A scan's points as a compressed block of bytes. docs/store-format.md gives the layout."""

import threading
from typing import NamedTuple

import numpy as np
import zstandard

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.store.field_codec import decode_fields, encode_fields

STEPS_PER_METRE = 350  # A point moves by at most 2.48 mm.
_HEADER = np.dtype([("points", "<u4"), ("far", "<u4"), ("low", "<f4"), ("step", "<f4")])
_FAR = np.dtype([("index", "<u4"), ("turns", "i1", 3)])
_TURN = 65536 / STEPS_PER_METRE  # Metres after which a 16-bit coordinate wraps round.
_COMPRESSED = 1 << 24  # In the header's `points`, as are the next.
_FIELD_BITS = {"rgb": 1 << 25, "label": 1 << 26}
_INTENSITY_STEPS = (1.0, 1 / 100, 1 / 255)  # Whole numbers, and what files scale them by.
_LOW_BITS = 0x7FFF_7FFF_7FFF_7FFF
_CHUNK = 1024  # Points that stay in the first cache between two steps of decoding.


class _Workspace(threading.local):
    """Each thread's own. Fresh memory for every scan would cost as much as decompressing it."""

    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()
        self._bytes = np.empty(0, np.uint8)

    def planes(self, count: int) -> Array:
        if len(self._bytes) < 8 * count:
            self._bytes = np.empty(10 * count, np.uint8)
        return self._bytes[: 8 * count].reshape(8, count)


_workspace = _Workspace()


class Encoded(NamedTuple):
    block: bytearray
    points: Array  # As `decode` will give them.


@njit(cache=True, nogil=True, fastmath=True)
def _is_in_steps(values: Array, low: float, step: float, slack: float) -> bool:
    strays, scale, most = 0, np.float32(1 / step), np.float32(slack / step)
    for i in range(len(values)):
        steps = (values[i] - np.float32(low)) * scale
        strays += abs(steps - np.rint(steps)) > most
    return strays == 0


def _intensity_scale(values: Array) -> tuple[float, float]:
    """The offset and step that fit the intensities into 16 bits: the file's own, if it had one."""
    low = float(values.min())
    finest = (float(values.max()) - low) / 65535
    for step in _INTENSITY_STEPS:
        if finest <= step and _is_in_steps(values, low, step, finest / 4):
            return low, step
    return low, finest


@njit(cache=True, nogil=True)
def _quantise(values: Array, low: float, step: float, records: Array) -> bool:
    """Both arrays are flat, so that the loop is vectorised. Returns whether any point is far."""
    wrapped, scale = np.int32(0), 1 / step
    for i in range(len(values) // 4):
        for axis in range(3):
            steps = np.int32(np.rint(np.float64(values[4 * i + axis]) * STEPS_PER_METRE))
            records[4 * i + axis] = steps
            wrapped = np.int32(wrapped | (steps + 32768) >> 16)
        records[4 * i + 3] = np.int32(np.rint((values[4 * i + 3] - low) * scale))
    return bool(wrapped)


@njit(cache=True, nogil=True)
def _far_points(points: Array) -> tuple[Array, Array]:
    far, turns = np.empty(len(points), np.uint32), np.empty((len(points), 3), np.int8)
    count = 0
    for i in range(len(points)):
        if max(abs(points[i, 0]), abs(points[i, 1]), abs(points[i, 2])) < _TURN / 2 - 1:
            continue
        for axis in range(3):
            steps = np.int64(np.rint(np.float64(points[i, axis]) * STEPS_PER_METRE))
            turns[count, axis] = (steps + 32768) >> 16
        far[count] = i
        count += turns[count, 0] | turns[count, 1] | turns[count, 2] != 0
    return far[:count], turns[:count]


@njit(cache=True, nogil=True)
def _split(records: Array, planes: Array) -> None:
    """Each value less the one before, as 0, -1, 1, -2..., with a row for each of its bytes."""
    folded = np.empty(4 * _CHUNK, np.int16)
    octets = folded.view(np.uint8)
    for start in range(0, planes.shape[1], _CHUNK):
        count = min(_CHUNK, planes.shape[1] - start)
        before, after = records[4 * start :], records[4 * start + 4 :]
        for i in range(4 * count):
            change = np.int16(after[i] - before[i])
            folded[i] = change << 1 ^ change >> 15
        for row in range(8):
            plane, source = planes[row][start:], octets[row:]
            for i in range(count):
                plane[i] = source[8 * i]


def encode(scan: Array | PointCloud) -> Encoded:
    points, fields = (scan.points, scan.fields) if isinstance(scan, PointCloud) else (scan, {})
    assert all(len(values) == len(points) for values in fields.values())
    low, step = _intensity_scale(np.ascontiguousarray(points[:, 3]))
    records = np.empty((1 + len(points), 4), np.int16)
    records[0] = 0
    has_far = _quantise(points.ravel(), low, step, records[1:].reshape(-1))
    indices, turns = _far_points(points if has_far else points[:0])
    far = np.empty(len(indices), _FAR)
    far["index"], far["turns"] = indices, turns
    layout = _COMPRESSED + sum(_FIELD_BITS[name] for name in fields)
    header = np.array([(layout | len(points), len(far), low, step)], _HEADER)
    _split(records.reshape(-1), planes := _workspace.planes(len(points)))
    frame, parts = _workspace.compressor.compressobj(planes.size), [header.tobytes()]
    for plane in planes:  # A block each, as they differ in which bytes are common.
        parts += [frame.compress(plane.data), frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)]
    stored, scale = np.empty((len(points), 4), np.float32), header[0].item()[2:]
    _restore(records[1:].reshape(-1), _scaled(np.eye(4)), *scale, stored.reshape(-1))
    _restore_far(far, np.eye(4), stored)
    parts += [frame.flush(), far.tobytes()]
    if fields:
        parts.append(encode_fields(fields, _workspace.compressor))
        parts.append(len(parts[-1]).to_bytes(4, "little"))
    return Encoded(bytearray().join(parts), stored)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _restore(records: Array, scaled_pose: Array, low: float, step: float, out: Array) -> None:
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = scaled_pose[:3]
    pairs = records.view(np.int32)  # Shifts take these apart faster than shuffles would.
    for i in range(len(pairs) // 2):
        first, second = pairs[2 * i], pairs[2 * i + 1]
        x, y = np.float32(np.int16(first)), np.float32(np.int32(first >> 16))
        z, steps = np.float32(np.int16(second)), np.float32(np.int32(second >> 16 & 0xFFFF))
        out[4 * i] = r00 * x + r01 * y + r02 * z + tx
        out[4 * i + 1] = r10 * x + r11 * y + r12 * z + ty
        out[4 * i + 2] = r20 * x + r21 * y + r22 * z + tz
        out[4 * i + 3] = np.float32(low) + np.float32(step) * steps


@njit(cache=True, nogil=True, inline="always")
def _change(low: int, high: int) -> int:
    folded = np.uint16(low | high << 8)
    return np.int16(folded >> 1 ^ -np.int16(folded & 1))  # type: ignore[return-value]


@njit(cache=True, nogil=True)
def _restore_planes(planes: Array, scaled_pose: Array, low: float, step: float, out: Array) -> None:
    records = np.empty(4 * _CHUNK, np.int16)
    words, total = records.view(np.int64), 0
    for start in range(0, planes.shape[1], _CHUNK):
        end = min(start + _CHUNK, planes.shape[1])
        a, b, c, d = planes[0][start:], planes[1][start:], planes[2][start:], planes[3][start:]
        e, f, g, h = planes[4][start:], planes[5][start:], planes[6][start:], planes[7][start:]
        for i in range(end - start):  # Apart from the sums, so that the compiler vectorises it.
            records[4 * i], records[4 * i + 1] = _change(a[i], b[i]), _change(c[i], d[i])
            records[4 * i + 2], records[4 * i + 3] = _change(e[i], f[i]), _change(g[i], h[i])
        for i in range(end - start):  # Four sums in one word, with no carry between them.
            total = (total & _LOW_BITS) + (words[i] & _LOW_BITS) ^ (total ^ words[i]) & ~_LOW_BITS
            words[i] = total
        _restore(records[: 4 * (end - start)], scaled_pose, low, step, out[4 * start :])


def _scaled(pose: Array) -> Array:
    return (pose / [STEPS_PER_METRE, STEPS_PER_METRE, STEPS_PER_METRE, 1]).astype(np.float32)


@njit(cache=True, nogil=True)
def _restore_far(far: Array, pose: Array, out: Array) -> None:
    for point in far:
        if point["index"] >= len(out):
            raise IndexError("a far point is not among the block's")
        x, y, z = point["turns"][0], point["turns"][1], point["turns"][2]
        for axis in range(3):
            moved = pose[axis, 0] * x + pose[axis, 1] * y + pose[axis, 2] * z
            out[point["index"], axis] += _TURN * moved


def decode_into(block: Array, pose: Array, out: Array) -> None:
    """Decode and transform in one pass. `out` is contiguous float32, a row for each point."""
    count, far, *scale = block[: _HEADER.itemsize].view(_HEADER)[0].item()
    block = block[: _fields_start(block)] if count >= 2 * _COMPRESSED else block
    end = len(block) - far * _FAR.itemsize
    body = block[_HEADER.itemsize : end]
    if count & _COMPRESSED:
        planes = _workspace.planes(len(out))
        _workspace.decompressor.stream_reader(body.data).readinto(planes.reshape(-1).data)
        _restore_planes(planes, _scaled(pose), *scale, out.reshape(-1))
    else:
        _restore(body.view(np.int16), _scaled(pose), *scale, out.reshape(-1))
    _restore_far(block[end:].copy().view(_FAR), np.array(pose, np.float64, order="C"), out)


def _count_field(block: Array | bytearray) -> int:
    return int.from_bytes(bytes(block[:4]), "little")


def count_in(block: Array | bytearray) -> int:
    return _count_field(block) % _COMPRESSED


def field_names(block: Array | bytearray) -> list[str]:
    layout = _count_field(block)
    return [name for name, bit in _FIELD_BITS.items() if layout & bit]


def _fields_start(block: Array) -> int:
    return len(block) - 4 - int.from_bytes(bytes(block[-4:]), "little")


def fields_in(block: Array) -> dict[str, Array]:
    if not (names := field_names(block)):
        return {}
    frame = block[_fields_start(block) : -4]
    return decode_fields(frame, names, count_in(block), _workspace.decompressor)


def is_compressed(block: Array) -> bool:
    return _count_field(block) >= _COMPRESSED


def decode(block: Array) -> Array:
    """The points in the sensor frame."""
    points = np.empty((count_in(block), 4), np.float32)
    decode_into(block, np.eye(4), points)
    return points


def decode_cloud(block: Array) -> PointCloud:
    return PointCloud(decode(block), fields_in(block))
