"""How far the AC power flow can lie beyond its linearisation.

The branch flow equations are linear in all but each branch's squared current ℓ = |S|² / v. When S
and v change by ΔS and Δv, ℓ lies above its tangent by exactly

    |ΔS − S·Δv / v|² / (v + Δv).

Call the term in bars the branch's *swing*. That much more current draws r + jx times as much power,
which the Jacobian turns into lower voltages and higher downstream flows.

If the germ's swing is at most g, and site j's is m_j at its rated power, of which it uses the share
a_j in either direction, then by the Cauchy–Schwarz inequality

    swing² ≤ g² + Σ_j (2 g m_j · a_j + m_j Σ_i m_i · a_j²).

So each site's part of the error has a bound that does not depend on what the others do.
"""

from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.market.network.ac_jacobian import AcJacobian
from plmp_gym.market.network.limits import VOLTAGE
from plmp_gym.market.network.model import GridModel

_EXTRA_SIGMAS = 1.5
"""The germ's swing counts up to Γ and this many standard deviations, which it seldom passes."""
_LOWEST_VOLTAGE_PU = 0.8
"""Stands for the lower limit of a case that sets a still lower one, or none."""


class ErrorBound(NamedTuple):
    """z under AC is at most its linearisation plus  by_germ + Σ_j (linear·a_j + quadratic·a_j²)."""

    by_germ: FloatArray
    """[...]"""
    linear: FloatArray
    """[..., site]"""
    quadratic: FloatArray
    """[..., site]"""

    def take(self, chosen: BoolArray) -> "ErrorBound":
        return ErrorBound(self.by_germ[chosen], self.linear[chosen], self.quadratic[chosen])


class Curvature:
    """The error's bound at a grid's steps, for storage of `power_mw` [site] at `nodes` [site]."""

    def __init__(
        self, grid: GridModel, amounts: FloatArray, nodes: IntArray, power_mw: FloatArray
    ) -> None:
        assert isinstance(grid, AcJacobian), "LinDistFlow has no losses."
        self._grid = grid
        by_term = np.tensordot(grid.pattern, amounts[..., 1:].transpose(1, 2, 0), 1)
        sigmas = grid.limits.case.gamma + _EXTRA_SIGMAS
        germ = sigmas * np.linalg.norm(self._swing(by_term), axis=1, keepdims=True)

        by_site = np.zeros((2, grid.limits.nodes, len(nodes), 1))
        by_site[0, nodes, range(len(nodes)), 0] = power_mw
        sites = self._swing(by_site)
        together = sites.sum(axis=1, keepdims=True)

        squared_swings = np.concatenate([germ**2, 2 * germ * sites, sites * together], axis=1)
        self._error = self._state_error(squared_swings)

    def highest(self) -> FloatArray:
        """[grid row] The most error at any step, with every site at its rated power."""
        weights = self._grid.limits.weights
        rise = np.maximum(self._error, 0).sum(axis=2).max(axis=2)
        fall = np.minimum(self._error, 0).sum(axis=2).min(axis=2)
        return (np.maximum(weights, 0) @ rise + np.minimum(weights, 0) @ fall).ravel()

    def bound(self, rows: IntArray) -> ErrorBound:
        """For [step, row]. An error of v, P or Q that relieves a limit is not counted on."""
        node, weights = self._grid.limits.on_state(rows)
        parts = weights.T[..., None, None] * self._error[:, node]
        error = np.maximum(parts, 0).sum(axis=0).transpose(2, 0, 1)
        linear, quadratic = np.split(error[..., 1:], 2, axis=2)
        return ErrorBound(error[..., 0], linear, quadratic)

    def _swing(self, demand: FloatArray) -> FloatArray:
        """Demand [2, node, column, step] -> each node's branch's swing [node, column, step]."""
        v, p, q = self._grid.point[:, :, None]
        dv, dp, dq = self._grid.forward(demand)
        return np.hypot(dp - p * dv / v, dq - q * dv / v)

    def _state_error(self, squared_swing: FloatArray) -> FloatArray:
        """[node, column, step] -> the error of the state [3, node, column, step]."""
        feeder = self._grid.feeder
        lowest_pu = max(self._grid.limits.case.voltage_pu[0], _LOWEST_VOLTAGE_PU)
        current = squared_swing / np.minimum(self._grid.point[VOLTAGE], lowest_pu**2)[:, None]
        impedance = np.stack([feeder.resistance, feeder.reactance])[..., None, None]
        error = self._grid.forward(impedance * current)
        # As demand at the branch's far end, its losses would drop its voltage twice as much.
        error[VOLTAGE] += feeder.sum_along_path((impedance**2).sum(axis=0) * current)
        return error
