"""Which column each of the grid's loads and plants is to follow."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.readers.case_file.schema import HISTORY, PATTERN
from plmp_gym.readers.grids.cells import Row
from plmp_gym.readers.grids.grid import Elements
from plmp_gym.readers.tables.sheet import name_key
from plmp_gym.scaffold.columns import LOAD, SOURCES, Columns, may_be_power, source_of
from plmp_gym.scaffold.draft import DraftGroup

LABELS = ("profile", "name", "index", "bus")
"""The grid's columns that may name an element's column, the most telling first."""
_BESIDE_A_NUMBER = re.compile(
    r"bus|node|meter|sgen|plant|^[\W_]*p?[\W_]*\{\}[\W_]*([km]w[\W_]*)?$", re.I
)
_WHOLE_KIND = re.compile(r"loads?|demand|consumption|last|verbrauch|pv|solar|wind", re.IGNORECASE)
"""Names that a column for all loads or plants may have, and one element by chance too."""


def load_groups(loads: Elements, columns: Columns, stated: str | None) -> list[DraftGroup]:
    """Those with a column of their own, then all others. Any that find no column are left out."""
    groups, left = [], np.ones(len(loads.bus), bool)
    if stated is None and (own := _own_columns(loads, left, columns, _suits_loads)):
        groups, left = [_group("load", loads, own[0], columns, *own[1:])], ~own[0]
    taken = [name for group in groups for name in group.columns]
    if left.any() and (column := stated or columns.for_load(taken)):
        groups.append(_group("load", loads, left, columns, column))
    return _with_catch_all(groups, loads)


def plant_groups(
    plants: Elements, columns: Columns, stated: str | None, taken: list[str]
) -> list[DraftGroup]:
    """For each source of power, as for the loads. PV without a column gets a group that is off."""
    sources = np.array([plant_source(row) for row in plants.row])
    free = Columns({name: cells for name, cells in columns.cells.items() if name not in taken})
    groups = []
    for source in SOURCES:
        left = _by_index(plants, sources == source) if source == "PV" else sources == source
        column = stated if source == "PV" else None
        if column is None and (own := _own_columns(plants, left, free, _suits_plants)):
            groups.append(_group(source, plants, own[0], columns, *own[1:]))
            left = left & ~own[0]
        column = column or free.for_source(source, [c for each in groups for c in each.columns])
        if left.any() and (column or source == "PV"):
            groups.append(_group(source, plants, left, columns, column))
    return _with_catch_all(groups, plants)


def plant_source(row: Row) -> str:
    """A key of `SOURCES`, by the plant's type, profile or name. Without a hint, it is PV."""
    hints = (source_of(str(row.cells.get(column))) for column in ("type", "profile", "name"))
    return next(filter(None, hints), "PV")


def _suits_loads(pattern: str) -> bool:
    return source_of(pattern) is None


def _suits_plants(pattern: str) -> bool:
    return not LOAD.search(pattern)


def _own_columns(
    elements: Elements, among: Array, columns: Columns, suits: Callable[[str], bool]
) -> tuple[Array, str, str] | None:
    """The most elements that a pattern gives a column, that pattern, and its `profile_by`."""
    keys, found = set(map(name_key, columns.cells)), []
    for by in LABELS:
        labels = [row.label(by) for row in elements.row]
        distinct = list(dict.fromkeys(label for label in np.compress(among, labels) if label))
        are_numbers = all(label.isdecimal() for label in distinct)
        for pattern in filter(suits, _patterns(distinct, columns, are_numbers=are_numbers)):
            names = [name_key(pattern.replace(PATTERN, label)) for label in labels]
            fits = [bool(label) and name in keys for label, name in zip(labels, names, strict=True)]
            matched = _by_index(elements, among & fits)
            if by == "name" and (matched != among).any():
                is_own = [not _WHOLE_KIND.fullmatch(label) for label in labels]
                matched = _by_index(elements, matched & is_own)
            # A number may be in a name by chance, so then all must match.
            if not are_numbers or (len(distinct) > 1 and (matched == among).all()):
                is_apt = by in pattern.lower(), bool(LOAD.search(pattern))
                rank = matched.sum(), is_apt, -len(pattern)
                found += [(rank, (matched, pattern, by))] if matched.any() else []
    return max(found, key=lambda each: each[0])[1] if found else None


def _patterns(labels: list[str], columns: Columns, *, are_numbers: bool) -> Iterator[str]:
    """The names of power that have one of the labels in them, with that taken out."""
    if not labels:
        return
    longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    beside = r"\d" if are_numbers else r"[^\W_]"
    label = re.compile(rf"(?<!{beside})(?:{longest_first})(?!{beside})", re.IGNORECASE)
    for pattern in dict.fromkeys(label.sub(PATTERN, name, count=1) for name in columns.cells):
        is_telling = _BESIDE_A_NUMBER.search(pattern) or LOAD.search(pattern) or source_of(pattern)
        if PATTERN in pattern and may_be_power(pattern) and (is_telling or not are_numbers):
            yield pattern


def _by_index(elements: Elements, chosen: Array) -> Array:
    """`elements` can't part an asymmetric element from the ordinary one of the same index."""
    index = np.array([row.index for row in elements.row], int)
    return np.isin(index, index[~chosen], invert=True)


def _group(
    subject: str,
    elements: Elements,
    chosen: Array,
    columns: Columns,
    column: str | None,
    by: str | None = None,
) -> DraftGroup:
    members = elements.select(chosen)
    labels = list(dict.fromkeys(row.label(by) for row in members.row)) if by else [PATTERN]

    def named(pattern: str | None) -> list[str]:
        """The columns of a pattern, if all exist."""
        found = [columns.find(pattern.replace(PATTERN, each)) for each in labels] if pattern else []
        return [] if None in found else list(filter(None, found))

    own = named(column)
    forecast = _forecast(own[0], labels[0], columns) if own else None
    forecast = forecast if named(forecast) else HISTORY
    are_shares = by == "profile" and columns.are_shares(own)
    q_column = column.replace("pload", "qload") if column and are_shares else None
    q_column = q_column if q_column != column and named(q_column) else None
    return DraftGroup(
        subject,
        column,
        profile_by=by,
        q_column=q_column,
        forecast=forecast if column else None,
        columns=(*own, *named(q_column)),
        forecast_columns=tuple(named(forecast)),
        elements=tuple(dict.fromkeys(row.index for row in members.row)),
        asymmetric=bool(members.is_asymmetric.any()),
        normalize=not are_shares,
        ignore_scaling=not (members.p_mw * members.scaling).any(),
    )


def _forecast(column: str, label: str, columns: Columns) -> str | None:
    """The column's forecast, as a pattern if it has the label in it."""
    found = columns.forecast_of(column)
    return found and re.sub(re.escape(label), PATTERN, found, count=1, flags=re.IGNORECASE)


def _with_catch_all(groups: list[DraftGroup], elements: Elements) -> list[DraftGroup]:
    """If the groups leave nothing, the largest needs no list."""
    if not groups or {i for group in groups for i in group.elements} != {
        row.index for row in elements.row
    }:
        return groups
    largest = max(groups, key=lambda group: len(group.elements))
    return [replace(group, takes_rest=group is largest) for group in groups]
