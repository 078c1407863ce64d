"""The cap of one fixed spread: the range network's descriptors lie on it, and training's too."""

import math

import torch
from torch.nn import functional

SPREAD = 0.5
UNRELATED_DISTANCE = SPREAD * math.sqrt(2)


def on_cap(features: torch.Tensor) -> torch.Tensor:
    direction = functional.normalize(features, dim=1)
    return functional.pad(SPREAD * direction, (0, 1), value=math.sqrt(1 - SPREAD**2))
