"""Compiling, or loading from numba's cache, every hot loop before the first real use."""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.limits import DESCRIPTOR_SIZE


def _scan(rng: np.random.Generator) -> Array:
    return rng.uniform(-3, 3, (200, 4)).astype(np.float32)


def warm_up_recording() -> None:
    from optmap_ros.core.points import measured_points
    from optmap_ros.core.sweeps import unsmeared
    from optmap_ros.descriptor.polar_view import polar_view
    from optmap_ros.matching.agreement import coarse_search, sketch
    from optmap_ros.store import codec
    from optmap_ros.store.packing import pack

    scan = _scan(np.random.default_rng(0))
    for precision in (np.float32, np.float64):
        measured_points(scan.astype(precision), np.eye(4))
    polar_view(measured_points(np.tile(scan, (100, 1))))
    codec.decode(np.frombuffer(pack(scan, np.eye(4)).block, np.uint8))
    unsmeared(scan, scan[:, 0].copy(), 0.0, 1.0, np.array([np.eye(4)] * 2))
    sketched = sketch(scan)
    coarse_search([(sketched, np.eye(4))], sketched, [np.eye(4)])


def warm_up_queries() -> None:
    """Runs real queries on a tiny store, so that no argument type is missed."""
    from optmap_ros.changes.detection import detect_changes
    from optmap_ros.distillation.distiller import distill
    from optmap_ros.store.packing import ScanRecord
    from optmap_ros.store.writer import StoreWriter

    rng = np.random.default_rng(0)
    everywhere = {"balls": [(0, 0, 0, 9)], "polygon": [(0, 0), (1, 0), (0, 1)]}
    with tempfile.TemporaryDirectory() as folder:
        with closing(StoreWriter(Path(folder))) as writer:
            for stamp, descriptor in enumerate(np.eye(8, DESCRIPTOR_SIZE)):
                writer.append(
                    ScanRecord(stamp * 10**9, np.eye(4), _scan(rng), descriptor, 1, 1, True)
                )
            writer.commit()
        for method in ("optmap", "coverage", "paper", "sieve", "localization"):
            distill(folder, 2, method=method, voxel_size=0.5, **everywhere)  # type: ignore[arg-type]
        distill(folder, max_bytes=10_000)
        detect_changes(folder, (0, 3), (4, 7), **everywhere)  # type: ignore[arg-type]


def warm_up_locating() -> None:
    from optmap_ros.graph.chains import predict
    from optmap_ros.matching.view import View
    from optmap_ros.places.verification import Place

    view = View(np.random.default_rng(0).uniform(-3, 3, (2000, 4)).astype(np.float32))
    Place([(view, np.eye(4))], view.tolerance).verify(view, np.eye(4))
    predict(0, np.array([0]), np.array([1]), np.eye(4)[None], np.ones((1, 2)))


if __name__ == "__main__":
    warm_up_recording()
    warm_up_queries()
    warm_up_locating()
