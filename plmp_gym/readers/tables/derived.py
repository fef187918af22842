"""Columns that `derive` makes from a table's own, and the two faults that call for one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.readers.tables.entry import IN_ENTRY
from plmp_gym.readers.tables.names import per_mwh_factor
from plmp_gym.readers.tables.numerals import is_missing, is_number
from plmp_gym.readers.tables.sheet import Column, cell_at, toml_value
from plmp_gym.readers.tables.table import Table


def weighted_sum(
    name: str, terms: list[Column], numbers: FloatArray, weights: list[float], *, is_register: bool
) -> tuple[Column, FloatArray]:
    """A derived column and its numbers, [row], from those of its terms, [row, term].

    An empty cell counts as 0 where another term has a value. A register has no such zeros, since
    an empty count is a lost reading.
    """
    missing = np.isnan(numbers)
    sums = np.nan_to_num(numbers) @ np.array(weights, float)
    is_gap = missing.any(axis=1) if is_register else missing.all(axis=1)
    sums[is_gap] = np.nan
    cells = ["" if np.isnan(total) else total for total in sums.tolist()]
    return replace(terms[0], name=name, cells=cells), sums


def price_unit_notes(table: Table, index: int) -> list[str]:
    """A note if a column's heading says that it is a price in another unit than per MWh."""
    factor = per_mwh_factor(table.heading(index))
    if factor == 1:
        return []
    name = table.profiles[index]
    return [
        f"{table.name}, column {name!r}: its heading speaks of kWh or cents, but prices are taken "
        f"per MWh. To convert it, set {_derive_key('price', {name: factor})} {IN_ENTRY}, and use "
        'the column "price".'
    ]


def tariff_advice(table: Table, index: int) -> str:
    """Advice on a column with gaps, if others have values only where it has none. Else empty.

    That is how meters export the energy of day and night tariffs.
    """
    others = [other for other in table.profiles if other != index]
    partners = set()
    for _, cells in table.header.rows_below():
        filled = [other for other in others if is_number(cell_at(cells, other))]
        if is_number(cell_at(cells, index)) and not is_missing(cell_at(cells, table.time)):
            others = [other for other in others if other not in filled]
        else:
            partners.update(filled)
        if not others:
            return ""
    names = [table.profiles[other] for other in others if other in partners]
    if not names:
        return ""
    weights = dict.fromkeys([table.profiles[index], *names], 1)
    return (
        f"Column {names[0]!r} has values only where this one has none. If they are parts of one "
        f"quantity, as with day and night tariffs, set {_derive_key('total', weights)} {IN_ENTRY}, "
        'and use the column "total". If an empty cell means 0, give the others a weight of 0.'
    )


def _derive_key(name: str, weights: Mapping[str, float]) -> str:
    return f"`derive = {toml_value({name: weights})}`"
