"""A cleared market's real-time dispatch, and its prices.

    minimise  Σ_u m_u·Δ_u + variance_u·Δ_u²  +  overload price · Σ_limits excess

The units u are the slack and the generators. Δ_u is a unit's power less its day-ahead mean, and m_u
its marginal cost at that mean. The slack's follows the realised upstream price c(ξ). Limits hold at
their true bounds, with no margin and no back-off. An excess is counted in MW of demand at the bus
that moves the limit most, or in Mvar if no active demand moves it. A curtailed plant goes on giving
up its cleared share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.market.network.limits import ROUNDING
from plmp_gym.market.network.lindistflow import LinDistFlow
from plmp_gym.market.redispatch.active_set import solve_by_active_set
from plmp_gym.market.redispatch.one_unit import solve_in_closed_form
from plmp_gym.market.redispatch.overload import default_overload_price
from plmp_gym.market.redispatch.problem import Dispatches, Optimum, highest
from plmp_gym.market.solution import MEAN

_TIE_CURVATURE = 1e-6
"""The least curvature of a unit's cost, so that its output is unique. It moves prices by about
this share."""
_SAMPLES_AT_ONCE = 16_384
_FEW_ROWS = 4
_MOST_KINKS = 40
"""Beyond so many limits, the closed form for one unit is the slower way."""


class Redispatched(NamedTuple):
    delta_price: FloatArray
    """[..., sample, site] The marginal cost at each site less its day-ahead price, per MWh."""
    violation: BoolArray
    """[..., sample] Whether a grid limit is exceeded."""
    import_mw: FloatArray
    """[..., sample] The slack's import less its day-ahead mean."""


