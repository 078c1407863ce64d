"""The array type used throughout, and a column that grows."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


class Column:
    """An append-only array. Capacity doubles, and untouched capacity costs no memory."""

    def __init__(self, dtype: DTypeLike, *row_shape: int) -> None:
        self._buffer = np.empty((0, *row_shape), dtype)
        self._length = 0

    @classmethod
    def of(cls, values: Array) -> "Column":
        """They are not copied until the column grows."""
        column = cls(values.dtype)
        column._buffer, column._length = values, len(values)
        return column

    def __len__(self) -> int:
        return self._length

    @property
    def values(self) -> Array:
        return self._buffer[: self._length]

    def reserve(self, more: int) -> None:
        if self._length + more > len(self._buffer):
            shape = (2 * (self._length + more), *self._buffer.shape[1:])
            grown = np.empty(shape, self._buffer.dtype)
            grown[: self._length] = self.values
            self._buffer = grown

    def extend(self, rows: Any) -> None:
        self.reserve(len(rows))
        self._buffer[self._length : self._length + len(rows)] = rows
        self._length += len(rows)
