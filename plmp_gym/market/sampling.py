"""Quantities at drawn or given germs."""

import math

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.model import Case
from plmp_gym.checks import seeded
from plmp_gym.errors import PLMPError
from plmp_gym.market.quantities import Quantities

_NUMBERS_AT_ONCE = 4_000_000


def draw_germs(case: Case, count: int, seed: int | None, name: str, results: int = 0) -> Array:
    """[sample, step, variable] Raw. Each step of a sample will have so many `results`.

    `name` is the user's for `count`.
    """
    # Drawing holds every germ twice for a moment.
    _check_size(name, count, case.steps * (2 * len(case.germ.variables) + results))
    return case.germ.sample(seeded(seed), (count, case.steps))


def realise(quantities: Quantities, quantity: str, day: int, germ: Array) -> Array:
    """Raw germ [..., step, variable] -> [..., step, element]."""
    if day is None:
        raise PLMPError("A germ belongs to one day: give its number as `day`.")
    case, is_voltage = quantities.case, quantity == "voltage"
    polynomial = "squared_voltage" if is_voltage else quantity
    values = quantities.coefficients(polynomial, case.step_range(day))
    steps, elements, terms = values.shape
    count = math.prod(germ.shape[:-2])
    _check_size("The number of germs", count, steps * elements)
    germs, result = germ.reshape(count, *germ.shape[-2:]), np.empty((count, steps, elements))
    width = max(1, _NUMBERS_AT_ONCE // (steps * max(terms, elements)))
    for start in range(0, count, width):
        basis = case.germ.basis(germs[start : start + width])
        result[start : start + width] = np.einsum("ntk,tek->nte", basis, values, optimize=True)
    if is_voltage:
        np.sqrt(np.maximum(result, 0, out=result), out=result)
    return result.reshape(*germ.shape[:-1], elements)


def _check_size(name: str, count: int, numbers_each: int) -> None:
    if count > (most := MAX_COEFFICIENTS // max(numbers_each, 1)):
        raise PLMPError(
            f"{name} is {count:,}, and the limit here is {most:,}: each takes {numbers_each:,} "
            f"numbers, and all may take {MAX_COEFFICIENTS:,}. Ask for fewer, in several calls "
            "with different seeds if need be."
        )
