"""Array types and helpers. Axes are given where an array is declared, as in `[day, step]`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Array = NDArray[Any]
"""For an array whose type of element varies."""
Number = float | FloatArray
"""The single environment computes in plain floats, for speed, and a batch in arrays."""
absolute: Callable[[Any], Number] = abs
"""With a type for its result, which mypy cannot work out for a `Number`."""
_ZERO = np.zeros(())
"""Numpy takes longer to convert a float than to work through a site's devices."""
_CACHED_NUMBERS = 16_384


def by_sign(value: Number, if_positive: Number, if_negative: Number) -> Number:
    """`value` times the factor for its sign."""
    if type(value) is float:
        return value * (if_positive if value > 0 else if_negative)
    if type(if_positive) is type(if_negative) is float and if_positive == if_negative:
        return value * if_positive
    return value * if_negative + np.maximum(value, _ZERO) * (if_positive - if_negative)


def clip(value: Number, low: Number, high: Number) -> Number:
    """`np.clip`, without its microseconds of overhead on plain floats."""
    if type(low) is type(high) is float:
        if type(value) is float:
            return low if value < low else high if value > high else value
        if type(value) is np.ndarray:
            return value.clip(low, high)
    return np.minimum(np.maximum(value, low), high)


def compact(values: Array) -> Array:
    """The same table, with a length of 1 along each axis on which it does not vary."""
    for axis in range(values.ndim):
        first = values[(slice(None),) * axis + (slice(1),)]
        if (values == first).all():
            values = first
    return np.ascontiguousarray(values)


def side_by_side(tables: Sequence[Array], axis: int = -1) -> Array:
    """Compact tables, joined along an axis on which each has a length of 1."""
    return compact(np.concatenate(np.broadcast_arrays(*tables), axis))


def read_only(values: Array) -> Array:
    """Lock an array that is handed out and also kept."""
    values.flags.writeable = False
    return values


def distinct(counts: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct days or steps, and each one's place among them: `np.unique` without a sort."""
    occurs = np.bincount(counts) > 0
    return np.flatnonzero(occurs), (occurs.cumsum() - 1)[counts]


def grouped(labels: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Each distinct label, such as a day, and where it stands."""
    order = np.argsort(labels, kind="stable")
    values, first = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, first[1:]), strict=False)


def steps_at_once(numbers: int) -> int:
    """How many stay in the processor's cache, at so many numbers for each."""
    return max(1, _CACHED_NUMBERS // numbers)


def blocks_of(values: Array) -> list[slice]:
    """Such steps along the first axis."""
    if values.size <= _CACHED_NUMBERS:
        return [slice(None)]
    size = steps_at_once(values.size // len(values))
    return [slice(start, start + size) for start in range(0, len(values), size)]
