"""The one import of numba, which compiles the hot loops."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from optmap_ros.core.host import hidden_module, quieten_matplotlib, spare_cache

__all__ = ["clock", "njit"]

quieten_matplotlib()
# numba imports coverage wherever it finds one, and fails on Ubuntu's, which is older than 7.6.1.
with hidden_module("coverage"):
    import numba
    from numba.core import event
    from numba.core.caching import FunctionCache

_NOTICEABLE = 1.0  # Seconds of compiling, from which a command seems to hang.


class _Compiling(event.Listener):
    """Times numba's compiler, which runs only on a miss in its cache, and in one thread at once."""

    def __init__(self) -> None:
        self._depth, self._is_announced = 0, False
        # The seconds spent, and when the compiling now under way began. One value, for threads.
        self.state: tuple[float, float | None] = (0.0, None)

    def on_start(self, _: Any) -> None:
        self._note(self._depth + 1)

    def on_end(self, _: Any) -> None:
        self._note(self._depth - 1)

    def _note(self, depth: int) -> None:
        (spent, since), now = self.state, time.perf_counter()
        spent += 0.0 if since is None else now - since
        self._depth, self.state = depth, (spent, now if depth else None)
        if spent > _NOTICEABLE and not self._is_announced:
            self._is_announced = True
            logging.getLogger(__name__).info("compiling for the first use; later runs are faster")


_compiling = _Compiling()
event.register("numba:compile", _compiling)


def clock() -> float:
    """`time.perf_counter`, except that it stands still while numba compiles."""
    spent, since = _compiling.state
    return (time.perf_counter() if since is None else since) - spent


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _frozen_into(function: Any, seen: set[Any]) -> Iterator[Any]:
    """The global constants and compiled helpers that become part of a function's machine code."""
    names = sorted({name for code in _codes(function.__code__) for name in code.co_names})
    scopes = [function.__globals__]
    for scope in scopes:
        for name in (name for name in names if name in scope):
            value = scope[name]
            if isinstance(value, ModuleType):
                if value.__name__.startswith("optmap_ros") and scope is scopes[0]:
                    scopes.append(vars(value))
            elif isinstance(value, int | float | str | bytes | tuple | np.generic | np.ndarray):
                yield name, value.tolist() if isinstance(value, np.ndarray) else value
            elif (helper := getattr(value, "py_func", None)) and helper not in seen:
                seen.add(helper)
                yield from _instructions(helper)
                yield from _frozen_into(helper, seen)


def _instructions(helper: Any) -> Iterator[Any]:
    yield helper.__defaults__
    for code in _codes(helper.__code__):
        constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
        yield code.co_code, code.co_names, constants


class _Cache(FunctionCache):
    """numba's own looks only at the function's file, and so misses a change in another."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (AttributeError, ImportError):  # The index names a class that has moved since.
            self.flush()
            return None

    def _index_key(self, *arguments: Any) -> Any:
        key, parts = super()._index_key(*arguments), list(_frozen_into(self._py_func, set()))
        return (*key, hashlib.sha256(repr(parts).encode()).hexdigest()) if parts else key


def njit(function: Callable[..., Any] | None = None, cache: bool = False, **options: Any) -> Any:
    """numba's, except that its cache is never stale, and one with nowhere to go is no error."""
    if function is None:
        return partial(njit, cache=cache, **options)
    compiled = numba.njit(**options)(function)
    if cache and not vars(numba.config)["DISABLE_JIT"]:
        try:
            compiled._cache = _Cache(function)
        except RuntimeError:  # Neither the package's folder nor the home can be written.
            if folder := spare_cache("numba"):
                vars(numba.config)["CACHE_DIR"] = str(folder)
                compiled._cache = _Cache(function)
    return compiled
