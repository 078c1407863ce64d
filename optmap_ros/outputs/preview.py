"""Top-down pictures of maps and changes."""

import textwrap
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_file
from optmap_ros.outputs.nav2 import FREE, OCCUPIED, OccupancyGrid

_PIXELS = 1100
_POINTS_DRAWN = 4_000_000
_PAIR_COLOURS = ((0.0, 0.55, 1.0), (1.0, 0.45, 0.0))


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".svg", ".pdf"):
        raise OptMapError(f"cannot tell the format of {path.name!r}: end it in .png, .jpg or .svg")


def new_axes(width: float, height: float, columns: int = 1) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained").subplots(1, columns)


def _make_drawable(text: Any) -> None:
    """Adds installed fonts for the letters that the usual one lacks, and spells out the rest."""
    from matplotlib.font_manager import findfont, fontManager, get_font

    def lacking(letters: set[str], font: str) -> set[str]:
        return {letter for letter in letters if not get_font(font).get_char_index(ord(letter))}

    missing = lacking(set(text.get_text()) - {"\n"}, findfont(text.get_fontproperties()))
    for font in fontManager.ttflist if missing else ():
        if font.weight == 400 and font.style == "normal" and "Last Resort" not in font.name:
            with suppress(OSError, RuntimeError):  # A font that has been removed, or is damaged.
                if (rest := lacking(missing, font.fname)) != missing:
                    missing = rest
                    text.set_fontfamily([*text.get_fontfamily(), font.name])
    escapes = {ord(letter): ascii(letter)[1:-1] for letter in missing}
    text.set_text(text.get_text().translate(escapes))


def save_picture(axes: Any, path: Path) -> None:
    check_picture_name(path)
    legend = axes.get_legend()
    for text in (axes.title, *(legend.get_texts() if legend else ())):  # These may name a store.
        _make_drawable(text)
    with new_file(path) as stream:
        axes.figure.savefig(stream, format=path.suffix[1:].lower(), bbox_inches="tight")


def _axes_over(extent: Array, origin: Array, title: str, axes: Any = None) -> Any:
    axes = axes or new_axes(10, float(np.clip(9 * extent[1] / extent[0] + 1, 3.5, 10)))
    x_label, y_label = (
        f"{name} − {offset:.0f} (m)" if offset else f"{name} (m)"
        for name, offset in zip("xy", origin, strict=False)
    )
    axes.set(title=title, xlabel=x_label, ylabel=y_label, facecolor="#101018")
    return axes


def from_above(
    points: Array, also: Array, origin: Array, title: str, colours: str, axes: Any = None
) -> Any:
    """Axes that show each pixel's highest point, framed on the cloud's bulk and on `also`."""
    points = points[:: 1 + len(points) // _POINTS_DRAWN]
    bulk = np.percentile(points[:, :2], [0.1, 99.9], axis=0) if len(points) else also[:, :2]
    corners = np.concatenate([bulk, also[:, :2]])
    low, high = corners.min(axis=0) - 1, corners.max(axis=0) + 1
    pixel = (high - low).max() / np.clip(2 * np.sqrt(len(points)), 200, _PIXELS)
    shape = np.ceil((high - low) / pixel).astype(int)
    cells = np.floor((points[:, :2] - low) / pixel).astype(int)
    shown = ((cells >= 0) & (cells < shape)).all(axis=1)
    heights = np.full(shape[::-1], np.nan, np.float32)
    np.fmax.at(heights, (cells[shown, 1], cells[shown, 0]), points[shown, 2])
    axes = _axes_over(shape, origin, title, axes)
    floor, ceiling = np.nanpercentile(heights, [2, 98]) if shown.any() else (0, 1)
    floor -= 0.4 * (ceiling - floor)  # The darkest colours would be lost on the background.
    extent = (low[0], low[0] + shape[0] * pixel, low[1], low[1] + shape[1] * pixel)
    axes.imshow(heights, colours, origin="lower", extent=extent, vmin=floor, vmax=ceiling)
    return axes


def _legend_above(axes: Any, **style: Any) -> None:
    """Where it hides no part of the route."""
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, **style)
    axes.set_title(axes.get_title(), pad=32)


