"""How well each method's map localises the scans that it was not made from."""

from functools import partial

import numpy as np

from benchmarks import inputs
from benchmarks.report import print_table
from optmap_ros import Distiller, Query
from support.fix_rate import MAP_VOXEL, Probes
from support.runs import record
from support.variants import VARIANTS

KS = {
    "nclt_hdl32": (15, 25, 50),
    "kitti00_loops": (25, 50),
    "imm_vlp16": (8, 16),
    "hku_avia": (3, 6),
    "hku_visit_1": (2, 4),
    "hku_visit_2": (2, 4),
}
_METHODS = ("optmap", "even-metres", "localization")


def run() -> None:
    given, unasked = [], []
    for name, ks in KS.items():
        if not (scans := inputs.real_scans(name)):
            continue
        unasked.append([f"{name}, of {len(scans[::2])}"])
        for variant, change in VARIANTS.items():
            changed = change(scans)
            store = inputs.kept(f"{name}_even_{variant}", partial(record, scans=changed[::2]))
            distiller, probes = Distiller(store), Probes(changed)
            result = distiller.distill(Query(voxel_size=MAP_VOXEL))
            unasked[-1].append(f"{probes.fix_rate(result.points):.2f} ({len(result.stamps)})")
            for k in ks if change is list else ():
                queries = (Query(k=k, method=m, voxel_size=MAP_VOXEL) for m in _METHODS)
                rates = [probes.fix_rate(distiller.distill(query).points) for query in queries]
                given.append((f"{name}, {k}", rates))
    if given:
        given.append(("Mean", np.mean([rates for _, rates in given], axis=0)))
    rows = [[name, *(f"{rate:.2f}" for rate in rates)] for name, rates in given]
    print_table("Fix rate", ["Run, k", *(f"`{method}`" for method in _METHODS)], rows)
    print_table("Fix rate with no k, and the scans taken", ["Run", *VARIANTS], unasked)
