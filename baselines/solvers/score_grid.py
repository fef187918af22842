"""Functions of the germ's normal scores whose expectation one step ahead has a closed form.

The scores follow z' = ρ·z + √(1 − ρ²)·ε, variable by variable. A function depends on a few
orthonormal combinations y = Uᵀz, and is linear along each between its nodes and beyond them. U is
turned so that the combinations' innovations are independent. Given all of z, the expectation is
then a product of one-dimensional normal integrals, whatever the number of variables.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from plmp_gym.arrays import Array

_MOST_AXES = 4
_MOST_NODES = 65


@dataclass(frozen=True, eq=False)
class ScoreGrid:
    """Values are [function, point], with the points in the order of `scores`."""

    correlation: Array
    """[variable] ρ"""
    directions: Array
    """[variable, axis] U"""
    nodes: tuple[Array, ...]
    """[axis][node]"""

    @classmethod
    def fitted(cls, influence: Array, correlation: Array, points: int) -> "ScoreGrid":
        """At most so many points, placed where the scores matter.

        Args:
            influence: [variable, variable] The sum of g·gᵀ over the slopes g of all that matters.
        """
        # Variables that persist differently must be told apart, even if only their sum is priced.
        decay = np.outer(correlation, correlation)
        influence = influence * sum(decay**lag for lag in range(4))
        directions = np.linalg.eigh(influence)[1][:, ::-1][:, :_MOST_AXES]
        if np.ptp(correlation**2) > 0:
            directions = directions @ np.linalg.eigh(directions.T * correlation**2 @ directions)[1]
        size = np.sqrt(np.abs(np.diag(directions.T @ influence @ directions)))
        order = np.argsort(-size, kind="stable")
        counts = _share_out(size[order], points)
        kept = order[: len(counts)]
        return cls(correlation, directions[:, kept], tuple(map(spread_nodes, counts)))

    @cached_property
    def scores(self) -> Array:
        """[point, variable] What the combinations leave open is 0."""
        mesh = np.meshgrid(*self.nodes, indexing="ij")
        return np.stack([each.ravel() for each in mesh], axis=1) @ self.directions.T

    def at(self, values: Array, score: Array) -> Array:
        """[function, batch] At scores [batch, variable]."""
        return self._mean(values, score, 0 * self._innovation)

    def expected(self, values: Array, before: Array) -> Array:
        """[function, batch] The exact mean, given the scores [batch, variable] a step before."""
        return self._mean(values, before * self.correlation, self._innovation)

    def expected_at_first(self, values: Array) -> Array:
        """[function, 1] The exact mean at the day's first step."""
        return self._mean(values, np.zeros((1, len(self.correlation))), np.ones(len(self.nodes)))

    def step_back(self, values: Array) -> Array:
        """[function, point] About `expected` at the grid's own points, for the induction."""
        functions = len(values)
        for matrix in reversed(self._transitions):
            values = matrix @ values.reshape(-1, len(matrix)).T
        return values.reshape(-1, functions).T.copy()

    @cached_property
    def _innovation(self) -> Array:
        """[axis] The standard deviation of y given the scores a step before."""
        return np.sqrt((1 - self.correlation**2) @ self.directions**2)

    @cached_property
    def _transitions(self) -> list[Array]:
        persistence = self.correlation @ self.directions**2
        return [transition_matrix(*each) for each in zip(self.nodes, persistence, strict=True)]

    def _mean(self, values: Array, score: Array, deviation: Array) -> Array:
        first, *others = (
            normal_weights(*each)
            for each in zip(self.nodes, (score @ self.directions).T, deviation, strict=True)
        )
        rest = np.ones((len(score), 1))
        for weights in others:
            rest = (rest[:, :, None] * weights[:, None]).reshape(len(score), -1)
        values = values.reshape(len(values), first.shape[1], -1)
        if first.shape[1] > rest.shape[1]:
            first, rest, values = rest, first, values.mT
        summed = rest @ values.reshape(-1, rest.shape[1]).T
        return (summed.reshape(len(score), len(values), -1) @ first[..., None])[..., 0].T


def spread_nodes(count: int) -> Array:
    """Nodes for a standard normal score, closer where it is more likely."""
    return math.sqrt(3) * ndtri((np.arange(count) + 0.5) / count)


def normal_weights(nodes: Array, mean: Array, deviation: Any) -> Array:
    """[batch, node] Those that give E f(Y) for a normal Y, from f at the nodes.

    f is a line plus a hinge (Y − x)⁺ at each inner node x, and each hinge's mean is known.
    """
    hinge = mean[:, None] - nodes
    inner = hinge[:, 1:-1]
    if np.any(deviation):
        scale = np.maximum(np.reshape(deviation, (-1, 1)), 1e-12)
        reach = inner / scale
        inner[:] = inner * ndtr(reach) + scale / math.sqrt(2 * math.pi) * np.exp(-(reach**2) / 2)
    else:
        inner[:] = inner.clip(0)
    hinge[:, -1] = 0
    beyond = np.zeros((len(mean), len(nodes) + 1))
    beyond[:, 0], beyond[:, 1:-1] = 1, (hinge[:, :-1] - hinge[:, 1:]) / np.diff(nodes)
    return beyond[:, :-1] - beyond[:, 1:]


def transition_matrix(nodes: Array, correlation: float) -> Array:
    """[node, next node] One AR(1) step.

    Reading between nodes spreads the score further, so the innovation is narrowed by as much.
    """
    mean, variance = correlation * nodes, 1 - correlation**2
    excess = normal_weights(nodes, mean, math.sqrt(variance)) @ nodes**2 - mean**2 - variance
    return normal_weights(nodes, mean, np.sqrt((variance - excess.clip(0)).clip(0)))


def _share_out(size: Array, points: int) -> list[int]:
    """Each axis's nodes: the next goes where the error, size / nodes², is largest."""
    counts = np.ones(len(size), int)
    counts[0] = 2
    while True:
        error = size / (counts - 0.7) ** 2 * (counts.prod() // counts * (counts + 1) <= points)
        error[(counts >= _MOST_NODES) | (size < 1e-6 * size[0])] = 0
        if not error.any():
            return counts[counts > 1].tolist()
        counts[error.argmax()] += 1
