"""The network of format 1 stores, and of weights that users have made for it."""

import torch
from torch import nn
from torch.nn import functional

from optmap_ros.core.limits import DESCRIPTOR_SIZE
from optmap_ros.descriptor.cap import on_cap
from optmap_ros.descriptor.range_image import CHANNELS, ROWS, range_image


class RingConvolution(nn.Module):
    """A convolution that wraps round in azimuth, so that a yaw only shifts its output."""

    def __init__(self, inputs: int, outputs: int, rows: int, stride: tuple[int, int]) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(inputs, outputs, (rows, 3), stride, bias=False)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        wrapped = torch.cat([image[..., -1:], image, image[..., :1]], dim=-1)
        return functional.relu(self.norm(self.convolution(wrapped)))


class RangeNetwork(nn.Module):
    imaging = staticmethod(range_image)

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            RingConvolution(CHANNELS, 24, 4, (4, 1)),
            nn.AvgPool2d((1, 2)),
            RingConvolution(24, 48, 2, (2, 1)),
            nn.AvgPool2d((1, 2)),
            RingConvolution(48, 128, ROWS // 8, (1, 1)),
            RingConvolution(128, 128, 1, (1, 1)),
        )
        self.head = nn.Sequential(
            nn.BatchNorm1d(256),
            nn.Linear(256, 512),
            nn.ReLU(),
            nn.Linear(512, DESCRIPTOR_SIZE - 1),
        )

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        columns = self.features(images).flatten(2)
        # Pooling over azimuth is what makes the descriptor indifferent to yaw.
        pooled = torch.cat([columns.mean(dim=2), columns.square().mean(dim=2).add(1e-4).sqrt()], 1)
        return on_cap(self.head(pooled))
