"""A market as pandas tables, labelled with times and the grid's own names."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.grid_model import spread
from plmp_gym.market.quantities import MEAN, UNITS, Quantities, magnitude
from plmp_gym.market.settlement import parties, payments
from plmp_gym.progress import progress
from plmp_gym.spreadsheet import write_csv

if TYPE_CHECKING:
    import pandas as pd

GERM_POINTS = 4096
"""The size of the quasi-random set behind quantiles and forecasts."""
_ROWS_AT_ONCE = 256


def statistic(
    quantities: Quantities, quantity: str, day: int | None, which: str | float
) -> pd.DataFrame:
    """The "mean", the "std" or the quantile at a level."""
    case, steps = quantities.case, quantities.case.step_range(day)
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
    bound = limits.bound[widened.row]
    columns = {
        name: limits.reading(widened.row, bound + more)
        for name, more in [("bound", 0), ("needed", widened.excess), ("widened", widened.amount)]
    }
    columns["excess"] = widened.excess / limits.size(widened.row)
    return _limit_frame(quantities, day, widened.step, widened.row, columns)


def settlement(quantities: Quantities, day: int | None) -> pd.DataFrame:
    steps = quantities.case.step_range(day)
    return _frame(quantities.case, steps, payments(quantities, steps), parties(quantities))


def export(quantities: Quantities, folder: Path, day: int | None) -> list[Path]:
    case, steps = quantities.case, quantities.case.step_range(day)
    files = {"binding": binding(quantities, day), "settlement": settlement(quantities, day)}
    if case.infeasible == "relax":
        files["relaxed"] = relaxed(quantities, day)
    left_out = ["squared_voltage"] + ["curtailment"] * (not case.curtailable)
    for quantity in UNITS:
        if quantity not in left_out and quantities.elements(quantity):
            for which in "mean", "std":
                files[f"{quantity}_{which}"] = statistic(quantities, quantity, day, which)
    for name, part in quantities.price_parts(steps, False, MEAN).items():
        files[f"day_ahead_{name}_part"] = _frame(case, steps, part[..., 0], case.feeder.buses)
    paths = [folder / f"{name}.csv" for name in files]
    for path, table in zip(paths, files.values(), strict=True):
        write_csv(table, path)
    return paths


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
