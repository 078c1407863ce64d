"""Map error against bytes: our packed and plain maps, beside a voxel filter's."""

import io
import json
import sys
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import inputs
from benchmarks.report import print_table
from optmap_ros import Distiller, Query, unpack
from optmap_ros.core.arrays import Array
from optmap_ros.core.point_fields import PointCloud
from optmap_ros.core.voxel_grid import voxel_filter
from optmap_ros.distillation.resolution import FileKind, finest_within
from optmap_ros.outputs.las import write_las
from optmap_ros.outputs.omap.packing import pack
from optmap_ros.outputs.preview import new_axes, save_picture
from support.runs import ROOT
from support.surfaces import Surface, voxels_of

RUNS = ("hall_os0", "kitti_traffic", "nclt_hdl32", "hku_avia", "hku_visit_1", "hku_visit_2")
BUDGETS = (100_000, 300_000, 650_000, 1_300_000, 2_600_000, 5_000_000)
PLAIN_BUDGETS = (100_000, 2_000_000, 5_000_000)
Curves = dict[str, list[list[float]]]  # Rows start with bytes and error.


def draco_bytes(cells: Array) -> int:
    import DracoPy

    cells = cells - cells.min(axis=0)
    bits = int(cells.max()).bit_length()
    # Rounding removes the jitter. Without it, Draco's search for duplicates takes minutes.
    jittered = cells + np.random.default_rng(0).uniform(0, 0.25, cells.shape)
    coded = DracoPy.encode(
        jittered.astype("f4"),
        quantization_bits=bits,
        quantization_range=2**bits - 1,
        quantization_origin=[0, 0, 0],
        compression_level=10,
    )
    return len(coded)


def laz_bytes(cells: Array) -> int:
    """In LAZ's favour: sorted, with no intensity, and a step of one voxel."""
    points = np.column_stack([cells * 0.001, np.zeros(len(cells))])
    write_las(stream := io.BytesIO(), PointCloud(points), np.zeros(3), compressed=True)
    return len(stream.getbuffer())


def _rivals(cloud: Array, surface: Surface) -> Curves:
    curves: Curves = {"draco": [], "laz": [], "voxel": []}
    for size in 1.6 / 2.0 ** np.arange(11):
        cells = voxels_of(cloud, size)[0]
        error = surface.error((cells + 0.5) * size)
        curves["draco"].append([draco_bytes(cells), error])
        curves["laz"].append([laz_bytes(cells), error])
        if curves["draco"][-1][0] > BUDGETS[-1]:
            break
    for budget in PLAIN_BUDGETS:
        bytes_at = partial(FileKind("pcd", "").rough_bytes, cloud)
        size = finest_within(bytes_at, budget, 0.5, 0.001, 0.005)
        curves["voxel"].append([budget, surface.error(voxel_filter(cloud, size))])
    return curves


