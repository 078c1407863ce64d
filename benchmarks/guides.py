"""Runs the guides' examples, and renews the output and the pictures on their pages."""

import os
import tempfile
from functools import partial
from pathlib import Path

import laspy
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.stats import binned_statistic_2d

from optmap_ros import unpack
from support.guides import EXAMPLE, PAGES, run_example, write_inputs
from support.runs import ROOT

# Each picture's place under docs/, and its width in pixels.
PICTURES = {"loops.png": 1000, "guides/map.png": 800, "guides/grid.png": 800}
PICTURES |= {"guides/merged.png": 1000, "guides/packed.png": 1200, "guides/scans.png": 800}
PICTURES |= {"guides/laz.png": 800}


def renewed(names, example):
    printed = run_example(example, names)
    if printed is None or example["shown"] is None:
        return example[0]
    return f"```{example['kind']}\n{example['code']}```\n```text\n{printed}```\n"


def draw_packed():
    figure, packed = Figure((12, 3.8), layout="constrained"), Path("map.omap").read_bytes()
    for axes, size in zip(figure.subplots(1, 3), (2000, 10_000, len(packed)), strict=True):
        part = unpack(packed[:size])
        x, y, z = part.points[:, :3].T
        edges = np.arange(-60, 120, max(part.voxel_size, 0.4))
        heights = binned_statistic_2d(y, x, z, "max", [edges, edges]).statistic
        axes.pcolormesh(edges, edges, heights, vmin=-2, vmax=8)
        axes.set_facecolor("black")
        title = f"{size:,} bytes: voxels of {part.voxel_size:.1f} m"
        axes.set(title=title, aspect=1, xlim=(-45, 105), ylim=(-45, 85), xticks=[], yticks=[])
    figure.savefig("packed.png", dpi=200)


def draw_laz():
    figure, cloud = Figure((7, 6), layout="constrained"), laspy.read("map.laz")
    x, y, z = cloud.xyz[np.argsort(cloud.z)].T
    axes = figure.subplots()
    dots = axes.scatter(x, y, s=0.3, c=z, vmin=z.min() - 2, vmax=z.min() + 8, linewidths=0)
    axes.set(title=cloud.header.parse_crs().name, xlabel="Easting (m)", ylabel="Northing (m)")
    axes.set(aspect=1, facecolor="black")
    axes.locator_params(nbins=5)
    axes.ticklabel_format(style="plain", useOffset=False)
    figure.colorbar(dots, label="Height (m)", shrink=0.7)
    figure.savefig("laz.png", dpi=200)


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs(Path.cwd())
        for page in PAGES:
            page.write_text(EXAMPLE.sub(partial(renewed, {}), page.read_text()))
        draw_packed()
        draw_laz()
        for name, width in PICTURES.items():
            image = Image.open(Path(name).name).convert("RGB")
            image.thumbnail((width, 2 * width), Image.Resampling.LANCZOS)
            small = image.quantize(64, Image.Quantize.FASTOCTREE)
            small.save(ROOT / "docs" / name, optimize=True)


if __name__ == "__main__":
    main()
