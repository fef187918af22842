"""`mpc`: plan on the expected prices, take the first step, and plan again.

This is certainty-equivalent model predictive control. With independent steps the expected delta
price is zero, and `forecast="updated"` shows it. Otherwise each germ variable's normal score z is
AR(1), so its Hermite polynomials decay exactly (Mehler's formula):

    E[He_n(z later by j) | z] = ρ^(n·j) · He_n(z)

Every price is expanded in them, and their means are taken over the quantile bin in which the
observed price lies.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from baselines.planner import Planner
from baselines.solvers import base_stock, price_curves
from baselines.solvers.price_curves import Curve
from baselines.solvers.problem import DayProblem, by_day
from baselines.solvers.value_iteration import ValuesByDay
from plmp_gym.arrays import FloatArray, IntArray, distinct
from plmp_gym.envs.copula import LEVELS, germ_quantiles, score_at
from plmp_gym.envs.observation import Reading
from plmp_gym.market.envelope import Envelope
from plmp_gym.problem import Stage, Value

_BINS = 32
_ORDERS = np.arange(1, 9)
_TYPICAL_GERMS = 128
"""The first so many of the fixed germs give the expected envelopes and redispatched prices."""
_MOST_CACHED_SHAPES = 10_000
_SHORT_DAY = 48
"""In steps. The recursion's time grows with their square, if it is redone at each."""


