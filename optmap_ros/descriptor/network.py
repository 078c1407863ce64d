"""The network: polar views in, unit descriptors out."""

import math

import torch
from torch import nn
from torch.nn import functional

from optmap_ros.core.limits import DESCRIPTOR_SIZE
from optmap_ros.descriptor.polar_view import HEIGHTS, RINGS, SECTORS, polar_view

_FEATURES, _HARMONICS, _WAVES = 192, 8, 48
_USUAL_SURFACE, _USUAL_SLOPE, _GROWTH = 15.0, 0.4, 0.7
# These bounds keep unrelated scans 0.3 to 0.9 apart for any weights and any sensor. The reduced
# set's threshold and the sieve's bounds rely on that scale.
_SLOPES = (0.22, 0.8)


def _slopes(views: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
    """How far from the cap's pole each scan lies: the more surface in a sector, the farther.

    Large scans then differ most, so a choice by descriptors alone takes more of them.
    """
    breadths = torch.linspace(0, 1, RINGS, device=views.device)
    surfaces = (breadths @ views.sum(dim=1) * shares[:, 0]).sum(dim=1, keepdim=True)
    return (_USUAL_SLOPE * (surfaces / _USUAL_SURFACE) ** _GROWTH).clamp(*_SLOPES)


class DescriptorNetwork(nn.Module):
    """Wide and shallow: deeper ones learn the simulator, and do worse on real places."""

    imaging = staticmethod(polar_view)
    sinusoids: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.sector = nn.Sequential(
            nn.Linear(HEIGHTS * RINGS, _FEATURES), nn.LayerNorm(_FEATURES), nn.ReLU()
        )
        self.waves = nn.ModuleList(
            nn.Linear(_FEATURES, 2 * _WAVES, bias=False) for _ in range(_HARMONICS)
        )
        bearings = torch.arange(SECTORS) * (2 * math.pi / SECTORS)
        phases = torch.arange(1, _HARMONICS + 1)[:, None] * bearings
        sinusoids = torch.stack([phases.cos(), phases.sin()], dim=1).flatten(0, 1)
        self.register_buffer("sinusoids", sinusoids, persistent=False)
        pooled = _FEATURES + _HARMONICS * _WAVES
        self.head = nn.Sequential(
            nn.BatchNorm1d(pooled, momentum=0.01), nn.Linear(pooled, DESCRIPTOR_SIZE - 1)
        )

    def _spectrum(self, features: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
        """The mean over the bearings and the sizes of their harmonics, which no yaw changes."""
        basis = self.sinusoids * shares
        mean = shares @ features
        harmonics = basis @ features - basis.sum(dim=2, keepdim=True) * mean
        each = zip(self.waves, harmonics.split(2, dim=1), strict=True)
        # The weights are complex, so that a place differs from its mirror image.
        real, imaginary = torch.stack([waves(part) for waves, part in each], dim=2).chunk(2, dim=3)
        along, across = real[:, 0] - imaginary[:, 1], real[:, 1] + imaginary[:, 0]
        sizes = (along.square() + across.square() + 1e-6).sqrt()
        return torch.cat([mean[:, 0], sizes.flatten(1)], dim=1)

    def forward(self, views: torch.Tensor) -> torch.Tensor:
        sectors = views.flatten(1, 2).transpose(1, 2)
        # Sectors with no points have no say, so a narrow or blocked view is no feature.
        seen = sectors.sum(dim=2).clamp(max=1)[:, None]
        shares = seen / (seen.sum(dim=2, keepdim=True) + 1e-3)
        place = functional.normalize(self.head(self._spectrum(self.sector(sectors), shares)))
        return functional.normalize(functional.pad(_slopes(views, shares) * place, (0, 1), value=1))
