"""optmap track"""

from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.ingest import source_options
from optmap_ros.cli.options import (
    PATH,
    check_outputs,
    json_option,
    picture_option,
    report,
    run_option,
)
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.progress import progress_bar


@click.command("track")
@click.argument("map", type=PATH)
@click.argument("source", type=PATH)
@click.option(
    "--initial-pose",
    metavar="'X Y Z ROLL PITCH YAW'",
    help="The first scan's sensor in the map, roughly. By default it is searched for.",
)
@click.option("--save-poses", type=PATH, help="Save the localised scans' sensor poses (TUM).")
@run_option
@source_options
@picture_option
@json_option
def command(save_poses: Path | None, preview: Path | None, as_json: bool, **options: Any) -> None:
    """Localise a bag or a folder of scans in a store, an export, a .omap or a plain cloud."""
    from optmap_ros.localization.tracking import track

    check_outputs(None, preview)
    result = track(progress=progress_bar, **options)
    if save_poses:
        result.save_poses(save_poses)
    if preview:
        result.preview(preview)
    report(as_json, result.summary(), result.message)
    if result.unreadable:
        causes = "; ".join(result.unreadable[:3])
        raise OptMapError(f"{len(result.unreadable)} files were left out: {causes}")
