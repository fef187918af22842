"""Which column each of the grid's loads and plants is to follow."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import BoolArray
from plmp_gym.readers.case_file.schema import HISTORY, PATTERN
from plmp_gym.readers.grids.cells import Row
from plmp_gym.readers.grids.grid import Elements
from plmp_gym.scaffold.columns import LOAD, SOURCES, Columns, may_be_power, source_of
from plmp_gym.scaffold.draft import DraftGroup

LABELS = ("profile", "name", "index", "bus")
"""The grid's columns that may name an element's column, the most telling first."""
_BESIDE_A_NUMBER = re.compile(
    r"bus|node|meter|sgen|plant|^[\W_]*p?[\W_]*\{\}[\W_]*([km]w[\W_]*)?$", re.I
)
_WHOLE_KIND = re.compile(r"loads?|demand|consumption|last|verbrauch|pv|solar|wind", re.IGNORECASE)
"""Names that a column for all loads or plants may have, and one element by chance too."""


@dataclass(frozen=True, eq=False)
class _Match:
    """The elements that follow one column, or one pattern of columns."""

    chosen: BoolArray
    """[element]"""
    column: str | None
    profile_by: str | None = None


def load_groups(loads: Elements, columns: Columns, stated: str | None) -> list[DraftGroup]:
    """Those with a column of their own, then all others. Any that find no column are left out."""
    groups = []
    rest = np.ones(len(loads.bus), bool)
    if stated is None and (own := _best_pattern(loads, rest, columns, _suits_loads)):
        groups.append(_group("load", loads, own, columns))
        rest = ~own.chosen
    if rest.any() and (column := stated or columns.without(columns_of(groups)).for_load()):
        groups.append(_group("load", loads, _Match(rest, column), columns))
    return _with_catch_all(groups, loads)


def plant_groups(
    plants: Elements, columns: Columns, stated: str | None, taken: list[str]
) -> list[DraftGroup]:
    """For each source of power, as for the loads. PV without a column gets a group that is off."""
    sources = np.array([plant_source(row) for row in plants.row])
    free = columns.without(taken)
    groups = []
    for source in SOURCES:
        is_pv = source == "PV"
        rest = _whole_indices(plants, sources == source) if is_pv else sources == source
        column = stated if is_pv else None
        if column is None and (own := _best_pattern(plants, rest, free, _suits_plants)):
            groups.append(_group(source, plants, own, columns))
            rest = rest & ~own.chosen
        column = column or free.without(columns_of(groups)).for_source(source)
        if rest.any() and (column or is_pv):
            groups.append(_group(source, plants, _Match(rest, column), columns, spare=taken[0]))
    return _with_catch_all(groups, plants)


def columns_of(groups: list[DraftGroup]) -> list[str]:
    return [name for group in groups for name in group.columns]


def plant_source(row: Row) -> str:
    """A key of `SOURCES`, by the plant's type, profile or name. Without a hint, it is PV."""
    hints = (source_of(str(row.cells.get(column))) for column in ("type", "profile", "name"))
    return next(filter(None, hints), "PV")


def _suits_loads(pattern: str) -> bool:
    return source_of(pattern) is None


def _suits_plants(pattern: str) -> bool:
    return not LOAD.search(pattern)


def _best_pattern(
    elements: Elements, among: BoolArray, columns: Columns, suits: Callable[[str], bool]
) -> _Match | None:
    """The pattern that gives the most elements a column of their own."""

    def rank(match: _Match) -> tuple[int, bool, bool, int]:
        pattern = str(match.column)
        names_label = str(match.profile_by) in pattern.lower()
        return int(match.chosen.sum()), names_label, bool(LOAD.search(pattern)), -len(pattern)

    matches = (match for by in LABELS for match in _matches(elements, among, columns, suits, by))
    return max(matches, key=rank, default=None)


def _matches(
    elements: Elements, among: BoolArray, columns: Columns, suits: Callable[[str], bool], by: str
) -> Iterator[_Match]:
    """Each pattern that gives some elements a column, by one of the grid's own columns."""
    labels = [row.label(by) for row in elements.row]
    distinct = list(dict.fromkeys(label for label in np.compress(among, labels) if label))
    are_numbers = all(label.isdecimal() for label in distinct)
    for pattern in filter(suits, _patterns(distinct, columns, are_numbers=are_numbers)):
        fits = [bool(label and columns.find(pattern.replace(PATTERN, label))) for label in labels]
        chosen = _whole_indices(elements, among & fits)
        if by == "name" and (chosen != among).any():
            is_own = [not _WHOLE_KIND.fullmatch(label) for label in labels]
            chosen = _whole_indices(elements, chosen & is_own)
        # A number may be in a name by chance, so then all must match.
        is_sure = not are_numbers or (len(distinct) > 1 and (chosen == among).all())
        if is_sure and chosen.any():
            yield _Match(chosen, pattern, by)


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


def _whole_indices(elements: Elements, chosen: BoolArray) -> BoolArray:
    """The key `elements` can't part an asymmetric element from the ordinary one of its index."""
    index = np.array([row.index for row in elements.row], int)
    return np.isin(index, index[~chosen], invert=True)


def _group(
    subject: str, elements: Elements, match: _Match, columns: Columns, spare: str = ""
) -> DraftGroup:
    members = elements.select(match.chosen)
    column = match.column
    by = match.profile_by
    labels = list(dict.fromkeys(row.label(by) for row in members.row)) if by else [PATTERN]

    def named(pattern: str | None) -> list[str]:
        """The columns of a pattern, if all exist."""
        found = [columns.find(pattern.replace(PATTERN, each)) for each in labels] if pattern else []
        return [] if None in found else list(filter(None, found))

    own = named(column)
    forecast = _forecast(own[0], labels[0], columns) if own else None
    if not named(forecast):
        forecast = HISTORY
    # SimBench's profiles are factors on the nameplates, with a column for Q beside each for P.
    are_shares = by == "profile" and columns.are_shares(own)
    q_column = column.replace("pload", "qload") if column and are_shares else None
    if q_column == column or not named(q_column):
        q_column = None
    keys = {
        "elements": list(dict.fromkeys(row.index for row in members.row)),
        "asymmetric": True if members.is_asymmetric.any() else None,
        "profile_by": by,
        # A group that is off still needs a column.
        "profile": column or spare,
        "q_profile": q_column,
        "normalize": None if are_shares or not column else True,
        "scaling": None if (members.p_mw * members.scaling).any() else 1,
        "scale": 1 if column else 0,
        "forecast": forecast if column else None,
    }
    return DraftGroup(subject, keys, (*own, *named(q_column)), tuple(named(forecast)))


def _forecast(column: str, label: str, columns: Columns) -> str | None:
    """The column's forecast, as a pattern if it has the label in it."""
    found = columns.forecast_of(column)
    return found and re.sub(re.escape(label), PATTERN, found, count=1, flags=re.IGNORECASE)


def _with_catch_all(groups: list[DraftGroup], elements: Elements) -> list[DraftGroup]:
    """If the groups leave nothing, the largest needs no list."""
    if not groups or elements_of(groups, elements) != {row.index for row in elements.row}:
        return groups
    largest = max(groups, key=lambda group: len(group.keys["elements"]))
    return [group.with_keys(elements=None) if group is largest else group for group in groups]


def elements_of(groups: list[DraftGroup], elements: Elements) -> set[int]:
    """The indices that the groups take."""
    every = [row.index for row in elements.row]
    return {index for group in groups for index in group.keys["elements"] or every}
