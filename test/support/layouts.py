"""PointCloud2 layouts as drivers and odometry packages publish them."""

import array

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField

_DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
_XYZ = "x:f4@0 y:f4@4 z:f4@8"
LAYOUTS = {
    "packed": (f"{_XYZ} intensity:f4@12", 16),
    "kiss_icp": (_XYZ, 16),
    "dlio": (f"{_XYZ} intensity:f4@16 t:u4@24 time:f4@24 timestamp:f8@24", 32),
    "fast_lio": (f"{_XYZ} intensity:f4@32 normal_x:f4@16 normal_y:f4@20 curvature:f4@36", 48),
    "lio_sam": (f"{_XYZ} intensity:f4@16", 32),
    "glim": (f"{_XYZ} t:f4@12 intensity:f4@16", 20),
    "ouster": (f"{_XYZ} intensity:f4@16 t:u4@20 reflectivity:u2@24 ring:u2@26 range:u4@32", 48),
    "velodyne": (f"{_XYZ} intensity:f4@12 ring:u2@16 time:f4@18", 22),
    "livox": (f"{_XYZ} intensity:f4@12 tag:u1@16 line:u1@17 timestamp:f8@18", 26),
    "gazebo": (f"{_XYZ} intensity:f4@12 ring:u2@16", 18),
    "byte_intensity": (f"{_XYZ} intensity:u1@12", 13),
    "doubles": ("intensity:u2@0 z:f8@2 y:f8@10 x:f8@18", 26),
}


def laid_out(points, layout, header=None, height=1, row_padding=0, big_endian=False):
    text, step = LAYOUTS[layout]
    fields = [word.replace("@", ":").split(":") for word in text.split()]
    width = len(points) // height
    row_step = width * step + row_padding
    data = np.full(height * row_step, 0xAB, np.uint8)
    for name, kind, offset in fields:
        if name in (names := ("x", "y", "z", "intensity")):
            dtype = "<>"[big_endian] + kind
            view = np.ndarray((height, width), dtype, data, int(offset), (row_step, step))
            view[:] = points[: height * width, names.index(name)].reshape(height, width)
    message = PointCloud2(height=height, width=width, point_step=step, row_step=row_step)
    message.header = header or message.header
    message.is_bigendian, message.is_dense = big_endian, True
    message.data = array.array("B", data.tobytes())
    message.fields = [
        PointField(name=name, offset=int(offset), datatype=_DATATYPES[kind], count=1)
        for name, kind, offset in fields
    ]
    return message
