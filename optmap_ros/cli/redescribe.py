"""optmap redescribe"""

from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import PATH, run_option, setting_options
from optmap_ros.core.progress import progress_bar


@click.command("redescribe")
@click.argument("store", type=PATH)
@setting_options("weights", "device")
@click.option("--reduction-threshold", type=float, help="In place of the store's own.")
@run_option
def command(store: Path, **options: Any) -> None:
    """Remake a store's descriptors and reduced set, all or nothing."""
    from optmap_ros.recording.maintenance import redescribe

    identity = redescribe(store, progress=progress_bar, **options)
    click.echo(f"{store} is now described with the weights {identity}")
