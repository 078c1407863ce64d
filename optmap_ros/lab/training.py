"""Fitting the network so that descriptor distance follows true voxel overlap."""

from collections.abc import Sequence

import numpy as np
import torch

from optmap_ros.core.progress import Progress, silently
from optmap_ros.descriptor.cap import SPREAD, UNRELATED_DISTANCE, on_cap
from optmap_ros.lab.examples import GROUP_SIZE, VIEWS, Group

GROUPS_PER_STEP = 4
SCANS_PER_GROUP = 24
_RANKING_WEIGHT = 0.3


def _draw(group: Group, rng: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    """Images, two of each place, and their overlaps. Some places have one scan twice."""
    places = rng.permutation(GROUP_SIZE // 2)[: SCANS_PER_GROUP // 2]
    is_revisit = rng.random(len(places)) > 0.15
    scans = np.column_stack([2 * places, 2 * places + is_revisit]).ravel()
    images = group.images[scans, rng.integers(VIEWS, size=SCANS_PER_GROUP)].astype(np.float32)
    if rng.random() < 0.5:  # A mirrored world is as good as a new one.
        images = images[..., ::-1]
    if rng.random() < 0.6:  # A mast, a carrier or lost packets hide up to a third of the view.
        starts, widths = rng.random((2, SCANS_PER_GROUP, 1, 1, 1))
        turns = np.arange(images.shape[-1]) / images.shape[-1]
        hidden = images * ((turns - starts) % 1 >= widths / 3)
        is_left = hidden.sum((1, 2, 3), keepdims=True) > images.sum((1, 2, 3), keepdims=True) / 2
        images = np.where(is_left, hidden, images)
    overlaps = group.overlap[np.ix_(scans, scans)].astype(np.float32)
    return torch.from_numpy(np.ascontiguousarray(images)), torch.from_numpy(overlaps)


def _ranking_loss(descriptors: torch.Tensor, overlaps: torch.Tensor) -> torch.Tensor:
    """Of all the step's scans, the nearest to each should be those that overlap it most."""
    is_self = torch.eye(len(descriptors), dtype=torch.bool, device=descriptors.device)
    shared = torch.block_diag(*(1 + overlaps))  # Zero between groups.
    wanted = (20 * shared).masked_fill(is_self, -1e4).softmax(dim=1)
    closeness = (10 / SPREAD**2 * descriptors @ descriptors.T).masked_fill(is_self, -1e4)
    return -(wanted * closeness.log_softmax(dim=1)).sum(dim=1).mean()


def _loss(descriptors: torch.Tensor, overlaps: torch.Tensor) -> torch.Tensor:
    grouped = descriptors.view(GROUPS_PER_STEP, SCANS_PER_GROUP, -1)
    distances = (2 - 2 * grouped @ grouped.transpose(1, 2)).clamp(min=1e-5).sqrt()
    # The error sets the scale. Near pairs are few, and they decide the reduced set.
    errors = (1 + 2 * overlaps) * (distances - UNRELATED_DISTANCE * (1 - overlaps)).square()
    return errors.mean() + _RANKING_WEIGHT * _ranking_loss(descriptors, overlaps)


def fit(
    network: torch.nn.Module,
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
        overlaps = torch.stack([overlaps for _, overlaps in drawn]).to(device)
        # Only the direction is learned. The distance from the pole follows from the scan's size.
        loss = _loss(on_cap(network(images)[:, :-1]), overlaps)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return float(np.mean(losses[-max(1, steps // 10) :]))
