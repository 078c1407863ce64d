"""The network: polar views in, unit descriptors out."""

import math

import torch
from torch import nn
from torch.nn import functional

from optmap_ros.core.limits import DESCRIPTOR_SIZE
from optmap_ros.descriptor.polar_view import HEIGHTS, RINGS, SECTORS, polar_view

# Descriptors lie on a cap of this radius, which puts unrelated scans about 0.7 apart for any
# weights and any sensor. The reduced set's threshold and the sieve's bounds rely on that scale.
SPREAD = 0.5
UNRELATED_DISTANCE = SPREAD * math.sqrt(2)
_FEATURES, _WAVES = 384, 32


def on_cap(features: torch.Tensor) -> torch.Tensor:
    direction = functional.normalize(features, dim=1)
    return functional.pad(SPREAD * direction, (0, 1), value=math.sqrt(1 - SPREAD**2))


class DescriptorNetwork(nn.Module):
    """Wide and shallow: deeper ones learn the simulator, and do worse on real places."""

    imaging = staticmethod(polar_view)

    def __init__(self) -> None:
        super().__init__()
        self.sector = nn.Sequential(
            nn.Linear(HEIGHTS * RINGS, _FEATURES), nn.LayerNorm(_FEATURES), nn.ReLU()
        )
        self.waves = nn.Linear(_FEATURES, _WAVES, bias=False)
        self.head = nn.Sequential(
            nn.BatchNorm1d(_FEATURES + _WAVES, momentum=0.01),
            nn.Linear(_FEATURES + _WAVES, DESCRIPTOR_SIZE - 1),
        )

    def forward(self, views: torch.Tensor) -> torch.Tensor:
        sectors = views.flatten(1, 2).transpose(1, 2)
        # Sectors with no points have no say, so a narrow or blocked view is no feature.
        seen = sectors.sum(dim=2).clamp(max=1)[:, None]
        shares = seen / (seen.sum(dim=2, keepdim=True) + 1e-3)
        features = self.sector(sectors)
        mean = shares @ features
        # A yaw changes neither the mean over the bearings nor the size of their first harmonic.
        bearings = torch.arange(SECTORS, device=views.device) * (2 * math.pi / SECTORS)
        harmonic = torch.stack([bearings.cos(), bearings.sin()]) * shares
        lopsided = self.waves(harmonic @ features - harmonic.sum(dim=2, keepdim=True) * mean)
        sizes = lopsided.square().sum(dim=1).add(1e-6).sqrt()
        return on_cap(self.head(torch.cat([mean[:, 0], sizes], dim=1)))
