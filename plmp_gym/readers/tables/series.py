"""A group's requested columns at the table's own step, and what its other columns tell of them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from plmp_gym.case.clock import DAY, HOUR
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.tables.body import data_rows, read_body
from plmp_gym.readers.tables.catalog import Offer, TableGroup, locate
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import names_hours, names_periods, per_mwh_factor
from plmp_gym.readers.tables.numerals import is_missing, is_number, whole_number
from plmp_gym.readers.tables.resample import Kind, Signal
from plmp_gym.readers.tables.sheet import fault, quote, toml_value
from plmp_gym.readers.tables.table import Table
from plmp_gym.readers.tables.timeline import Timeline, build_timeline, local_steps, usual_step
from plmp_gym.readers.tables.timestamps import split_stamp
from plmp_gym.readers.tables.zones import Stamps

_ID_NAME = re.compile(r"id\b|ean|node|bus|meter|customer|number|\bn[or]\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    entry: Entry
    timeline: Timeline
    signals: dict[str, Signal]
    """If no column is requested, one of zeros stands in."""
    notes: list[str]


def read_series(group: TableGroup, offers: Mapping[str, Offer], groups: list[TableGroup]) -> Series:
    entry = group.entry
    table = group.tables[0]
    notes = list(table.notes)
    own = list(dict.fromkeys(term for offer in offers.values() for term in offer.terms))
    stamps, numbers = read_body(group.tables, own, entry, notes)
    kinds = _kinds(group, groups)
    if own and all(kinds.get(term) == "register" for term in own):  # Counts belong to instants.
        entry = entry.model_copy(update={"stamps": entry.stamps or stamps.edge or "start"})
    _refuse_typical_year(stamps)
    _refuse_several_series(table, stamps, own, entry)
    timeline = build_timeline(stamps, numbers.to_numpy(), entry, notes)
    hours = np.diff(timeline.edges)[timeline.slots] / HOUR

    signals = {}
    for name, offer in offers.items():
        kind, *other_kinds = sorted({kinds.get(term, "level") for term in offer.terms})
        if "register" in other_kinds:
            raise PLMPError(
                f"{group.name}: {name!r} in `derive` adds a register to a column that is none. "
                "Name all of its columns in `cumulative`, or none."
            )
        terms = numbers[list(offer.terms)].to_numpy()[timeline.rows]
        terms[:, [kinds.get(term) == "energy" for term in offer.terms]] /= hours[:, None]
        # An empty cell counts as 0 where another term has a value. An empty count is a lost one.
        sums = np.nan_to_num(terms) @ np.array(list(offer.terms.values()), float)
        sums[np.isnan(terms).all(axis=1)] = np.nan
        if kind == "register":
            sums[np.isnan(terms).any(axis=1)] = np.nan
            for term in offer.terms:
                _check_rising(table.column(term, numbers).iloc[timeline.rows])
        notes += [] if offer.index is None else _price_unit_notes(table, offer.index)
        advice = partial(_tariff_advice, table, offer.index, entry)
        signals[name] = Signal(name, sums, timeline, kind, advice)
    stand_in = Signal(table.names[table.time], np.zeros(len(numbers)), timeline, "level")
    return Series(group.name, entry, timeline, signals or {"": stand_in}, notes)


def _kinds(group: TableGroup, groups: list[TableGroup]) -> dict[int, Kind]:
    """The table's own columns that `energy` or `cumulative` names, on any sheet of a workbook."""
    entry = group.entry
    sheets = [each for each in groups if each.entry is entry]
    keys: dict[str, Kind] = {"energy": "energy", "cumulative": "register"}
    kinds: dict[int, Kind] = {}
    for key, kind in keys.items():
        names = [entry.prefix + name.removeprefix(entry.prefix) for name in getattr(entry, key)]
        try:
            offers = locate(names, sheets).values()
        except PLMPError as error:
            raise PLMPError(f"`{key}`: {error}") from None
        kinds |= {term: kind for each in offers if each.group is group for term in each.terms}
    return kinds


def _check_rising(register: pd.Series) -> None:
    counts = register.dropna()
    if (falls := counts.diff() < 0).any():
        raise fault(
            counts,
            falls.argmax(),
            f"is below the count before it, {counts.iloc[falls.argmax() - 1]}. If the meter was "
            "reset, add its last count to the later rows. If this is no register, take it out of "
            "`cumulative`.",
        )


