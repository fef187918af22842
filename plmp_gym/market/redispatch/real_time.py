"""A cleared market's real-time dispatch, and its prices.

    minimise  Σ_u m_u·Δ_u + variance_u·Δ_u²  +  overload price · Σ_limit excess

The units u are the slack and the generators. Δ_u is a unit's power less its day-ahead mean, and m_u
its marginal cost at that mean. Limits have no margin. An excess is counted in MW of demand at the
bus that moves the limit most, or in Mvar if no active demand moves it. A curtailed plant goes on
giving up its cleared share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError
from plmp_gym.market.limits import ROUNDING, Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.market import Market
from plmp_gym.market.redispatch import ascent, one_unit
from plmp_gym.market.redispatch.overload import default_overload_price
from plmp_gym.market.redispatch.problem import Dispatches, Optimum, highest
from plmp_gym.market.sources import source_demand
from plmp_gym.market.units import Units

_TIE_CURVATURE = 1e-6
"""The least curvature of a unit's cost, so that its output is unique. It moves prices by about
this share."""
_SAMPLES_AT_ONCE = 16_384
_FEW_ROWS = 4
_MOST_KINKS = 40
"""Beyond so many limits, the closed form for one unit is the slower way."""


class Redispatched(NamedTuple):
    delta_price: Array
    """[..., sample, site] The marginal cost at each site less its day-ahead price, per MWh."""
    violation: Array
    """[..., sample] Whether a grid limit is exceeded."""
    import_mw: Array
    """[..., sample] The slack's import less its day-ahead mean."""