def draw_map(
    path: Path,
    points: Array,
    routes: Sequence[Array],
    chosen: Array,
    origin: Array,
    title: str,
    worst: tuple[Array, float] | None = None,
) -> None:
    """All coordinates are relative to `origin`. `worst` is a stretch of route, and its length."""
    stretch, metres = worst or (chosen[:0], 0)
    shown, title = np.vstack([chosen, stretch]), textwrap.fill(title, 100)
    axes = from_above(points, shown, origin, title, "viridis")
    axes.autoscale(False)
    for number, route in enumerate(routes):
        axes.plot(
            *route[:, :2].T, color="#e0e0e0", linewidth=0.9, label=None if number else "route"
        )
    if worst:
        label = f"worst-covered stretch, {metres:,.0f} m" if metres else "least-covered place"
        axes.plot(
            *stretch[:, :2].T, "o-", color="#ff30ff", lw=4, ms=4 if metres else 9, label=label
        )
    axes.scatter(
        *chosen[:, :2].T, 36, "#ff5030", edgecolors="white", zorder=3, label="chosen scans"
    )
    _legend_above(axes, facecolor="#404050", labelcolor="white")
    save_picture(axes, path)


def draw_grid(path: Path, grid: OccupancyGrid, origin: Array) -> None:
    """In Nav2's shades. A pixel is occupied if any of its cells is, so no wall is lost."""
    step, cells = 1 + max(grid.cells.shape) // 900, grid.cells
    for axis in range(2):
        cells = np.maximum.reduceat(cells, np.arange(0, cells.shape[axis], step), axis)
    low, extent = (grid.corner - origin)[:2], np.flip(cells.shape) * step * grid.resolution
    axes = _axes_over(extent, origin, textwrap.fill(grid.message, 100))
    shades = np.select([cells == FREE, cells == OCCUPIED], [1.0, 0.0], 0.7)
    spans = np.column_stack([low, low + extent]).ravel()
    axes.imshow(shades, "gray", vmin=0, vmax=1, origin="lower", extent=spans)
    axes.autoscale(False)
    axes.plot(*(grid.route - origin[:2]).T, ".-", color="#ff5030", lw=1.2, ms=3, label="route")
    for name, shade in (("free", "white"), ("occupied", "black"), ("unknown", "0.7")):
        axes.scatter([], [], 60, shade, marker="s", edgecolors="black", label=name)
    _legend_above(axes)
    save_picture(axes, path)


def draw_pair(
    path: Path, clouds: Sequence[Array], routes: Sequence[Array], names: Sequence[str], title: str
) -> None:
    """Two clouds of xyz in a colour each, which add up to white where they agree."""
    both = np.concatenate([*clouds, *routes])[:, :2]
    corners = np.concatenate([np.percentile(both, [0.2, 99.8], axis=0), np.vstack(routes)[:, :2]])
    low, high = corners.min(axis=0) - 1, corners.max(axis=0) + 1
    shape = np.ceil((high - low) / (high - low).max() * 800).astype(int)
    axes = new_axes(10, float(np.clip(9 * shape[1] / shape[0] + 1, 3.5, 10)))
    picture, spans = np.full((*shape[::-1], 3), 0.07), np.column_stack([low, high])
    for cloud, route, name, colour in zip(clouds, routes, names, _PAIR_COLOURS, strict=True):
        counts = np.histogram2d(cloud[:, 0], cloud[:, 1], shape, spans)[0].T
        picture += np.minimum(0.6 * np.sqrt(counts), 1)[..., None] * colour
        label = " " + name.replace("$", r"\$")  # A legend leaves out what starts with _.
        axes.scatter(*route[:, :2].T, 14, color=colour, edgecolors="black", lw=0.2, label=label)
    axes.imshow(picture.clip(0, 1), origin="lower", extent=spans.ravel())
    axes.set(title=title.replace("$", r"\$"), xlabel="x (m)", ylabel="y (m)")
    axes.legend(facecolor="#404050", labelcolor="white", loc="upper right")
    save_picture(axes, path)
