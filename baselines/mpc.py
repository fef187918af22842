"""`mpc`: plan on the expected prices, take the first step, and plan again."""

import math
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from baselines.planner import Planner
from plmp_gym.arrays import Array
from plmp_gym.envs.episodes import LEVELS, germ_quantiles
from plmp_gym.market.frames import GERM_POINTS

_SLICES = 32
_ORDERS = np.arange(1, 9)


class ModelPredictive(Planner):
    """Plans on E[π_Δ of each later step | this step's π_Δ], as if that were certain.

    With independent steps that expectation is zero. Otherwise each germ variable's normal score z
    is AR(1), so its Hermite polynomials decay exactly: E[He_n(z later by j) | z] = ρ^(n·j) He_n(z).
    Every price is expanded in them, and their means are taken over the slice of this step's
    distribution in which the observed price lies, one of 32 equally likely ones.
    """

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        from scipy.special import ndtri

        super().__init__(env, agent=agent)
        germ, quantiles = self._prosumer.market.case.germ, germ_quantiles(self._prosumer.market)
        self._correlation = self._prosumer.options.correlation
        self._slices = _SLICES if self._correlation else 1
        self._at_points = _hermite(ndtri(germ.quasi_uniform(GERM_POINTS))).reshape(GERM_POINTS, -1)
        """[point, variable·order]"""
        at_levels = _hermite(ndtri((np.arange(LEVELS) + 0.5) / LEVELS))
        # Inputs follow one variable each, so no price has a term that mixes two.
        self._expansion = np.zeros((len(germ.terms) - 1, len(quantiles), len(_ORDERS)))
        """[k ≥ 1, variable, order]"""
        for i, variable in enumerate(germ.variables):
            for degree, psi in enumerate(variable.polynomials(quantiles[i]), 1):
                self._expansion[germ.term(i, degree) - 1, i] = psi @ at_levels / LEVELS

    def _value_after(self, step: int, day: Array, price: Array) -> tuple[Array, Array]:
        days, which = np.unique(day, return_inverse=True)
        edges, expected = map(
            np.array, zip(*(self._expect(each, step) for each in days), strict=True)
        )
        own_slice = (price[:, None] > edges[which]).sum(axis=1)
        problems, row = np.unique(which * self._slices + own_slice, return_inverse=True)
        of_day, of_slice = np.divmod(problems, self._slices)
        ahead = expected[of_day, of_slice].T[:, None].copy()
        later = days[of_day], slice(step + 1, None)
        values = self._bellman.values(
            list(ahead),
            [np.ones((1, 1))] * len(ahead),
            self._prices.day_ahead[later].T,
            self._impact[later].T,
        )
        return values[0], row

    def _expect(self, day: int, step: int) -> tuple[Array, Array]:
        """The edges between this step's slices, and the expected prices [slice, later step]."""
        now, later = self._prices.delta[day, step], self._prices.delta[day, step + 1 :]
        if not (self._correlation and now.any()):
            return np.zeros(self._slices - 1), np.zeros((self._slices, len(later)))
        samples = now @ self._basis
        members = samples.argsort().reshape(self._slices, -1)
        means = self._at_points[members].mean(axis=1).reshape(self._slices, -1, len(_ORDERS))
        decay = self._correlation ** np.outer(np.arange(1, len(later) + 1), _ORDERS)
        weights = np.tensordot(later, self._expansion, 1) * decay[:, None]
        return samples[members[1:, 0]], np.einsum("svn,jvn->sj", means, weights)


def _hermite(score: Array) -> Array:
    """[..., order] The orthonormal Hermite polynomials."""
    return hermevander(score, _ORDERS[-1])[..., 1:] / np.sqrt([math.factorial(n) for n in _ORDERS])