class Redispatch:
    """The real-time market, for storage at the sites `buses`."""

    def __init__(
        self, market: Market, buses: Sequence[int], overload_price: float | None = None
    ) -> None:
        case = market.case
        if case.network != "linear" and case.has_grid:
            raise PLMPError(
                f'Case {case.name!r} has network = "ac", and the real-time dispatch is linear. '
                'Set network = "linear", or use price_impact=True.'
            )
        self._case, self._units, self._share = case, Units(case), market._solution.share
        self._day_ahead = _by_step(market.coefficients("active_price", at=list(buses))[..., 0])
        if overload_price is None:
            overload_price = default_overload_price(market)
        self.overload_price = overload_price
        """Per MWh."""
        self._set_units(market, overload_price)
        self._set_limits([case.feeder.node(bus) for bus in buses])

    def solve(self, steps: Array, germ: Array, power_mw: Array) -> Redispatched:
        """Dispatch each sample, exactly.

        Args:
            steps: [sample] Counted through all days.
            germ: [sample, variable] Raw.
            power_mw: [..., sample, site] Positive when charging. Leading axes hold alternatives at
                the same germ, which cost less than as many calls.
        """
        shape = (*np.shape(power_mw)[:-2], len(steps))
        sites = len(self._day_ahead)
        power = np.broadcast_to(power_mw, (*shape, sites)).reshape(
            np.prod(shape[:-1], dtype=int), -1, sites
        )
        price, imported = np.empty(power.shape), np.empty(power.shape[:2])
        violation = np.empty(power.shape[:2], bool)
        width = max(1, _SAMPLES_AT_ONCE // len(power))
        for start in range(0, len(steps), width):
            part = slice(start, start + width)
            price[:, part], violation[:, part], imported[:, part] = self._solve(
                steps[part], germ[part], power[:, part].transpose(2, 0, 1)
            )
        return Redispatched(
            price.reshape(*shape, sites), violation.reshape(shape), imported.reshape(shape)
        )

    def _set_units(self, market: Market, overload_price: float) -> None:
        """Tables [unit, step] of the slack and of every P and Q that is ever free to move."""
        case, units, every = self._case, self._units, slice(None)
        generators, unit_mw = units.generators, market._solution.unit_mw
        self._mean = units.dispatch(market._solution, every, np.zeros(1, int))[..., 0].T.copy()
        self._mean_import = _by_step(market.coefficients("slack_import")[..., 0])[0]
        low, high = units.bounds(every).transpose(0, 2, 1)
        self._free = np.flatnonzero((low < high).any(axis=1))
        chosen, active = np.append(0, 1 + self._free), slice(1 + generators)

        marginal = np.zeros((1 + 2 * generators, len(self._mean_import)))
        quadratic = np.append(case.slack.quadratic, units.quadratic)[active, None]
        mean_pu = np.vstack([self._mean_import, self._mean])[active] / case.base_mva
        linear = np.vstack([case.slack.linear.ravel(), units.linear(every).T])[active]
        marginal[active] = linear + 2 * quadratic * mean_pu
        curvature = np.zeros(len(marginal))
        curvature[active] = np.append(case.slack.variance, units.variance)[active]
        curvature *= 2 * unit_mw / case.base_mva

        self._unit_mw, self._unit_price = unit_mw, max(np.median(np.abs(marginal[0])), 1.0)
        self._overload = overload_price / self._unit_price
        self._curvature = np.maximum(curvature[chosen] / self._unit_price, _TIE_CURVATURE)
        self._supply = (chosen <= generators).astype(float)
        unbounded = np.full_like(self._mean_import, np.inf)
        self._vectors = np.stack(
            [
                marginal[chosen] / self._unit_price,
                np.vstack([-unbounded, low - self._mean])[chosen] / unit_mw,
                np.vstack([unbounded, high - self._mean])[chosen] / unit_mw,
            ]
        )
        """[(linear, low, high), unit, step]"""

    def _set_limits(self, nodes: list[int]) -> None:
        limits, pattern = Limits(self._case), source_demand(self._case)
        sites = np.zeros((2, limits.nodes, len(nodes)))
        sites[0, nodes, range(len(nodes))] = 1
        self._grid = LinDistFlow(limits, np.concatenate([pattern, sites], axis=2), np.zeros(1, int))
        self._rows = np.flatnonzero(np.isfinite(limits.bound[: limits.grid_rows]))
        slopes = self._grid.slopes(self._rows)[0].copy()
        # The sweeps leave rounding where a source has no effect at all.
        slopes[np.abs(slopes) < 1e-13 * np.abs(slopes).max(axis=0, initial=0)] = 0
        self._per_source, self._per_site = np.hsplit(slopes, [pattern.shape[2]])
        self._per_unit = np.zeros((len(slopes), 1 + len(self._free)))
        self._per_unit[:, 1:] = slopes[:, len(self._case.demand.names) + self._free]
        self._imported = pattern[0].sum(axis=0)
        """[source]"""
        ends = self._vectors[1:, 1:]
        span = np.stack([ends[0].min(axis=1), ends[1].max(axis=1)]) * self._unit_mw
        self._room = limits.bound[self._rows] - self._grid.offsets(self._rows)[0]
        self._least_room = self._room - highest(self._per_unit[:, 1:], *span)
        """[row] With no demand, and the units doing their worst."""
        self._steepest = np.full(len(slopes), np.nan)
        """[row] The z that counts as 1 MW of excess. It takes a sweep, so it is found on demand."""

    def _solve(self, steps: Array, germ: Array, power: Array) -> tuple[Array, Array, Array]:
        """For power [site, alternative, sample]."""
        amounts, shape = self._amounts(steps, germ), power.shape[1:]
        vectors = self._vectors.take(steps, axis=2)
        if (real_time := self._case.slack.real_time) is not None:
            (psi,) = self._case.germ.evaluate(germ, [real_time.term])
            vectors[0, 0] += real_time.std.take(steps) * psi / self._unit_price
        rows, room = self._within_reach(amounts, power, vectors[1:, 1:] * self._unit_mw)
        per_mw, power = self._row_units(rows), power.reshape(len(power), -1)
        per_site = self._per_site[rows] / per_mw
        room = np.tile(room / per_mw, shape[0]) - per_site @ power
        demand = self._imported @ amounts - self._mean_import.take(steps)
        linear, low, high = np.tile(vectors, shape[0])
        batch = Dispatches(
            self._curvature,
            self._supply,
            self._per_unit[rows] / per_mw,
            np.full(len(rows), self._overload),
            linear,
            low,
            high,
            (np.tile(demand, shape[0]) + power.sum(axis=0)) / self._unit_mw,
            room / self._unit_mw,
        )
        x, multiplier, energy_price = _optimum(batch)
        excess = batch.slope @ x - batch.room
        broken = (excess > ROUNDING / (per_mw * self._unit_mw)) & (multiplier == self._overload)
        price = (energy_price + per_site.T @ multiplier) * self._unit_price
        delta = price.reshape(-1, *shape) - self._day_ahead.take(steps, axis=1)[:, None]
        imported = x[0].reshape(shape) * self._unit_mw
        return delta.transpose(1, 2, 0), broken.any(axis=0).reshape(shape), imported

    def _amounts(self, steps: Array, germ: Array) -> Array:
        """[source, sample] Demand at the germ, and the generators at their day-ahead means."""
        weights = self._case.demand.weights
        terms = weights.used_terms[weights.used_terms > 0].tolist()
        psi = dict(zip(terms, self._case.germ.evaluate(germ, terms), strict=True))
        groups = np.zeros((weights.groups, len(steps)))
        for group, term, value in zip(
            weights.group, weights.term, weights.entries(steps).T, strict=True
        ):
            groups[group] += value * psi.get(term, 1)
        amounts = [groups, self._mean.take(steps, axis=1)]
        if self._share is not None:
            plants, share = self._case.curtailable, self._share[steps].T
            amounts.append(-share * [each.p_mw * groups[each.group] for each in plants])
            amounts.append(-share * [each.q_mvar * groups[each.q_group] for each in plants])
        return np.vstack(amounts)

    def _within_reach(self, amounts: Array, power: Array, ends: Array) -> tuple[Array, Array]:
        """The rows that some dispatch between the `ends` [2, unit, sample] would break.

        With them comes their room [row, sample] before storage and redispatch.
        """
        by_storage = highest(self._per_site, power.min(axis=(1, 2)), power.max(axis=(1, 2)))
        by_sources = highest(self._per_source, amounts.min(axis=1), amounts.max(axis=1))
        rows = np.flatnonzero(by_sources + by_storage > self._least_room)
        room = self._room[rows, None] - self._per_source[rows] @ amounts
        reach = highest(self._per_unit[rows, 1:], *ends) + by_storage[rows, None]
        kept = (reach > room).any(axis=1)
        return rows[kept], room[kept]

    def _row_units(self, rows: Array) -> Array:
        """[row, 1]"""
        if len(new := rows[np.isnan(self._steepest[rows])]):
            slopes = self._grid.demand_slopes(self._rows[new], self._case.feeder.bus_node)[0]
            active, reactive = np.abs(slopes).max(axis=2).T
            steepest = np.where(active > 1e-9 * reactive, active, reactive)
            self._steepest[new] = np.where(steepest > 0, steepest, 1)
        return self._steepest[rows, None]


def _optimum(batch: Dispatches, chosen: Array | None = None) -> Optimum:
    """Of many rows few matter. Samples that break one beyond the `chosen` are solved again."""
    if chosen is None:
        chosen = np.full(len(batch.slope), len(batch.slope) <= _FEW_ROWS)
    part = batch.rows(chosen)
    is_simple = len(part.supply) <= 2 and np.count_nonzero(part.slope) <= _MOST_KINKS
    x, found, energy_price = (one_unit if is_simple else ascent).solve(part)
    multiplier = np.zeros(batch.room.shape)
    multiplier[chosen] = found
    broken = batch.slope[~chosen] @ x > batch.room[~chosen]
    if len(again := np.flatnonzero(broken.any(axis=0))):
        more = chosen.copy()
        more[~chosen] = broken.any(axis=1)
        better = _optimum(batch.samples(again), more)
        x[:, again], multiplier[:, again], energy_price[again] = better
    return Optimum(x, multiplier, energy_price)


def _by_step(values: Array) -> Array:
    """[day, step, element] -> [element, step], counted through all days."""
    return values.reshape(-1, values.shape[2]).T.copy()
