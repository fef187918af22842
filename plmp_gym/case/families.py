"""The named distributions, and the recurrence of their polynomials in closed form.

The monic polynomials follow p[n+1] = (x − a[n]) p[n] − b[n] p[n−1], and E[p[n]²] = b[1] ⋯ b[n].
The coefficients are computed in exact fractions, so no parameter is too near a singular case.
"""

from typing import Any

import numpy as np

from plmp_gym.arrays import FloatArray


def family_recurrence(family: str, parameters: FloatArray, degree: int) -> FloatArray:
    """[2, degree + 1] As `Variable.recurrence`."""
    from fractions import Fraction  # A warm start is spared it.

    exact = [Fraction(value) for value in parameters.tolist()]
    pairs = [_COEFFICIENTS[family](n, *exact) for n in range(degree + 1)]
    recurrence = np.array(pairs, float).T.copy()
    recurrence[1, 0] = 1
    return recurrence


def frozen(family: str, parameters: FloatArray) -> Any:
    """SciPy's distribution."""
    from scipy import stats

    first, second = parameters
    if family == "uniform":
        return stats.uniform(first, second - first)
    if family == "gamma":
        return stats.gamma(first, scale=second)
    return (stats.norm if family == "normal" else stats.beta)(first, second)


def _hermite(n: int, mean: float, std: float) -> tuple[float, float]:
    return mean, n * std**2


def _jacobi(n: int, alpha: float, beta: float) -> tuple[float, float]:
    """The general formulas are 0 / 0 at n = 0 if α + β = 2, and at n = 1 if α + β = 1."""
    total = alpha + beta
    if n == 0:
        return alpha / total, 0
    width = 2 * n + total - 2
    a = (1 + (alpha - beta) * (total - 2) / (width * (width + 2))) / 2
    b = n * (n + alpha - 1) * (n + beta - 1) / (width**2 * (width + 1))
    if n > 1:
        b *= (n + total - 2) / (width - 1)
    return a, b


def _legendre(n: int, low: float, high: float) -> tuple[float, float]:
    return (low + high) / 2, (n * (high - low)) ** 2 / (16 * n**2 - 4)


def _laguerre(n: int, shape: float, scale: float) -> tuple[float, float]:
    return (2 * n + shape) * scale, n * (n + shape - 1) * scale**2


_COEFFICIENTS: dict[str, Any] = {
    "normal": _hermite,
    "beta": _jacobi,
    "uniform": _legendre,
    "gamma": _laguerre,
}
"""a[n] and b[n], by the name that both the case file and numpy's `Generator` give the family."""
