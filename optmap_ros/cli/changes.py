"""optmap changes"""

from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import (
    PATH,
    check_outputs,
    json_option,
    numbers,
    picture_option,
    place_options,
    report,
    run_option,
)
from optmap_ros.core.limits import SUBMAP_SCANS
from optmap_ros.core.progress import progress_bar


@click.command("changes")
@click.argument("stores", metavar="STORE [LATER_STORE]", type=PATH, nargs=-1, required=True)
@numbers("--before", "before", "T0 T1", "The first pass, in the scans' seconds.")
@numbers("--after", "after", "T0 T1", "The second pass.")
@click.option(
    "--relative", is_flag=True, help="Times are from the run's start or, if < 0, its end."
)
@place_options
@click.option("-k", default=SUBMAP_SCANS, show_default=True, help="Scans in each submap.")
@click.option("--threshold", default=0.0, help="The least change in metres. 0: by the density.")
@click.option("--align", is_flag=True, help="Register the passes' scans first, to remove drift.")
@click.option("-o", "--output", type=PATH, help="Save the changed points (.pcd or .ply).")
@run_option
@picture_option
@json_option
def command(output: Path | None, preview: Path | None, as_json: bool, **query: Any) -> None:
    """Report what appeared and disappeared between two windows of a store, or two stores."""
    from optmap_ros.changes.detection import detect_changes
    from optmap_ros.changes.report import object_lines

    check_outputs(output, preview)
    changes = detect_changes(progress=progress_bar, **query)
    if output:
        changes.save(output)
    if preview:
        changes.preview(preview)
    lines = object_lines(changes.appeared, changes.disappeared)
    report(as_json, changes.summary(), changes.message, *lines)
