"""The views of the stored scans that were used last."""

from collections import OrderedDict
from collections.abc import Callable, Hashable

from optmap_ros.core.arrays import Array
from optmap_ros.core.errors import DamagedScanError
from optmap_ros.matching.view import View

_KEPT = 64


class Views:
    def __init__(self) -> None:
        self._views = OrderedDict[Hashable, View]()

    def get(self, block: Hashable, read: Callable[[], Array]) -> View | None:
        """By the scan's block, as rows change with the store. None if the scan is damaged."""
        try:
            self._views[block] = view = self._views.pop(block, None) or View(read())
        except DamagedScanError:
            return None
        if len(self._views) > _KEPT:
            self._views.popitem(last=False)
        return view
