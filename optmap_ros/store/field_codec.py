"""A scan's colours and labels as bytes. docs/store-format.md gives the layout."""

from collections.abc import Iterator, Sequence

import numpy as np
import zstandard

from optmap_ros.core.arrays import Array
from optmap_ros.core.point_fields import FIELD_TYPES, PointFields


def _planes(fields: PointFields) -> Iterator[Array]:
    if "rgb" in fields:
        yield from np.diff(fields["rgb"].T, prepend=np.uint8(0))
    if "label" in fields:
        yield from np.ascontiguousarray(fields["label"]).view(np.uint8).reshape(-1, 4).T


def encode_fields(fields: PointFields, compressor: zstandard.ZstdCompressor) -> bytes:
    frame, parts = compressor.compressobj(sum(each.nbytes for each in fields.values())), []
    for plane in _planes(fields):
        parts += [frame.compress(plane.tobytes()), frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)]
    return b"".join([*parts, frame.flush()])


def decode_fields(
    frame: Array, names: Sequence[str], count: int, decompressor: zstandard.ZstdDecompressor
) -> dict[str, Array]:
    planes = np.empty((sum(FIELD_TYPES[name].itemsize for name in names), count), np.uint8)
    decompressor.stream_reader(frame.data).readinto(planes.reshape(-1).data)
    fields = {}
    if "rgb" in names:
        fields["rgb"] = np.column_stack(list(planes[:3].cumsum(axis=1, dtype=np.uint8)))
    if "label" in names:
        fields["label"] = np.column_stack(list(planes[-4:])).view("<u4").reshape(-1)
    return fields
