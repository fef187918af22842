"""How much of its load and generation a grid carries, in all but its few worst hours."""

import bisect
from collections.abc import Callable

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.cleared_grid import steps_at_once
from plmp_gym.market.limits import ROUNDING, Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.sources import source_demand

SCALES = [1, *(round(n / 10**digits, digits) for digits in range(2, 7) for n in range(95, 5, -5))]
"""Round numbers, descending: 1, 0.95 … 0.1, 0.095 … 0.00001."""

FEW_SHARE, FEW_HOURS = 0.05, 200
"""The time in which limits may be widened: the less of the two."""
MOST_EXCESS = 3
"""In a limit's own size. Beyond that, the AC power flow may have no solution."""


def fitting_scales(case: Case) -> tuple[float, float]:
    """As much load as the grid carries alone, then as much of the plants as it carries beside that.

    The case must have no generator, so that nothing is left to dispatch.
    """
    is_load, is_plant = (np.char.startswith(case.demand.names, kind) for kind in ("load", "pv"))
    is_constant = ~(is_load | is_plant)
    draws = is_constant * (case.demand.p_mw[is_constant].sum() > 0)
    load = _largest_scale(case, lambda scale: scale * is_load + draws)
    return load, _largest_scale(case, lambda scale: load * is_load + scale * is_plant + is_constant)


def _largest_scale(case: Case, factors: Callable[[float], Array]) -> float:
    """What is over a limit at a scale of 0 already is not held against any other."""
    before = _worst_excess(case, factors(0))
    few = min(FEW_SHARE * len(before), FEW_HOURS * 60 / case.step_minutes)

    def fits(scale: float) -> bool:
        excess = _worst_excess(case, factors(scale))
        is_new = (excess > ROUNDING) & (before <= ROUNDING)
        return bool(is_new.sum() <= few and excess.max() <= max(MOST_EXCESS, before.max() + 1))

    return 1 if fits(1) else SCALES[bisect.bisect_left(SCALES, True, 1, len(SCALES) - 1, key=fits)]


def _worst_excess(case: Case, factors: Array) -> Array:
    """[step] In the linear model, with a factor on each group, as a share of the limit's size."""
    limits, steps = Limits(case), np.arange(case.days * case.steps)
    grid = LinDistFlow(limits, source_demand(case) * factors, steps)
    width, worst = steps_at_once(case, grid.pattern, len(case.germ.terms)), []
    for chunk in np.split(steps, range(width, len(steps), width)):
        rows, over = grid.take(chunk).excess(case.demand.weights.dense(chunk))
        worst.append((over / limits.size(rows)).max(axis=1, initial=0))
    return np.concatenate(worst)
