"""optmap ingest"""

import signal
from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import (
    PATH,
    json_option,
    quaternion_order_option,
    report,
    setting_options,
    together,
)
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.host import keep_freed_memory, lasting_objects
from optmap_ros.core.progress import progress_bar

source_options = together(
    click.option(
        "--poses", type=PATH, help="TUM, KITTI, CSV, g2o, .npy or a SLAM tool's own file."
    ),
    click.option("--times", type=PATH, help="One time a line, for each scan or each pose."),
    click.option("--calib", type=PATH, help="KITTI's calib.txt, for poses of the camera; or none."),
    quaternion_order_option,
    click.option("--odometry", metavar="kiss-icp", help="Compute the poses."),
    click.option("--point-scale", metavar="F|'X Y Z'", help="Multiplies the points, as by 0.001."),
    click.option("--pose-scale", metavar="F", help="Multiplies the poses' positions."),
    setting_options(),
)


@click.command("ingest")
@click.argument("source", type=PATH)
@click.option("--store", type=PATH, required=True, help="The folder to make, or to carry on.")
@source_options
@click.option("--optimize", is_flag=True, help="Then close the loops and level the map.")
@json_option
def command(source: Path, store: Path, as_json: bool, **options: Any) -> int:
    """Fill a store from a bag or a folder of scans. Run it again to resume."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: signals.append(number))
    keep_freed_memory()
    with lasting_objects():
        from optmap_ros.recording.ingestion import ingest

    result = ingest(
        source, store, progress=progress_bar, should_stop=lambda: bool(signals), **options
    )
    report(as_json, {**vars(result), "message": result.message}, result.message)
    if result.interrupted:
        click.echo("optmap: stopped; the same command resumes", err=True)
        return 128 + signals[0]
    if result.unreadable:
        causes = "; ".join(result.unreadable[:3])
        raise OptMapError(f"{len(result.unreadable)} files were left out: {causes}")
    return 0
