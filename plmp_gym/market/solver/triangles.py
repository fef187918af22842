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
TINY = 1e-200
"""Added to a square whose root is divided by."""


def triangles(low: Array, high: Array, gamma: Array) -> Array:
    """[4, ...] The bounds, γ, and the largest σ."""
    return np.array([low, high, gamma, (high - low) / np.maximum(2 * gamma, 1 / FAR)])


def answer(shape: Array, curvature: Array, q: Array, s: Array) -> tuple[Array, Array]:
    """The best μ and σ in the `triangles`. `curvature` begins with h_0 and h_1."""
    (low, high, gamma, top), h0, h1 = shape, curvature[0], curvature[1]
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

    Arrays are [step, unit].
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
        cls, shape: Array, side: Array, sigma: Array, held: Array, direction: Array, target: Array
    ) -> "Compliance":
        """As if the curvature were `target`.

        Args:
            side: +1 where μ is held up by its bound, −1 where it is held down, and else 0.
            held: The part of s that the bounds hold.
        """
        tilt, moves = side * shape[2], (sigma > 0) & (sigma < shape[3])
        return cls(
            mean=(moves & (side == 0)) / target[0],
            tilt=tilt,
            along=moves / (target[1] + tilt * tilt * target[0]),
            across=sigma / (held + target[1] * sigma),
            direction=direction,
        )

    def move(self, prices: Array) -> Array:
        """A change of the prices [k, step, unit] -> that of the answers."""
        lengthwise = dot(self.direction, prices[1:])
        stretch = self.along * (lengthwise + self.tilt * prices[0])
        moved = self.across * prices
        moved[0] = self.mean * prices[0] + self.tilt * stretch
        moved[1:] += (stretch - self.across * lengthwise) * self.direction
        return moved

    def matrix(self) -> Array:
        """[k, k, step, unit] The same as `move`."""
        terms, steps, count = self.direction.shape
        matrix = np.empty((terms + 1, terms + 1, steps, count))
        coupled = self.along * self.tilt
        matrix[0, 0] = self.mean + coupled * self.tilt
        matrix[0, 1:] = matrix[1:, 0] = coupled * self.direction
        scaled = (self.along - self.across) * self.direction
        np.multiply(scaled[:, None], self.direction, out=matrix[1:, 1:])
        matrix.reshape(-1, steps, count)[terms + 2 :: terms + 2] += self.across
        return matrix


def dot(first: Array, second: Array) -> Array:
    """Over the first axis."""
    return first[0] * second[0] if len(first) == 1 else np.einsum("ktu,ktu->tu", first, second)
