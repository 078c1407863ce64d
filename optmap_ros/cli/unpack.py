"""optmap unpack"""

from pathlib import Path

import click

from optmap_ros.cli.options import PATH, json_option, report


@click.command("unpack")
@click.argument("packed", metavar="MAP.omap", type=PATH)
@click.option("-o", "--output", type=PATH, help="Save the points: .pcd, .ply, .las or .laz.")
@json_option
def command(packed: Path, output: Path | None, as_json: bool) -> None:
    """Turn a packed map, or any first part of one, into points."""
    from optmap_ros.outputs.formats import CLOUD_FORMATS, format_of
    from optmap_ros.outputs.omap.unpacking import unpack

    if output:
        format_of(output, CLOUD_FORMATS)
    result = unpack(packed)
    if output:
        result.save(output)
    if result.cut_short:
        click.echo(f"warning: {packed} was cut short, so its map is coarser than sent", err=True)
    report(as_json, result.summary(), result.message)
