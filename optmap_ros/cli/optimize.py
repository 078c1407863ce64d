"""optmap optimize"""

from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import (
    PATH,
    check_outputs,
    json_option,
    picture_option,
    report,
    run_option,
)
from optmap_ros.core.progress import progress_bar


@click.command("optimize")
@click.argument("store", type=PATH)
@click.option(
    "--level/--no-level", default=True, help="Turn the map so that z is up (the default)."
)
@click.option("--up", metavar="AXIS", help="The axis that is roughly up, as in --up=-z.")
@click.option("--undo", is_flag=True, help="Go back to the poses from before.")
@run_option
@picture_option
@json_option
def command(store: Path, preview: Path | None, as_json: bool, **options: Any) -> None:
    """Close a store's loops and level its frame. Only the poses change."""
    from optmap_ros.optimization.optimizing import optimize

    check_outputs(None, preview)
    result = optimize(store, progress=progress_bar, **options)
    if preview:
        result.preview(preview)
    report(as_json, result.summary(), result.message)
