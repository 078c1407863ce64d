"""optmap locate"""

from pathlib import Path

import click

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


@click.command("locate")
@click.argument("store", type=PATH)
@click.argument("scans", metavar="SCAN...", type=PATH, nargs=-1, required=True)
@run_option
@picture_option
@json_option
def command(
    store: Path, scans: tuple[Path, ...], run: int, preview: Path | None, as_json: bool
) -> None:
    """Find each sensor-frame scan's pose in a store, as x y z qx qy qz qw, with no first guess."""
    from optmap_ros.places.locating import locate

    check_outputs(None, preview)
    found = locate(store, scans, run=run, progress=progress_bar)
    if preview:
        found.preview(preview)
    lines = (f"{scan}: {line}" for scan, line in zip(scans, found.lines(), strict=True))
    report(as_json, found.summary(), found.message, *lines)
    if found.unreadable:
        causes = "; ".join(found.unreadable[:3])
        raise OptMapError(f"{len(found.unreadable)} of {len(scans)} files were left out: {causes}")
