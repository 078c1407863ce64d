"""optmap align"""

from pathlib import Path

import click

from optmap_ros.cli.options import PATH, check_outputs, json_option, picture_option, report
from optmap_ros.core.progress import progress_bar


@click.command("align")
@click.argument("first", metavar="A", type=PATH)
@click.argument("second", metavar="B", type=PATH)
@picture_option
@json_option
def command(first: Path, second: Path, preview: Path | None, as_json: bool) -> None:
    """Find the transform from store B's frame to A's, as x y z qx qy qz qw, with no first guess."""
    from optmap_ros.places.aligning import align

    check_outputs(None, preview)
    found = align(first, second, progress=progress_bar)
    if preview:
        found.preview(preview)
    report(as_json, found.summary(), found.message, found.text)
