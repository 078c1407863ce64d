"""The two ways to make weights: from the simulator, or by fine-tuning on a store."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.files import new_file
from optmap_ros.core.progress import Progress, silently
from optmap_ros.descriptor.describer import Describer, serialise, torch_device
from optmap_ros.descriptor.network import DescriptorNetwork
from optmap_ros.lab.examples import GROUP_SIZE, Group, Imaging, group_of, simulated_group
from optmap_ros.lab.training import fit

if TYPE_CHECKING:
    from optmap_ros.store.catalog import Catalog


def train_on_simulation(
    output: Path, groups: int, steps: int, seed: int, device: str, progress: Progress = silently
) -> float:
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    network = DescriptorNetwork().to(torch_device(device))
    with new_file(output) as stream:
        examples = [
            simulated_group(network.imaging, np.random.default_rng([seed, number]))
            for number in progress(range(groups), groups, "Simulating")
        ]
        loss = fit(network, examples, steps, 3e-3, rng, progress)
        stream.write(serialise(network))
    return loss


def _recorded_group(catalog: "Catalog", imaging: Imaging, rng: np.random.Generator) -> Group:
    """Scans from around one place, on any pass. Their poses are the only supervision."""
    reduced = np.flatnonzero(catalog.reduced)
    centre = catalog.positions[rng.choice(reduced)]
    by_distance = np.argsort(np.linalg.norm(catalog.positions - centre, axis=1))
    reach = GROUP_SIZE * len(catalog) // len(reduced) * int(rng.integers(1, 4))
    rows = rng.permutation(by_distance[:reach])[:GROUP_SIZE]
    return group_of([catalog.points(row) for row in rows], catalog.poses[rows], imaging, rng)


def fine_tune(
    catalog: "Catalog",
    start: Describer,
    output: Path,
    groups: int,
    steps: int,
    seed: int,
    progress: Progress = silently,
) -> float:
    if len(catalog) < GROUP_SIZE:
        raise OptMapError(f"fine-tuning needs {GROUP_SIZE} scans; the store holds {len(catalog)}")
    rng = np.random.default_rng(seed)
    with new_file(output) as stream:
        turns = progress(range(groups), groups, "Reading scans")
        examples = [_recorded_group(catalog, start.network.imaging, rng) for _ in turns]
        loss = fit(start.network.train(), examples, steps, 5e-4, rng, progress)
        stream.write(serialise(start.network))
    return loss