def _ours(distiller: Distiller, surface: Surface) -> Curves:
    curves: Curves = {"omap": [], "pcd": []}
    for budget in BUDGETS:
        result = distiller.distill(Query(max_bytes=budget, format="omap"))
        quarter = unpack(result.packed[: len(result.packed) // 4])
        errors = surface.error(result.points), surface.error(quarter.points)
        curves["omap"].append([len(result.packed), *errors])
        if len(result.packed) < 0.9 * budget:
            break
    for budget in PLAIN_BUDGETS:
        points = distiller.distill(Query(max_bytes=budget)).points
        curves["pcd"].append([budget, surface.error(points)])
    return curves


def _measured(names: list[str]) -> Iterator[tuple[str, Curves]]:
    """Both sides start from the store's points. The rivals' curves are kept between runs."""
    for name in names:
        if store := inputs.real_run(name):
            distiller = Distiller(store)
            cloud = distiller.distill(Query(k=len(distiller.catalog), method="random")).points
            surface, kept = Surface(cloud), inputs.FOLDER / f"{name}_rivals.json"
            if not kept.exists():
                kept.write_text(json.dumps(_rivals(cloud, surface)))
            yield name, json.loads(kept.read_text()) | _ours(distiller, surface)


def _share_of_draco(curves: Curves, draco: int) -> str:
    """The bytes in which we reach the error that Draco has in `draco` bytes, as a share."""
    theirs, ours = np.log(curves["draco"]), np.log(curves["omap"])[::-1]
    error = np.interp(np.log(draco), theirs[:, 0], theirs[:, 1], right=np.nan)
    if np.isnan(error):
        return "–"
    if error > ours[-1, 1]:  # Coarser than our smallest budget: along its last stretch.
        size = np.polyval(np.polyfit(ours[-2:, 1], ours[-2:, 0], 1), error)
    else:
        size = np.interp(error, ours[:, 1], ours[:, 0])
    return f"{np.exp(size) / draco:.0%} ({100 * np.exp(error):.2g} cm)"


def _plot(runs: dict[str, Curves]) -> None:
    figure = new_axes(12, 7).figure
    figure.clear()
    styles = {
        "omap": ("OptMap, .omap", "C3", "o-"),
        "draco": ("Voxel filter and Draco", "C0", "s--"),
        "laz": ("Voxel filter and LAZ", "C2", "^--"),
        "pcd": ("OptMap, .pcd", "C1", "o-"),
        "voxel": ("Voxel filter, .pcd", "C7", "v--"),
    }
    for axes, (name, curves) in zip(figure.subplots(2, 3).flat, runs.items(), strict=False):
        for key, (label, colour, line) in styles.items():
            sizes, errors = np.transpose(curves[key])[:2]
            axes.loglog(sizes, errors, line, color=colour, label=label, markersize=4)
        axes.set(title=name, xlabel="bytes", ylabel="map error (m)", xlim=(8e4, 6e6))
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize=8)
    save_picture(figure.axes[0], ROOT / "docs" / "bytes.png")


def _speed() -> None:
    if not (store := inputs.real_run("nclt_hdl32")):
        return
    result, rows = Distiller(store).distill(Query(k=10**6, method="random")), []
    for size in (0.25, 0.05):
        points = voxel_filter(result.points, size)
        times = [time.process_time()]
        packed = pack(points, size, result.origin, result.frame).data
        times.append(time.process_time())
        unpack(packed)
        times.append(time.process_time())
        draco_bytes(voxels_of(points, size)[0])
        times.append(time.process_time())
        rows.append([size, len(points), *(f"{1e6 * t / len(points):.1f}" for t in np.diff(times))])
    headings = ["Voxel", "Voxels", "Pack", "Unpack", "Draco's encoder"]
    print_table("CPU seconds for a million voxels of nclt_hdl32", headings, rows)


def error_against_bytes(names: list[str] | None = None) -> None:
    runs = dict(_measured(names or list(RUNS)))
    sizes = (100_000, 250_000, 500_000, 1_000_000, 2_000_000, 5_000_000)
    rows = [[name, *(_share_of_draco(c, size) for size in sizes)] for name, c in runs.items()]
    print_table("Share of Draco's bytes", ["Run", *(f"{s / 1e6:g} MB" for s in sizes)], rows)
    rows = [[name, *(f"{q / e:.1f}" for _, e, q in c["omap"])] for name, c in runs.items()]
    headings = ["Run", *(f"{size / 1e6:g} MB" for size in BUDGETS)]
    print_table("The first quarter's error over the whole's", headings, rows)
    rows = [
        [name, *(f"{a[1]:.3f} / {b[1]:.3f}" for a, b in zip(c["pcd"], c["voxel"], strict=True))]
        for name, c in runs.items()
    ]
    headings = ["Run", *(f"{size / 1e6:g} MB" for size in PLAIN_BUDGETS)]
    print_table("A plain cloud's error: ours / a voxel filter's", headings, rows)
    if len(runs) == len(RUNS):
        _plot(runs)
    _speed()


if __name__ == "__main__":
    error_against_bytes(sys.argv[1:])