def _refuse_typical_year(stamps: Stamps) -> None:
    """Refuse rows that run on through the calendar while their year jumps from month to month."""
    days_apart = np.abs(np.diff(stamps.midnights)) / DAY
    jumps = (days_apart > 300) & (np.abs(days_apart - 365.25 * np.round(days_apart / 365.25)) < 4)
    # As an end, a month's first midnight belongs to the month before.
    for lag in (0, 1) if jumps.any() else ():
        months = np.unique((stamps.wall - lag).astype("M8[s]").astype("M8[M]").astype(int))
        if len(np.unique(months % 12)) == len(months):
            raise fault(
                stamps.column,
                int(jumps.argmax()) + 1,
                "changes the year with the month. Correct it or, if this is a typical year, put "
                f"its months into one {IN_ENTRY}, as with `year = 2019`.",
            )


def _refuse_several_series(table: Table, stamps: Stamps, values: list[int], entry: Entry) -> None:
    """Refuse rows that share their time, or nearly, and that labels such as a zone's tell apart."""
    spacing = stamps.spacing
    if not spacing.any() or (spacing.all() and np.mean(spacing / local_steps(spacing)) < 2):
        return
    rows, _ = data_rows(table, entry, [])
    stamps = stamps.take(np.argsort(stamps.times, kind="stable"))
    stamps = stamps.take(stamps.column.index.isin(rows.index))
    labels = rows.loc[~rows.index.duplicated(), _label_columns(table, values)]
    labels = labels.loc[:, labels.nunique().between(2, len(stamps.times) // 2)]
    labels = labels.reindex(stamps.column.index)
    own_spacing = np.diff(stamps.times[(labels == labels[:1].to_numpy()).all(axis=1)])
    if labels.empty or not own_spacing.any():
        return
    reach = usual_step(own_spacing) / 2
    is_close = np.diff(stamps.times) < reach
    close = np.flatnonzero(is_close & (labels[1:] != labels[:-1].to_numpy()).any(axis=1)) + 1
    # Unlike those of a slip or a clock change, they are at many times of day, or most of the table.
    if len(np.unique(stamps.seconds[close] // HOUR)) < 4 and 3 * len(close) < len(labels):
        return
    twins = labels[np.abs(stamps.times - stamps.times[close[0]]) < reach]
    where = {name: values if values[1:] else values[0] for name, values in entry.where.items()}
    choices = ""
    for index, column in labels.items():
        if twins[index].nunique() > 1:
            where[table.names[index]] = twins[index].iloc[0]
            twins = twins[twins[index] == twins[index].iloc[0]]
            choices += (
                f" Column {table.names[index]!r} has {shortlist(map(quote, column.unique()))}."
            )
    cure = f"Choose the rows to keep {IN_ENTRY}, as with `where = {toml_value(where)}`."
    if not stamps.seconds.any():  # `where` would keep one value for each whole day.
        cure = f"If that is the time of day, name it beside the date in `time_column`. Else: {cure}"
    message = f"is one of {len(close):,} rows at or near the time of another.{choices} {cure}"
    raise fault(stamps.column, int(close[0]), message)


def _label_columns(table: Table, values: list[int]) -> list[int]:
    """The columns that may say what a row is about: those of text first, then those of IDs."""
    texts = []
    ids = []
    for index, cell in table.sample.iloc[0].items():
        name = table.names[index]
        if not name or index in (*values, table.clock) or names_hours(name) or names_periods(name):
            continue
        if not (is_number(cell) or is_missing(cell) or split_stamp(cell)):
            texts.append(index)
        elif _ID_NAME.search(name) and whole_number(cell) is not None:
            ids.append(index)
    return texts + ids


def _price_unit_notes(table: Table, index: int) -> list[str]:
    """A note if a column's heading says that it is a price in another unit than per MWh."""
    factor = per_mwh_factor(table.heading(index))
    derive = toml_value({"price": {table.names[index]: factor}})
    note = (
        f"{table.sheet.name}, column {table.names[index]!r}: its heading speaks of kWh or cents, "
        f"but prices are taken per MWh. To convert it, set `derive = {derive}` {IN_ENTRY}, and use "
        'the column "price".'
    )
    return [note] if factor != 1 else []


def _tariff_advice(table: Table, index: int | None, entry: Entry) -> str:
    """Advice on a column with gaps, if others have values only where it has none. Else empty.

    That is how meters export the energy of day and night tariffs.
    """
    if index is None:
        return ""
    rows, _ = data_rows(table, entry, [])
    filled = rows[rows[index].map(is_number)]
    names = [table.names[i] for i in table.numeric_columns if not any(map(is_number, filled[i]))]
    if not names:
        return ""
    derive = toml_value({"total": dict.fromkeys([table.names[index], *names], 1)})
    return (
        f"Column {names[0]!r} has values only where this one has none. If they are parts of one "
        f"quantity, as with day and night tariffs, set `derive = {derive}` {IN_ENTRY}, and use the "
        'column "total". If an empty cell means 0, give the others a weight of 0.'
    )
