"""Choosing a first case for a grid and its profiles: groups, forecasts, limits and scales."""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.mistakes import CaseError
from plmp_gym.readers.case_file.schema import HISTORY
from plmp_gym.readers.grids.grid import Elements, Grid, read_grid
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.profiles import first_cells
from plmp_gym.scaffold.columns import Columns
from plmp_gym.scaffold.draft import Draft, DraftGroup
from plmp_gym.scaffold.inputs import Tables
from plmp_gym.scaffold.matching import load_groups, plant_groups
from plmp_gym.scaffold.scales import fitting_scales, voltage_limits


@dataclass(frozen=True)
class Wishes:
    """What the user has chosen. Anything else is chosen for them."""

    load_column: str | None
    pv_column: str | None
    price_column: str | None
    leave_out: Mapping[str, Any]


def first_case(
    path: Path, grid: Source, tables: Tables, wishes: Wishes
) -> tuple[CaseFile, list[str]]:
    """The case file that is to be written to `path`, and what was chosen for it."""
    settings = tables.settings
    columns = Columns(first_cells(settings.profiles, **settings.reader_options))
    draft, case = _with_forecasts_that_fit(_draft(grid, tables, columns, wishes), path)
    draft = _scaled(draft, case)
    draft = replace(draft, remarks=(*draft.remarks, *_unused_notes(draft, columns)))
    return _as_file(draft, path), draft.notes


def _as_file(draft: Draft, path: Path) -> CaseFile:
    table = tomllib.loads(draft.text) | {"grid": draft.grid, "profiles": draft.tables.entries}
    # The text names the files from the working directory, and is renamed when it is written.
    return CaseFile(path.parent.name, Source(Path(path.name), draft.text.encode()), table)


def _draft(grid: Source, tables: Tables, columns: Columns, wishes: Wishes) -> Draft:
    """All loads and all plants at their nameplates."""
    contents = read_grid(grid, leave_out=wishes.leave_out)
    loads, plants = contents.loads, contents.static_generators
    if not loads.p_mw.any():
        raise PLMPError(f"{grid.path} has no load with any power. Add the grid's loads to it.")
    load, pv, price = (_stated(kind, wishes, columns) for kind in ("load", "pv", "price"))
    free = Columns(
        {
            name: cells
            for name, cells in columns.cells.items()
            if name not in (pv, price) or name == load
        }
    )
    if not (groups := load_groups(loads, free, load)):
        known = f" among {shortlist(map(repr, columns.cells))}" if columns.cells else ""
        raise PLMPError(
            f"{tables.entries[0]['file'][0].path} has no column of numbers that looks like a "
            f"load{known}. Name one with --load-column, or add a table with another --profiles."
        )
    remarks = list(_constant_notes("loads", loads, groups))
    if plants.p_mw.any():
        groups += plant_groups(plants, columns, pv, [c for each in groups for c in each.columns])
        remarks += _constant_notes("plants", plants, [g for g in groups if g.kind == "pv"])
    if pv and all(group.subject != "PV" for group in groups):
        remarks.append("The grid has no PV for --pv-column. The file's example would add a plant.")
    if tables.are_shipped:  # Its solar profile is a share of rated power already.
        groups = [replace(group, normalize=group.kind == "load") for group in groups]
    storage, storage_notes = _without_storage(contents, wishes)
    return Draft(
        grid,
        tables,
        {**wishes.leave_out, **storage},
        voltage_limits(contents.feeder),
        tuple(groups),
        price,
        solar_column=pv or columns.for_source("PV"),
        remarks=(*remarks, *storage_notes),
    )


def _stated(kind: str, wishes: Wishes, columns: Columns) -> str | None:
    name = getattr(wishes, f"{kind}_column")
    if name is not None and not columns.find(name):
        cure = suggest(name, columns.cells) if columns.cells else "The profiles have none."
        raise PLMPError(f"--{kind}-column: there is no column of numbers named {name!r}. {cure}")
    return name and columns.find(name)


def _without_storage(grid: Grid, wishes: Wishes) -> tuple[dict[str, str], list[str]]:
    count = sum(row.table == "storage" for row in grid.fixed.row)
    if not count or "storage" in wishes.leave_out:
        return {}, []
    return {"storage": "all"}, [
        f"The grid's storage ({count:,} in all) is left out, as it would keep one power all year."
    ]


def _constant_notes(what: str, elements: Elements, groups: list[DraftGroup]) -> Iterator[str]:
    taken = {index for group in groups for index in group.elements}
    left = elements.select(np.array([row.index not in taken for row in elements.row]))
    if left.p_mw.any():
        cause = "are no PV, and have no column" if what == "plants" else "have no column"
        yield (
            f"Some {what} {cause}, so they stay at the grid's {left.p_mw @ left.scaling:.3g} MW: "
            f"{shortlist(left.row, 6)}. Give them a group, or name them in `leave_out`."
        )


def _unused_notes(draft: Draft, columns: Columns) -> Iterator[str]:
    used = {draft.price_column}
    for group in draft.groups:
        used.update(group.columns, group.forecast_columns if group.forecast else ())
    if unused := [repr(name) for name in columns.cells if name not in used]:
        yield (
            f"These columns are left unused: {shortlist(unused)}. To choose others, give "
            "--load-column, --pv-column or --price-column, or edit the file."
        )


def _with_forecasts_that_fit(draft: Draft, path: Path) -> tuple[Draft, Case]:
    """A group keeps its forecast if it has errors to fit, and test days are left to score on."""
    try:
        case, certain = assemble(_as_file(draft, path)), []
        if case.measurements is None or case.has_test_days:
            return draft, case
    except CaseError as error:
        certain = [group for name, group in draft.named if f"forecast in {name}" in error.keys]
        if not (certain or "forecast" in error.keys):
            raise
    # History takes days from all groups, so those go first.
    dropped = certain or [g for g in draft.groups if g.forecast == HISTORY] or draft.groups
    cause = "has no errors to fit" if certain else "has too few days for a `forecast`"
    subjects = " and the ".join(dict.fromkeys(g.subject for g in dropped if g.forecast))
    remark = f"The profile of the {subjects} {cause}, so its uncertainty is a placeholder."
    groups = tuple(replace(g, forecast=None) if g in dropped else g for g in draft.groups)
    draft = replace(draft, groups=groups, remarks=(*draft.remarks, remark))
    return _with_forecasts_that_fit(draft, path)


def _scaled(draft: Draft, case: Case) -> Draft:
    scales = dict(zip(("load", "pv"), fitting_scales(case), strict=True))
    is_load = np.char.startswith(case.demand.names, "load")
    load_mw = case.demand.weights.mean(slice(None)) @ (
        is_load * np.abs(case.demand.p_mw).sum(axis=1)
    )
    return replace(
        draft,
        groups=tuple(replace(group, scale=scales[group.kind]) for group in draft.groups),
        base_mva=float(f"{1.5 * scales['load'] * np.abs(load_mw).max():.2g}") or 1,
        example_bus=case.default_bus,
    )
