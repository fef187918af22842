"""The named distributions: their polynomials' recurrence, and the moments that check it.

Both are computed in exact fractions, so no parameter is too large or too near a singular case.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from plmp_gym.arrays import Array


@dataclass(frozen=True)
class Family:
    """Each function takes the distribution's two parameters last, as numpy's sampler does."""

    scipy: Callable[..., Any]
    step: Callable[..., tuple[Fraction, Fraction]]
    """n -> the a[n] and b[n] of the monic polynomials p[n+1] = (x − a[n]) p[n] − b[n] p[n−1]."""
    moment: Callable[..., Fraction]
    """n -> E[xⁿ]."""

    def recurrence(self, parameters: Array, degree: int) -> Array:
        """[2, degree + 1] As `Variable.recurrence`."""
        exact = [Fraction(value) for value in parameters.tolist()]
        recurrence = np.array([self.step(n, *exact) for n in range(degree + 1)], float).T.copy()
        recurrence[1, 0] = 1
        return recurrence

    def products(self, parameters: Array, recurrence: Array) -> Array:
        """[m, n] E[ψ_m ψ_n] for any recurrence, from the moments alone."""
        exact = [Fraction(value) for value in parameters.tolist()]
        a, b = ([Fraction(value) for value in row] for row in recurrence.tolist())
        size = len(a)
        monic = np.zeros((size, size), object)  # [n, power of x]
        monic[0, 0] = 1
        for n in range(size - 1):
            monic[n + 1] = np.roll(monic[n], 1) - a[n] * monic[n] - (n and b[n] * monic[n - 1])
        moments = np.array([self.moment(n, *exact) for n in range(2 * size - 1)], object)
        products = monic @ moments[np.add.outer(range(size), range(size))] @ monic.T
        norms = np.array([math.prod(b[1 : n + 1]) for n in range(size)], object)
        # Squares keep it rational until the end, when the numbers are near 1 again.
        squares = (products * np.abs(products) / np.outer(norms, norms)).astype(float)
        return np.sign(squares) * np.sqrt(np.abs(squares))


def _beta_step(n: int, alpha: Fraction, beta: Fraction) -> tuple[Fraction, Fraction]:
    """The general formulas are 0 / 0 at n = 0 if α + β = 2, and at n = 1 if α + β = 1."""
    total = alpha + beta
    if n == 0:
        return alpha / total, Fraction(0)
    width = 2 * n + total - 2
    a = (1 + (alpha - beta) * (total - 2) / (width * (width + 2))) / 2
    b = n * (n + alpha - 1) * (n + beta - 1) / (width**2 * (width + 1))
    return a, b if n == 1 else b * (n + total - 2) / (width - 1)


def _normal_moment(n: int, mean: Fraction, std: Fraction) -> Fraction:
    terms = (
        math.comb(n, i) * mean ** (n - i) * std**i * math.prod(range(1, i, 2))
        for i in range(0, n + 1, 2)
    )
    return sum(terms, Fraction(0))


def _rising(x: Fraction, n: int) -> Fraction:
    return math.prod((x + i for i in range(n)), start=Fraction(1))


FAMILIES = {
    "normal": Family(
        scipy=lambda stats, mean, std: stats.norm(mean, std),
        step=lambda n, mean, std: (mean, n * std**2),
        moment=_normal_moment,
    ),
    "beta": Family(
        scipy=lambda stats, alpha, beta: stats.beta(alpha, beta),
        step=_beta_step,
        moment=lambda n, alpha, beta: _rising(alpha, n) / _rising(alpha + beta, n),
    ),
    "uniform": Family(
        scipy=lambda stats, low, high: stats.uniform(low, high - low),
        step=lambda n, low, high: ((low + high) / 2, (n * (high - low)) ** 2 / (16 * n**2 - 4)),
        moment=lambda n, low, high: (high ** (n + 1) - low ** (n + 1)) / (high - low) / (n + 1),
    ),
    "gamma": Family(
        scipy=lambda stats, shape, scale: stats.gamma(shape, 0, scale),
        step=lambda n, shape, scale: ((2 * n + shape) * scale, n * (n + shape - 1) * scale**2),
        moment=lambda n, shape, scale: _rising(shape, n) * scale**n,
    ),
}
"""By the name that both the case file and numpy's `Generator` give them."""
