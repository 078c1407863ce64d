"""The weights files that come with OptMap, and their names, known without torch."""

import hashlib
from functools import cache
from pathlib import Path

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.safetensors")
RANGE_WEIGHTS = Path(__file__).with_name("range_weights.safetensors")  # Those of format 1 stores.


def identity_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def included_weights() -> dict[str, Path]:
    """By identity. The first are those of new stores."""
    return {identity_of(path.read_bytes()): path for path in (SHIPPED_WEIGHTS, RANGE_WEIGHTS)}
