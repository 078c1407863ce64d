"""The one import of numba, which compiles the hot loops."""

from numba import njit

__all__ = ["njit"]
