"""An array that is appended to without being held twice."""

import numpy as np
from numpy.typing import DTypeLike


class GrowingArray:
    """Grows by `realloc`, which moves large arrays by remapping their pages instead of copying them."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._array = np.empty(0, dtype)
        self.size = 0

    def extend(self, values: np.ndarray) -> None:
        end = self.size + len(values)
        if end > len(self._array):
            self._array.resize(end + end // 16, refcheck=False)
        self._array[self.size : end] = values
        self.size = end

    def finish(self) -> np.ndarray:
        """Hands the array over and lets go of it: a later resize would leave its views dangling."""
        array = self._array
        del self._array
        array.resize(self.size, refcheck=False)
        return array
