"""Array types. Axes are given where an array is declared, as in `[day, step, bus, k]`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Array = NDArray[Any]
"""For an array whose type of element varies."""


def read_only(values: Array) -> Array:
    """Lock an array that is handed out and also kept."""
    values.flags.writeable = False
    return values


def distinct(counts: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct days or steps, and each one's place among them: `np.unique` without a sort."""
    occurs = np.bincount(counts) > 0
    return np.flatnonzero(occurs), (occurs.cumsum() - 1)[counts]
