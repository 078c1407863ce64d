"""Draws docs/cleaning.png: a simulated street with traffic and drift, before and after."""

import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from optmap_ros import distill
from optmap_ros.core.arrays import Array
from optmap_ros.lab.simulation import scenarios
from optmap_ros.lab.simulation.disturbances import CAR, shaken, with_leader, with_mover
from optmap_ros.lab.simulation.sensors import Sensor
from optmap_ros.outputs.preview import new_axes, save_picture
from support.runs import ROOT, record

_VIEW = (-6, 40, -13, 25)  # West, east, south and north.
_PIXEL = 0.075


def _draw(axes: Any, points: Array, title: str) -> None:
    """Each pixel's highest point below the treetops."""
    west, east, south, north = _VIEW
    x, y, z = points[:, :3].T
    shown = (west <= x) & (x < east) & (south <= y) & (y < north) & (z < 2.5)
    rows, columns = (
        ((y[shown] - south) / _PIXEL).astype(int),
        ((x[shown] - west) / _PIXEL).astype(int),
    )
    heights = np.full((rows.max() + 1, columns.max() + 1), np.nan, np.float32)
    np.fmax.at(heights, (rows, columns), z[shown])
    axes.imshow(
        heights, "viridis", origin="lower", extent=_VIEW, vmin=-0.8, vmax=2.2, interpolation="none"
    )
    axes.set(title=title, xticks=[], yticks=[], facecolor="#101018")


if __name__ == "__main__":
    run = replace(scenarios.street(0.5), sensor=Sensor(64, 1024, (-25, 10)))
    scans = list(run.scans())
    for start, end in (((34, 3.2, 1), (-4, 3.2, 1)), ((2, -4.5, 1), (36, -4.5, 1))):
        scans = with_mover(scans, CAR, np.linspace(start, end, len(scans)), np.zeros(len(scans)))
    scans = shaken(with_leader(scans, CAR, 9))
    before, after = new_axes(11.5, 5.15, columns=2)
    with tempfile.TemporaryDirectory() as store:
        record(store, scans)
        _draw(before, distill(store, 25).points, "optmap distill -k 25")
        clean = distill(store, 25, remove_moving=True, refine=True)
        _draw(after, clean.points, "with --remove-moving --refine")
    save_picture(after, ROOT / "docs" / "cleaning.png")
