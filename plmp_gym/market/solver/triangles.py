"""A unit's best answer to its prices, in closed form.

A unit has a mean μ and a deviation of length σ, with low ≤ μ ∓ γσ ≤ high. It is paid q for its
mean and a vector of length s for its deviation, so the deviation points along that vector. What is
left is to minimise ½ h_0 μ² + ½ h_1 σ² − q μ − s σ over a triangle.
"""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array

FAR = 1e30
"""Stands for a bound that is not there."""


def triangles(low: Array, high: Array, gamma: Array, deviates: Array) -> Array:
    """[4, ...] The bounds, γ, and the largest σ."""
    top = (high - low) / np.maximum(2 * gamma, 1 / FAR)
    return np.stack([low, high, gamma, top * deviates])


def answer(shape: Array, curvature: Array, q: Array, s: Array) -> tuple[Array, Array]:
    """The best μ and σ in the `triangles`, with h_0 and h_1 as `curvature`."""
    (low, high, gamma, top), (h0, h1) = shape, curvature
    # With μ at its best, the slope of the cost in σ is the largest of three rising lines.
    wish = q / h0
    stiff = gamma * h0
    on_edge = np.minimum(high - wish, wish - low)
    on_edge *= stiff
    on_edge += s
    on_edge /= h1 + gamma * stiff
    sigma = np.minimum(s / h1, on_edge, out=on_edge)
    np.maximum(np.minimum(sigma, top, out=sigma), 0, out=sigma)
    inset = gamma * sigma
    return np.minimum(np.maximum(wish, low + inset, out=wish), high - inset, out=wish), sigma


@dataclass(frozen=True)
class Compliance:
    """How answers move with the prices, while each stays on its corner, edge or inside.

    Arrays are [step, unit]. Only the first few units deviate.
    """

    mean: Array
    """The move of a μ that is free, for each unit of q."""
    tilt: Array
    """The move of μ with σ along an edge."""
    along: Array
    """The move of σ, for each unit of s + tilt·q."""
    across: Array
    """The move of the deviation, for each unit of price at right angles to it."""
    direction: Array
    """[k − 1, step, unit] Of the deviation."""

    @classmethod
    def at(
        cls,
        shape: Array,
        curvature: Array,
        target: Array,
        prices: tuple[Array, Array],
        best: tuple[Array, Array],
        direction: Array,
    ) -> "Compliance":
        """At the `best` answer to the `prices`, but as if the curvature were `target`."""
        (_, _, gamma, top), (q, s), (mean, sigma) = shape, prices, best
        side = np.sign(mean - q / curvature[0])
        moves = (sigma > 0) & (sigma < top)
        free = (side == 0) & (moves | (top == 0)) & (shape[0] < shape[1])
        some = (slice(None), slice(direction.shape[2]))
        tilt, sigma, stiffness = (side * gamma)[some], sigma[some], target[1][some]
        held = np.maximum(s[some] - curvature[1][some] * sigma, 0)
        return cls(
            mean=free / target[0],
            tilt=tilt,
            along=moves[some] / (stiffness + tilt * tilt * target[0][some]),
            across=sigma / (held + stiffness * sigma),
            direction=direction,
        )

    def move(self, mean: Array, deviation: Array) -> tuple[Array, Array]:
        """A change of the prices [step, unit] and [k − 1, step, unit] -> that of the answers."""
        some = (slice(None), slice(deviation.shape[2]))
        lengthwise = dot(self.direction, deviation)
        stretch = self.along * (lengthwise + self.tilt * mean[some])
        moved = self.mean * mean
        moved[some] += self.tilt * stretch
        turned = self.across * deviation
        turned += (stretch - self.across * lengthwise) * self.direction
        return moved, turned

    def matrix(self) -> Array:
        """[k, k, step, unit] `move` for the units that deviate."""
        terms, steps, count = self.direction.shape
        matrix = np.empty((terms + 1, terms + 1, steps, count))
        coupled = self.along * self.tilt
        matrix[0, 0] = self.mean[:, :count] + coupled * self.tilt
        matrix[0, 1:] = matrix[1:, 0] = coupled * self.direction
        scaled = (self.along - self.across) * self.direction
        np.multiply(scaled[:, None], self.direction, out=matrix[1:, 1:])
        matrix.reshape(-1, steps, count)[terms + 2 :: terms + 2] += self.across
        return matrix


def dot(first: Array, second: Array) -> Array:
    """Over the first axis."""
    return np.einsum("ktu,ktu->tu", first, second)