class ModelPredictive(Planner):
    """The row `mpc`: plans on what it expects of the later steps, as if that were certain.

    It expects the prices given the germ, where `forecast="updated"` shows it, and else given the
    latest price. The later own load is as that forecast shows it, or else its mean. Later envelopes
    are taken at their means. Later redispatched prices are taken at their means for each power,
    and moved by their regression on the germ's scores.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with `predict`. Tell it the day with `begin_episodes` after each reset.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import ModelPredictive
        >>> env = gym.make("PLMP-ESS-v0", correlation=0.8)
        >>> policy = ModelPredictive(env)
        >>> observation, info = env.reset(seed=0)
        >>> policy.begin_episodes(info["day"])
        >>> policy.predict(observation)[0] in env.action_space
        True
    """

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        self._persists = bool(self._prosumer.correlation.any())
        self._forecast = PriceForecast(self._problem)
        self._values_at_means = ValuesByDay(self._solve_at_means)
        self._typical: dict[int, FloatArray] = {}

    def _choose(self, seen: Reading, day: IntArray) -> FloatArray:
        if not self._uses_base_stock:
            return super()._choose(seen, day)
        price, own_load, row = self._expected(seen, day)
        price = price[:, row]
        if not self._delay:
            price = np.vstack([seen.price * self._prices.scale, price])
        if "own_load" in seen.layout:
            own_load = self._own_load_from_now(seen, own_load)
        envelope = None
        if self._problem.reads_envelope:
            shares = self._typical_of(day).T[:, seen.step :]
            shares[:, 0] = seen.envelope
            envelope = Envelope(*shares)
        step = self._problem.steps[seen.step :, None]
        stages = self._problem.stage(day, step, price, own_load, envelope)
        action, is_sound = base_stock.first_action(stages, seen.state_of_charge)
        if not is_sound.all():
            unsound = np.flatnonzero(~is_sound)
            for alike, part in self._problem.by_grid(day[unsound]):
                rows = unsound[part]
                own = stages.select(np.s_[:, rows])
                action[rows] = self._recursion(alike).first_action(own, seen.state_of_charge[rows])
        return action

    @cached_property
    def _uses_base_stock(self) -> bool:
        """The recursion is quicker only where episodes share a plan, or steps do."""
        prosumer = self._prosumer
        if prosumer.discrete or prosumer.redispatch is not None:
            return False
        if self._sees_germ or prosumer.has_envelope or prosumer.options.has_bill:
            return True
        return self._persists and prosumer.impact is None and prosumer.steps > _SHORT_DAY

    def _own_load_from_now(self, seen: Reading, expected: FloatArray | None) -> FloatArray:
        """[step from now, batch]"""
        own_load = seen["mean_own_load"].T
        if expected is not None:
            own_load[len(own_load) - len(expected) :] = expected
        if not self._delay:
            own_load[0] = seen["own_load"][:, 0]
        return own_load

    def _expected(
        self, seen: Reading, day: IntArray
    ) -> tuple[FloatArray, FloatArray | None, IntArray]:
        """The delta prices and own loads [step not yet shown, row], and the rows [batch]."""
        if self._sees_germ:
            own_load = seen["expected_own_load"].T if "own_load" in seen.layout else None
            return seen["expected"].T * self._prices.scale, own_load, np.arange(len(day))
        latest = seen.step - self._delay
        price, row = self._forecast.after(latest, day, seen.price * self._prices.scale)
        return price, None, row

    def _expected_now(self, seen: Reading, day: IntArray) -> tuple[FloatArray, Value]:
        price, own_load, row = self._expected(seen, day)
        return price[0, row], None if own_load is None else own_load[0]

    def _value_after(self, seen: Reading, day: IntArray) -> tuple[FloatArray, IntArray]:
        if not self._persists:
            return self._values_at_means.before(seen.step + 1, day)
        if self._problem.inference is not None:
            stages = self._expected_curves(seen.step, day, self._problem.inference.germ)
            row: IntArray = np.arange(len(day))
        else:
            price, own_load, row = self._expected(seen, day)
            day_of_row = np.empty(price.shape[1], int)
            day_of_row[row] = day
            later = slice(self._delay, None)
            own_load = None if own_load is None else own_load[later]
            stages = self._later_stages(seen.step, day_of_row, price[later], own_load)
        return self._recursion(day[0]).values(stages.select(np.s_[:, None]))[0], row

    def _solve_at_means(self, days: IntArray) -> list[FloatArray]:
        """With independent steps the forecast never changes, so one recursion serves the day."""
        if self._problem.inference is not None:
            stages = self._expected_curves(-1, days, None)
        else:
            stages = self._later_stages(-1, days, np.zeros((self._prosumer.steps, len(days))), None)
        return self._recursion(days[0]).values(stages.select(np.s_[:, None]))

    def _later_stages(self, step: int, day: IntArray, price: FloatArray, own_load: Value) -> Stage:
        """[later step, row]"""
        envelope = None
        if self._problem.reads_envelope:
            envelope = Envelope(*self._typical_of(day).T[:, step + 1 :])
        later = self._problem.steps[step + 1 :, None]
        return self._problem.stage(day, later, price, own_load, envelope)

    def _expected_curves(self, step: int, day: IntArray, germ: FloatArray | None) -> Stage:
        """[later step, row] Under redispatch, given this step's germs [row, variable] if any."""
        days, which = distinct(day)
        fits = self._typical_of(days)[:, step + 1 :]
        price = fits[which, :, 0].swapaxes(0, 1)
        if germ is not None:
            lag = np.arange(1, len(price) + 1)[:, None, None]
            score = score_at(self._prosumer.market, germ) * self._prosumer.correlation**lag
            for place, part in by_day(which):
                price[:, part] += score[:, part] @ fits[place, :, 1:]
        curve = Curve.without_jumps(price_curves.sampled_actions(self._prosumer), price)
        return price_curves.with_curve(self._later_stages(step, day, price[..., 0], None), curve)

    def _typical_of(self, day: IntArray) -> FloatArray:
        """Mean envelopes [row, step, way], or the curves' fits [row, step, 1 + variable, level]."""
        days, which = distinct(day)
        problem = self._problem
        germ = problem.germs[:_TYPICAL_GERMS]
        for each in set(days.tolist()) - set(self._typical):
            market_step = each * len(problem.steps) + problem.steps[:, None]
            if problem.reads_envelope:
                envelope = self._prosumer.envelope(market_step, germ)
                self._typical[each] = np.stack(envelope, axis=2).mean(axis=1)
            else:
                curve = price_curves.curves(self._prosumer, market_step, germ)
                terms = np.insert(problem.scores[:_TYPICAL_GERMS], 0, 1, axis=1)
                self._typical[each] = np.linalg.pinv(terms) @ curve.price
        return np.stack([self._typical[each] for each in days.tolist()])[which]


