"""The dual bound: perfect foresight with a martingale penalty (Brown, Smith and Sun, 2010).

Let V be any function of the stored energy e and of what is known of the errors, x. A step's penalty
is

    V_t(e_t, x_t) − E[V_t(e_t, x_t) | x_{t−1}]

A policy that cannot see x_t when it chooses e_t pays no penalty on average. So its mean profit is
its mean profit less penalty, which in no episode passes the most that any plan makes of profit less
penalty. That is the bound. A poor V only loosens it, and with a planner's V, little is left of the
gain from foresight.

| for | V is | its mean is |
|---|---|---|
| one store, AR(1) errors | `markov-dp`'s | exact |
| one store, autoregressive errors | `lsmc`'s | sampled |
| several stores | the tangent to `lsmc`'s along its own path (Brown and Smith, 2014) | sampled |

The penalty is also a control variate: taken off a policy's profit, it keeps the mean and removes
most of the noise.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from baselines.dp import MarkovDynamicProgramming, markov_unsupported_reason
from baselines.hindsight import best_plans, by_horizon, outcomes_in
from baselines.lsmc import LeastSquaresMonteCarlo, regression_unsupported_reason
from baselines.rollout import follow
from baselines.solvers import foresight
from baselines.solvers.alternatives import Alternatives
from baselines.solvers.horizon import Horizon
from baselines.solvers.markov import GermValue
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.scenarios import Episodes, normal_scores
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

_DRAWS_FOR_ONE = 16
_DRAWS_FOR_SEVERAL = 128
_STEPS_AT_ONCE = 6000
"""Over all episodes whose penalties are worked out together."""
_OfStep = tuple[FloatArray, FloatArray]
"""A step's points [device, point], and its penalties [episode, device, point]."""


class Penalties(NamedTuple):
    """Those of some episodes with one first day, on the energy before each step."""

    members: IntArray
    """[episode] Where they stand in the batch."""
    points: FloatArray
    """[step, device, point] Ascending energies, between which a penalty is linear."""
    values: FloatArray
    """[episode, step, device, point] In currency."""

    def along(self, energy: FloatArray) -> FloatArray:
        """[episode] What paths [episode, step, device] of the energy after each step pay."""
        return foresight.penalties_along(self.points, self.values, np.ascontiguousarray(energy))


def unsupported_reason(spec: EnvironmentSpec) -> str | None:
    """Why there is no bound, if there is none."""
    if spec.options.price_impact:
        return "The bound is for a price taker. Leave out price_impact, or compare with hindsight."
    if spec.layout.delay:
        return "The bound is for a policy that sees the price when it acts, so with price_delay=0."
    return penalty_unsupported_reason(spec)


def penalty_unsupported_reason(spec: EnvironmentSpec) -> str | None:
    """Why there is no penalty with a mean of 0, if there is none."""
    if spec.options.errors != "drawn":
        return 'The bound needs the errors\' distribution, so it holds only for errors="drawn".'
    if len(spec) > 1:
        return "The bound is for one prosumer."
    if spec.options.has_peak_charge:
        return "Under a peak charge the bound is hardly below hindsight, so use that."
    if _is_regressed(spec):
        return regression_unsupported_reason(spec)
    return markov_unsupported_reason(spec.prosumers[0])


