"""optmap check"""

from dataclasses import asdict
from pathlib import Path

import click

from optmap_ros.cli.options import PATH, json_option, report, run_option, warn
from optmap_ros.core.progress import progress_bar


@click.command("check")
@click.argument("store", type=PATH)
@run_option
@json_option
def command(store: Path, run: int, as_json: bool) -> int:
    """Test whether a store's points are whole and its scans agree; mark those that do not."""
    from optmap_ros.recording.checking.store_check import check

    result = check(store, run=run, progress=progress_bar)
    verdict = "ok" if result.ok else f"problems: {len(result.problems)}"
    agreement = "unknown" if result.agreement is None else f"{result.agreement:.2f}"
    report(as_json, asdict(result), "; ".join([verdict, f"agreement {agreement}", *result.notes]))
    warn("from {start:.3f} to {end:.3f} s, {cause}".format(**found) for found in result.problems)
    return int(not result.ok)
