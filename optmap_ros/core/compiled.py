"""The one import of numba, which compiles the hot loops."""

from collections.abc import Callable
from functools import partial
from typing import Any

from optmap_ros.core.host import hidden_module, quieten_matplotlib, spare_cache

__all__ = ["njit"]

quieten_matplotlib()
# numba imports coverage wherever it finds one, and fails on Ubuntu's, which is older than 7.6.1.
with hidden_module("coverage"):
    import numba


def njit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """numba's, except that a cache with nowhere to go is no error."""
    if function is None:
        return partial(njit, **options)
    try:
        return numba.njit(**options)(function)
    except RuntimeError:  # Neither the package's folder nor the home can be written.
        folder = spare_cache("numba")
        if folder:
            vars(numba.config)["CACHE_DIR"] = str(folder)
        options["cache"] = folder is not None
        return numba.njit(**options)(function)
