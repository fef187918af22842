"""A market as pandas tables, labelled with times and the grid's own names.

A polynomial's mean and standard deviation come from its coefficients. Quantiles, and the moments of
a voltage, which is a polynomial's square root, come from a fixed quasi-random set of germs.
Steps are a range, counted through all days.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.market.quantities import Label, Quantities, magnitude
from plmp_gym.market.settlement import parties, payments
from plmp_gym.market.solution import MEAN, std_of
from plmp_gym.progress import progress

if TYPE_CHECKING:
    import pandas as pd

GERM_POINTS = 4096
"""The size of the quasi-random set behind quantiles and forecasts."""
_POINTS_FOR_MOMENTS = 256
"""Moments of so smooth a function as the voltage need far fewer."""
_FEW_VARIABLES = 4
"""A germ with more gets four times the points."""
_POLYNOMIALS_AT_ONCE = 256


def statistic(
    quantities: Quantities, quantity: str, steps: slice, which: str | float
) -> pd.DataFrame:
    """The "mean", the "std" or the quantile at a level."""
    case = quantities.case
    elements = quantities.elements(quantity)
    is_voltage = quantity == "voltage"
    polynomial = "squared_voltage" if is_voltage else quantity
    if which == "mean" and not is_voltage:
        mean = quantities.coefficients(polynomial, steps, terms=MEAN)[..., 0]
        return _by_time(case, steps, mean, elements)

    terms = quantities.used_terms
    basis = None
    if is_voltage or which != "std":
        points = _POINTS_FOR_MOMENTS if isinstance(which, str) else GERM_POINTS
        if len(case.germ.variables) > _FEW_VARIABLES:
            points *= 4
        basis = case.germ.basis(case.germ.quasi_random(points)).T[terms]
    parts = []
    with progress("Evaluating", steps.stop - steps.start) as advance:
        for block in quantities.blocks(steps):
            coefficients = quantities.coefficients(polynomial, block, terms=terms)
            if basis is None:
                parts.append(std_of(coefficients))
            else:
                parts.append(_over_germs(coefficients, basis, which, is_voltage=is_voltage))
            advance(len(coefficients))
    return _by_time(case, steps, np.concatenate(parts), elements)


def settlement(quantities: Quantities, steps: slice) -> pd.DataFrame:
    return _by_time(quantities.case, steps, payments(quantities, steps), parties(quantities))


def day_ahead_part(quantities: Quantities, part: str, steps: slice) -> pd.DataFrame:
    """One of the parts of the day-ahead price."""
    values = quantities.price_parts(steps, terms=MEAN)[part][..., 0]
    return _by_time(quantities.case, steps, values, quantities.elements("active_price"))


def binding(quantities: Quantities, steps: slice) -> pd.DataFrame:
    solution = quantities.solution
    columns = {"multiplier": solution.multiplier[:, 0]}
    return _by_limit(quantities, steps, solution.entry_step, solution.entry_row, columns)


def relaxed(quantities: Quantities, steps: slice) -> pd.DataFrame:
    widened = quantities.solution.widened
    limits = quantities.limits
    target = limits.target[widened.row]
    columns = {
        "bound": limits.reading(widened.row, limits.bound[widened.row]),
        "needed": limits.reading(widened.row, target + widened.excess),
        "widened": limits.reading(widened.row, target + widened.amount),
        "excess": widened.excess / limits.size(widened.row),
    }
    return _by_limit(quantities, steps, widened.step, widened.row, columns)


def _over_germs(
    coefficients: FloatArray, basis: FloatArray, which: str | float, *, is_voltage: bool
) -> FloatArray:
    """[step, element] A statistic of the polynomials [step, element, k], on a basis [k, point]."""
    # Many buses share a price, so each distinct polynomial is evaluated once.
    distinct, place = np.unique(coefficients.reshape(-1, len(basis)), axis=0, return_inverse=True)
    result = np.empty(len(distinct))
    for start in range(0, len(distinct), _POLYNOMIALS_AT_ONCE):
        block = slice(start, start + _POLYNOMIALS_AT_ONCE)
        samples = distinct[block] @ basis
        if isinstance(which, str):
            result[block] = _voltage_moment(distinct[block], samples, which)
        else:
            quantile = _quantile(samples, which)
            result[block] = magnitude(quantile) if is_voltage else quantile
    return result[place].reshape(coefficients.shape[:2])


def _quantile(samples: FloatArray, level: float) -> FloatArray:
    """Of each row, which is sorted in place. Of n points, the i-th has the level (i + ½) / n."""
    samples.sort(axis=1)
    count = samples.shape[1]
    position = np.clip(level * count - 0.5, 0, count - 1)
    neighbours = samples[:, [int(np.floor(position)), int(np.ceil(position))]]
    fraction = position % 1
    return neighbours @ np.array([1 - fraction, fraction])


def _voltage_moment(coefficients: FloatArray, samples: FloatArray, which: str) -> FloatArray:
    """The "mean" or "std" of the voltage, from its square's coefficients and samples."""
    # The square's exact σ corrects the points' own error, unless it is all rounding.
    exact_std = np.linalg.norm(coefficients[:, 1:], axis=1)
    sampled_std = np.maximum(samples.std(axis=1), 1e-12)
    correction = np.where(exact_std > 1e-10, exact_std / sampled_std, 1)
    std = magnitude(samples).std(axis=1) * correction
    return std if which == "std" else magnitude(coefficients[:, 0] - std**2)


def _by_time(
    case: Case, steps: slice, values: FloatArray, columns: Sequence[Label]
) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(values, index=_times(case)[steps], columns=list(columns))


def _by_limit(
    quantities: Quantities,
    steps: slice,
    step: IntArray,
    row: IntArray,
    values: dict[str, FloatArray],
) -> pd.DataFrame:
    """Those of some entries that lie in `steps`. Each is a row at a step, and the steps ascend."""
    import pandas as pd

    case = quantities.case
    limits = quantities.limits
    entries = slice(*np.searchsorted(step, [steps.start, steps.stop]))
    step = step[entries]
    row = row[entries]
    distinct, place = np.unique(row, return_inverse=True)
    names = np.array([limits.describe(each) for each in distinct], str).reshape(-1, 2)[place]
    labels = {
        "day": step // case.steps,
        "step": step % case.steps,
        "kind": limits.kind(row),
        "element": names[:, 0],
        "limit": names[:, 1],
    }
    numbers = {name: column[entries] for name, column in values.items()}
    return pd.DataFrame(labels | numbers, index=_times(case)[step])


def _times(case: Case) -> pd.DatetimeIndex:
    import pandas as pd

    count = case.days * case.steps
    return pd.date_range(case.time(0), periods=count, freq=f"{case.step_minutes}min", name="time")
