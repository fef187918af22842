"""Which of the grid's elements each `[[load]]` and `[[pv]]` takes, and what they follow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from plmp_gym.arrays import Array, IntArray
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
    """The forecast's column. None without one, and for a forecast from history."""
    bus: IntArray
    """[element]"""
    power: Array
    """[element] P + jQ in MVA where the column is 1. Generation is positive too."""
    q_of: "Part | None" = None
    """For a part that holds Q alone, the one with the same elements' P."""

    @property
    def kind(self) -> str:
        """Either "load" or "pv"."""
        return self.owner.split()[0]

    @property
    def is_measured(self) -> bool:
        return self.table.forecast is not None

    @property
    def name(self) -> str:
        """As in "load 1", or "load 1 (H0_pload, Q)"."""
        details = [(self.q_of or self).column] if self.table.profile_by else []
        if self.q_of:
            details.append("Q")
        return f"{self.owner} ({', '.join(details)})" if details else self.owner


@dataclass(frozen=True, eq=False)
class Assignment:
    """Every element of the grid, either in a part or constant."""

    parts: list[Part]
    constant_bus: IntArray
    """[element] Those that no group takes."""
    constant_power: Array
    """[element] P + jQ in MVA, demand positive."""
    notes: list[str]

    @property
    def columns(self) -> list[str]:
        names = (name for part in self.parts for name in (part.column, part.forecast))
        return [name for name in dict.fromkeys(names) if name is not None]


def assign(settings: Settings, grid: Grid, mistakes: Mistakes) -> Assignment:
    parts: list[Part] = []
    notes: list[str] = []
    constant_bus = [grid.fixed.bus]
    constant_power = [grid.fixed.nameplate * grid.fixed.scaling]
    kinds: list[tuple[str, int, Sequence[Group], Elements]] = [
        ("load", 1, settings.load, grid.loads),
        ("pv", -1, settings.pv, grid.static_generators),
    ]
    for kind, sign, groups, elements in kinds:
        if settings.grid is None:
            groups = [group.model_copy(update={"buses": [0]}) for group in groups]
        owner = _owners(kind, groups, elements, mistakes)
        for number, group in enumerate(groups, 1):
            name = f"{kind} {number}"
            members = elements.select(owner == number)
            with mistakes.under(f"profile_by in {name}"):
                own = list(_parts(name, group, members))
                parts += own
                notes += (f"{name}{note}" for note in _power_notes(kind, group, members, own))
        rest = elements.select(owner == 0)
        constant_bus.append(rest.bus)
        constant_power.append(sign * rest.nameplate * rest.scaling)
        if asymmetric := rest.row[rest.is_asymmetric].tolist():
            notes.append(
                f"{shortlist(asymmetric)}: taken as constant. To have them follow a profile, set "
                f"`asymmetric = true` in a [[{kind}]]."
            )
    return Assignment(parts, np.concatenate(constant_bus), np.concatenate(constant_power), notes)


def _owners(kind: str, groups: Sequence[Group], elements: Elements, mistakes: Mistakes) -> IntArray:
    """[element] The number of its group, or 0."""
    owner = np.zeros(len(elements.bus), int)
    index = np.array([row.index for row in elements.row], int)
    if sum(group.takes_rest for group in groups) > 1:
        message = "is missing, but only one group can take all the other buses. Name the rest's."
        mistakes.add(f"buses in a [[{kind}]]", message)
    # The group that takes all other elements comes last.
    for number, group in sorted(enumerate(groups, 1), key=lambda pair: pair[1].takes_rest):
        key = f"{'elements' if group.elements else 'buses'} in {kind} {number}"
        allowed = ~elements.is_asymmetric | group.asymmetric
        if group.elements:
            taken = allowed & np.isin(index, group.elements)
            if unknown := sorted(set(group.elements) - set(index[taken].tolist())):
                lack = f"the grid has no {_ELEMENT[kind]} {shortlist(unknown)} in service"
                mistakes.add(key, f"{lack}. {suggest('', map(str, index[allowed]))}")
        elif group.buses:
            taken = allowed & np.isin(elements.bus, group.buses)
        else:
            taken = allowed & (owner == 0)
        if (twice := np.flatnonzero(taken & (owner > 0))).size:
            row = elements.row[twice[0]]
            other = f"{kind} {owner[twice[0]]}"
            mistakes.add(key, f"the grid's {row} is in {other} too. Keep it in one group.")
        owner[taken] = number
    return owner


