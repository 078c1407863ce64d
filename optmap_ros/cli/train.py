"""optmap train"""

from pathlib import Path

import click

from optmap_ros.cli.options import PATH, setting_options
from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import user_path
from optmap_ros.core.progress import progress_bar

_COUNT = click.IntRange(1)


@click.command("train")
@click.argument("store", type=PATH, required=False)
@click.option("-o", "--output", type=PATH, default="weights.safetensors", show_default=True)
@click.option("--groups", type=_COUNT, help="Of 32 scans each.  [default: 900; with STORE, 40]")
@click.option("--steps", type=_COUNT, help="Of training.  [default: 2500; with STORE, 300]")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@setting_options("weights", "device")
def command(
    store: Path | None,
    output: Path,
    groups: int | None,
    steps: int | None,
    seed: int,
    weights: str,
    device: str,
) -> None:
    """Train descriptor weights on the simulator, or fine-tune them on STORE with no labels."""
    from optmap_ros.descriptor.describer import Describer
    from optmap_ros.distillation.distiller import Distiller
    from optmap_ros.lab.recipes import fine_tune, train_on_simulation

    output = user_path(output)
    if store is None:
        if weights:
            raise OptMapError("--weights are where fine-tuning starts, so they need a STORE")
        loss = train_on_simulation(output, groups or 900, steps or 2500, seed, device, progress_bar)
    else:
        catalog = Distiller(store).catalog
        start = Describer(user_path(weights) if weights else None, device)
        loss = fine_tune(catalog, start, output, groups or 40, steps or 300, seed, progress_bar)
    click.echo(f"wrote {output} (loss {loss:.4f}); `optmap redescribe STORE --weights` applies it")
