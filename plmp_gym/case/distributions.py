"""One germ variable: its distribution and its orthonormal polynomials."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.families import FAMILIES
from plmp_gym.errors import PLMPError

_TOLERANCE = 1e-6
"""How far any E[ψ_m ψ_n] may be from 0 or 1."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A germ variable. Evaluating and drawing it need numpy alone."""

    name: str
    distribution: str
    parameters: Array
    """(mean, std), (alpha, beta), (low, high) or (shape, scale); for "samples", those, sorted."""
    recurrence: Array
    """[2, degree + 1] The a and b of √b[n+1] ψ[n+1] = (x − a[n]) ψ[n] − √b[n] ψ[n−1]."""

    @classmethod
    def create(
        cls, name: str, distribution: str, parameters: Sequence[float] | Array, degree: int
    ) -> "Variable":
        """The variable, once its polynomials have proved orthonormal under its own moments."""
        values = np.asarray(parameters, float)
        with np.errstate(all="ignore"):
            if distribution == "samples":
                variable = cls(name, distribution, np.sort(values), _stieltjes(values, degree))
            else:
                recurrence = FAMILIES[distribution].recurrence(values, degree)
                variable = cls(name, distribution, values, recurrence)
            variable.verify()
        return variable

    def verify(self) -> None:
        """Raise unless the recurrence gives polynomials that are orthonormal."""
        a, b = self.recurrence
        # A deviation far smaller than its mean is lost in rounding.
        if not (np.isfinite(self.recurrence).all() and np.sqrt(b[1]) > 1e-9 * abs(a[0])):
            raise PLMPError(
                "its values are too large or too close together. Centre and rescale them."
            )
        if self.distribution == "samples":
            psi = np.stack([np.ones_like(self.parameters), *self.polynomials(self.parameters)])
            products = psi @ psi.T / len(self.parameters)
        else:
            products = FAMILIES[self.distribution].products(self.parameters, self.recurrence)
        if not np.abs(products - np.eye(len(a))).max() <= _TOLERANCE:
            raise PLMPError(
                f"its polynomials up to degree {len(a) - 1} do not come out orthonormal. Lower "
                "`degree`, or make its values less extreme."
            )

    @property
    def mean(self) -> float:
        return float(self.recurrence[0, 0])

    @property
    def std(self) -> float:
        return float(np.sqrt(self.recurrence[1, 1]))

    def polynomials(self, x: Array) -> list[Array]:
        """ψ_1(x) … ψ_degree(x), where ψ_1 = (x − mean) / std."""
        a, root_b = self.recurrence[0], np.sqrt(self.recurrence[1])
        psi = [(x - a[0]) / root_b[1]]
        for n in range(1, len(a) - 1):
            before = psi[-2] if n > 1 else 1.0
            psi.append(((x - a[n]) * psi[-1] - root_b[n] * before) / root_b[n + 1])
        return psi

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if self.distribution == "samples":
            return rng.choice(self.parameters, shape)
        return getattr(rng, self.distribution)(*self.parameters, size=shape)

    def quantile(self, probability: Array) -> Array:
        if self.distribution == "samples":
            count = len(self.parameters)
            return self.parameters[np.minimum((probability * count).astype(int), count - 1)]
        return self._law().ppf(probability)

    def quadrature(self) -> tuple[Array, Array]:
        """Nodes and weights for expectations, of functions with kinks too.

        Gauss rules converge slowly at a kink, so this is the trapezoid rule in the normal score.
        """
        if self.distribution == "samples":
            return self.parameters, np.full(len(self.parameters), 1 / len(self.parameters))
        from scipy.special import ndtr

        score = np.linspace(-12, 12, 6001)
        law, tail = self._law(), ndtr(-np.abs(score))
        weights = np.exp(-(score**2) / 2)
        return np.where(score < 0, law.ppf(tail), law.isf(tail)), weights / weights.sum()

    def _law(self) -> Any:
        from scipy import stats

        return FAMILIES[self.distribution].scipy(stats, *self.parameters)


def _stieltjes(samples: Array, degree: int) -> Array:
    """The recurrence of the samples' own distribution, which no smoothing has widened."""
    if (distinct := len(np.unique(samples))) <= degree:
        raise PLMPError(
            f"degree {degree} needs at least {degree + 1} different samples, "
            f"and there are {distinct}. Give more samples or lower `degree`."
        )
    a, b = np.zeros(degree + 1), np.ones(degree + 1)
    before, psi = np.zeros_like(samples), np.ones_like(samples)
    for n in range(degree):
        a[n] = np.mean(samples * psi**2)
        following = (samples - a[n]) * psi - np.sqrt(b[n]) * before
        b[n + 1] = np.mean(following**2)
        before, psi = psi, following / np.sqrt(b[n + 1])
    a[degree] = np.mean(samples * psi**2)
    return np.stack([a, b])
