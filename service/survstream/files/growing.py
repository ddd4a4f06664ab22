"""An array that is read in parts, and never held twice, as joining the parts would."""

import numpy as np
from numpy.typing import DTypeLike

from survstream.stats.compiled import Array


class GrowingArray:
    def __init__(self, kind: DTypeLike, *row_shape: int) -> None:
        self._kind, self._row_shape = kind, row_shape
        self._bytes = bytearray()  # a large one grows without being copied

    def add(self, part: Array) -> None:
        self._bytes += np.ascontiguousarray(part, self._kind).data

    def whole(self) -> Array:
        """Once every part has been added."""
        return np.frombuffer(self._bytes, self._kind).reshape(-1, *self._row_shape)
