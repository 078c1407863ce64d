"""Let the links that colcon installed use the checkout's caches, so that numba compiles once."""

import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

for link in (ROOT / "install").glob("optmap/**/optmap_ros/**/__init__.py"):
    cache, shared = link.with_name("__pycache__"), link.resolve().with_name("__pycache__")
    if link.is_symlink() and shared.parent.is_dir():
        shared.mkdir(exist_ok=True)
        if not cache.is_symlink():
            shutil.rmtree(cache, ignore_errors=True)
            cache.symlink_to(shared)
