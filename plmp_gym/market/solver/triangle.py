"""One generator's best response to its prices, in closed form, and its slope in them.

The generator has a mean μ and a deviation of length σ. It is paid q for its mean, and a vector of
length s for its deviation, so the deviation points along that vector. What is left is

    minimise    ½ h_0·μ² + ½ h_1·σ² − q·μ − s·σ
    subject to  low ≤ μ − γσ,   μ + γσ ≤ high,   σ ≥ 0.

The feasible set is a triangle in (μ, σ), with its *apex* at σ = (high − low) / 2γ. With no bounds,
the answer is μ* = q / h_0 and σ = s / h_1. On the edge that is nearer to μ*, at the distance d,

    σ = (s + γ·h_0·d) / (h_1 + γ²·h_0).

The best σ is the least of those two and the apex, and not below 0. The best μ is μ*, clipped.
"""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.market.solver.cones import UNBOUNDED

TINY = 1e-200
"""Added to a square whose root is divided by."""


def triangles(low: FloatArray, high: FloatArray, gamma: FloatArray) -> FloatArray:
    """[4, ...] `low`, `high`, γ and the apex's σ."""
    apex = (high - low) / np.maximum(2 * gamma, 1 / UNBOUNDED)
    return np.array([low, high, gamma, apex])


def best_point(
    triangle: FloatArray, curvature: FloatArray, q: FloatArray, s: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The best μ and σ in the `triangles`. `curvature` begins with h_0 and h_1."""
    # This is the solver's innermost function, so it reuses its arrays.
    low, high, gamma, apex = triangle
    h_0 = curvature[0]
    h_1 = curvature[1]
    free_mean = q / h_0
    gamma_h_0 = gamma * h_0

    on_edge = np.minimum(high - free_mean, free_mean - low)  # d, and then the σ on that edge.
    on_edge *= gamma_h_0
    on_edge += s
    on_edge /= h_1 + gamma * gamma_h_0
    sigma = np.minimum(s / h_1, on_edge, out=on_edge)
    np.minimum(sigma, apex, out=sigma)
    np.maximum(sigma, 0, out=sigma)

    margin = gamma * sigma
    mean = np.maximum(free_mean, low + margin, out=free_mean)
    np.minimum(mean, high - margin, out=mean)
    return mean, sigma


@dataclass(frozen=True)
class ResponseJacobian:
    """How best responses move with the prices, while each stays on its corner, edge or inside.

    For a change dq of the mean's price and dp of the deviation's, whose direction is e:

        dσ = along · (e·dp + tilt·dq)
        dμ = mean · dq + tilt · dσ
        the deviation moves by  dσ·e + across · (the part of dp at right angles to e)

    Arrays are [step, unit].
    """

    mean: FloatArray
    tilt: FloatArray
    """±γ on an edge, and 0 inside."""
    along: FloatArray
    across: FloatArray
    direction: FloatArray
    """[k − 1, step, unit] e"""

    @classmethod
    def at(
        cls,
        triangle: FloatArray,
        curvature: FloatArray,
        *,
        side: FloatArray,
        sigma: FloatArray,
        held: FloatArray,
        direction: FloatArray,
    ) -> "ResponseJacobian":
        """At a best response.

        Args:
            triangle: As `triangles` gives it.
            curvature: It begins with the h_0 and h_1 that the slopes are for.
            side: +1 where μ is held up by its bound, −1 where it is held down, and else 0.
            sigma: The response's σ.
            held: The part of s that the bounds hold.
            direction: e
        """
        _, _, gamma, apex = triangle
        tilt = side * gamma
        off_corner = (sigma > 0) & (sigma < apex)
        return cls(
            mean=(off_corner & (side == 0)) / curvature[0],
            tilt=tilt,
            along=off_corner / (curvature[1] + tilt * tilt * curvature[0]),
            across=sigma / (held + curvature[1] * sigma),
            direction=direction,
        )

    def times(self, prices: FloatArray) -> FloatArray:
        """A change of the prices [k, step, unit] -> that of the responses."""
        lengthwise = dot(self.direction, prices[1:])
        sigma_change = self.along * (lengthwise + self.tilt * prices[0])
        change = self.across * prices
        change[0] = self.mean * prices[0] + self.tilt * sigma_change
        change[1:] += (sigma_change - self.across * lengthwise) * self.direction
        return change

    def matrix(self) -> FloatArray:
        """[k, k, step, unit] The matrix that `times` applies."""
        deviations, steps, units = self.direction.shape
        terms = deviations + 1
        matrix = np.empty((terms, terms, steps, units))
        coupling = self.along * self.tilt
        matrix[0, 0] = self.mean + coupling * self.tilt
        matrix[0, 1:] = coupling * self.direction
        matrix[1:, 0] = matrix[0, 1:]
        lengthwise = (self.along - self.across) * self.direction
        np.multiply(lengthwise[:, None], self.direction, out=matrix[1:, 1:])
        diagonal = matrix.reshape(-1, steps, units)[:: terms + 1]
        diagonal[1:] += self.across
        return matrix


def dot(first: FloatArray, second: FloatArray) -> FloatArray:
    """The inner product over k, of two arrays [k, step, unit]."""
    if len(first) == 1:
        return first[0] * second[0]
    return np.einsum("ktu,ktu->tu", first, second)
