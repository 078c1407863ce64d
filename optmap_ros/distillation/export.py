"""A distilled map as a small store of its own, to send to another robot."""

from contextlib import closing
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.files import new_folder
from optmap_ros.core.progress import Progress
from optmap_ros.descriptor.weights import included_weights
from optmap_ros.distillation.georeferencing import georeference_of_map
from optmap_ros.select.problem import GroundSet
from optmap_ros.store.catalog import Catalog
from optmap_ros.store.doubts import Doubt
from optmap_ros.store.writer import StoreWriter


def represented_weights(catalog: Catalog, ground: GroundSet, rows: Array) -> Array:
    """The weight of the scans that lie nearest to each chosen one, by descriptor."""
    nearest = (ground.objective.clients @ catalog.descriptors[rows].T).argmax(axis=1)
    return np.bincount(nearest, ground.objective.weights * ground.weights.sum(), len(rows))


def has_mixed_weights(catalog: Catalog) -> bool:
    """Of OptMap's own. Their descriptors share a scale, and count as unrelated to each other's."""
    identities = catalog.weights_identities
    return len(identities) > 1 and identities <= included_weights().keys()


def _described(catalog: Catalog, rows: Array, progress: Progress) -> tuple[str | None, Array]:
    if not has_mixed_weights(catalog):
        return catalog.weights_identity, catalog.descriptors[rows]
    from optmap_ros.descriptor.describer import Describer

    describer = Describer()
    scans = map(catalog.points, progress(rows, len(rows), "Describing"))
    return describer.identity, np.array([describer.describe(scan) for scan in scans])


def export_store(
    folder: Path, catalog: Catalog, rows: Array, poses: Array, weights: Array, progress: Progress
) -> None:
    identity, descriptors = _described(catalog, rows, progress)
    causes = {row: doubt.cause for doubt, covered in catalog.doubts for row in covered.tolist()}
    scans = zip(rows.tolist(), poses, descriptors, weights.tolist(), strict=True)
    with new_folder(folder) as unfinished, closing(StoreWriter(unfinished)) as writer:
        writer.meta.update(frame=catalog.frame, weights=identity)
        if georeference := georeference_of_map(catalog):
            writer.meta["georeference"] = georeference.to_json()
        for row, pose, descriptor, weight in progress(scans, len(rows), "Exporting"):
            scan = catalog.record(row)._replace(
                odometry=pose, descriptor=descriptor, step=weight, weight=weight, reduced=True
            )
            while writer.odometry_at(scan.stamp, scan.sensor) is not None:  # As in two stores.
                scan = scan._replace(stamp=scan.stamp + 1)
            writer.append(scan)
            if row in causes:
                writer.doubt(Doubt(scan.stamp, scan.stamp, causes[row], scan.sensor))
        writer.commit()
