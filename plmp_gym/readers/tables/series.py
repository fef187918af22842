"""The requested columns, each at its table's own step."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from plmp_gym.case.clock import HOUR
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.tables.body import read_body
from plmp_gym.readers.tables.catalog import Offer, TableGroup, locate
from plmp_gym.readers.tables.entry import IN_ENTRY, Entry
from plmp_gym.readers.tables.names import per_mwh_factor
from plmp_gym.readers.tables.numerals import is_missing, is_number, whole_number
from plmp_gym.readers.tables.resample import Kind, Signal
from plmp_gym.readers.tables.sheet import fault, quote, toml_value
from plmp_gym.readers.tables.table import Table
from plmp_gym.readers.tables.timeline import build_timeline, local_steps
from plmp_gym.readers.tables.zones import Stamps

_ID_NAME = re.compile(r"id\b|ean|node|bus|meter|customer|number|\bn[or]\b", re.IGNORECASE)
_KINDS: dict[str, Kind] = {"energy": "energy", "cumulative": "register"}
"""By the key that names such columns."""


def read_signals(
    groups: list[TableGroup], columns: Sequence[str], notes: list[str]
) -> dict[str, Signal]:
    """By name, in the order of their tables. With no columns, zeros stand in for each table."""
    offers = locate(columns, groups) or {
        str(number): Offer(group, group.tables[0].names[group.tables[0].time], {}, None)
        for number, group in enumerate(groups)
    }
    signals: dict[str, Signal] = {}
    for group in groups:
        if own := {name: offer for name, offer in offers.items() if offer.group is group}:
            signals |= _read_group(group, own, _kinds(group, groups), notes)
    return signals


def _read_group(
    group: TableGroup, offers: Mapping[str, Offer], kinds: Mapping[int, Kind], notes: list[str]
) -> dict[str, Signal]:
    entry = group.entry
    table = group.tables[0]
    notes += table.notes
    own = list(dict.fromkeys(term for offer in offers.values() for term in offer.terms))
    stamps, numbers = read_body(group.tables, own, entry, notes)
    if own and all(kinds.get(term) == "register" for term in own):  # Counts belong to instants.
        entry = entry.model_copy(update={"stamps": entry.stamps or stamps.edge or "start"})
    _refuse_several_series(table, stamps, own, entry)
    timeline = build_timeline(stamps, numbers.to_numpy(), entry, notes)
    hours = np.diff(timeline.edges)[timeline.slots] / HOUR

    signals = {}
    for name, offer in offers.items():
        term_kinds = np.array([kinds.get(term, "level") for term in offer.terms], str)
        kind: Kind = min(term_kinds.tolist() or ["level"])
        terms = numbers[list(offer.terms)].to_numpy()[timeline.rows]
        terms[:, term_kinds == "energy"] /= hours[:, None]
        # An empty cell counts as 0 where another term has a value. An empty count is a lost one.
        is_known = ~np.isnan(terms).all(axis=1) | (not offer.terms)
        if "register" in term_kinds:
            is_known = ~np.isnan(terms).any(axis=1)
            if "level" in term_kinds or "energy" in term_kinds:
                cure = "Name all of its columns in `cumulative`, or none."
                raise PLMPError(f"{offer}: it adds a register to another kind of column. {cure}")
            for term in offer.terms:
                _check_register(table.column(term, numbers).iloc[timeline.rows].dropna())
        if not is_known.any():
            raise PLMPError(f"{offer}: it is empty throughout. Choose another column.")
        sums = np.nan_to_num(terms) @ np.array(list(offer.terms.values()), float)
        signals[name] = Signal(offer, kind, timeline, np.flatnonzero(is_known), sums[is_known])
        if (factor := per_mwh_factor(offer.heading)) != 1 and offer.index is not None:
            derive = toml_value({"price": {table.names[offer.index]: factor}})
            notes.append(
                f"{offer}: its heading speaks of kWh or cents, but prices are taken per MWh. To "
                f'convert it, set `derive = {derive}` {IN_ENTRY}, and use the column "price".'
            )
    return signals


def _kinds(group: TableGroup, groups: list[TableGroup]) -> dict[int, Kind]:
    """The table's own columns that `energy` or `cumulative` names, on any sheet of a workbook."""
    entry = group.entry
    sheets = [each for each in groups if each.entry is entry]
    kinds: dict[int, Kind] = {}
    for key, kind in _KINDS.items():
        names = [entry.prefix + name.removeprefix(entry.prefix) for name in getattr(entry, key)]
        offers = locate(names, sheets, purpose=f" for `{key}`").values()
        kinds |= {term: kind for each in offers if each.group is group for term in each.terms}
    return kinds


def _check_register(counts: pd.Series) -> None:
    if (falls := counts.diff() < 0).any():
        raise fault(
            counts,
            falls.argmax(),
            f"is below the count before it, {counts.iloc[falls.argmax() - 1]}. Correct the counts, "
            "or take the column out of `cumulative`.",
        )


def _refuse_several_series(table: Table, stamps: Stamps, values: list[int], entry: Entry) -> None:
    """Refuse rows that share their time, or nearly, and that a label like a zone's tells apart."""
    if stamps.column.index.levshape[0] > 1:  # Of several files, the first is judged.
        stamps = stamps.take(stamps.column.index.isin(table.below.index))
    spacing = stamps.spacing
    is_close = 4 * spacing * len(spacing) < spacing.sum()
    if 3 * is_close.sum() <= len(spacing) or not stamps.seconds.any():  # A label may be the hour.
        return
    if spacing.all() and np.mean(spacing / local_steps(spacing)) < 2:  # The step only changes.
        return
    in_order = stamps.column.iloc[np.argsort(stamps.times, kind="stable")]
    rows = table.below[~table.below.index.duplicated()].reindex(in_order.index)
    for index in sorted(set(rows) - {table.time, table.clock, *values}):
        name = table.names[index]
        labels = rows[index].to_numpy()
        is_id = _ID_NAME.search(name) and whole_number(labels[0]) is not None
        is_label = name and (is_id or not (is_number(labels[0]) or is_missing(labels[0])))
        is_twin = is_close & (labels[1:] != labels[:-1])
        if is_label and 2 * len(set(labels)) <= len(labels) <= 3 * is_twin.sum():
            where = toml_value(entry.where | {name: labels[0]})
            raise fault(
                in_order,
                int(is_twin.argmax()) + 1,
                f"is one of {is_twin.sum():,} rows at or near the time of another. Column {name!r} "
                f"has {shortlist(map(quote, dict.fromkeys(labels)))}. Choose the rows to keep "
                f"{IN_ENTRY}, as with `where = {where}`.",
            )
