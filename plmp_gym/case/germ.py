"""The polynomial-chaos germ: a step's independent random inputs, and the basis that they span."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from operator import mul

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.distributions import Variable

_FEW_VARIABLES = 4
"""Up to this many, Sobol's own points serve. Observations depend on them, so they must stay."""


@dataclass(frozen=True, eq=False)
class Germ:
    """The variables ξ in file order, and the orthonormal basis Ψ_0 … Ψ_{K−1}.

    Each Ψ_k is a product of the variables' own polynomials, of total degree up to `degree`. Terms
    are ordered by degree, then by variable: 1, a, b, a², ab, b², a³, a²b, …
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

    def index(self, name: str) -> int:
        """Where the variable of this name stands."""
        return [variable.name for variable in self.variables].index(name)

    def term(self, variable: int, degree: int) -> int:
        """The k of one variable's own polynomial."""
        return self._univariate_terms[variable, degree]

    @cached_property
    def _univariate_terms(self) -> dict[tuple[int, int], int]:
        return {next(iter(term.items())): k for k, term in enumerate(self.terms) if len(term) == 1}

    def basis(self, germ: FloatArray) -> FloatArray:
        """Raw germ [..., variable] -> Ψ [..., k]."""
        higher = self.evaluate(germ, range(1, len(self.terms)))
        return np.stack([np.ones(germ.shape[:-1]), *higher], axis=-1)

    def evaluate(self, germ: FloatArray, terms: Iterable[int]) -> Iterator[FloatArray]:
        """Raw germ [..., variable] -> Ψ_k [...], for each of these k ≥ 1."""
        psi = [variable.polynomials(germ[..., i]) for i, variable in enumerate(self.variables)]
        for k in terms:
            factors = (psi[i][degree - 1] for i, degree in self.terms[k].items())
            yield reduce(mul, factors)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        """[*shape, variable] Independent raw germs."""
        return np.stack([variable.sample(rng, shape) for variable in self.variables], axis=-1)

    def quasi_random(self, count: int) -> FloatArray:
        """[count, variable] A fixed set of raw germs that covers the distribution evenly."""
        points = self.quasi_uniform(count)
        columns = [variable.quantile(points[:, i]) for i, variable in enumerate(self.variables)]
        return np.stack(columns, axis=-1)

    def quasi_uniform(self, count: int) -> FloatArray:
        """[count, variable] The probabilities behind `quasi_random`. `count` is a power of 2."""
        from scipy.stats import qmc

        # Unscrambled points don't move with scipy's version; the shift keeps them off 0.
        points = qmc.Sobol(len(self.variables), scramble=False).random(count)
        if len(self.variables) <= _FEW_VARIABLES:
            return points + 0.5 / count
        return _balanced(points)


def _balanced(sobol: FloatArray) -> FloatArray:
    """[count, variable] Probabilities that suit sums of many variables, from Sobol's points.

    In many dimensions those crowd along the diagonal, which narrows the bulk of such a sum.
    """
    from scipy.special import ndtri

    half = len(sobol) // 2
    variables = sobol.shape[1]
    # A digital shift. Unlike a Generator's, this stream is the same in every version of numpy.
    shift = np.random.RandomState(0).randint(half, size=variables)
    cells = (sobol[:half] * half).astype(int) ^ shift
    scores = ndtri((cells + 0.5) / half)

    # Decorrelate the normal scores, and reflect the first axis, the most even, onto the diagonal.
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    normal = np.full(variables, variables**-0.5) - np.eye(variables)[0]
    reflected = right - 2 * np.outer(right @ normal, normal) / (normal @ normal)
    scores = left @ reflected

    # Antithetic pairs, and ranks that make it a Latin hypercube again.
    rank = np.vstack([scores, -scores]).argsort(axis=0).argsort(axis=0)
    return (rank + 0.5) / len(rank)
