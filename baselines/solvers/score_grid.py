"""Functions of the germ's normal scores whose expectation one step ahead has a closed form.

The scores follow z' = ρ·z + √(1 − ρ²)·ε, variable by variable. A function depends on a few
orthonormal combinations y = Uᵀz, and is linear along each between its knots and beyond them. U is
turned so that the combinations' innovations are independent. Given all of z, the expectation is
then a product of one-dimensional normal integrals, whatever the number of variables.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from baselines.solvers.compiled import kernel
from plmp_gym.arrays import FloatArray, Number

_MOST_AXES = 4
_MOST_KNOTS = 65
_REACH = 6.5
"""In standard deviations. Beyond it, a hinge's mean is its value to ten digits."""


@dataclass(frozen=True, eq=False)
class ScoreGrid:
    """Values are [point, function], with the points in the order of `scores`."""

    correlation: FloatArray
    """[variable] ρ"""
    directions: FloatArray
    """[variable, axis] U"""
    knots: tuple[FloatArray, ...]
    """[axis][knot]"""

    @classmethod
    def fitted(cls, influence: FloatArray, correlation: FloatArray, points: int) -> "ScoreGrid":
        """At most so many points, placed where the scores matter.

        Args:
            influence: [variable, variable] The sum of g·gᵀ over the slopes g of all that matters.
        """
        # Variables that persist differently must be told apart, even if only their sum is priced.
        decay = np.outer(correlation, correlation)
        influence = influence * sum(decay**lag for lag in range(4))
        directions = np.linalg.eigh(influence).eigenvectors[:, ::-1][:, :_MOST_AXES]
        if np.ptp(correlation**2) > 0:
            kept_variance = directions.T * correlation**2 @ directions
            directions = directions @ np.linalg.eigh(kept_variance).eigenvectors
        size = np.sqrt(np.abs(np.diag(directions.T @ influence @ directions)))
        order = np.argsort(-size, kind="stable")
        counts = _allocate(size[order], points)
        kept = order[: len(counts)]
        return cls(correlation, directions[:, kept], tuple(map(_normal_knots, counts)))

    @cached_property
    def scores(self) -> FloatArray:
        """[point, variable] What the combinations leave open is 0."""
        mesh = np.meshgrid(*self.knots, indexing="ij")
        return np.stack([each.ravel() for each in mesh], axis=1) @ self.directions.T

    def at(self, values: FloatArray, score: FloatArray) -> FloatArray:
        """[batch, function] At scores [batch, variable]."""
        return self._mean(values, score, 0 * self._innovation)

    def expected(self, values: FloatArray, before: FloatArray) -> FloatArray:
        """[batch, function] The exact mean, given the scores [batch, variable] a step before."""
        return self._mean(values, before * self.correlation, self._innovation)

    def expected_at_first(self, values: FloatArray) -> FloatArray:
        """[1, function] The exact mean at an episode's first step."""
        return self._mean(values, np.zeros((1, len(self.correlation))), np.ones(len(self.knots)))

    def step_back(self, values: FloatArray) -> FloatArray:
        """[point, function] About `expected` at the grid's own points, for the induction."""
        shape = values.shape
        outer = 1
        for matrix in self._transitions:
            values = matrix @ values.reshape(outer, len(matrix), -1)
            outer *= len(matrix)
        return values.reshape(shape)

    @cached_property
    def _innovation(self) -> FloatArray:
        """[axis] The standard deviation of y given the scores a step before."""
        return np.sqrt((1 - self.correlation**2) @ self.directions**2)

    @cached_property
    def _transitions(self) -> list[FloatArray]:
        persistence = self.correlation @ self.directions**2
        return [transition_matrix(*each) for each in zip(self.knots, persistence, strict=True)]

    def _mean(self, values: FloatArray, score: FloatArray, deviation: FloatArray) -> FloatArray:
        """[batch, function] Over normal combinations around the scores', with deviations [axis]."""
        by_axis = zip(self.knots, (score @ self.directions).T, deviation, strict=True)
        first, *others = (normal_weights(*each).astype(values.dtype) for each in by_axis)
        means = first @ values.reshape(first.shape[1], -1)
        for weights in others:
            means = (weights[:, None] @ means.reshape(*weights.shape, -1))[:, 0]
        return means


def _normal_knots(count: int) -> FloatArray:
    """Knots for a standard normal score, closer where it is more likely."""
    return math.sqrt(3) * ndtri((np.arange(count) + 0.5) / count)


def normal_weights(knots: FloatArray, mean: FloatArray, deviation: Number) -> FloatArray:
    """[batch, knot] Those that give E f(Y) for a normal Y, from f at the knots.

    f is a line plus a hinge (Y − x)⁺ at each inner knot x, and each hinge's mean is known.
    """
    return _normal_weights(knots, np.array(mean), np.full(len(mean), deviation))


@kernel
def _normal_weights(knots: FloatArray, means: FloatArray, deviations: FloatArray) -> FloatArray:
    weights = np.empty((len(means), len(knots)))
    for row in range(len(means)):
        hinge = means[row] - knots[0]
        beyond = 1.0
        for knot in range(1, len(knots)):
            distance = means[row] - knots[knot]
            next_hinge = max(distance, 0.0) if knot < len(knots) - 1 else 0.0
            if abs(distance) < _REACH * deviations[row] and knot < len(knots) - 1:
                reach = distance / deviations[row]
                density = math.exp(-reach * reach / 2) / math.sqrt(2 * math.pi)
                chance = math.erfc(-reach / math.sqrt(2)) / 2
                next_hinge = distance * chance + deviations[row] * density
            next_beyond = (hinge - next_hinge) / (knots[knot] - knots[knot - 1])
            weights[row, knot - 1] = beyond - next_beyond
            hinge = next_hinge
            beyond = next_beyond
        weights[row, -1] = beyond
    return weights


def transition_matrix(knots: FloatArray, correlation: float) -> FloatArray:
    """[knot, next knot] One AR(1) step.

    Reading between knots spreads the score further, so the innovation is narrowed by as much.
    """
    mean = correlation * knots
    variance = 1 - correlation**2
    excess = normal_weights(knots, mean, math.sqrt(variance)) @ knots**2 - mean**2 - variance
    return normal_weights(knots, mean, np.sqrt((variance - excess.clip(0)).clip(0)))


def _allocate(size: FloatArray, points: int) -> list[int]:
    """Each axis's knots: the next goes where the error, size / knots², is largest."""
    counts = np.ones(len(size), int)
    counts[0] = 2
    while True:
        can_grow = counts.prod() // counts * (counts + 1) <= points
        error = size / (counts - 0.7) ** 2 * can_grow
        error[(counts >= _MOST_KNOTS) | (size < 1e-6 * size[0])] = 0
        if not error.any():
            return counts[counts > 1].tolist()
        counts[error.argmax()] += 1