class PriceForecast:
    """The expected later delta prices, given only the latest one."""

    def __init__(self, problem: DayProblem) -> None:
        self._problem = problem
        self._delta = problem.prosumer.prices.delta
        self._correlation = problem.prosumer.correlation
        self._bins_by_shape: dict[bytes, tuple[FloatArray, FloatArray]] = {}

    def after(self, step: int, day: IntArray, price: FloatArray) -> tuple[FloatArray, IntArray]:
        """The prices [later step, row] given this step's [batch], and the rows [batch].

        Episodes share a row if their day and their price's bin are the same. Step −1 tells nothing.
        """
        days, which = distinct(day)
        later = self._delta[days, step + 1 :]
        if step < 0 or not self._correlation.any():
            return np.zeros(later.shape[1::-1]), which

        size = np.linalg.norm(self._delta[days, step], axis=1, keepdims=True)
        shapes = (self._delta[days, step] / size.clip(1e-300)).round(12)
        edges, means = map(np.array, zip(*map(self._bins, shapes), strict=True))
        own_bin = (price[:, None] > (edges * size)[which]).sum(axis=1)
        cases, row = distinct(which * _BINS + own_bin)
        of_day, of_bin = np.divmod(cases, _BINS)

        hermite_means = means[of_day, of_bin]
        decay = self._decay[: later.shape[1]]
        expected = np.zeros((later.shape[1], len(cases)))
        for term in np.flatnonzero(later.any(axis=(0, 1))):
            expected += later[of_day, :, term].T * (
                decay @ (hermite_means * self._expansion[term]).T
            )
        return expected, row

    def _bins(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For a price's coefficients: its bins' edges, and their Hermite means [bin, term]."""
        known = self._bins_by_shape
        key = shape.tobytes()
        if key not in known:
            if len(known) > _MOST_CACHED_SHAPES:
                known.clear()
            samples = shape @ self._problem.basis
            members = samples.argsort().reshape(_BINS, -1)
            means = self._hermite_at_germs[members].mean(axis=1) * shape.any()
            known[key] = samples[members[1:, 0]], means
        return known[key]

    @cached_property
    def _decay(self) -> FloatArray:
        """[lag − 1, variable·order] ρ^(n·j)"""
        lag = self._problem.steps[:, None, None] + 1
        return (self._correlation[:, None] ** (lag * _ORDERS)).reshape(len(lag), -1)

    @cached_property
    def _hermite_at_germs(self) -> FloatArray:
        """[point, variable·order]"""
        scores = self._problem.scores
        return _hermite(scores).reshape(len(scores), -1)

    @cached_property
    def _expansion(self) -> FloatArray:
        """[k ≥ 1, variable·order] No price has a term that mixes two variables."""
        from scipy.special import ndtri

        market = self._problem.prosumer.market
        germ = market.case.germ
        quantiles = germ_quantiles(market)
        at_levels = _hermite(ndtri((np.arange(LEVELS) + 0.5) / LEVELS))
        expansion = np.zeros((len(germ.terms) - 1, len(quantiles), len(_ORDERS)))
        for i, variable in enumerate(germ.variables):
            for degree, psi in enumerate(variable.polynomials(quantiles[i]), 1):
                expansion[germ.term(i, degree) - 1, i] = psi @ at_levels / LEVELS
        return expansion.reshape(len(expansion), -1)


def _hermite(score: FloatArray) -> FloatArray:
    """[..., order] The orthonormal Hermite polynomials."""
    return hermevander(score, _ORDERS[-1])[..., 1:] / np.sqrt([math.factorial(n) for n in _ORDERS])
