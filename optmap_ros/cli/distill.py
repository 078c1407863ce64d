"""optmap distill"""

from functools import partial
from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import (
    BOX,
    PATH,
    check_outputs,
    json_option,
    numbers,
    picture_option,
    place_options,
    report,
    run_option,
    setting_options,
)
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import require_unused_folder, user_path
from optmap_ros.core.progress import progress_bar
from optmap_ros.core.settings import METHOD_NAMES, MapSettings, ServerSettings

_METHODS = (
    "How the k scans are chosen: optmap (the default) for the most varied views, coverage for the "
    "most surface, or localization to localise along the whole route. docs/queries.md has the rest."
)


def _placements(stores: tuple[Path, ...], transforms: tuple[tuple[Path, str], ...]) -> list[Any]:
    from optmap_ros.core.geometry import parse_pose

    folders = [user_path(store).resolve() for store in stores]
    placements = {
        user_path(store).resolve(): text if text == "auto" else parse_pose(text, "--transform")
        for store, text in transforms
    }
    if unknown := placements.keys() - set(folders):
        raise OptMapError(f"--transform names {unknown.pop()}, which is not among the stores")
    return [placements.get(folder) for folder in folders]


def _format(output: Path | None, tiles: float | None) -> str:
    from optmap_ros.outputs.formats import format_of
    from optmap_ros.outputs.tiles import check_tile_size

    if tiles is None:
        return format_of(output) if output else "pcd"
    if not output:
        raise OptMapError("--tiles needs -o FOLDER")
    check_tile_size(tiles)
    require_unused_folder(user_path(output))
    return "pcd"


@click.command("distill")
@click.argument("stores", metavar="STORE...", type=PATH, nargs=-1, required=True)
@click.option("-k", default=0, help="How many scans. Left out: as few as localise the whole route.")
@click.option("--max-bytes", default=0, help="In place of k: the best map of at most this size.")
@click.option("--min-coverage", default=0.0, help="In place of k: the share to cover, up to 1.")
@click.option("--method", default=METHOD_NAMES[0], metavar="NAME", help=_METHODS)
@place_options
@numbers("--window", "windows", "T0 T1", "In the scans' seconds; may be repeated.", multiple=True)
@numbers(
    "--relative-window",
    "relative_windows",
    "T0 T1",
    "From the run's start or, if negative, its end: -300 0 is the last five minutes.",
    multiple=True,
)
@numbers("--crop", "crop", BOX, "Keep the points in this box.")
@click.option("--voxel", "voxel_size", default=0.0, help="A voxel filter's size in metres.")
@setting_options(of=MapSettings)
@click.option("--seed", default=0, help="Of the stream's order.")
@click.option(
    "--transform",
    "transforms",
    type=(PATH, str),
    multiple=True,
    metavar="STORE 'X Y Z ROLL PITCH YAW'|auto",
    help="That store's frame in the shared one, or auto to find it; may be repeated.",
)
@click.option(
    "-o", "--output", type=PATH, help="Save the map: .pcd, .ply, .las, .laz, .omap or .yaml."
)
@setting_options("crs", of=ServerSettings)
@click.option("--tiles", type=float, metavar="METRES", help="Make -o a folder of Autoware's tiles.")
@click.option("--save-poses", type=PATH, help="Save the chosen poses (TUM).")
@click.option("--save-scans", type=PATH, help="Save the chosen scans, one a file, in a new folder.")
@click.option("--export", type=PATH, help="Save the chosen scans as a new, small store.")
@run_option
@picture_option
@json_option
def command(
    stores: tuple[Path, ...],
    transforms: tuple[tuple[Path, str], ...],
    output: Path | None,
    tiles: float | None,
    save_poses: Path | None,
    save_scans: Path | None,
    export: Path | None,
    preview: Path | None,
    as_json: bool,
    **query: Any,
) -> None:
    """Choose the best scans of one or more stores, and merge them into a map."""
    from optmap_ros.distillation.distiller import distill
    from optmap_ros.outputs.formats import check_crs_format

    check_outputs(None, preview)
    query["format"] = _format(output, tiles)
    check_crs_format(query["crs"], query["format"])
    for folder in filter(None, (save_scans, export)):
        require_unused_folder(user_path(folder))
    result = distill(
        stores, transforms=_placements(stores, transforms), progress=progress_bar, **query
    )
    for path, save in (
        (output, partial(result.save_tiles, metres=tiles) if tiles else result.save),
        (save_poses, result.save_poses),
        (save_scans, result.save_scans),
        (export, result.export),
        (preview, result.preview),
    ):
        if path:
            save(path)
    timing = f"selected in {result.select_ms:.0f} ms, loaded in {result.load_ms:.0f} ms"
    lines, summary = [result.message, timing], result.summary()
    if query["format"] == "yaml":
        grid = result.occupancy_grid
        lines.insert(1, grid.message)
        summary.update(grid=grid.message, warnings=[*result.warnings, *grid.warnings])
    report(as_json, summary, *lines)
