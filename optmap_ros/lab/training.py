"""Fitting the network so that descriptor distance follows true voxel overlap."""

from collections.abc import Sequence

import numpy as np
import torch

from optmap_ros.core.progress import Progress, silently
from optmap_ros.descriptor.network import UNRELATED_DISTANCE, DescriptorNetwork
from optmap_ros.lab.examples import VIEWS, Group

GROUPS_PER_STEP = 4
SCANS_PER_GROUP = 24
_ORDER_WEIGHT = 0.1


def _draw(group: Group, rng: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    """Images and their target distances. A scan drawn twice teaches indifference to its views."""
    scans = rng.integers(len(group.images), size=SCANS_PER_GROUP)
    images = group.images[scans, rng.integers(VIEWS, size=SCANS_PER_GROUP)].astype(np.float32)
    if rng.random() < 0.5:  # A mirrored world is as good as a new one.
        images = images[..., ::-1]
    images = np.roll(images, rng.integers(images.shape[-1]), axis=-1)
    targets = UNRELATED_DISTANCE * (1 - group.overlap[np.ix_(scans, scans)])
    return torch.from_numpy(images), torch.from_numpy(targets.astype(np.float32))


def _correlation(distances: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Pearson's, within each group, over the pairs of different scans."""
    counts = (targets > 1e-4).flatten(1).float()

    def standardised(values: torch.Tensor) -> torch.Tensor:
        mean = (values * counts).sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp(min=1)
        return torch.nn.functional.normalize((values - mean) * counts, dim=1)

    return (standardised(distances.flatten(1)) * standardised(targets.flatten(1))).sum(1).mean()


def _loss(descriptors: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    distances = (2 - 2 * descriptors @ descriptors.transpose(1, 2)).clamp(min=1e-5).sqrt()
    # Near pairs are few, and they decide the reduced set.
    emphasis = 1 + 2 * (1 - targets / UNRELATED_DISTANCE)
    error = (emphasis * (distances - targets).square()).mean()
    # The error sets the scale, but alone it rewards the mean distance and not the pairs' order.
    return error + _ORDER_WEIGHT * (1 - _correlation(distances, targets))


def fit(
    network: DescriptorNetwork,
    groups: Sequence[Group],
    steps: int,
    learning_rate: float,
    rng: np.random.Generator,
    progress: Progress = silently,
) -> float:
    """Train in place, and return the mean loss over the last tenth of the steps."""
    device = next(network.parameters()).device
    optimiser = torch.optim.AdamW(network.parameters(), learning_rate, weight_decay=0.05)
    losses = []
    for step in progress(range(steps), steps, "Training"):
        warm_up, decay = min(1, 20 * (step + 1) / steps), 1 - step / steps
        optimiser.param_groups[0]["lr"] = learning_rate * warm_up * decay
        drawn = [_draw(groups[i], rng) for i in rng.integers(len(groups), size=GROUPS_PER_STEP)]
        images = torch.cat([images for images, _ in drawn]).to(device)
        targets = torch.stack([targets for _, targets in drawn]).to(device)
        descriptors = network(images.contiguous(memory_format=torch.channels_last))
        loss = _loss(descriptors.view(GROUPS_PER_STEP, SCANS_PER_GROUP, -1), targets)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return float(np.mean(losses[-max(1, steps // 10) :]))
