"""`pip install ARGUMENTS`, for a robot: with torch's CPU build, and without breaking what it has.

Run it with the virtual environment's Python. TORCH_INDEX names a mirror of PyTorch's CPU index;
if it is empty, none is tried.
"""

import os
import platform
import re
import subprocess
import sys
from importlib import metadata

TORCH, OLDEST_TORCH = "torch==2.13.0", (2, 1)
TORCH_INDEX = os.environ.get("TORCH_INDEX", "https://download.pytorch.org/whl/cpu")
PIP_INSTALL = [sys.executable, "-m", "pip", "install", "--disable-pip-version-check"]


def version_in_sight(package: str) -> tuple[int, ...]:
    """Major and minor; nothing if it is absent."""
    try:
        return tuple(map(int, re.findall(r"\d+", metadata.version(package))[:2]))
    except metadata.PackageNotFoundError:
        return ()


def installs_cpu_torch(*options: str) -> bool:
    command = [*PIP_INSTALL, "--no-deps", "--retries=1", "--timeout=8", *options, f"{TORCH}+cpu"]
    return subprocess.run(command, capture_output=True).returncode == 0


def provide_torch() -> list[str]:
    """Returns what is left for pip to install."""
    if version_in_sight("torch") >= OLDEST_TORCH:
        print(f"Keeping your torch {metadata.version('torch')}.", flush=True)
        return []
    print("Fetching torch's CPU build.", flush=True)
    if installs_cpu_torch() or (TORCH_INDEX and installs_cpu_torch("--index-url", TORCH_INDEX)):
        return []
    if platform.machine() == "aarch64":
        return ["torch==2.9.1"]  # PyPI has a CPU build of this one.
    print(
        "torch's CPU build is out of reach, so pip takes the CUDA build: some 3 GB, which runs on "
        "the CPU too. To avoid that, stop here and install a torch of your own.",
        flush=True,
    )
    return [TORCH]


def limits() -> list[str]:
    """What was built for NumPy 1, such as Ubuntu's libraries or a Jetson's torch, fails on 2."""
    numpy, torch = version_in_sight("numpy"), version_in_sight("torch")
    is_built_for_numpy_1 = () < numpy < (2,) or OLDEST_TORCH <= torch < (2, 3)
    for_colcon = ["setuptools<80"] if version_in_sight("colcon-core") else []
    return ["numpy<2"] * is_built_for_numpy_1 + for_colcon


if __name__ == "__main__":
    if sys.prefix == sys.base_prefix:
        sys.exit("Activate a virtual environment first, as docs/install.md says.")
    sys.exit(subprocess.call([*PIP_INSTALL, *limits(), *provide_torch(), *sys.argv[1:]]))