class Bound:
    """The penalties and the bound, for continuous actions and the sight of the germ.

    Args:
        spec: Of one prosumer.
        planners: Policies that may have solved the same horizons already.
    """

    def __init__(self, spec: EnvironmentSpec, planners: Iterable[object] = ()) -> None:
        if reason := penalty_unsupported_reason(spec):
            raise PLMPError(reason)
        self._spec = spec.changed(discrete=False, forecast="updated", price_delay=0)
        kind = LeastSquaresMonteCarlo if _is_regressed(spec) else _OnTheGerm
        self._planner: Any = next(filter(self._can_share, planners), None) or kind(self._spec)

    def penalties(self, episodes: Episodes) -> Iterator[Penalties]:
        """For episodes that the spec's sampler drew."""
        at_once = max(1, _STEPS_AT_ONCE // episodes.length)
        for members, whole in by_horizon(self._spec, episodes):
            for part in np.split(members, range(at_once, len(members), at_once)):
                if self._spec.devices > 1:
                    by_step = self._tangents(episodes[part], whole.initial)
                elif _is_regressed(self._spec):
                    by_step = self._regressed(episodes[part])
                else:
                    by_step = self._on_the_germ(episodes[part])
                yield _tabulated(part, list(by_step), whole.initial)

    def optimum(self, episodes: Episodes, penalties: Penalties) -> FloatArray:
        """[member] The bound of the episodes that the penalties are for, in currency."""
        spec = self._spec
        own = episodes[penalties.members]
        ((_, horizon),) = by_horizon(spec, own)
        known = np.ascontiguousarray(outcomes_in(spec, own)[..., 0])
        if spec.devices == 1:
            on_energy = (penalties.points[:, 0], penalties.values[:, :, 0])
            initial = horizon.initial.item()
            return foresight.penalised_optimum(horizon.one_store, known, initial, *on_energy)
        rise = np.diff(penalties.values[:, 1:].astype(float))[..., 0]
        width = np.diff(penalties.points[1:])[..., 0]
        energy_cost = np.pad(rise / np.where(width > 0, width, np.inf), [(0, 0), (0, 1), (0, 0)])
        start = np.tile(horizon.initial, (len(own), 1))
        plans = best_plans(horizon, known, start, energy_cost=energy_cost)
        assert plans.energy is not None
        return follow(spec, own, plans).profit.sum(axis=(0, 2)) - penalties.along(plans.energy)

    def _can_share(self, planner: Any) -> bool:
        """Whether its plans are the very ones that the penalties need."""
        own = self._spec
        kind: Any = LeastSquaresMonteCarlo if _is_regressed(own) else MarkovDynamicProgramming
        if type(planner) is not kind or not (own.devices > 1 or own.prosumers[0].correlation.any()):
            return False
        theirs = planner._spec
        has_same_prices = theirs.prosumers[0].prices is own.prosumers[0].prices
        return has_same_prices and theirs.options == own.options and not theirs.discrete

    def _on_the_germ(self, episodes: Episodes) -> Iterator[_OfStep]:
        scores = normal_scores(self._spec.market, episodes)
        for steps, value in self._planner._rolling(episodes):
            for index, step in enumerate(steps):
                before = scores[:, step - 1] if step else None
                penalty = value.penalty(index, scores[:, step], before)
                yield value.recursion.grid[index][None], penalty[:, None]

    def _regressed(self, episodes: Episodes) -> Iterator[_OfStep]:
        features = self._planner._features
        for steps, fit in self._planner._rolling(episodes):
            others = Alternatives(features, episodes, fit.horizon, steps, _DRAWS_FOR_ONE)
            for index in range(len(steps)):
                outcomes, known = others.at(index)
                value = fit.recursion.backup(index, fit.after(index, known), outcomes)
                yield fit.recursion.grid[index][None], others.surprise(value)[:, None]

    def _tangents(self, episodes: Episodes, initial: FloatArray) -> Iterator[_OfStep]:
        """They follow `lsmc`'s energy, and its fitted slopes there."""
        features = self._planner._features
        energy = np.tile(initial, (len(episodes), 1))
        fitted = np.zeros(energy.shape)
        for steps, fit in self._planner._rolling(episodes):
            others = Alternatives(features, episodes, fit.horizon, steps, _DRAWS_FOR_SEVERAL)
            actual = slice(None, None, others.rows_each)
            for index in range(len(steps)):
                outcomes, known = others.at(index)
                before, slope = (each.repeat(others.rows_each, axis=0) for each in (energy, fitted))
                after = fit.after(index, known, before)
                marginal = fit.merit_order.marginal_values(index, outcomes, before, after, slope)
                ends = fit.horizon.reachable[:, index].T
                yield ends, others.surprise(marginal)[..., None] * (ends - energy[..., None])

                slopes = after[actual].copy()
                _, energy = fit.merit_order.clear(index, outcomes[actual], energy, slopes)
                fitted = fit.merit_order.slope_at(index, energy, slopes)


class _OnTheGerm(MarkovDynamicProgramming):
    """Also with independent steps, a penalty needs the value as a function of the germ."""

    def _solve(self, horizon: Horizon) -> GermValue:
        return GermValue(self._problem, horizon, discrete=False, delayed=False)


def _is_regressed(spec: EnvironmentSpec) -> bool:
    """A penalty must have a mean of 0, so it follows the model that drew the errors."""
    return spec.options.is_autoregressive or spec.devices > 1


def _tabulated(members: IntArray, by_step: list[_OfStep], initial: FloatArray) -> Penalties:
    """All steps get as many points as the widest. Before the first, the energy is the initial."""
    widest = max(points.shape[1] for points, _ in by_step)
    points = np.empty((len(by_step), len(initial), widest))
    values = np.empty((len(members), *points.shape), np.float32)
    for step, (own_points, own_values) in enumerate(by_step):
        padded = np.minimum(np.arange(widest), own_points.shape[1] - 1)
        points[step] = own_points[:, padded]
        values[:, step] = own_values[..., padded]
    for device, energy in enumerate(initial):
        weights = [np.interp(energy, points[0, device], unit) for unit in np.eye(widest)]
        values[:, 0, device] = (values[:, 0, device] @ weights)[:, None]
    points[0] = initial[:, None]
    return Penalties(members, points, values)