class Redispatch:
    """The real-time market, for storage at the sites `buses`. Steps count through all days."""

    def __init__(
        self, market: Market, buses: Sequence[int], overload_price: float | None = None
    ) -> None:
        case = market.case
        if case.network != "linear" and case.has_grid:
            raise PLMPError(
                f'Case {case.name!r} has network = "ac", and the real-time dispatch is linear. '
                'Set network = "linear", or use price_impact=True.'
            )
        if overload_price is None:
            overload_price = default_overload_price(market)
        self.overload_price = overload_price
        """Per MWh."""
        self._case = case
        self._curtailed_share = market._solution.share
        self._day_ahead = _by_step(market.coefficients("active_price", at=list(buses))[..., 0])
        """[site, step]"""
        self._units = _MovableUnits(market)
        self._limits = _GridLimits(market, self._units, [case.feeder.node(bus) for bus in buses])

    def solve(self, steps: IntArray, germ: FloatArray, power_mw: FloatArray) -> Redispatched:
        """Dispatch each sample, exactly.

        Args:
            steps: [sample]
            germ: [sample, variable] Raw.
            power_mw: [..., sample, site] Positive when charging. Leading axes hold alternatives at
                the same germ, which cost less than as many calls.
        """
        sites = len(self._day_ahead)
        shape = (*np.shape(power_mw)[:-2], len(steps))
        alternatives = int(np.prod(shape[:-1]))
        power_mw = np.broadcast_to(power_mw, (*shape, sites)).reshape(alternatives, -1, sites)
        delta_price = np.empty(power_mw.shape)
        violation = np.empty(power_mw.shape[:2], bool)
        import_mw = np.empty(power_mw.shape[:2])
        width = max(1, _SAMPLES_AT_ONCE // alternatives)
        for start in range(0, len(steps), width):
            block = slice(start, start + width)
            part = self._solve_block(
                steps[block], germ[block], power_mw[:, block].transpose(2, 0, 1)
            )
            delta_price[:, block] = part.delta_price
            violation[:, block] = part.violation
            import_mw[:, block] = part.import_mw
        return Redispatched(
            delta_price.reshape(*shape, sites), violation.reshape(shape), import_mw.reshape(shape)
        )

    def _solve_block(self, steps: IntArray, germ: FloatArray, power_mw: FloatArray) -> Redispatched:
        """For power_mw [site, alternative, sample]."""
        units = self._units
        limits = self._limits
        sites, alternatives, samples = power_mw.shape
        amounts = self._amounts(steps, germ)
        table = units.table.take(steps, axis=2)
        if (real_time := self._case.slack.real_time) is not None:
            (psi,) = self._case.germ.evaluate(germ, [real_time.term])
            table[0, 0] += real_time.std.take(steps) * psi / units.unit_price
        rows, headroom = limits.within_reach(amounts, power_mw, table[1:, 1:] * units.unit_mw)

        # From here on, each row is in MW of excess, and the alternatives follow each other.
        z_per_mw = limits.z_per_mw(rows)
        per_site = limits.per_site[rows] / z_per_mw
        power_mw = power_mw.reshape(sites, -1)
        headroom_mw = np.tile(headroom / z_per_mw, alternatives) - per_site @ power_mw
        forecast_error_mw = limits.import_per_source @ amounts - units.mean_import_mw.take(steps)
        demand_mw = np.tile(forecast_error_mw, alternatives) + power_mw.sum(axis=0)
        linear, low, high = np.tile(table, alternatives)
        overload = self.overload_price / units.unit_price
        batch = Dispatches(
            curvature=units.curvature,
            supply=units.supply,
            slope=limits.per_unit[rows] / z_per_mw,
            overload=np.full(len(rows), overload),
            linear=linear,
            low=low,
            high=high,
            demand=demand_mw / units.unit_mw,
            headroom=headroom_mw / units.unit_mw,
        )
        x, multiplier, energy_price = _optimum(batch)

        excess = batch.slope @ x - batch.headroom
        is_broken = (excess > ROUNDING / (z_per_mw * units.unit_mw)) & (multiplier == overload)
        price = (energy_price + per_site.T @ multiplier) * units.unit_price
        day_ahead = self._day_ahead.take(steps, axis=1)[:, None]
        delta_price = price.reshape(sites, alternatives, samples) - day_ahead
        return Redispatched(
            delta_price.transpose(1, 2, 0),
            violation=is_broken.any(axis=0).reshape(alternatives, samples),
            import_mw=x[0].reshape(alternatives, samples) * units.unit_mw,
        )

    def _amounts(self, steps: IntArray, germ: FloatArray) -> FloatArray:
        """[source, sample] Demand at the germ, and the generators at their day-ahead means."""
        weights = self._case.demand.weights
        terms = weights.used_terms[weights.used_terms > 0].tolist()
        psi = dict(zip(terms, self._case.germ.evaluate(germ, terms), strict=True))
        groups = np.zeros((weights.groups, len(steps)))
        entries = zip(weights.group, weights.term, weights.entries(steps).T, strict=True)
        for group, term, coefficient in entries:
            groups[group] += coefficient * psi.get(term, 1)
        amounts = [groups, self._units.mean_dispatch.take(steps, axis=1)]
        if self._curtailed_share is not None:
            plants = self._case.curtailable
            share = self._curtailed_share[steps].T
            amounts.append(-share * [each.p_mw * groups[each.group] for each in plants])
            amounts.append(-share * [each.q_mvar * groups[each.q_group] for each in plants])
        return np.vstack(amounts)


class _MovableUnits:
    """The slack, and every generator's P and Q that is ever free to move, scaled to order 1."""

    def __init__(self, market: Market) -> None:
        case = market.case
        units = market._quantities.units
        every_step = slice(None)
        self.mean_dispatch = units.dispatch(market._solution, every_step, MEAN)[..., 0].T.copy()
        """[2·generator, step] Of every P in MW, and every Q in Mvar."""
        self.mean_import_mw = _by_step(market.coefficients("slack_import")[..., 0])[0]
        low, high = units.bounds(every_step).transpose(0, 2, 1)
        self.sources = np.flatnonzero((low < high).any(axis=1))
        """[unit − 1] The steered sources that can move."""

        # First for the slack, every P and every Q. Only the active powers cost anything.
        active = slice(1 + units.generators)
        linear = np.vstack([case.slack.linear.ravel(), units.linear(every_step).T])[active]
        quadratic = np.append(case.slack.quadratic, units.quadratic)[active, None]
        mean_pu = np.vstack([self.mean_import_mw, self.mean_dispatch])[active] / case.base_mva
        marginal_cost = np.zeros((1 + 2 * units.generators, len(self.mean_import_mw)))
        marginal_cost[active] = linear + 2 * quadratic * mean_pu
        variance = np.zeros(len(marginal_cost))
        variance[active] = np.append(case.slack.variance, units.variance)[active]
        unbounded = np.full_like(self.mean_import_mw, np.inf)
        most_down = np.vstack([-unbounded, low - self.mean_dispatch])
        most_up = np.vstack([unbounded, high - self.mean_dispatch])

        self.unit_mw = market._solution.unit_mw
        self.unit_price = float(max(np.median(np.abs(marginal_cost[0])), 1.0))
        chosen = np.append(0, 1 + self.sources)
        curvature = variance[chosen] * (2 * self.unit_mw / case.base_mva) / self.unit_price
        self.curvature = np.maximum(curvature, _TIE_CURVATURE)
        self.supply = (chosen <= units.generators).astype(float)
        self.table = np.stack(
            [
                marginal_cost[chosen] / self.unit_price,
                most_down[chosen] / self.unit_mw,
                most_up[chosen] / self.unit_mw,
            ]
        )
        """[(linear, low, high), unit, step] As in `Dispatches`, for one look-up."""


class _GridLimits:
    """The grid's limited rows, with their slopes [row, ...] per MW or Mvar."""

    def __init__(self, market: Market, units: _MovableUnits, nodes: list[int]) -> None:
        self._cleared = market._grid
        limits = self._cleared.limits
        sources = self._cleared.pattern
        sites = np.zeros((2, limits.nodes, len(nodes)))
        sites[0, nodes, range(len(nodes))] = 1
        grid = LinDistFlow(limits, np.concatenate([sources, sites], axis=2), np.zeros(1, int))
        self._rows = limits.finite_grid_rows()

        slopes = grid.slopes(self._rows)[0].copy()
        # The sweeps leave rounding where a source has no effect at all.
        slopes[np.abs(slopes) < 1e-13 * np.abs(slopes).max(axis=0, initial=0)] = 0
        self.per_source, self.per_site = np.hsplit(slopes, [sources.shape[2]])
        self.per_unit = np.zeros((len(slopes), 1 + len(units.sources)))
        self.per_unit[:, 1:] = slopes[:, len(market.case.demand.names) + units.sources]
        self.import_per_source = sources[0].sum(axis=0)

        self._headroom = limits.bound[self._rows] - grid.offsets(self._rows)[0]
        """[row] With no demand."""
        _, low, high = units.table[:, 1:]
        most_down = low.min(axis=1) * units.unit_mw
        most_up = high.max(axis=1) * units.unit_mw
        self._least_headroom = self._headroom - highest(self.per_unit[:, 1:], most_down, most_up)
        """[row] The same with the units doing their worst."""
        self._z_per_mw = np.full(len(slopes), np.nan)

    def within_reach(
        self, amounts: FloatArray, power_mw: FloatArray, ends: FloatArray
    ) -> tuple[IntArray, FloatArray]:
        """The rows that some dispatch between the `ends` [2, unit, sample] would break.

        With them comes their headroom [row, sample] before storage and redispatch.
        """
        by_storage = highest(self.per_site, power_mw.min(axis=(1, 2)), power_mw.max(axis=(1, 2)))
        by_sources = highest(self.per_source, amounts.min(axis=1), amounts.max(axis=1))
        suspects = np.flatnonzero(by_sources + by_storage > self._least_headroom)
        headroom = self._headroom[suspects, None] - self.per_source[suspects] @ amounts
        reach = highest(self.per_unit[suspects, 1:], *ends) + by_storage[suspects, None]
        is_reached = (reach > headroom).any(axis=1)
        return suspects[is_reached], headroom[is_reached]

    def z_per_mw(self, rows: IntArray) -> FloatArray:
        """[row, 1] The z that counts as 1 MW of excess. It takes a sweep, so it is kept."""
        new = rows[np.isnan(self._z_per_mw[rows])]
        if len(new):
            self._z_per_mw[new] = self._cleared.steepest_slopes(self._rows[new])
        return self._z_per_mw[rows, None]


def _optimum(batch: Dispatches, included: BoolArray | None = None) -> Optimum:
    """By constraint generation: samples that break a row beyond the `included` are solved again."""
    if included is None:
        included = np.full(len(batch.slope), len(batch.slope) <= _FEW_ROWS)
    relaxed = batch.rows(included)
    has_closed_form = len(relaxed.supply) <= 2 and np.count_nonzero(relaxed.slope) <= _MOST_KINKS
    solve = solve_in_closed_form if has_closed_form else solve_by_active_set
    x, of_included, energy_price = solve(relaxed)
    multiplier = np.zeros(batch.headroom.shape)
    multiplier[included] = of_included

    is_broken = batch.slope[~included] @ x > batch.headroom[~included]
    again = np.flatnonzero(is_broken.any(axis=0))
    if len(again):
        more = included.copy()
        more[~included] = is_broken.any(axis=1)
        better = _optimum(batch.samples(again), more)
        x[:, again] = better.x
        multiplier[:, again] = better.multiplier
        energy_price[again] = better.energy_price
    return Optimum(x, multiplier, energy_price)


def _by_step(values: FloatArray) -> FloatArray:
    """[day, step, element] -> [element, step], counted through all days."""
    return values.reshape(-1, values.shape[2]).T.copy()
