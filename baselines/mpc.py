"""`mpc`: plan on the expected prices, take the first step, and plan again.

This is certainty-equivalent model predictive control. With independent steps the expected delta
price is zero, and `forecast="updated"` shows it. Otherwise it is the mean of that same forecast
over the germs whose price lies in the quantile bin of the observed one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from baselines.planner import Group, Planner, Situation, check_delay
from baselines.solvers import foresight, price_impact
from baselines.solvers.horizon import Horizon
from baselines.solvers.price_curves import Curve
from baselines.solvers.problem import Problem
from baselines.solvers.program import Program
from baselines.solvers.value_iteration import Menus, Recursion
from plmp_gym.arrays import Array, FloatArray, IntArray, distinct
from plmp_gym.envs.copula import score_at
from plmp_gym.envs.forecast import Forecast, History, MarkovForecast

_BINS = 32
_TYPICAL_GERMS = 128
"""The first so many of the fixed germs give the expected envelopes and redispatched prices."""
_MOST_CACHED_SHAPES = 2_000


@dataclass(eq=False)
class _Expectation:
    """What is expected of a horizon before any of its errors are known."""

    outcomes: Array
    """[step]"""
    recursion: Recursion | None
    """With discrete actions or redispatch, where plans are made on a grid."""
    curve_fits: FloatArray | None
    """[step, 1 + variable, level] Under redispatch, the prices' regression on the scores."""
    values: list[FloatArray] | None = None
    """With independent steps the forecast never changes, so one recursion serves the horizon."""


class ModelPredictive(Planner[_Expectation]):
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
        check_delay(self._spec)
        self._persists = bool(self._prosumer.correlation.any())
        self._needs_program = self._spec.devices > 1 or self._spec.options.has_peak_charge
        self._by_price = PriceForecast(self._problem)

    def _solve(self, horizon: Horizon) -> _Expectation:
        problem = self._problem
        outcomes = problem.at_means(horizon)
        if problem.reads_envelope:
            envelope = problem.envelope(horizon, problem.germs[None, :_TYPICAL_GERMS])
            outcomes["up"], outcomes["down"] = envelope.mean(axis=2)
        curve_fits = recursion = None
        if problem.curves is not None:
            curve = problem.curves.at(horizon.market_times[:, None], problem.germs[:_TYPICAL_GERMS])
            terms = np.insert(problem.scores[:_TYPICAL_GERMS], 0, 1, axis=1)
            curve_fits = np.linalg.pinv(terms) @ curve.price
        if problem.curves is not None or (self._spec.discrete and not self._needs_program):
            recursion = problem.recursion(horizon, discrete=self._spec.discrete)
        return _Expectation(outcomes, recursion, curve_fits)

    def _powers(self, now: Situation[_Expectation]) -> FloatArray:
        outcomes = self._this_step(now)
        curves = self._curves(now)
        energy = now.seen.energy
        peak_mw = now.seen.peak_mw
        power = np.empty(energy.shape)
        for group, plans, row in self._expected(now):
            part = group.part
            step = now.step - group.start
            faced = plans[row, 0] if self._delay else outcomes.take(part)
            recursion = group.plan.recursion
            if recursion is None:
                state = (energy[part], peak_mw[part])
                power[part] = self._first_powers(group.horizon, step, plans, row, faced, *state)
                continue
            after = self._values(group, step, plans)
            if len(after) > 1 and curves is None:
                after = after[row]
            own_curves = curves and curves.at(part)
            power[part, 0] = recursion.best_powers(step, energy[part, 0], faced, after, own_curves)
        return power

    def _expected(
        self, now: Situation[_Expectation]
    ) -> Iterator[tuple[Group[_Expectation], Array, IntArray]]:
        """For each group, outcomes [row, step from now], and the row that each episode expects."""
        seen = now.seen
        delay = self._delay
        shown = {}
        if self._sees_germ and self._persists:
            shown["price"] = seen["expected"] * self._prosumer.prices.scale
            if "own_load" in seen.layout:
                shown["own_load"] = seen.power_mw("expected_own_load")
        price = seen.price
        goes_by_price = self._persists and not shown and self._problem.curves is None

        for group in now.groups:
            part = group.part
            step = now.step - group.start
            known = {name: values[part] for name, values in shown.items()}
            row: IntArray = np.arange(len(part)) if known else np.zeros(len(part), int)
            if goes_by_price and now.step >= delay:
                later = group.horizon.market_times[step + 1 - delay : step + seen.left]
                latest = now.times[part[0]] - delay
                known["price"], row = self._by_price.after(latest, later, price[part])

            plans = np.tile(group.plan.outcomes[step:], (row.max() + 1, 1))
            for name, values in known.items():
                plans[name][:, 1 - delay : seen.left] = values
            if "own_load" in known and "own_pv" in seen.layout:
                plans["curtailable"] = np.maximum(plans["curtailable"], -plans["own_load"])
            yield group, plans, row

    def _first_powers(
        self,
        horizon: Horizon,
        step: int,
        plans: Array,
        row: IntArray,
        faced: Array,
        energy: FloatArray,
        peak_mw: FloatArray,
    ) -> FloatArray:
        """[batch, device] For continuous actions. Each episode expects its `row` of `plans`."""
        stages = horizon.one_store[step:]
        if not (self._needs_program or self._problem.price_impact):
            order = np.argsort(row, kind="stable")
            power = np.empty(energy.shape)
            later = plans[:, 1:].copy()
            salvage = horizon.salvage.item()
            power[order, 0] = foresight.first_powers(
                stages, salvage, later, row[order], faced.take(order), energy[order, 0]
            )
            return power
        plans = plans[row]
        plans[:, 0] = faced
        if self._problem.price_impact:
            return price_impact.plan(stages, plans, energy[:, 0].copy(), 1)
        program = Program(horizon.stages[step:], horizon.salvage)
        episodes = zip(plans, energy, peak_mw, strict=True)
        found = [program.solve(*each, peak_mw=peak, acts_now=True) for *each, peak in episodes]
        return np.array([plan.power[0] for plan in found])

    def _values(self, group: Group[_Expectation], step: int, plans: Array) -> FloatArray:
        """V_{step+1} [row, state] on the grid. Under redispatch, each episode has a row."""
        plan = group.plan
        assert plan.recursion is not None
        if not self._persists:
            if plan.values is None:
                whole_horizon = self._on_curves(group, -1, plan.outcomes[:, None])
                plan.values = plan.recursion.foreseen(*whole_horizon)
            return plan.values[step + 1]
        return plan.recursion.foreseen(*self._on_curves(group, step, plans[:, 1:].T))[0]

    def _on_curves(
        self, group: Group[_Expectation], step: int, later: Array
    ) -> tuple[Array, Menus | None]:
        """The outcomes [later step, row] as they are, or under redispatch with their curves."""
        problem = self._problem
        fits = group.plan.curve_fits
        if fits is None or problem.inference is None or problem.curves is None:
            return later, None
        price = fits[step + 1 :, :1]
        if self._persists:
            lag = np.arange(1, len(price) + 1)[:, None, None]
            score = score_at(self._spec.market, problem.inference.germ[group.part])
            price = price + (score * self._prosumer.correlation**lag) @ fits[step + 1 :, 1:]
        return problem.on_curves(Curve.without_jumps(problem.curves.actions, price))


