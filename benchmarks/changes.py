"""Change detection, against the paper's test on plain k-d trees."""

from scipy.spatial import cKDTree

from benchmarks.inputs import junction_passes
from benchmarks.report import duration, print_table, side_by_side
from optmap_ros import Distiller, Query
from optmap_ros.changes.detection import ChangeQuery, compare
from optmap_ros.core.arrays import Array
from optmap_ros.distillation.query import Region


def _plainly(first: Distiller, second: Distiller) -> list[Array]:
    """Points with no neighbour within 10 cm in the other map, less those with few of their own."""
    trees = [cKDTree(store.distill(Query(k=60)).points[:, :3]) for store in (first, second)]
    changed = []
    for own, other in (trees, trees[::-1]):
        unmatched = own.data[other.query(own.data, distance_upper_bound=0.1, workers=-1)[0] > 0.1]
        changed.append(unmatched[own.query(unmatched, 50, workers=-1)[0].mean(axis=1) < 0.05])
    return changed


def run() -> None:
    first, second = map(Distiller, junction_passes())
    query = ChangeQuery(before=Region(), after=Region())
    ours, plain = side_by_side(
        lambda: compare(first, second, query), lambda: _plainly(first, second), rounds=3
    )
    points = len(first.distill(Query(k=60)).points)
    print_table(
        f"Change detection: two submaps of 60 scans, {points / 1e6:.1f} M points each",
        ["OptMap", "Plain k-d trees", "Faster by", "Found"],
        [
            [
                *map(duration, (ours, plain)),
                f"{plain / ours:.1f}×",
                compare(first, second, query).message,
            ]
        ],
    )
