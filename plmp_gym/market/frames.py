"""A market as pandas tables, labelled with times and the grid's own names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.grid_model import spread
from plmp_gym.market.quantities import MEAN, Quantities, magnitude
from plmp_gym.market.settlement import parties, payments
from plmp_gym.progress import progress

if TYPE_CHECKING:
    import pandas as pd

GERM_POINTS = 4096
"""The size of the quasi-random set behind quantiles and forecasts."""
_ROWS_AT_ONCE = 256


def statistic(
    quantities: Quantities, quantity: str, day: int | None, which: str | float
) -> pd.DataFrame:
    """The "mean", the "std" or the quantile at a level."""
    return statistic_over(quantities, quantity, quantities.case.step_range(day), which)


def statistic_over(
    quantities: Quantities, quantity: str, steps: slice, which: str | float
) -> pd.DataFrame:
    case = quantities.case
    elements, is_voltage = quantities.elements(quantity), quantity == "voltage"
    polynomial = "squared_voltage" if is_voltage else quantity
    if which == "mean" and not is_voltage:
        mean = quantities.coefficients(polynomial, steps, terms=MEAN)[..., 0]
        return _frame(case, steps, mean, elements)
    terms, parts = quantities.used_terms, []
    if is_sampled := is_voltage or not isinstance(which, str):
        # Moments of so smooth a function as the voltage need far fewer points than a quantile.
        points = 256 if isinstance(which, str) else GERM_POINTS
        points *= 4 if len(case.germ.variables) > 4 else 1
        basis = case.germ.basis(case.germ.quasi_random(points)).T[terms]
    with progress("Evaluating", steps.stop - steps.start) as advance:
        for block in quantities.blocks(steps):
            values = quantities.coefficients(polynomial, block, terms=terms)
            parts.append(
                _over_germs(basis, values, which, is_voltage) if is_sampled else spread(values)
            )
            advance(len(values))
    return _frame(case, steps, np.concatenate(parts), elements)


def binding(quantities: Quantities, day: int | None) -> pd.DataFrame:
    solution = quantities.solution
    columns = {"multiplier": solution.multiplier[:, 0]}
    return _limit_frame(quantities, day, solution.entry_step, solution.entry_row, columns)


def relaxed(quantities: Quantities, day: int | None) -> pd.DataFrame:
    widened, limits = quantities.solution.widened, quantities.limits
    target = limits.target[widened.row]
    columns = {
        "bound": limits.reading(widened.row, limits.bound[widened.row]),
        "needed": limits.reading(widened.row, target + widened.excess),
        "widened": limits.reading(widened.row, target + widened.amount),
    }
    columns["excess"] = widened.excess / limits.size(widened.row)
    return _limit_frame(quantities, day, widened.step, widened.row, columns)


def settlement(quantities: Quantities, day: int | None) -> pd.DataFrame:
    return settlement_over(quantities, quantities.case.step_range(day))


def settlement_over(quantities: Quantities, steps: slice) -> pd.DataFrame:
    return _frame(quantities.case, steps, payments(quantities, steps), parties(quantities))


def day_ahead_part(quantities: Quantities, part: str, steps: slice) -> pd.DataFrame:
    """One of the parts of the day-ahead price."""
    values = quantities.price_parts(steps, False, MEAN)[part][..., 0]
    return _frame(quantities.case, steps, values, quantities.case.feeder.buses)


def _limit_frame(
    quantities: Quantities, day: int | None, step: Array, row: Array, values: dict[str, Array]
) -> pd.DataFrame:
    """The day's part of some entries, each a limit at a step. The steps ascend."""
    import pandas as pd

    case, limits, steps = quantities.case, quantities.limits, quantities.case.step_range(day)
    entries = slice(*np.searchsorted(step, [steps.start, steps.stop]))
    step, row = step[entries], row[entries]
    distinct, which = np.unique(row, return_inverse=True)
    names = np.array([limits.describe(each) for each in distinct], str).reshape(-1, 2)[which]
    columns = {
        "day": step // case.steps,
        "step": step % case.steps,
        "kind": limits.kind(row),
        "element": names[:, 0],
        "limit": names[:, 1],
    }
    columns |= {name: column[entries] for name, column in values.items()}
    return pd.DataFrame(columns, index=_times(case)[step])


def _over_germs(basis: Array, values: Array, which: str | float, is_voltage: bool) -> Array:
    """A statistic that the coefficients don't give in closed form, on a basis [k, point]."""
    rows, position = np.unique(values.reshape(-1, len(basis)), axis=0, return_inverse=True)
    result = np.empty(len(rows))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        block = rows[start : start + _ROWS_AT_ONCE]
        result[start : start + len(block)] = _reduce(block, block @ basis, which, is_voltage)
    return result[position].reshape(values.shape[:2])


def _reduce(coefficients: Array, samples: Array, which: str | float, is_voltage: bool) -> Array:
    if not isinstance(which, str):
        samples.sort(axis=1)
        position = np.clip(which * samples.shape[1] - 0.5, 0, samples.shape[1] - 1)
        value = samples[:, [int(np.floor(position)), int(np.ceil(position))]] @ [
            1 - position % 1,
            position % 1,
        ]
        return magnitude(value) if is_voltage else value
    # The square's exact σ corrects the points' own error, unless it is all rounding.
    exact_std, sampled_std = np.linalg.norm(coefficients[:, 1:], axis=1), samples.std(axis=1)
    correction = np.where(exact_std > 1e-10, exact_std / np.maximum(sampled_std, 1e-12), 1)
    std = magnitude(samples).std(axis=1) * correction
    return std if which == "std" else magnitude(coefficients[:, 0] - std**2)


def _times(case: Case) -> pd.DatetimeIndex:
    import pandas as pd

    count = case.days * case.steps
    return pd.date_range(case.time(0), periods=count, freq=f"{case.step_minutes}min", name="time")


def _frame(case: Case, steps: slice, values: Array, columns: Any) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(values, index=_times(case)[steps], columns=columns)
