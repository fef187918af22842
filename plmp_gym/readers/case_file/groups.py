"""Which of the grid's elements each `[[load]]` and `[[pv]]` takes, and what they follow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.case_file.schema import HISTORY, PATTERN, Group, Settings
from plmp_gym.readers.grids.cells import Row
from plmp_gym.readers.grids.grid import Elements, Grid

_ELEMENT = {"load": "load", "pv": "static generator"}


@dataclass(frozen=True, eq=False)
class Part:
    """Those of a group's elements that follow one column. It becomes one group of `Demand`."""

    owner: str
    """The case file's group, such as "load 2"."""
    table: Group
    column: str
    forecast: str | None
    bus: Array
    """[element]"""
    power: Array
    """[element] P + jQ in MVA where the column is 1. Generation is positive too."""
    q_of: "Part | None" = None
    """For a part that holds Q alone, the one with the same elements' P."""

    @property
    def kind(self) -> str:
        return self.owner.split()[0]

    @property
    def name(self) -> str:
        details = [(self.q_of or self).column] if self.table.profile_by else []
        details += ["Q"] if self.q_of else []
        return f"{self.owner} ({', '.join(details)})" if details else self.owner


@dataclass(frozen=True, eq=False)
class Assignment:
    parts: list[Part]
    constant_bus: Array
    """[element] Those that no group takes."""
    constant_power: Array
    """[element] P + jQ in MVA, demand positive."""
    notes: list[str]

    @property
    def columns(self) -> list[str]:
        names = (name for part in self.parts for name in (part.column, part.forecast))
        return [name for name in dict.fromkeys(names) if name is not None]


def assign(settings: Settings, grid: Grid, mistakes: Mistakes) -> Assignment:
    parts, notes, constant = [], [], [(grid.fixed, 1)]
    sides: list[tuple[str, int, Sequence[Group], Elements]] = [
        ("load", 1, settings.load, grid.loads),
        ("pv", -1, settings.pv, grid.static_generators),
    ]
    for kind, sign, groups, elements in sides:
        owner = _owners(kind, groups, elements, mistakes)
        for number, group in enumerate(groups, 1):
            name, members = f"{kind} {number}", elements.select(owner == number)
            with mistakes.under(f"profile_by in {name}"):
                own = list(_parts(name, group, members))
                parts += own
                notes += _power_notes(name, group, members, own)
        constant.append((left := elements.select(owner == 0), sign))
        if asymmetric := left.row[left.is_asymmetric].tolist():
            notes.append(
                f"{shortlist(asymmetric)}: taken as constant. To have them follow a profile, set "
                f"`asymmetric = true` in a [[{kind}]]."
            )
    buses = np.concatenate([each.bus for each, _ in constant])
    power = np.concatenate([sign * each.nameplate * each.scaling for each, sign in constant])
    return Assignment(parts, buses, power, notes)


def _owners(kind: str, groups: Sequence[Group], elements: Elements, mistakes: Mistakes) -> Array:
    """[element] The number of its group, or 0."""
    owner = np.zeros(len(elements.bus), int)
    index = np.array([row.index for row in elements.row], int)
    numbered = sorted(
        enumerate(groups, 1), key=lambda pair: not (pair[1].elements or pair[1].buses)
    )
    for number, group in numbered:
        taken = ~elements.is_asymmetric | group.asymmetric
        key = f"{'elements' if group.elements else 'buses'} in {kind} {number}"
        if group.elements:
            if unknown := sorted(set(group.elements) - set(index[taken].tolist())):
                mistakes.add(key, _unknown_elements(kind, unknown, index, taken))
            taken &= np.isin(index, group.elements)
        else:
            taken &= np.isin(elements.bus, group.buses) if group.buses else owner == 0
        if (twice := np.flatnonzero(taken & (owner > 0))).size:
            row, other = elements.row[twice[0]], owner[twice[0]]
            mistakes.add(key, f"the grid's {row} is in {kind} {other} too. Keep it in one group.")
        owner[taken] = number
    return owner


