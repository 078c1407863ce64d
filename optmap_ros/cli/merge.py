"""optmap merge"""

from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import PATH, check_outputs, json_option, picture_option, report
from optmap_ros.core.progress import progress_bar


@click.command("merge")
@click.argument("site", type=PATH)
@click.argument("stores", metavar="STORE...", type=PATH, nargs=-1)
@click.option("--max-mb", type=float, help="Bound the site's size from now on. 0: no bound.")
@click.option("--undo", is_flag=True, help="Take the last merge back.")
@picture_option
@json_option
def command(preview: Path | None, as_json: bool, **options: Any) -> None:
    """Fold visits into one map of a site, as it now stands. SITE is made if it is absent."""
    from optmap_ros.changes.report import object_lines
    from optmap_ros.site.merging import merge

    check_outputs(None, preview)
    result = merge(progress=progress_bar, **options)
    report(
        as_json,
        result.summary(),
        result.message,
        *object_lines(result.appeared, result.disappeared),
    )
    if preview:
        result.preview(preview)
