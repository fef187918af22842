"""`mpc`: plan on the expected prices, take the first step, and plan again."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from baselines.planning import offering, redispatched
from baselines.planning.planner import Planner
from baselines.policy import distinct
from baselines.solvers import thresholds
from baselines.solvers.curve import Curve
from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.scenarios import LEVELS, germ_quantiles, score_at
from plmp_gym.market.envelope import Envelope

_SLICES = 32
_ORDERS = np.arange(1, 9)
_TYPICAL_GERMS = 128
"""The first so many of the fixed germs give the expected envelopes and redispatched prices."""


class ModelPredictive(Planner):
    """Plans on E[π_Δ of each later step | what it sees now], as if that were certain.

    With independent steps that expectation is zero, and `forecast="updated"` shows it. Otherwise
    each germ variable's normal score z is AR(1), so its Hermite polynomials decay exactly:
    E[He_n(z later by j) | z] = ρ^(n·j) He_n(z). Every price is expanded in them, and their means
    are taken over the slice of this step's distribution in which the observed price lies, one of
    32 equally likely ones.

    Later envelopes are taken at their means. Later redispatched prices are taken at their means
    for each power, and moved by their regression on the scores.
    """

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        self._correlation = self._prosumer.correlation
        self._slices = _SLICES if self._correlation.any() else 1
        self._typical: dict[int, Array] = {}

    def _choose(self, seen: Reading, day: Array, offer: Offer) -> Array:
        if self._prosumer.discrete or offer.curve or not (self._sees_germ or self._limited):
            return super()._choose(seen, day, offer)
        # Here each episode has a plan of its own, for which a table of values would be slow.
        _, ahead, row = self._ahead(seen, day)
        step, envelope = np.arange(seen.step, seen.steps)[:, None], None
        if self._limited:
            shares = self._typical_of(day).T[:, seen.step :]
            shares[:, 0] = seen.envelope
            envelope = Envelope(*shares)
        price = np.vstack([offer.price, ahead[:, row]])
        offers = offering.at_price(self._prosumer, day, step, price, envelope)
        return thresholds.first_share(self._storage, seen.state_of_charge, offers)

    def _value_after(self, seen: Reading, day: Array) -> tuple[Array, Array]:
        step = np.arange(seen.step + 1, seen.steps)[:, None]
        if not len(step):
            return np.zeros((1, 1)), 0 * day
        if self._inference is not None:
            offers, row = self._curves_ahead(seen, day)
        else:
            of_day, ahead, row = self._ahead(seen, day)
            envelope = None
            if self._limited:
                envelope = Envelope(*self._typical_of(of_day).T[:, seen.step + 1 :])
            offers = offering.at_price(self._prosumer, of_day, step, ahead, envelope)
        values = self._bellman(day[0]).values([offers[i, None] for i in range(len(step))])
        return values[0], row

    def _ahead(self, seen: Reading, day: Array) -> tuple[Array, Array, Array]:
        """The distinct problems' days and prices [later step, row], and the rows [batch]."""
        if self._sees_germ:
            return day, seen["expected"].T * self._prices.scale, np.arange(len(day))
        days, which = distinct(day)
        edges, expected = map(
            np.array, zip(*(self._expect(each, seen.step) for each in days), strict=True)
        )
        own_slice = (seen.price[:, None] * self._prices.scale > edges[which]).sum(axis=1)
        problems, row = distinct(which * self._slices + own_slice)
        of_day, of_slice = np.divmod(problems, self._slices)
        return days[of_day], expected[of_day, of_slice].T.copy(), row

    def _expect(self, day: int, step: int) -> tuple[Array, Array]:
        """The edges between this step's slices, and the expected prices [slice, later step]."""
        now, later = self._prices.delta[day, step], self._prices.delta[day, step + 1 :]
        if self._slices == 1 or not now.any():
            return np.zeros(self._slices - 1), np.zeros((self._slices, len(later)))
        samples = self._outcomes.prices(day, step)
        members = samples.argsort().reshape(self._slices, -1)
        means = self._at_points[members].mean(axis=1).reshape(self._slices, -1, len(_ORDERS))
        power = np.outer(np.arange(1, len(later) + 1), _ORDERS)[:, None]
        weights = np.tensordot(later, self._expansion, 1) * self._correlation[:, None] ** power
        return samples[members[1:, 0]], np.einsum("svn,jvn->sj", means, weights)

    def _curves_ahead(self, seen: Reading, day: Array) -> tuple[Offer, Array]:
        """The expected offers [later step, row] under redispatch, and the rows [batch]."""
        assert self._inference is not None
        days, row = distinct(day)
        fits = self._typical_of(days)[:, seen.step + 1 :]
        price = fits[:, :, 0].swapaxes(0, 1)
        if self._correlation.any():
            lag = np.arange(1, len(price) + 1)[:, None, None]
            score = score_at(self._prosumer.market, self._inference.germ) * self._correlation**lag
            price = price[:, row]
            for i, part in offering.by_day(row):
                price[:, part] += score[:, part] @ fits[i, :, 1:]
            row = np.arange(len(day))
        return Offer.along(Curve.without_knees(redispatched.shares_of(self._prosumer), price)), row

    def _typical_of(self, day: Array) -> Array:
        """Mean envelopes [row, step, way], or the curves' fits [row, step, 1 + variable, level]."""
        days, which = distinct(day)
        for each in set(days.tolist()) - set(self._typical):
            offers = offering.at_germs(self._prosumer, each, self._outcomes.germs[:_TYPICAL_GERMS])
            if offers.room is not None:
                self._typical[each] = np.stack([offers.room.most, -offers.room.least], 2).mean(1)
            elif offers.curve is not None:
                terms = np.insert(self._outcomes.scores[:_TYPICAL_GERMS], 0, 1, axis=1)
                self._typical[each] = np.linalg.pinv(terms) @ offers.curve.price
        return np.stack([self._typical[each] for each in days.tolist()])[which]

    @cached_property
    def _at_points(self) -> Array:
        """[point, variable·order]"""
        return _hermite(self._outcomes.scores).reshape(len(self._outcomes.scores), -1)

    @cached_property
    def _expansion(self) -> Array:
        """[k ≥ 1, variable, order] No price has a term that mixes two variables."""
        from scipy.special import ndtri

        germ, quantiles = self._prosumer.market.case.germ, germ_quantiles(self._prosumer.market)
        at_levels = _hermite(ndtri((np.arange(LEVELS) + 0.5) / LEVELS))
        expansion = np.zeros((len(germ.terms) - 1, len(quantiles), len(_ORDERS)))
        for i, variable in enumerate(germ.variables):
            for degree, psi in enumerate(variable.polynomials(quantiles[i]), 1):
                expansion[germ.term(i, degree) - 1, i] = psi @ at_levels / LEVELS
        return expansion


def _hermite(score: Array) -> Array:
    """[..., order] The orthonormal Hermite polynomials."""
    return hermevander(score, _ORDERS[-1])[..., 1:] / np.sqrt([math.factorial(n) for n in _ORDERS])
