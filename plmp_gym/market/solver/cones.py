"""A batch of small cone programs, one for each step, scaled to order 1.

Each step chooses *vectors* x [unknown, k], which are generators' P or Q, and *scalars* u, such as
curtailment. Both are *columns*, the vectors first. Row r has the value

    z_r = constant_r + Σ slope_r · x + Σ scalar_slope_r · u

Row 0 is the import, and every other row must keep z_0 + γ·σ(z) ≤ 0. A column costs

    linear · mean + ½ curvature[0] · mean² + ½ curvature[1] · σ²

and keeps low ≤ mean ∓ margin · σ ≤ high. A scalar has σ = 0. The import costs the same with
`slack` as its curvature; its linear cost is part of the columns'.
"""

from dataclasses import dataclass, replace

from plmp_gym.arrays import Array


@dataclass(frozen=True)
class Point:
    """Values of the unknowns, and the rows' multipliers."""

    x: Array
    """[step, vector, k]"""
    u: Array
    """[step, scalar]"""
    y: Array
    """[step, row, k] The slope of the cost in each coefficient of z."""

    def take(self, steps: Array | slice) -> "Point":
        return Point(self.x[steps], self.u[steps], self.y[steps])

    def put(self, steps: Array | slice, other: "Point") -> None:
        self.x[steps], self.u[steps], self.y[steps] = other.x, other.u, other.y

    def turned(self, basis: Array) -> "Point":
        """With every vector over k multiplied by `basis` [step, k, new k]."""
        return Point(self.x @ basis, self.u, self.y @ basis)


@dataclass(frozen=True)
class Cones:
    constant: Array
    """[step, row, k]"""
    slope: Array
    """[step, row, vector]"""
    scalar_slope: Array
    """[step, row, k, scalar]"""
    gamma: Array
    """[step, row]"""
    columns: Array
    """[5, step, column] `linear`, the two curvatures, `low` and `high`."""
    margin: float
    slack: Array
    """[2]"""
    size: float
    """A typical column's range."""
    deviation_price: Array | None = None
    """[step, k] The upstream price's c_k, with 0 for the mean. The scalars' `linear` has it."""

    def deviation_cost(self) -> Array:
        """[step, vector, k] What the vectors' deviations cost at an uncertain upstream price."""
        assert self.deviation_price is not None
        return self.slope[:, 0, :, None] * self.deviation_price[:, None]

    def take(self, steps: Array | slice) -> "Cones":
        return replace(
            self,
            constant=self.constant[steps],
            slope=self.slope[steps],
            scalar_slope=self.scalar_slope[steps],
            gamma=self.gamma[steps],
            columns=self.columns[:, steps],
            deviation_price=None if self.deviation_price is None else self.deviation_price[steps],
        )

    def turned(self, basis: Array) -> "Cones":
        """As `Point.turned`."""
        scalar_slope = basis.mT[:, None] @ self.scalar_slope
        price = self.deviation_price
        if price is not None:
            price = (price[:, None] @ basis)[:, 0]
        return replace(
            self, constant=self.constant @ basis, scalar_slope=scalar_slope, deviation_price=price
        )

    def values(self, point: Point) -> Array:
        """z [step, row, k]"""
        z = self.constant + self.slope @ point.x
        return z + (self.scalar_slope @ point.u[:, None, :, None])[..., 0] if point.u.size else z

    def forces(self, point: Point) -> Array:
        """[step, vector, k] Price less marginal cost: what each vector's own bounds must hold."""
        linear, mean, deviation = self.columns[:3, :, : self.slope.shape[2]]
        force = -(self.slope.mT @ point.y)
        force[..., 0] -= linear + mean * point.x[..., 0]
        force[..., 1:] -= deviation[..., None] * point.x[..., 1:]
        if self.deviation_price is not None:
            force -= self.deviation_cost()
        return force
