"""A picture of one map under two sets of poses."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.outputs.preview import new_axes, save_picture


def draw_before_and_after(
    path: Path, scans: Sequence[Sequence[Array]], routes: Sequence[Array], title: str
) -> None:
    """Each state from above and along its shorter side. A scan's colour is its place in the run."""
    figure = new_axes(14, 8.5).figure
    figure.clear()
    panels = figure.subplots(2, 2, height_ratios=(3, 1), sharex="row", sharey="row")
    axis = int(np.ptp(routes[1][:, :2], axis=0).argmax())
    for column, (name, clouds, route) in enumerate(
        zip(("Before", "After"), scans, routes, strict=True)
    ):
        points = np.concatenate([np.empty((0, 3)), *clouds])
        times = np.repeat(np.arange(len(clouds)), [len(cloud) for cloud in clouds])
        for axes, (across, up) in zip(panels[:, column], ((0, 1), (axis, 2)), strict=True):
            axes.scatter(
                points[:, across], points[:, up], 0.3, times, cmap="cool", lw=0, rasterized=True
            )
            axes.plot(route[:, across], route[:, up], color="white", linewidth=0.7)
            axes.set(xlabel=f"{'xyz'[across]} (m)", ylabel=f"{'xyz'[up]} (m)", facecolor="#101018")
        panels[0, column].set(title=name, aspect="equal")
    figure.suptitle(f"{title}\nblue is early in the run, and pink is late")
    save_picture(panels[0, 0], path)
