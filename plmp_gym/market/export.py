"""A market's tables as CSV files, written a few steps at a time so that memory stays small."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from plmp_gym.errors import PLMPError
from plmp_gym.market import frames
from plmp_gym.market.quantities import UNITS, Quantities
from plmp_gym.progress import progress
from plmp_gym.spreadsheet import appending_csv, write_csv

if TYPE_CHECKING:
    import pandas as pd

MAX_NUMBERS = 1_000_000_000
"""In all tables together: about 12 GB of text, which takes the better part of an hour."""
_NUMBERS_AT_ONCE = 2_000_000
_STATISTICS = ("mean", "std")


def export(quantities: Quantities, folder: Path, day: int | None) -> list[Path]:
    """Write the tables of one day, or of all, and return their paths."""
    case = quantities.case
    steps = case.step_range(day)
    count = steps.stop - steps.start
    tables = _tables_by_step(quantities)
    columns = len(case.feeder.buses)
    _check_size(count * columns * len(tables))

    limits = {"binding": frames.binding(quantities, steps)}
    if case.infeasible == "relax":
        limits["relaxed"] = frames.relaxed(quantities, steps)
    for name, table in limits.items():
        write_csv(table, folder / f"{name}.csv")

    rows_at_once = max(1, _NUMBERS_AT_ONCE // columns)
    with progress("Writing tables", count * len(tables)) as advance:
        for name, rows_of in tables.items():
            with appending_csv(folder / f"{name}.csv") as append:
                for start in range(steps.start, steps.stop, rows_at_once):
                    stop = min(start + rows_at_once, steps.stop)
                    append(rows_of(slice(start, stop)))
                    advance(stop - start)
    return [folder / f"{name}.csv" for name in (*limits, *tables)]


def exported_files(folder: Path) -> list[Path]:
    """The files in a folder that have the name of one of any market's tables."""
    names = ["binding", "relaxed", "settlement", "day_ahead_*_part"]
    names += [f"{quantity}_{which}" for quantity in UNITS for which in _STATISTICS]
    return [path for name in names for path in folder.glob(f"{name}.csv")]


def _tables_by_step(quantities: Quantities) -> dict[str, Callable[[slice], pd.DataFrame]]:
    """By name, a function that gives a table's rows for a range of steps."""
    tables: dict[str, Callable[[slice], pd.DataFrame]] = {
        "settlement": partial(frames.settlement, quantities)
    }
    left_out = ["squared_voltage"]
    if not quantities.case.curtailable:
        left_out.append("curtailment")
    for quantity in UNITS:
        if quantity in left_out or not quantities.elements(quantity):
            continue
        for which in _STATISTICS:
            rows_of = partial(frames.statistic, quantities, quantity, which=which)
            tables[f"{quantity}_{which}"] = rows_of
    for part in quantities.price_part_names:
        tables[f"day_ahead_{part}_part"] = partial(frames.day_ahead_part, quantities, part)
    return tables


def _check_size(numbers: int) -> None:
    if numbers > MAX_NUMBERS:
        raise PLMPError(
            f"The tables would hold about {numbers:,} numbers, and the limit is {MAX_NUMBERS:,}. "
            "Export one day (`--day N`, or `day=` in Python), or save the market itself."
        )
