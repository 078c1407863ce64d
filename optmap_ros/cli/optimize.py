"""optmap optimize"""

from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import (
    PATH,
    check_outputs,
    json_option,
    numbers,
    picture_option,
    report,
    run_option,
)
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.progress import progress_bar


@click.command("optimize")
@click.argument("store", type=PATH)
@click.option(
    "--level/--no-level", default=True, help="Turn the map so that z is up (the default)."
)
@click.option("--up", metavar="AXIS", help="The axis that is roughly up, as in --up=-z.")
@click.option("--gnss", type=PATH, help="Fixes: time, latitude, longitude and altitude.")
@click.option("--no-gnss", is_flag=True, help="Leave out the fixes that the store holds.")
@numbers("--antenna", "antenna", "X Y Z", "Its place in the poses' child frame, if TF gave none.")
@click.option("--gnss-offset", default=0.0, metavar="S", help="Seconds to add to the fixes' times.")
@click.option("--undo", is_flag=True, help="Go back to the poses from before.")
@run_option
@picture_option
@json_option
def command(
    store: Path, preview: Path | None, as_json: bool, no_gnss: bool, **options: Any
) -> None:
    """Close a store's loops, level it, and place it by GNSS. Only the poses change."""
    from optmap_ros.optimization.optimizing import optimize

    check_outputs(None, preview)
    if no_gnss and options["gnss"]:
        raise OptMapError("give --gnss or --no-gnss, not both")
    options["gnss"] = False if no_gnss else options["gnss"]
    result = optimize(store, progress=progress_bar, **options)
    if preview:
        result.preview(preview)
    report(as_json, result.summary(), result.message)