class PriceForecast:
    """The expected later delta prices, given only the latest one."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._delta = problem.prosumer.prices.delta
        self._bins_by_shape: dict[bytes, tuple[FloatArray, FloatArray]] = {}

    def after(self, time: int, later: IntArray, price: FloatArray) -> tuple[FloatArray, IntArray]:
        """The prices [row, lag] at the next times, given this time's [batch], and the rows [batch].

        Episodes share a row if their price's bin is the same.
        """
        size = float(np.linalg.norm(self._delta[time]))
        edges, terms = self._bins((self._delta[time] / max(size, 1e-300)).round(12))
        bins, row = distinct(np.searchsorted(edges * size, price))
        own_terms = terms[:, None, bins, : len(later)]
        return self._forecast.combine(own_terms, later[None, None], 0 * bins)[0, 0], row

    def _bins(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For a price's coefficients: its bins' edges, and their mean terms [term, bin, lag]."""
        known = self._bins_by_shape
        key = shape.tobytes()
        if key not in known:
            if len(known) > _MOST_CACHED_SHAPES:
                known.clear()
            samples = shape @ self._problem.basis
            members = samples.argsort().reshape(_BINS, -1)
            means = self._terms_at_germs.take(members, axis=0).mean(axis=1) * shape.any()
            known[key] = samples[members[1:, 0]], means.swapaxes(0, 1)
        return known[key]

    @cached_property
    def _forecast(self) -> Forecast:
        prosumer = self._problem.prosumer
        series = np.pad(self._delta, [(0, 0), (1, 0)])[None]
        lags = np.arange(1, prosumer.case.steps + 1)
        return MarkovForecast(prosumer.market, series, lags, 0, prosumer.correlation)

    @cached_property
    def _terms_at_germs(self) -> FloatArray:
        """[point, term, lag]"""
        history = History(self._problem.scores.T[:, None])
        lags = len(self._forecast.lags)
        terms = [each[0] for each in self._forecast.terms(history, slice(0, 1), lags)]
        by_term = np.reshape(terms, (len(terms), len(self._problem.scores), lags))
        return by_term.swapaxes(0, 1).copy()
