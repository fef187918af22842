"""The dual bound: perfect foresight with a martingale penalty (Brown, Smith and Sun, 2010).

Let V be any function of the stored energy e and of what is known of the errors, x. A step's penalty is

    V_t(e_t, x_t) − E[V_t(e_t, x_t) | x_{t−1}]

A policy that cannot see x_t when it chooses e_t pays no penalty on average. So its mean profit is its
mean profit less penalty, which in no episode passes the most that any plan makes of profit less
penalty. That is the bound. A poor V only loosens it, and with a planner's V, little is left of the
gain from foresight.

| for | V is | its mean is |
|---|---|---|
| one store, AR(1) errors | `markov-dp`'s | exact |
| one store, autoregressive errors | `lsmc`'s | sampled |
| several stores | the tangent to `lsmc`'s along its own path (Brown and Smith, 2014) | sampled |

The penalty is also a control variate: taken off a policy's profit, it keeps the mean and removes most
of the noise.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from baselines.dp import MarkovDynamicProgramming, markov_unsupported_reason
from baselines.hindsight import Plans, best_plans, by_horizon, outcomes_in
from baselines.lsmc import LeastSquaresMonteCarlo, regression_unsupported_reason
from baselines.planner import Planner
from baselines.rollout import follow
from baselines.solvers import foresight, merit_order
from baselines.solvers.alternatives import Alternatives
from baselines.solvers.horizon import Horizon
from baselines.solvers.markov import GermValue
from baselines.solvers.regression import Fit
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.scenarios import Episodes, normal_scores
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

_DRAWS_FOR_ONE = 16
_DRAWS_FOR_SEVERAL = 128
_STEPS_AT_ONCE = 6000
"""Over all episodes whose penalties are worked out together."""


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
        kind: Any = LeastSquaresMonteCarlo if _is_regressed(spec) else _OnTheGerm
        usable = (
            (LeastSquaresMonteCarlo,)
            if _is_regressed(spec)
            else (MarkovDynamicProgramming,) * bool(spec.prosumers[0].correlation.any())
        )
        fitting = (each for each in planners if type(each) in usable and self._fits(each))
        self._planner: Planner[Any] = next(fitting, None) or kind(self._spec)

    def penalties(self, episodes: Episodes) -> Iterator[Penalties]:
        """For episodes that the spec's sampler drew."""
        at_once = max(1, _STEPS_AT_ONCE // episodes.length)
        for members, whole in by_horizon(self._spec, episodes):
            for part in np.split(members, range(at_once, len(members), at_once)):
                by_step = list(self._by_step(episodes[part], whole))
                widest = max(points.shape[1] for points, _ in by_step)
                points = np.empty((len(by_step), self._spec.devices, widest))
                values = np.empty((len(part), *points.shape), np.float32)
                for step, (own_points, own_values) in enumerate(by_step):
                    padded = np.minimum(np.arange(widest), own_points.shape[1] - 1)
                    points[step] = own_points[:, padded]
                    values[:, step] = own_values[..., padded]
                points[0] = whole.initial[:, None]
                yield Penalties(part, points, values)

    def optimum(self, episodes: Episodes, penalties: Penalties) -> FloatArray:
        """[member] The bound of the episodes that the penalties are for, in currency."""
        spec = self._spec
        own = episodes[penalties.members]
        ((_, horizon),) = by_horizon(spec, own)
        known = np.ascontiguousarray(outcomes_in(spec, own)[..., 0])
        if spec.devices == 1:
            points = penalties.points[:, 0]
            values = penalties.values[:, :, 0]
            return foresight.penalised_optimum(
                horizon.one_store, known, horizon.initial.item(), points, values
            )
        width = np.diff(penalties.points)[..., 0]
        slopes = np.diff(penalties.values.astype(float))[..., 0] / np.where(
            width > 0, width, np.inf
        )
        on_next_energy = np.pad(slopes[:, 1:], [(0, 0), (0, 1), (0, 0)])
        plans: Plans = best_plans(
            horizon, known, np.tile(horizon.initial, (len(own), 1)), None, on_next_energy
        )
        assert plans.energy is not None
        return follow(spec, own, plans).profit.sum(axis=(0, 2)) - penalties.along(plans.energy)

    def _fits(self, planner: Any) -> bool:
        theirs = planner._spec
        return bool(
            theirs.options == self._spec.options
            and not theirs.discrete
            and theirs.prosumers[0].prices is self._spec.prosumers[0].prices
        )

    def _by_step(
        self, episodes: Episodes, whole: Horizon
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        """For each step, the points [device, point] and the penalties [episode, device, point]."""
        scores = normal_scores(self._spec.market, episodes)
        energy = np.tile(whole.initial, (len(episodes), 1))
        fitted = np.zeros(energy.shape)
        start = 0
        while start < episodes.length:
            (group,) = self._planner._groups(episodes.day[:1], episodes.days, start)
            steps = range(start, start + group.horizon.used)
            start = steps.stop
            if isinstance(group.plan, GermValue):
                for index, step in enumerate(steps):
                    before = scores[:, step - 1] if step else None
                    penalty = group.plan.penalty(index, scores[:, step], before)
                    yield _from_start(group.plan.recursion.grid[index], penalty, whole, step)
                continue
            assert isinstance(self._planner, LeastSquaresMonteCarlo)
            fit: Fit = group.plan
            draws = _DRAWS_FOR_ONE if fit.recursion else _DRAWS_FOR_SEVERAL
            others = Alternatives(self._planner._regression, episodes, fit.horizon, steps, draws)
            for index, step in enumerate(steps):
                outcomes, known = others.at(index)
                features = self._planner._regression.features(
                    fit, index, known, energy.repeat(1 + draws, axis=0)
                )
                after = fit.after(index, features)
                if fit.recursion:
                    value = fit.recursion.backup(index, after, outcomes)
                    yield _from_start(
                        fit.recursion.grid[index], others.surprise(value), whole, step
                    )
                    continue
                clearing = fit.clearing(index, outcomes, energy.repeat(1 + draws, axis=0), after)
                slope = others.surprise(
                    merit_order.marginal_values(*clearing, fitted.repeat(1 + draws, axis=0))
                )
                ends = fit.horizon.reachable[:, index].T
                yield ends, slope[..., None] * (ends - energy[..., None]) * (step > 0)
                energy, fitted = _moved_on(
                    fit, index, outcomes[:: 1 + draws], energy, after[:: 1 + draws].copy()
                )


class _OnTheGerm(MarkovDynamicProgramming):
    """Also with independent steps, a penalty needs the value as a function of the germ."""

    def _solve(self, horizon: Horizon) -> GermValue:
        return GermValue(self._problem, horizon, discrete=False, delayed=False)


def _is_regressed(spec: EnvironmentSpec) -> bool:
    """A penalty must have a mean of 0, so it follows the model that drew the errors."""
    return spec.options.is_autoregressive or spec.devices > 1


def _from_start(
    grid: FloatArray, penalty: FloatArray, whole: Horizon, step: int
) -> tuple[FloatArray, FloatArray]:
    """One store's points and penalties. Before the first step, only the initial energy counts."""
    if step:
        return grid[None], penalty[:, None]
    at_initial = penalty @ np.array(
        [np.interp(whole.initial[0], grid, hat) for hat in np.eye(len(grid))]
    )
    return whole.initial[None], at_initial[:, None, None]


def _moved_on(
    fit: Fit, step: int, outcomes: Any, energy: FloatArray, slopes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each [episode, device]: the energy that `lsmc` leaves, and its fitted slope there."""
    _, reached = merit_order.clear(*fit.clearing(step, outcomes, energy, slopes))
    least, most = fit.horizon.reachable[:, step + 1]
    position = (reached - least) / np.maximum(most - least, 1e-300) * merit_order.CELLS
    # At the edge between two cells, the slope is their mean.
    cells = (position[..., None] + [-1e-6, 1e-6]).clip(0, merit_order.CELLS - 1).astype(int)
    return reached, np.take_along_axis(slopes, cells, axis=2).mean(axis=2)
