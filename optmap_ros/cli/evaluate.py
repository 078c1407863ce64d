"""optmap evaluate"""

from pathlib import Path

import click

from optmap_ros.cli.options import PATH, check_outputs, json_option, report, run_option
from optmap_ros.core.files import user_path
from optmap_ros.core.progress import progress_bar


@click.command("evaluate")
@click.argument("store", type=PATH)
@click.option("-k", "ks", type=click.IntRange(1), multiple=True, required=True, help="Repeatable.")
@click.option("--plot", type=PATH, help="Plot the ratios over k, up to the largest given (.png).")
@run_option
@json_option
def command(store: Path, ks: tuple[int, ...], plot: Path | None, run: int, as_json: bool) -> None:
    """Print each method's overlap ratio: its 0.5 m voxels over those of the greedy best k scans."""
    from optmap_ros.distillation.distiller import Distiller
    from optmap_ros.lab.evaluation import evaluate, plot_ratios

    check_outputs(None, plot)
    asked = sorted(set(ks))
    steps = {max(1, asked[-1] * eighths // 8) for eighths in (1, 2, 3, 4, 6)} if plot else set()
    measured = sorted({*asked, *steps})
    distiller = Distiller(store, run=run)
    ratios = evaluate(distiller.catalog, measured, progress_bar)
    if plot:
        plot_ratios(user_path(plot), measured, ratios)
    shown = {method: [row[measured.index(k)] for k in asked] for method, row in ratios.items()}
    report(
        as_json,
        {"k": asked, "ratios": shown},
        *distiller.run_notes,
        f"{'method':<20}" + "".join(f"{f'k={k}':>8}" for k in asked),
        *(f"{name:<20}" + "".join(f"{value:8.3f}" for value in row) for name, row in shown.items()),
    )
