"""Which of the grid's elements each `[[load]]` and `[[pv]]` takes, and what they follow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from plmp_gym.arrays import Array, IntArray
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.case_file.findings import Findings
from plmp_gym.readers.case_file.schema import HISTORY, PATTERN, Group, Settings
from plmp_gym.readers.grids.cells import Row
from plmp_gym.readers.grids.elements import Element
from plmp_gym.readers.grids.grid import Grid

_TABLE = {"load": "load", "pv": "sgen"}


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


def assign(
    settings: Settings, grid: Grid, findings: Findings
) -> tuple[list[Part], list[tuple[int, complex]]]:
    """The parts, and the bus and the demand P + jQ of each element that no group takes."""
    parts: list[Part] = []
    constant = [(each.bus, each.nameplate * each.scaling) for each in grid.fixed]
    kinds: list[tuple[str, int, Sequence[Group], list[Element]]] = [
        ("load", 1, settings.load, grid.loads),
        ("pv", -1, settings.pv, grid.static_generators),
    ]
    for kind, sign, groups, elements in kinds:
        if settings.grid is None:
            groups = [group.model_copy(update={"buses": [0]}) for group in groups]
        rest, *members = _members(kind, groups, elements, findings)
        for number, (group, own) in enumerate(zip(groups, members, strict=True), 1):
            with findings.under(f"profile_by in {kind} {number}"):
                own_parts = list(_parts(f"{kind} {number}", group, own))
                parts += own_parts
                findings.notes += (f"{kind} {number}{x}" for x in _doubts(group, own, own_parts))
        constant += [(each.bus, sign * each.nameplate * each.scaling) for each in rest]
        if asymmetric := shortlist(each.row for each in rest if each.is_asymmetric):
            cure = f"To have them follow a profile, set `asymmetric = true` in a [[{kind}]]."
            findings.notes.append(f"{asymmetric}: taken as constant. {cure}")
    node_of = grid.feeder.node_of
    dispatched = {node_of.get(unit.bus) for unit in settings.generator}
    if gens := [x.row for x in grid.fixed if x.row.table == "gen" and node_of[x.bus] in dispatched]:
        twice = f"The grid's {shortlist(gens)} and a [[generator]] at its bus both count"
        findings.notes.append(f"{twice}. If they are one unit, name the gen in `leave_out`.")
    return parts, constant


def _members(
    kind: str, groups: Sequence[Group], elements: list[Element], findings: Findings
) -> list[list[Element]]:
    """The elements that no group takes, and then those of each group."""
    owner = np.zeros(len(elements), int)
    index = np.array([each.row.index for each in elements], int)
    buses = np.array([each.bus for each in elements], int)
    is_symmetric = np.array([not each.is_asymmetric for each in elements], bool)
    if sum(group.takes_rest for group in groups) > 1:
        message = "is missing, but only one group can take all the other buses. Name the rest's."
        findings.add(f"buses in a [[{kind}]]", message)
    # The group that takes all other elements comes last.
    for number, group in sorted(enumerate(groups, 1), key=lambda pair: pair[1].takes_rest):
        key = f"{'elements' if group.elements else 'buses'} in {kind} {number}"
        allowed = is_symmetric | group.asymmetric
        if group.elements:
            taken = allowed & np.isin(index, group.elements)
            if unknown := sorted(set(group.elements) - set(index[taken].tolist())):
                lack = f"the grid has no {_TABLE[kind]} {shortlist(unknown)} in service"
                findings.add(key, f"{lack}. Choose from {shortlist(index[allowed])}.")
        else:
            taken = allowed & (np.isin(buses, group.buses) if group.buses else owner == 0)
        for at in np.flatnonzero(taken & (owner > 0))[:1]:
            twice = f"the grid's {elements[at].row} is in {kind} {owner[at]} too"
            findings.add(key, f"{twice}. Keep it in one group.")
        owner[taken] = number
    return [[elements[at] for at in np.flatnonzero(owner == n)] for n in range(len(groups) + 1)]


def _parts(name: str, group: Group, members: list[Element]) -> Iterator[Part]:
    """One for each column of P, each followed by that of its Q if there is one."""
    by_label = {"": members} if group.profile_by is None else {}
    for each in members if group.profile_by else ():
        by_label.setdefault(_label(each.row, str(group.profile_by)), []).append(each)

    def column(pattern: str, label: str) -> str:
        return pattern.replace(PATTERN, label) if group.profile_by else pattern

    for label, chosen in by_label.items():
        profile = column(group.profile or PATTERN, label)
        forecast = column(group.forecast, label) if group.forecast not in (None, HISTORY) else None
        part = Part(name, group, profile, forecast, *_power(group, chosen))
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
    raise PLMPError(f"the grid's {row} has an empty {column!r}. Fill it in, or use `elements`.")


def _power(group: Group, members: list[Element]) -> tuple[IntArray, Array]:
    """[element] Its bus, and its P + jQ in MVA where the profile is 1."""
    buses = np.array([each.bus for each in members], int)
    nameplate = np.array([each.nameplate for each in members], complex)
    if group.p_mw is None:
        scaling = [each.scaling for each in members] if group.scaling is None else group.scaling
        return buses, group.scale * nameplate * scaling
    if not (group.elements or group.profile_by):  # Then each bus counts as one element.
        distinct = np.unique(buses if group.buses is None else group.buses)
        by_bus = np.zeros(len(distinct), complex)
        np.add.at(by_bus, np.searchsorted(distinct, buses), nameplate)
        buses = distinct
        nameplate = by_bus
    has_power = nameplate.real != 0
    q_per_p = np.divide(nameplate.imag, nameplate.real, np.zeros(len(buses)), where=has_power)
    return buses, group.scale * group.p_mw * (1 + 1j * q_per_p)


def _doubts(group: Group, members: list[Element], parts: list[Part]) -> Iterator[str]:
    """Each goes on from the group's name."""
    if 0 in (group.scale, group.scaling, group.p_mw):  # It is switched off.
        return
    if bare := set(group.buses or ()).difference(*(part.bus.tolist() for part in parts)):
        yield f": the grid has no such element at bus {shortlist(sorted(bare))}. `p_mw` adds one."
    elif not any(part.power.any() for part in parts):
        yield " has no power, as the grid's nameplates or `scaling` are 0. Set `p_mw` or `scaling`."
    elif group.q_profile is not None and not any(part.power.imag.any() for part in parts):
        yield ": `q_profile` has no effect, as the nameplates' q_mvar are 0. Set `p_mw`."
    rows = [x.row for x in members if x.nameplate.real * (group.scaling or x.scaling) < 0]
    if rows and group.p_mw is None:
        yield f" takes elements with a negative p_mw ({shortlist(rows, 6)}), so check their signs."
