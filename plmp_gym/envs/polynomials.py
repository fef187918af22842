"""Series of polynomials in the germ, such as prices and loads, evaluated in episodes."""

from collections.abc import Sequence

import numpy as np

from plmp_gym.arrays import FloatArray, blocks_of
from plmp_gym.case.germ import Germ
from plmp_gym.envs.scenarios import Episodes


class Polynomials:
    """Each series has a polynomial for each time."""

    def __init__(self, germ: Germ, series: Sequence[FloatArray], *, first_term: int) -> None:
        """Each series has coefficients [time, k], from the `first_term` on."""
        self._germ = germ
        self._count = len(series)
        by_term = enumerate(np.stack(series).transpose(2, 0, 1), first_term)
        self._coefficients = {k: table.copy() for k, table in by_term if table.any()}
        """For each k that any series has, [series, time]."""
        self._mean = self._coefficients.pop(0, None)

    def at(self, episodes: Episodes) -> FloatArray:
        """[step, episode, series]"""
        times = episodes.times
        germ = episodes.germ.swapaxes(0, 1)
        if self._mean is None:
            by_series = np.zeros((self._count, *times.shape))
        else:
            by_series = self._mean.take(times, axis=1)
        values = by_series.transpose(1, 2, 0)
        for steps in blocks_of(values):
            block = by_series[:, steps]
            basis = self._germ.evaluate(germ[steps], self._coefficients)
            for coefficient, psi in zip(self._coefficients.values(), basis, strict=False):
                term = coefficient.take(times[steps], axis=1)
                term *= psi
                block += term
        return values
