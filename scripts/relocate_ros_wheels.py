"""Point the ROS wheels' CMake files at this Python's headers instead of their build host's."""

import re
import sys
import sysconfig
from pathlib import Path

import numpy as np

BUILD_HOST = r"/opt/python/cp\d+-cp\d+"
FOLDERS = {
    BUILD_HOST + r"/lib/python[\d.]+/site-packages/numpy/_?core/include": np.get_include(),
    BUILD_HOST + r"/include/python[\d.]+": sysconfig.get_paths()["include"],
}

for path in Path(sys.prefix, "share").rglob("*.cmake"):
    original = text = path.read_text()
    for pattern, folder in FOLDERS.items():
        text = re.sub(pattern, folder, text)
    if text != original:
        path.unlink()  # It may be a link into an installer's cache.
        path.write_text(text)
