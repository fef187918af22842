"""The named distributions: their polynomials' recurrence, and the moments that check it.

Both are computed in exact fractions, so no parameter is too large or too near a singular case.
The monic polynomials follow p[n+1] = (x − a[n]) p[n] − b[n] p[n−1], and E[p[n]²] = b[1] ⋯ b[n].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np

from plmp_gym.arrays import FloatArray


class FrozenDistribution(Protocol):
    """What we use of one of SciPy's."""

    def ppf(self, probability: FloatArray, /) -> FloatArray: ...

    def isf(self, probability: FloatArray, /) -> FloatArray: ...


@dataclass(frozen=True)
class Family:
    """Each function takes the distribution's two parameters last, as numpy's sampler does."""

    scipy: Callable[..., FrozenDistribution]
    """The module `scipy.stats` -> the frozen distribution."""
    coefficients: Callable[..., tuple[Fraction, Fraction]]
    """n -> a[n] and b[n]."""
    moment: Callable[..., Fraction]
    """n -> E[xⁿ]."""

    def frozen(self, parameters: FloatArray) -> FrozenDistribution:
        from scipy import stats

        return self.scipy(stats, *parameters)

    def recurrence(self, parameters: FloatArray, degree: int) -> FloatArray:
        """[2, degree + 1] As `Variable.recurrence`."""
        exact = _fractions(parameters)
        pairs = [self.coefficients(n, *exact) for n in range(degree + 1)]
        recurrence = np.array(pairs, float).T.copy()
        recurrence[1, 0] = 1
        return recurrence

    def gram_matrix(self, parameters: FloatArray, recurrence: FloatArray) -> FloatArray:
        """[m, n] E[ψ_m ψ_n] for any recurrence, from the moments alone."""
        exact = _fractions(parameters)
        a = _fractions(recurrence[0])
        b = _fractions(recurrence[1])
        size = len(a)
        monic = np.zeros((size, size), object)  # [n, power of x]
        monic[0, 0] = 1
        for n in range(size - 1):
            times_x = np.roll(monic[n], 1)
            previous = b[n] * monic[n - 1] if n else 0
            monic[n + 1] = times_x - a[n] * monic[n] - previous
        moments = np.array([self.moment(n, *exact) for n in range(2 * size - 1)], object)
        hankel = moments[np.add.outer(range(size), range(size))]
        products = monic @ hankel @ monic.T
        squared_norms = np.array([math.prod(b[1 : n + 1]) for n in range(size)], object)
        # Squares keep it rational until the end, when the numbers are near 1 again.
        signed_squares = products * np.abs(products) / np.outer(squared_norms, squared_norms)
        signed_squares = signed_squares.astype(float)
        return np.sign(signed_squares) * np.sqrt(np.abs(signed_squares))


def _fractions(values: FloatArray) -> list[Fraction]:
    return [Fraction(value) for value in values.tolist()]


def _jacobi(n: int, alpha: Fraction, beta: Fraction) -> tuple[Fraction, Fraction]:
    """The general formulas are 0 / 0 at n = 0 if α + β = 2, and at n = 1 if α + β = 1."""
    total = alpha + beta
    if n == 0:
        return alpha / total, Fraction(0)
    width = 2 * n + total - 2
    a = (1 + (alpha - beta) * (total - 2) / (width * (width + 2))) / 2
    b = n * (n + alpha - 1) * (n + beta - 1) / (width**2 * (width + 1))
    if n > 1:
        b *= (n + total - 2) / (width - 1)
    return a, b


def _legendre(n: int, low: Fraction, high: Fraction) -> tuple[Fraction, Fraction]:
    return (low + high) / 2, (n * (high - low)) ** 2 / (16 * n**2 - 4)


def _laguerre(n: int, shape: Fraction, scale: Fraction) -> tuple[Fraction, Fraction]:
    return (2 * n + shape) * scale, n * (n + shape - 1) * scale**2


def _normal_moment(n: int, mean: Fraction, std: Fraction) -> Fraction:
    moment = Fraction(0)
    for i in range(0, n + 1, 2):
        central = std**i * math.prod(range(1, i, 2))
        moment += math.comb(n, i) * mean ** (n - i) * central
    return moment


def _rising_factorial(x: Fraction, n: int) -> Fraction:
    return math.prod((x + i for i in range(n)), start=Fraction(1))


FAMILIES = {
    "normal": Family(
        scipy=lambda stats, mean, std: stats.norm(mean, std),
        coefficients=lambda n, mean, std: (mean, n * std**2),
        moment=_normal_moment,
    ),
    "beta": Family(
        scipy=lambda stats, alpha, beta: stats.beta(alpha, beta),
        coefficients=_jacobi,
        moment=lambda n, a, b: _rising_factorial(a, n) / _rising_factorial(a + b, n),
    ),
    "uniform": Family(
        scipy=lambda stats, low, high: stats.uniform(low, high - low),
        coefficients=_legendre,
        moment=lambda n, low, high: (high ** (n + 1) - low ** (n + 1)) / (high - low) / (n + 1),
    ),
    "gamma": Family(
        scipy=lambda stats, shape, scale: stats.gamma(shape, 0, scale),
        coefficients=_laguerre,
        moment=lambda n, shape, scale: _rising_factorial(shape, n) * scale**n,
    ),
}
"""By the name that both the case file and numpy's `Generator` give them."""
