"""A distilled map as a small store of its own, to send to another robot."""

from contextlib import closing
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.files import new_folder
from optmap_ros.select.problem import GroundSet
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.doubts import Doubt
from optmap_ros.store.writer import NewScan, StoreWriter


def represented_weights(catalog: Catalog, ground: GroundSet, rows: Array) -> Array:
    """The weight of the scans that lie nearest to each chosen one, by descriptor."""
    nearest = (ground.objective.witnesses @ catalog.descriptors[rows].T).argmax(axis=1)
    return np.bincount(nearest, ground.objective.weights * ground.weights.sum(), len(rows))


def export_store(folder: Path, catalog: Catalog, rows: Array, poses: Array, weights: Array) -> None:
    with new_folder(folder) as unfinished, closing(StoreWriter(unfinished)) as writer:
        writer.meta.update(frame=catalog.frame, weights=catalog.weights_identity)
        for row, pose, weight in zip(rows, poses, weights.tolist(), strict=True):
            stamp = int(catalog.stamps[row])
            while writer.odometry_at(stamp) is not None:  # Two sensors may share an instant.
                stamp += 1
            descriptor = catalog.descriptors[row]
            writer.append(
                NewScan(stamp, pose, catalog.points(row), descriptor, weight, weight, True)
            )
        for doubt, covered in catalog.doubts:
            for stamp in catalog.stamps[np.intersect1d(covered, rows)].tolist():
                writer.doubt(Doubt(stamp, stamp, doubt.cause))
        writer.commit()
