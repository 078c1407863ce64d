"""A scan's points as a block of bytes, 8 a point. docs/store-format.md gives the layout."""

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.compiled import njit

STEPS_PER_METRE = 350  # A point moves by at most 2.48 mm.
_HEADER = np.dtype([("points", "<u4"), ("far", "<u4"), ("low", "<f4"), ("step", "<f4")])
_FAR = np.dtype([("index", "<u4"), ("turns", "i1", 3)])
_TURN = 65536 / STEPS_PER_METRE  # Metres after which a 16-bit coordinate wraps round.


@njit(cache=True, nogil=True)
def _intensity_scale(points: Array) -> tuple[float, float]:
    """The offset and step that fit the intensities into 16 bits, exactly if they are whole."""
    low = high = np.float64(points[0, 3])
    whole = True
    for i in range(len(points)):
        value = np.float64(points[i, 3])
        low, high, whole = min(low, value), max(high, value), whole & (value == np.floor(value))
    return low, 1.0 if low == high or (whole and high - low <= 65535) else (high - low) / 65535


@njit(cache=True, nogil=True)
def _quantise(points: Array, low: float, step: float, records: Array) -> tuple[Array, Array]:
    far, turns = np.empty(len(points), np.uint32), np.empty((len(points), 3), np.int8)
    count = 0
    for i in range(len(points)):
        wrapped = np.int64(0)
        for axis in range(3):
            steps = np.int64(np.rint(np.float64(points[i, axis]) * STEPS_PER_METRE))
            records[i, axis] = steps
            turns[count, axis] = (steps + 32768) >> 16
            wrapped |= (steps + 32768) >> 16
        records[i, 3] = np.int64(np.rint((points[i, 3] - low) * (1 / step)))
        far[count] = i
        count += wrapped != 0
    return far[:count], turns[:count]


def block_bytes(points: Array) -> int:
    """About how many `encode` will give."""
    far = int((np.abs(points[::50, :3]) > _TURN / 2).any(axis=1).sum())
    return _HEADER.itemsize + 8 * len(points) + 60 * _FAR.itemsize * far


def encode(points: Array) -> bytearray:
    low, step = _intensity_scale(points)
    records = np.empty((len(points), 4), np.int16)
    indices, turns = _quantise(points, low, step, records)
    far = np.empty(len(indices), _FAR)
    far["index"], far["turns"] = indices, turns
    header = np.array([(len(points), len(far), low, step)], _HEADER)
    return bytearray().join([header.tobytes(), records.data, far.tobytes()])


@njit(cache=True, nogil=True, fastmath={"contract"})
def _restore(records: Array, scaled_pose: Array, low: float, step: float, out: Array) -> None:
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz) = scaled_pose[:3]
    for i in range(len(records) // 4):
        x = np.float32(records[4 * i])
        y = np.float32(records[4 * i + 1])
        z = np.float32(records[4 * i + 2])
        out[4 * i] = r00 * x + r01 * y + r02 * z + tx
        out[4 * i + 1] = r10 * x + r11 * y + r12 * z + ty
        out[4 * i + 2] = r20 * x + r21 * y + r22 * z + tz
        out[4 * i + 3] = np.float32(low) + np.float32(step) * np.float32(
            records[4 * i + 3] & 0xFFFF
        )


def decode_into(block: Array, pose: Array, out: Array) -> None:
    """Decode and transform in one pass. `out` is contiguous float32, a row for each point."""
    count, _, low, step = block[: _HEADER.itemsize].view(_HEADER)[0].item()
    end = _HEADER.itemsize + 8 * count
    scaled_pose = (pose / [STEPS_PER_METRE, STEPS_PER_METRE, STEPS_PER_METRE, 1]).astype(np.float32)
    _restore(block[_HEADER.itemsize : end].view(np.int16), scaled_pose, low, step, out.reshape(-1))
    far = block[end:].view(_FAR)
    if len(far):
        out[far["index"], :3] += np.einsum("ij,nj->ni", _TURN * pose[:3, :3], far["turns"])


def decode(block: Array) -> Array:
    """The points in the sensor frame."""
    points = np.empty((block[: _HEADER.itemsize].view(_HEADER)["points"][0], 4), np.float32)
    decode_into(block, np.eye(4), points)
    return points
