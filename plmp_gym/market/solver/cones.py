"""A batch of small second-order cone programs, one for each step, scaled to order 1.

A step's unknowns are *vectors* x_j over k, which are generators' P or Q, and *scalars* u_j, such as
curtailment. Both are *columns*, the vectors first. Each *row* r is a vector over k too:

    z_r = constant_r + Σ_j slope_rj · x_j + Σ_j scalar_slope_rj · u_j

Row 0 is the import. With μ for coefficient 0 and σ for the norm of the others, the program is

    minimise    Σ_columns (linear·μ + ½ h_0·μ² + ½ h_1·σ²)
                + ½ g_0·μ(z_0)² + ½ g_1·σ(z_0)² + Σ_{k≥1} c_k·z_0k
    subject to  μ(z_r) + γ_r·σ(z_r) ≤ 0              for each row r ≥ 1
                low ≤ μ − Γσ  and  μ + Γσ ≤ high     for each column

Here h is a column's curvature, g the import's, and c the upstream price. A scalar has σ = 0. What
the import costs at the mean price c_0 is part of the columns' `linear`.
"""

from dataclasses import dataclass, replace

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray

UNBOUNDED = 1e30
"""Stands for a bound that is not there."""


@dataclass(frozen=True)
class Point:
    """Values of the unknowns, and the rows' multipliers."""

    x: FloatArray
    """[step, vector, k]"""
    u: FloatArray
    """[step, scalar]"""
    y: FloatArray
    """[step, row, k] The slope of the cost in each coefficient of z."""

    def take(self, steps: IntArray | slice) -> "Point":
        return Point(self.x[steps], self.u[steps], self.y[steps])

    def put(self, steps: IntArray | slice, other: "Point") -> None:
        self.x[steps] = other.x
        self.u[steps] = other.u
        self.y[steps] = other.y

    def in_basis(self, basis: FloatArray) -> "Point":
        """With every vector over k multiplied by `basis` [step, k, new k]."""
        return Point(self.x @ basis, self.u, self.y @ basis)


@dataclass(frozen=True)
class Columns:
    """The unknowns' own costs and bounds."""

    linear: FloatArray
    """[step, column]"""
    curvature: FloatArray
    """[2, step, column] h_0 and h_1."""
    low: FloatArray
    """[step, column]"""
    high: FloatArray
    """[step, column]"""

    def take(self, steps: IntArray | slice) -> "Columns":
        curvature = self.curvature[:, steps]
        return Columns(self.linear[steps], curvature, self.low[steps], self.high[steps])

    def part(self, columns: slice) -> "Columns":
        curvature = self.curvature[..., columns]
        return Columns(
            self.linear[:, columns], curvature, self.low[:, columns], self.high[:, columns]
        )

    def followed_by(self, other: "Columns") -> "Columns":
        return Columns(
            np.concatenate([self.linear, other.linear], axis=-1),
            np.concatenate([self.curvature, other.curvature], axis=-1),
            np.concatenate([self.low, other.low], axis=-1),
            np.concatenate([self.high, other.high], axis=-1),
        )


@dataclass(frozen=True)
class ConePrograms:
    """The data of the programs in this module's docstring."""

    constant: FloatArray
    """[step, row, k]"""
    slope: FloatArray
    """[step, row, vector]"""
    scalar_slope: FloatArray
    """[step, row, k, scalar]"""
    row_gamma: FloatArray
    """[step, row] γ"""
    columns: Columns
    column_gamma: float
    """Γ"""
    import_curvature: FloatArray
    """[2] g_0 and g_1."""
    typical_range: float
    """Of a column."""
    deviation_price: FloatArray | None = None
    """[step, k] c_k, with 0 for the mean. None if the upstream price is certain. What it makes a
    scalar cost is part of that scalar's `linear`."""

    @property
    def vectors(self) -> Columns:
        return self.columns.part(slice(self.slope.shape[2]))

    @property
    def scalars(self) -> Columns:
        return self.columns.part(slice(self.slope.shape[2], None))

    def take(self, steps: IntArray | slice) -> "ConePrograms":
        return replace(
            self,
            constant=self.constant[steps],
            slope=self.slope[steps],
            scalar_slope=self.scalar_slope[steps],
            row_gamma=self.row_gamma[steps],
            columns=self.columns.take(steps),
            deviation_price=None if self.deviation_price is None else self.deviation_price[steps],
        )

    def in_basis(self, basis: FloatArray) -> "ConePrograms":
        """As `Point.in_basis`."""
        price = self.deviation_price
        return replace(
            self,
            constant=self.constant @ basis,
            scalar_slope=basis.mT[:, None] @ self.scalar_slope,
            deviation_price=None if price is None else (price[:, None] @ basis)[:, 0],
        )

    def values(self, point: Point) -> FloatArray:
        """z [step, row, k]"""
        z = self.constant + self.slope @ point.x
        if point.u.size:
            z += (self.scalar_slope @ point.u[:, None, :, None])[..., 0]
        return z

    def deviation_cost(self) -> FloatArray | None:
        """[step, vector, k] The linear cost that an uncertain upstream price gives the vectors."""
        if self.deviation_price is None:
            return None
        return self.slope[:, 0, :, None] * self.deviation_price[:, None]

    def bound_multipliers(self, point: Point) -> FloatArray:
        """[step, vector, k] Price less marginal cost: what each vector's own bounds must hold."""
        vectors = self.vectors
        held = -(self.slope.mT @ point.y)
        held[..., 0] -= vectors.linear + vectors.curvature[0] * point.x[..., 0]
        held[..., 1:] -= vectors.curvature[1, ..., None] * point.x[..., 1:]
        if (deviation_cost := self.deviation_cost()) is not None:
            held -= deviation_cost
        return held
