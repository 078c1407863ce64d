"""optmap correct"""

from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import PATH, quaternion_order_option, run_option, warn
from optmap_ros.core.progress import progress_bar


@click.command("correct")
@click.argument("store", type=PATH)
@click.option("--poses", type=PATH, help="The corrected trajectory; keyframes are enough.")
@click.option("--times", type=PATH, help="One time a line, for poses that have none.")
@quaternion_order_option
@run_option
def command(store: Path, **options: Any) -> None:
    """Move a store's scans onto a loop-closed trajectory, and refresh their voxel samples."""
    from optmap_ros.recording.maintenance import correct, warnings_on

    click.echo(f"moved {correct(store, progress=progress_bar, **options):,} scans")
    warn(warnings_on(store, options["run"]))
