"""optmap info"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from optmap_ros.cli.options import PATH, json_option, report, run_option
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.georeference import HEIGHTS, Georeference
from optmap_ros.core.progress import progress_bar


def _shown(value: Any) -> str:
    if isinstance(value, dict) and "latitude" in value:
        place = Georeference.from_json(value)
        return f"{place} (heights {HEIGHTS[place.height]}), in EPSG:{place.utm_epsg}"
    if isinstance(value, dict):
        return "\n  {name}: {start:.0f} to {end:.0f} s, {kept:,} of {scans:,} scans kept".format(
            **value
        )
    if isinstance(value, list):
        return "  ".join(map(_shown, value)) or "none"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:.3f}"
    return str(value or "none")


@click.command("info")
@click.argument("store", type=PATH)
@click.option("--verify", "verifies", is_flag=True, help="Check every scan against its checksum.")
@run_option
@json_option
def command(store: Path, verifies: bool, run: int, as_json: bool) -> None:
    """Show what a store holds."""
    from optmap_ros.store.damage import REMEDY
    from optmap_ros.store.summary import info, verify

    summary = asdict(info(store, run))
    if verifies:
        summary["damaged"] = verify(store, progress_bar, run)
    report(as_json, summary, *(f"{key:<18} {_shown(value)}" for key, value in summary.items()))
    if damaged := summary.get("damaged"):
        raise OptMapError(
            f"{len(damaged)} scans are damaged, the first at {damaged[0]:.3f} s; "
            f"queries leave them out; {REMEDY}"
        )
