"""A network loaded from a weights file, ready to describe scans."""

import threading
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import OptMapError
from optmap_ros.descriptor.network import DescriptorNetwork
from optmap_ros.descriptor.range_network import RangeNetwork
from optmap_ros.descriptor.weights import SHIPPED_WEIGHTS, identity_of

Network = DescriptorNetwork | RangeNetwork
_THREAD_COUNT = threading.Lock()  # torch has one for the process.


def torch_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise OptMapError(f"device must be cpu, cuda or cuda:N, not {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise OptMapError(f"device is {name}, but torch finds no such GPU; use cpu")
    return device


def serialise(network: Network) -> bytes:
    tensors = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    return safetensors.torch.save(tensors)


class Describer:
    """`identity` names the weights by their content."""

    def __init__(self, weights: Path | None = None, device: str = "cpu") -> None:
        path = weights or SHIPPED_WEIGHTS
        self._device = torch_device(device)
        try:
            content = path.read_bytes()
            tensors = safetensors.torch.load(content)
            self.network: Network = (
                DescriptorNetwork() if "sector.0.weight" in tensors else RangeNetwork()
            )
            self.network.load_state_dict(tensors)
        except OSError as error:
            raise OptMapError(f"cannot read the weights {path}: {error.strerror}") from error
        except (safetensors.SafetensorError, RuntimeError) as error:
            raise OptMapError(f"{path} is not a safetensors file from `optmap train`") from error
        if not all(value.isfinite().all() for value in self.network.state_dict().values()):
            raise OptMapError(f"the weights {path} hold NaN or infinity")
        self.identity = identity_of(content)
        self.network.eval().to(self._device)
        try:
            torch.from_numpy(np.zeros(1))
        except RuntimeError as error:
            raise OptMapError(
                f"torch {torch.__version__} cannot use NumPy {np.__version__}; "
                "`pip install 'numpy<2'`"
            ) from error

    def describe(self, points: Array) -> Array:
        """The unit descriptor of finite n x 4 sensor-frame points."""
        image = torch.from_numpy(self.network.imaging(points)[None]).to(self._device)
        # One image is too small to share out, and the other cores belong to the odometry.
        with _THREAD_COUNT, torch.inference_mode():
            threads = torch.get_num_threads()
            torch.set_num_threads(1)
            try:
                return np.asarray(self.network(image)[0].cpu().numpy())
            finally:
                torch.set_num_threads(threads)
