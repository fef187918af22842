"""The default price of exceeding a grid limit in real time.

The overload price is an exact penalty: redispatch keeps a limit wherever keeping it costs less. So
it must lie above what relief can cost in this case's own currency, which is the larger of

- the widest gap between a generator's real-time marginal cost and the slack's, and
- the most that the day-ahead market paid for relief, which also covers generators that move a
  limit only a little.
"""

import math

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.model import Case
from plmp_gym.market.market import Market
from plmp_gym.market.network.limits import OVERLOAD_PRICE
from plmp_gym.market.solution import MEAN

_HEADROOM = 2
"""A raised default is at least so many times the cost of relief."""
_RARE = 1e-4
"""The chance of a drawn upstream price beyond the range that is covered, at each end."""


def default_overload_price(market: Market) -> float:
    """Per MWh: 1000, or a higher power of ten where relief can cost more than that."""
    if not market.case.generators or not market.case.has_grid:
        return OVERLOAD_PRICE
    relief = max(_widest_cost_gap(market), _dearest_cleared_relief(market))
    if relief <= OVERLOAD_PRICE:
        return OVERLOAD_PRICE
    return 10.0 ** math.ceil(math.log10(_HEADROOM * relief))


def _widest_cost_gap(market: Market) -> float:
    """Per MWh, with a generator at either end of its range, and the slack making up for it."""
    case = market.case
    units = market._quantities.units
    every_step = case.step_range(None)
    generators = slice(units.generators)
    import_mw = market._quantities.coefficients("slack_import", every_step, terms=MEAN)[..., 0]
    mean_mw = units.dispatch(market._solution, every_step, MEAN)[:, generators, 0]

    upstream = _upstream_range(case) + 2 * case.slack.quadratic * import_mw / case.base_mva
    own = units.linear(every_step)[:, generators]
    own = own + 2 * units.quadratic[generators] * mean_mw / case.base_mva
    low, high = units.bounds(every_step)[..., generators]
    curvature = 2 * (units.variance[generators] + case.slack.variance) / case.base_mva
    # A range may be written as good as endless, and no relief is larger than the case itself.
    largest_mw = market._solution.unit_mw
    to_raise = own - upstream[0] + curvature * np.minimum(high - mean_mw, largest_mw)
    to_lower = upstream[1] - own + curvature * np.minimum(mean_mw - low, largest_mw)
    return float(np.maximum(to_raise, to_lower).max(where=low < high, initial=0))


def _upstream_range(case: Case) -> FloatArray:
    """[(lowest, highest), step, 1] The upstream real-time price, drawn or measured, per MWh."""
    day_ahead = case.slack.linear.reshape(-1, 1)
    real_time = case.slack.real_time
    if real_time is None:
        return np.stack([day_ahead, day_ahead])
    levels = np.array([_RARE, 1 - _RARE])
    germ = np.stack([each.quantile(levels) for each in case.germ.variables], axis=-1)
    (psi,) = case.germ.evaluate(germ, [real_time.term])
    std = real_time.std.reshape(-1, 1)
    deviations = [std * psi[0], std * psi[1]]
    if case.measurements is not None:
        (measured,) = case.germ.evaluate(case.measurements.germ, [real_time.term])
        deviations.append(std * measured.reshape(-1, 1))
    return day_ahead + np.stack([np.min(deviations, axis=0), np.max(deviations, axis=0)])


def _dearest_cleared_relief(market: Market) -> float:
    """Per MWh of demand at the bus that moves the limit most. Widened steps do not count."""
    solution = market._solution
    chosen = solution.on_unwidened_grid(market._grid.limits.grid_rows)
    rows, place = np.unique(solution.entry_row[chosen], return_inverse=True)
    if len(rows) == 0:
        return 0.0
    steepest = market._grid.steepest_slopes(rows)
    return float((solution.multiplier[chosen, 0] * steepest[place]).max())
