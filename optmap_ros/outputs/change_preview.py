"""A picture of what changed: the place from above, and the largest objects from close by."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.outputs.preview import from_above, new_axes, save_picture

_CLOSE_UPS = 6
_KINDS = (("appeared", "#4090ff"), ("disappeared", "#ff3030"))
_ABOVE = 1.5  # Metres over an object, past which a close-up leaves out roofs and crowns.


def _within(points: Array, low: Array, high: Array) -> Array:
    return points[((points[:, : len(low)] > low) & (points[:, : len(low)] < high)).all(axis=1)]


def draw_changes(
    path: Path,
    background: Array,
    appeared: Sequence[Array],
    gone: Sequence[Array],
    origin: Array,
    routes: Sequence[Array] = (),
) -> None:
    """Each object is its xyz. All coordinates are relative to `origin`."""
    things = [
        (xyz, *kind) for kind, each in zip(_KINDS, (appeared, gone), strict=True) for xyz in each
    ]
    things.sort(key=lambda thing: -len(thing[0]))
    figure, close = new_axes(10 + 4.5 * bool(things), 8).figure, things[:_CLOSE_UPS]
    figure.clear()
    grid = figure.add_gridspec(
        3, 3, width_ratios=(4, 1, 1) if close else (1, 1e-6, 1e-6), hspace=0.12
    )
    # A few far points would leave the place itself in a corner.
    bulk = (
        np.percentile(background[:, :2], [2, 98], axis=0) if len(background) else np.zeros((1, 2))
    )
    corners = np.concatenate([bulk, *(each[:, :2] for each in (*appeared, *gone, *routes))])
    title = f"{len(appeared)} appeared (blue), {len(gone)} disappeared (red)"
    axes = figure.add_subplot(grid[:, 0] if close else grid[:, :])
    shown = _within(background, corners.min(axis=0) - 3, corners.max(axis=0) + 3)
    from_above(shown, corners, origin, title, "summer", axes)
    for route in routes:
        axes.plot(*route[:, :2].T, color="#e0e0e0", linewidth=0.9)
    for number, (xyz, _, colour) in enumerate(things, 1):
        axes.scatter(*xyz[:, :2].T, 4, colour)
        axes.scatter(*xyz[:, :2].mean(axis=0), 250, "none", edgecolors=colour)
        if number <= len(close):
            axes.annotate(
                str(number),
                xyz[:, :2].mean(axis=0),
                (9, 9),
                textcoords="offset points",
                color="white",
            )
    for number, (xyz, kind, colour) in enumerate(close):
        margin = max(2.0, np.ptp(xyz[:, :2], axis=0).max() / 2)
        low, high = xyz.min(axis=0) - margin, xyz.max(axis=0) + [margin, margin, _ABOVE]
        panel, around = (
            figure.add_subplot(grid[number // 2, 1 + number % 2]),
            _within(background, low, high),
        )
        panel.scatter(*around[:, :2].T, 2, around[:, 2], cmap="summer", rasterized=True)
        panel.scatter(*xyz[:, :2].T, 3, colour, rasterized=True)
        size = " × ".join(f"{side:.1f}" for side in np.ptp(xyz, axis=0))
        panel.set_title(f"{number + 1}: {kind}\n{size} m", fontsize=9)
        panel.set(
            xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", facecolor="#101018"
        )
        panel.tick_params(labelsize=7)
    save_picture(axes, path)
