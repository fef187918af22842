"""One germ variable: its distribution and its orthonormal polynomials.

The polynomials ψ_0 = 1, ψ_1, … satisfy E[ψ_m ψ_n] = δ_mn, and follow the three-term recurrence

    √b[n+1] · ψ[n+1](x) = (x − a[n]) · ψ[n](x) − √b[n] · ψ[n−1](x).

The named families have a and b in closed form (Hermite, Jacobi, Legendre and Laguerre). Samples and
tables get them from the Stieltjes procedure. Both are in Gautschi, "Orthogonal Polynomials:
Computation and Approximation" (2004). The procedure can lose precision, so its result is checked.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.families import family_recurrence, frozen
from plmp_gym.errors import PLMPError

_TOLERANCE = 1e-6
"""How far any E[ψ_m ψ_n] may be from 0 or 1."""
_FAR_TAIL = 1e-9
"""The probability at each end of a table that must not decide an expectation."""
_MOST_IN_FAR_TAIL = 0.01


@dataclass(frozen=True, eq=False)
class Variable:
    """A germ variable. Evaluating and drawing it need numpy alone."""

    name: str
    distribution: str
    """One of "normal", "beta", "uniform", "gamma", "samples" and "table"."""
    parameters: FloatArray
    """A family's two: (mean, std), (alpha, beta), (low, high) or (shape, scale). For "samples",
    those, sorted. For "table", [2, node]: ascending values and their probabilities."""
    recurrence: FloatArray
    """[2, degree + 1] The a and b of the recurrence."""

    @classmethod
    def create(
        cls, name: str, distribution: str, parameters: Sequence[float] | FloatArray, degree: int
    ) -> "Variable":
        given = np.asarray(parameters, float)
        with np.errstate(all="ignore"):
            if distribution == "samples":
                recurrence = _stieltjes(given, None, degree)
                given = np.sort(given)
            elif distribution == "table":
                recurrence = _stieltjes(given[0], given[1], degree)
            else:
                recurrence = family_recurrence(distribution, given, degree)
            variable = cls(name, distribution, given, recurrence)
            variable.verify()
        return variable

    def verify(self) -> None:
        """Raise unless the recurrence gives polynomials that are orthonormal."""
        # A deviation far smaller than its mean is lost in rounding.
        if not (np.isfinite(self.recurrence).all() and self.std > 1e-9 * abs(self.mean)):
            raise PLMPError(
                "its values are too large or too close together. Centre and rescale them."
            )
        if self.distribution not in ("samples", "table"):
            return
        psi, weights = self.basis_at_nodes()
        if self.diverges(psi[:, -1] ** 2):
            raise PLMPError(
                f"its tails are too heavy: degree {self.degree} needs moments up to order "
                f"{2 * self.degree}. Truncate the distribution, or lower `degree`."
            )
        gram = psi.T @ (weights[:, None] * psi)
        if not np.abs(gram - np.eye(self.degree + 1)).max() <= _TOLERANCE:
            raise PLMPError(
                f"its polynomials up to degree {self.degree} do not come out orthonormal. Lower "
                "`degree`, or make its values less extreme."
            )

    @property
    def degree(self) -> int:
        return int(self.recurrence.shape[1]) - 1

    @property
    def mean(self) -> float:
        return float(self.recurrence[0, 0])

    @property
    def std(self) -> float:
        return float(np.sqrt(self.recurrence[1, 1]))

    def polynomials(self, x: FloatArray) -> list[FloatArray]:
        """ψ_1(x) … ψ_degree(x), where ψ_1 = (x − mean) / std."""
        a, root_b = self._factors
        psi = [(x - a[0]) / root_b[1]]
        for n in range(1, len(a) - 1):
            previous = psi[-2] if n > 1 else 1.0
            psi.append(((x - a[n]) * psi[-1] - root_b[n] * previous) / root_b[n + 1])
        return psi

    @cached_property
    def _factors(self) -> tuple[list[float], list[float]]:
        return self.recurrence[0].tolist(), np.sqrt(self.recurrence[1]).tolist()

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        if self.distribution == "samples":
            return rng.choice(self.parameters, shape)
        if self.distribution == "table":
            return self.quantile(rng.random(shape))
        return getattr(rng, self.distribution)(*self.parameters, size=shape)

    def quantile(self, probability: FloatArray) -> FloatArray:
        if self.distribution == "samples":
            count = len(self.parameters)
            return self.parameters[np.minimum((probability * count).astype(int), count - 1)]
        if self.distribution == "table":
            values, probabilities = self.parameters
            return values[np.searchsorted(probabilities.cumsum()[:-1], probability, "right")]
        return frozen(self.distribution, self.parameters).ppf(probability)

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Ascending nodes and their weights, for expectations of functions with kinks too.

        Gauss rules converge slowly at a kink, so a family gets the trapezoid rule in the normal
        score.
        """
        if self.distribution == "samples":
            count = len(self.parameters)
            return self.parameters, np.full(count, 1 / count)
        if self.distribution == "table":
            return self.parameters[0], self.parameters[1]
        from scipy.special import ndtr

        score = np.linspace(-12, 12, 6001)
        tail = ndtr(-np.abs(score))
        law = frozen(self.distribution, self.parameters)
        nodes = np.where(score < 0, law.ppf(tail), law.isf(tail))
        weights = np.exp(-(score**2) / 2)
        return nodes, weights / weights.sum()

    def basis_at_nodes(self) -> tuple[FloatArray, FloatArray]:
        """ψ_0 … ψ_degree at the nodes of `quadrature`, [node, n], and the nodes' weights."""
        nodes, weights = self.quadrature()
        return np.stack([np.ones_like(nodes), *self.polynomials(nodes)], axis=-1), weights

    def diverges(self, integrand: FloatArray) -> bool:
        """Whether the mean of positive values [node] depends on where a table cuts its tails."""
        if self.distribution != "table":
            return False
        probabilities = self.parameters[1]
        up_to = probabilities.cumsum()
        from_on = probabilities[::-1].cumsum()[::-1]
        is_far = np.minimum(up_to, from_on) < _FAR_TAIL
        parts = probabilities * integrand
        return bool(parts[is_far].sum() > _MOST_IN_FAR_TAIL * parts.sum())


def normal_quantiles(probabilities: Iterable[float]) -> FloatArray:
    from statistics import NormalDist  # Far lighter than SciPy, and a warm start is spared it too.

    return np.array(list(map(NormalDist().inv_cdf, probabilities)))


def _stieltjes(values: FloatArray, weights: FloatArray | None, degree: int) -> FloatArray:
    """[2, degree + 1] The recurrence of a discrete distribution, which no smoothing has widened."""
    if (distinct := len(np.unique(values))) <= degree:
        raise PLMPError(
            f"degree {degree} needs at least {degree + 1} different samples, "
            f"and there are {distinct}. Give more samples or lower `degree`."
        )
    a = np.zeros(degree + 1)
    b = np.ones(degree + 1)
    previous = np.zeros_like(values)
    psi = np.ones_like(values)
    for n in range(degree):
        a[n] = np.average(values * psi**2, weights=weights)
        following = (values - a[n]) * psi - np.sqrt(b[n]) * previous
        b[n + 1] = np.average(following**2, weights=weights)
        previous = psi
        psi = following / np.sqrt(b[n + 1])
    a[degree] = np.average(values * psi**2, weights=weights)
    return np.stack([a, b])
