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