def _parts(name: str, group: Group, members: Elements) -> Iterator[Part]:
    """One for each column of P, each followed by that of its Q if there is one."""
    buses, power = _power(group, members)
    by_label: dict[str, list[int]] = {}
    if group.profile_by is None:
        by_label[""] = list(range(len(buses)))
    else:
        for place, row in enumerate(members.row):
            by_label.setdefault(_label(row, group.profile_by), []).append(place)

    def column(pattern: str, label: str) -> str:
        return pattern.replace(PATTERN, label) if group.profile_by else pattern

    for label, chosen in by_label.items():
        profile = column(group.profile or PATTERN, label)
        forecast = column(group.forecast, label) if group.forecast not in (None, HISTORY) else None
        part = Part(name, group, profile, forecast, buses[chosen], power[chosen])
        if group.q_profile is None:
            yield part
            continue
        active = replace(part, power=part.power.real + 0j)
        # `p_mw` is the columns' unit, and so Q's too.
        q_mvar = part.power.imag if group.p_mw is None else part.power.real
        yield active
        yield Part(name, group, column(group.q_profile, label), None, part.bus, 1j * q_mvar, active)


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


def _power(group: Group, members: Elements) -> tuple[IntArray, Array]:
    """[element] Its bus, and its P + jQ in MVA where the profile is 1."""
    if group.p_mw is None:
        scaling = members.scaling if group.scaling is None else group.scaling
        return members.bus, group.scale * members.nameplate * scaling
    buses = members.bus
    nameplate = members.nameplate
    if not (group.elements or group.profile_by):  # Then each bus counts as one element.
        buses = np.unique(members.bus if group.buses is None else group.buses)
        nameplate = np.zeros(len(buses), complex)
        np.add.at(nameplate, np.searchsorted(buses, members.bus), members.nameplate)
    has_power = nameplate.real != 0
    q_per_p = np.divide(nameplate.imag, nameplate.real, np.zeros(len(buses)), where=has_power)
    return buses, group.scale * group.p_mw * (1 + 1j * q_per_p)


def _power_notes(kind: str, group: Group, members: Elements, parts: list[Part]) -> Iterator[str]:
    """Each goes on from the group's name."""
    has_power = any(part.power.any() for part in parts)
    is_switched_off = 0 in (group.scale, group.scaling, group.p_mw)
    if not (has_power or is_switched_off):
        yield f" has no power: {_why_powerless(kind, members)}"
        return

    bare_buses = set(group.buses or ()).difference(*(part.bus.tolist() for part in parts))
    has_q = any(part.power.imag.any() for part in parts)
    if bare_buses:
        cure = "Add one to the grid." if group.profile_by else "Set `p_mw` to add one."
        yield f": the grid has no {_ELEMENT[kind]} at bus {shortlist(sorted(bare_buses))}. {cure}"
    elif group.q_profile is not None and has_power and not has_q:
        yield (
            ": `q_profile` has no effect, as the nameplates' q_mvar are 0. If the columns hold "
            "power, give their unit as `p_mw`, such as 0.001 for kW and kvar."
        )
    if group.p_mw is None:
        is_negative = _power(group, members)[1].real < 0
        if is_negative.any():
            rows = shortlist(members.row[is_negative], 6)
            yield f" takes elements with a negative p_mw ({rows}), so check their signs."


def _why_powerless(kind: str, members: Elements) -> str:
    if len(members.bus) == 0:
        return f"it takes no {_ELEMENT[kind]} of the grid. Set `buses` and `p_mw` to add some."
    if members.nameplate.any():
        return "the grid's `scaling` is 0. Set `scaling = 1` in the group to use the nameplates."
    return "its nameplates are 0. Set `p_mw`."
