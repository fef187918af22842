"""Which column each of the grid's loads and plants is to follow."""

import re
from collections.abc import Iterable, Iterator

from plmp_gym.readers.case_file.schema import HISTORY, PATTERN
from plmp_gym.readers.grids.elements import Element
from plmp_gym.scaffold.columns import LOAD, SOURCES, Columns, may_be_power, source_of
from plmp_gym.scaffold.draft import DraftGroup

LABELS = ("profile", "name", "index", "bus")
"""The grid's columns that may name an element's column, the most telling first."""
_BESIDE_A_NUMBER = re.compile(
    r"bus|node|meter|sgen|plant|^[\W_]*p?[\W_]*\{\}[\W_]*([km]w[\W_]*)?$", re.I
)
_WHOLE_KIND = re.compile(r"loads?|demand|consumption|last|verbrauch|pv|solar|wind", re.IGNORECASE)
"""Names that a column for all loads or plants may have, and one element by chance too."""

_Match = tuple[list[Element], str, str]
"""Elements, the pattern of the columns that they follow, and their `profile_by`."""
_Groups = tuple[list[DraftGroup], list[Element]]
"""With the elements that none of them takes."""


def load_groups(loads: list[Element], columns: Columns, stated: str | None) -> _Groups:
    """Those with a column of their own, then all others."""
    groups = []
    if stated is None and (own := _best_match(loads, loads, columns, are_loads=True)):
        groups.append(_group("load", columns, *own))
    rest = _left_by(groups, loads)
    if rest and (column := stated or columns.without(columns_of(groups)).for_load()):
        groups.append(_group("load", columns, rest, column))
    return _with_rest(groups, loads)


def plant_groups(
    plants: list[Element], columns: Columns, stated: str | None, taken: list[str]
) -> _Groups:
    """For each source of power, as for the loads. PV without a column gets a group that is off."""
    sources = {plant: _plant_source(plant) for plant in plants}
    free = columns.without(taken)
    groups = []
    for source in SOURCES:
        members = [plant for plant in plants if sources[plant] == source]
        members = _whole_indices(members, plants) if source == "PV" else members
        column = stated if source == "PV" else None
        if column is None and (own := _best_match(members, plants, free, are_loads=False)):
            groups.append(_group(source, columns, *own))
            members = _left_by(groups[-1:], members)
        column = column or free.without(columns_of(groups)).for_source(source)
        if members and (column or source == "PV"):
            groups.append(_group(source, columns, members, column))
            groups[-1].keys["profile"] = column or taken[0]  # Even if it is off, it needs one.
    return _with_rest(groups, plants)


def columns_of(groups: list[DraftGroup]) -> list[str]:
    return [name for group in groups for name in group.columns]


def _plant_source(plant: Element) -> str:
    """A key of `SOURCES`, by the plant's type, profile or name. Without a hint, it is PV."""
    hints = (source_of(plant.row.label(column)) for column in ("type", "profile", "name"))
    return next(filter(None, hints), "PV")


def _best_match(
    among: list[Element], elements: list[Element], columns: Columns, *, are_loads: bool
) -> _Match | None:
    """The pattern that gives the most of some elements a column of their own."""

    def rank(match: _Match) -> tuple[int, bool, bool, int]:
        chosen, pattern, by = match
        return len(chosen), by in pattern.lower(), bool(LOAD.search(pattern)), -len(pattern)

    matches = []
    for by in LABELS:
        labels = {each: label for each in among if (label := each.row.label(by))}
        are_numbers = all(label.isdecimal() for label in labels.values())
        for pattern in _patterns(set(labels.values()), columns, are_numbers=are_numbers):
            if source_of(pattern) if are_loads else LOAD.search(pattern):
                continue
            fitting = [x for x in labels if columns.find(pattern.replace(PATTERN, labels[x]))]
            chosen = _whole_indices(fitting, elements)
            if by == "name" and chosen != among:
                named = [each for each in chosen if not _WHOLE_KIND.fullmatch(labels[each])]
                chosen = _whole_indices(named, elements)
            # A number may be in a name by chance, so then all must match.
            if chosen and (not are_numbers or (len(set(labels.values())) > 1 and chosen == among)):
                matches.append((chosen, pattern, by))
    return max(matches, key=rank, default=None)


def _patterns(labels: Iterable[str], columns: Columns, *, are_numbers: bool) -> Iterator[str]:
    """The names of power that have one of the labels in them, with that taken out."""
    longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    beside = r"\d" if are_numbers else r"[^\W_]"
    label = re.compile(rf"(?<!{beside})(?:{longest_first})(?!{beside})", re.IGNORECASE)
    for pattern in dict.fromkeys(label.sub(PATTERN, name, count=1) for name in columns.cells):
        is_telling = _BESIDE_A_NUMBER.search(pattern) or LOAD.search(pattern) or source_of(pattern)
        if PATTERN in pattern and may_be_power(pattern) and (is_telling or not are_numbers):
            yield pattern


def _whole_indices(chosen: list[Element], elements: list[Element]) -> list[Element]:
    """The key `elements` can't part an asymmetric element from the ordinary one of its index."""
    others = {each.row.index for each in set(elements).difference(chosen)}
    return [each for each in chosen if each.row.index not in others]


def _group(
    subject: str,
    columns: Columns,
    members: list[Element],
    column: str | None,
    by: str | None = None,
) -> DraftGroup:
    labels = list(dict.fromkeys(each.row.label(by) for each in members)) if by else [PATTERN]

    def named(pattern: str | None) -> list[str]:
        """The columns of a pattern, if all exist."""
        found = [columns.find(pattern.replace(PATTERN, each)) for each in labels] if pattern else []
        return [] if None in found else list(filter(None, found))

    own = named(column)
    forecast = columns.forecast_of(own[0]) if own else None
    if forecast:  # As a pattern, if it has the label in it.
        forecast = re.sub(re.escape(labels[0]), PATTERN, forecast, count=1, flags=re.IGNORECASE)
    # SimBench's profiles are factors on the nameplates, with a column for Q beside each for P.
    are_shares = by == "profile" and columns.are_shares(own)
    q_column = str(column).replace("pload", "qload")
    q_columns = named(q_column) if are_shares and q_column != column else []
    keys = {
        "elements": list(dict.fromkeys(each.row.index for each in members)),
        "asymmetric": any(each.is_asymmetric for each in members) or None,
        "profile_by": by,
        "profile": column,
        "q_profile": q_column if q_columns else None,
        "normalize": None if are_shares or not column else True,
        "scaling": None if any(each.nameplate.real * each.scaling for each in members) else 1,
        "scale": 1 if column else 0,
        "forecast": column and (forecast if named(forecast) else HISTORY),
    }
    return DraftGroup(subject, keys, own + q_columns, named(forecast))


def _left_by(groups: list[DraftGroup], elements: list[Element]) -> list[Element]:
    taken = {index for group in groups for index in group.keys["elements"]}
    return [each for each in elements if each.row.index not in taken]


def _with_rest(groups: list[DraftGroup], elements: list[Element]) -> _Groups:
    """If the groups leave nothing, the largest needs no list."""
    if not (rest := _left_by(groups, elements)):
        max(groups, key=lambda group: len(group.keys["elements"])).keys["elements"] = None
    return groups, rest
