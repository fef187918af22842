"""The germ: independent variables and the orthonormal basis that they span."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from operator import mul

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.distributions import Variable

_FEW_VARIABLES = 4
"""Up to this many, Sobol's own points serve. Observations depend on them, so they must stay."""


@dataclass(frozen=True, eq=False)
class Germ:
    """The variables ξ in file order, and the basis Ψ_0 … Ψ_{K−1}.

    Terms are ordered by degree, then by variable: 1, a, b, a², ab, b², a³, a²b, …
    """

    variables: tuple[Variable, ...]
    degree: int

    @cached_property
    def terms(self) -> list[dict[int, int]]:
        """For each Ψ_k, the degree of each variable that appears in it."""
        return [
            dict(Counter(factors))
            for degree in range(self.degree + 1)
            for factors in combinations_with_replacement(range(len(self.variables)), degree)
        ]

    def term(self, variable: int, degree: int) -> int:
        """The k of one variable's own polynomial."""
        return self._own_terms[variable, degree]

    @cached_property
    def _own_terms(self) -> dict[tuple[int, int], int]:
        return {next(iter(term.items())): k for k, term in enumerate(self.terms) if len(term) == 1}

    def basis(self, germ: Array) -> Array:
        """Raw germ [..., variable] -> Ψ [..., k]."""
        higher = self.evaluate(germ, range(1, len(self.terms)))
        return np.stack([np.ones(germ.shape[:-1]), *higher], axis=-1)

    def evaluate(self, germ: Array, terms: Iterable[int]) -> Iterator[Array]:
        """Raw germ [..., variable] -> Ψ_k [...], for each of these k ≥ 1."""
        psi = [each.polynomials(germ[..., i]) for i, each in enumerate(self.variables)]
        for k in terms:
            yield reduce(mul, (psi[i][degree - 1] for i, degree in self.terms[k].items()))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """[*shape, variable] Independent raw germs."""
        return np.stack([each.sample(rng, shape) for each in self.variables], axis=-1)

    def quasi_random(self, count: int) -> Array:
        """[count, variable] A fixed set of raw germs that covers the distribution evenly."""
        points = self.quasi_uniform(count)
        return np.stack([each.quantile(points[:, i]) for i, each in enumerate(self.variables)], -1)

    def quasi_uniform(self, count: int) -> Array:
        """[count, variable] The probabilities behind `quasi_random`. `count` is a power of 2."""
        from scipy.stats import qmc

        # Unscrambled points don't move with scipy's version; the shift keeps them off 0.
        points = qmc.Sobol(len(self.variables), scramble=False).random(count)
        if len(self.variables) <= _FEW_VARIABLES:
            return points + 0.5 / count
        return _balanced(points)


def _balanced(sobol: Array) -> Array:
    """[count, variable] Probabilities that suit sums of many variables, from Sobol's points.

    Those crowd along the diagonal in many dimensions, which narrows the bulk of such a sum. So
    their digits are shifted. Their normal scores are then mirrored, decorrelated, and turned until
    the most even axis is the diagonal. At last each variable gets one point in each slice again.
    """
    from scipy.special import ndtri

    half, variables = len(sobol) // 2, sobol.shape[1]
    # Unlike a Generator's, this stream is the same in every version of numpy.
    shift = np.random.RandomState(0).randint(half, size=variables)
    scores = ndtri((((sobol[:half] * half).astype(int) ^ shift) + 0.5) / half)
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    mirror = np.full(variables, variables**-0.5) - np.eye(variables)[0]
    scores = left @ (right - 2 * np.outer(right @ mirror, mirror) / (mirror @ mirror))
    rank = np.vstack([scores, -scores]).argsort(axis=0).argsort(axis=0)
    return (rank + 0.5) / len(rank)
