"""Series of polynomials in the germ, such as prices and loads, evaluated in episodes."""

from collections.abc import Sequence

import numpy as np

from plmp_gym.arrays import Array, FloatArray
from plmp_gym.case.germ import Germ
from plmp_gym.envs.scenarios import Episodes

_CACHED_NUMBERS = 16_384


class Polynomials:
    """Each series has a polynomial for each time."""

    def __init__(self, germ: Germ, series: Sequence[FloatArray], *, first_term: int) -> None:
        """Each series has coefficients [time, k], from the `first_term` on."""
        self._germ = germ
        self._count = len(series)
        by_term = enumerate(np.stack(series).T, first_term)
        self._coefficients = {k: table.copy() for k, table in by_term if table.any()}
        """For each k that any series has, [time, series]."""
        self._mean = self._coefficients.pop(0, None)

    def at(self, episodes: Episodes) -> FloatArray:
        """[step, episode, series]"""
        times = episodes.times
        germ = episodes.germ.swapaxes(0, 1)
        if self._mean is None:
            values = np.zeros((*times.shape, self._count))
        else:
            values = self._mean.take(times, axis=0)
        for steps in blocks_of(values):
            block = values[steps]
            basis = self._germ.evaluate(germ[steps], self._coefficients)
            for coefficient, psi in zip(self._coefficients.values(), basis, strict=False):
                term = coefficient.take(times[steps], axis=0)
                term *= psi[..., None]
                block += term
        return values


def steps_at_once(numbers: int) -> int:
    """How many stay in the processor's cache, at so many numbers for each."""
    return max(1, _CACHED_NUMBERS // numbers)


def blocks_of(values: Array) -> list[slice]:
    """Such steps along the first axis."""
    if values.size <= _CACHED_NUMBERS:
        return [slice(None)]
    size = steps_at_once(values.size // len(values))
    return [slice(start, start + size) for start in range(0, len(values), size)]
