"""Choosing a first case for a grid and its profiles: columns, voltage limits and scales."""

import bisect
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from plmp_gym.case.feeder import Feeder
from plmp_gym.case.model import Case
from plmp_gym.errors import InfeasibleError, PLMPError, shortlist
from plmp_gym.market.clearing import clear
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import DATA_FOLDER, CaseFile
from plmp_gym.readers.grids.grid import Elements, read_grid
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.profiles import profile_columns
from plmp_gym.scaffold.draft import USUAL_VOLTAGE_PU, Draft, DraftGroup

VOLTAGE_ROOM_PU = 0.02
"""The least room between a limit and the voltage at no load."""

SCALES = [1, *(round(n / 10**digits, digits) for digits in range(2, 7) for n in range(95, 5, -5))]
"""Round numbers, descending: 1, 0.95 … 0.1, 0.095 … 0.00001."""

_SOLAR = re.compile(r"(?<![a-z])(pv|sun)|solar|sonne|otovolta|irradi", re.IGNORECASE)
_LOAD = re.compile(r"load|demand|consum|home|house|urban|last|verbrauch|bezug", re.IGNORECASE)
_NEITHER = re.compile(r"pri[cx]|preis|temp|wind|qload|[km]var|unnamed|^(id|index)$", re.IGNORECASE)


def first_case(
    path: Path, grid: Source, profiles: Source, reading: Mapping[str, Any]
) -> tuple[CaseFile, list[str]]:
    """The case file that is to be written to `path`, and what was chosen for it."""

    def as_file(draft: Draft) -> CaseFile:
        table = tomllib.loads(draft.text) | {"grid": grid, "profiles": [profiles]}
        # The text names the files from the working directory, and is renamed when it is written.
        return CaseFile(path.parent.name, Source(Path(path.name), draft.text.encode()), table)

    draft = _draft(grid, profiles, reading)
    draft = _fitted(draft, assemble(as_file(draft)))
    return as_file(draft), draft.notes


def _draft(grid: Source, profiles: Source, reading: Mapping[str, Any]) -> Draft:
    """All loads and all PV at their nameplates."""
    contents = read_grid(grid)
    loads, plants = contents.loads, contents.static_generators
    if not loads.p_mw.any():
        raise PLMPError(f"{grid.path} has no load with any power. Add the grid's loads to it.")
    load_column, solar_column = _choose_columns(profiles, reading)
    pv = None
    if plants.p_mw.any():
        # The shipped solar profile is a share of rated power already.
        normalize = profiles.path.parent != DATA_FOLDER
        pv = DraftGroup(solar_column, normalize, _is_switched_off(plants))
    return Draft(
        grid=grid.path.as_posix(),
        profiles=profiles.path.as_posix(),
        reading=reading,
        voltage_pu=_voltage_limits(contents.feeder),
        load=DraftGroup(load_column, True, _is_switched_off(loads)),
        pv=pv,
    )


def _is_switched_off(elements: Elements) -> bool:
    return not (elements.p_mw * elements.scaling).any()


def _choose_columns(profiles: Source, reading: Mapping[str, Any]) -> tuple[str, str | None]:
    """The likeliest column for the loads and, if there is one, for the PV, by their names."""
    columns = profile_columns([profiles], **reading)
    likeliest = sorted(
        columns, key=lambda name: (bool(_NEITHER.search(name)), not _LOAD.search(name))
    )
    load = next((name for name in likeliest if not _SOLAR.search(name)), None)
    if load is None:
        raise PLMPError(
            f"{profiles.path} has no column of numbers for the loads"
            + (f", only {shortlist(columns)}. Add one." if columns else ". Add one.")
        )
    return load, next(filter(_SOLAR.search, columns), None)


def _voltage_limits(feeder: Feeder) -> tuple[float, float]:
    """The usual limits, widened where the set point and the taps alone use them up."""
    no_load = (np.sqrt(feeder.gain) * feeder.slack_voltage_pu)[feeder.parent >= 0]
    percent = np.round(100 * np.append(no_load, 1), 6)
    room = 100 * VOLTAGE_ROOM_PU
    low, high = math.floor(percent.min() - room) / 100, math.ceil(percent.max() + room) / 100
    return min(low, USUAL_VOLTAGE_PU[0]), max(high, USUAL_VOLTAGE_PU[1])


def _fitted(draft: Draft, case: Case) -> Draft:
    """As much load as the grid carries without sun, then as much PV as it carries beside that."""
    load_scale = _largest_scale(lambda scale: _scaled(case, scale, 0))
    draft = replace(draft, load=replace(draft.load, scale=load_scale))
    if draft.pv and draft.pv.column:
        pv_scale = _largest_scale(lambda scale: _scaled(case, load_scale, scale))
        draft = replace(draft, pv=replace(draft.pv, scale=pv_scale))
    peak_mw = load_scale * np.abs(case.demand.p_mw[0]).sum()
    return replace(draft, base_mva=float(f"{1.5 * peak_mw:.2g}"), example_bus=case.default_bus)


def _scaled(case: Case, load: float, pv: float) -> Case:
    scales = np.array([[{"load 1": load, "pv 1": pv}.get(name, 1)] for name in case.demand.names])
    demand = replace(
        case.demand, p_mw=scales * case.demand.p_mw, q_mvar=scales * case.demand.q_mvar
    )
    return replace(case, demand=demand)


def _largest_scale(case_at: Callable[[float], Case]) -> float:
    """If even the smallest fails, that one, so that clearing the case reports why."""

    def clears(scale: float) -> bool:
        try:
            clear(case_at(scale), cache=False)
        except InfeasibleError:
            return False
        return True

    return (
        1 if clears(1) else SCALES[bisect.bisect_left(SCALES, True, 1, len(SCALES) - 1, key=clears)]
    )