def _unknown_elements(kind: str, unknown: list[int], index: Array, allowed: Array) -> str:
    if set(unknown) <= set(index.tolist()):
        cure = "For the asymmetric ones, set `asymmetric = true`."
    else:
        cure = f"Choose from {shortlist(index[allowed], 20)}." if allowed.any() else "It has none."
    return f"the grid has no {_ELEMENT[kind]} {shortlist(unknown)} in service and supplied. {cure}"


def _parts(name: str, group: Group, members: Elements) -> Iterator[Part]:
    """One for each column of P, each followed by that of its Q if there is one."""
    buses, power = _power(group, members)
    if group.profile_by is None:
        places = {"": list(range(len(buses)))}
    else:
        places = {}
        for place, row in enumerate(members.row):
            places.setdefault(_label(row, group.profile_by), []).append(place)

    def column(pattern: str, label: str) -> str:
        return pattern.replace(PATTERN, label) if group.profile_by else pattern

    for label, chosen in places.items():
        forecast = column(group.forecast, label) if group.forecast not in (None, HISTORY) else None
        profile = column(group.profile or PATTERN, label)
        part = Part(name, group, profile, forecast, buses[chosen], power[chosen])
        if group.q_profile is None:
            yield part
            continue
        # `p_mw` is the columns' unit, and so Q's too.
        q_mvar = part.power.imag if group.p_mw is None else part.power.real
        yield (active := replace(part, power=part.power.real + 0j))
        q_profile = column(group.q_profile, label)
        yield Part(name, group, q_profile, None, part.bus, 1j * q_mvar, active)


def _label(row: Row, column: str) -> str:
    if label := row.label(column):
        return label
    if column not in row.cells:
        known = suggest(column, ["index", *map(str, row.cells)])
        raise PLMPError(f"the grid's {row.table} table has no column {column!r}. {known}")
    raise PLMPError(
        f"the grid's {row} has an empty {column!r}. Fill it in, or take the element into "
        "another group with `elements`."
    )


def _power(group: Group, members: Elements) -> tuple[Array, Array]:
    """[element] Its bus, and its P + jQ in MVA where the profile is 1."""
    if group.p_mw is None:
        scaling = members.scaling if group.scaling is None else group.scaling
        return members.bus, group.scale * members.nameplate * scaling
    buses, existing = members.bus, members.nameplate
    if not (group.elements or group.profile_by):  # Then each bus counts as one element.
        buses = np.unique(members.bus if group.buses is None else group.buses)
        existing = np.zeros(len(buses), complex)
        np.add.at(existing, np.searchsorted(buses, members.bus), members.nameplate)
    q_per_p = np.divide(
        existing.imag, existing.real, np.zeros(len(buses)), where=existing.real != 0
    )
    return buses, group.scale * group.p_mw * (1 + 1j * q_per_p)


def _power_notes(name: str, group: Group, members: Elements, parts: list[Part]) -> list[str]:
    element = _ELEMENT[name.split()[0]]
    if any(part.power.any() for part in parts) or 0 in (group.scale, group.scaling, group.p_mw):
        bare = set(group.buses or ()).difference(*(part.bus.tolist() for part in parts))
        cure = "Add one to the grid." if group.profile_by else "Set `p_mw` to add one."
        lacking = f"the grid has no {element} at bus {shortlist(sorted(bare))}. {cure}"
        return [f"{name}: {lacking}"] if bare else _reactive_notes(name, group, parts)
    if len(members.bus) == 0:
        cause = f"it takes no {element} of the grid. Set `buses` and `p_mw` to add some."
    elif members.nameplate.any():
        cause = "the grid's `scaling` is 0. Set `scaling = 1` in the group to use the nameplates."
    else:
        cause = "its nameplates are 0. Set `p_mw`."
    return [f"{name} has no power: {cause}"]


def _reactive_notes(name: str, group: Group, parts: list[Part]) -> list[str]:
    has_q = any(part.power.imag.any() for part in parts)
    if group.q_profile is None or has_q or not any(part.power.any() for part in parts):
        return []
    return [
        f"{name}: `q_profile` has no effect, as the nameplates' q_mvar are 0. If the columns hold "
        "power, give their unit as `p_mw`, such as 0.001 for kW and kvar."
    ]
