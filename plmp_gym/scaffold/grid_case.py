"""Choosing a first case for a grid and its profiles: groups, forecasts, limits and scales."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.mistakes import CaseError
from plmp_gym.readers.case_file.schema import HISTORY
from plmp_gym.readers.grids.grid import Elements, read_grid
from plmp_gym.readers.source import Source
from plmp_gym.scaffold.columns import Columns
from plmp_gym.scaffold.draft import Draft, DraftGroup, has_pv
from plmp_gym.scaffold.inputs import Choices, Tables, case_file
from plmp_gym.scaffold.matching import columns_of, load_groups, plant_groups
from plmp_gym.scaffold.scales import fitting_scales, voltage_limits


def grid_case(
    path: Path, grid: Source, tables: Tables, choices: Choices
) -> tuple[CaseFile, list[str]]:
    """The case file that is to be written to `path`, and what was chosen for it."""
    columns = tables.columns()
    draft = _at_nameplates(grid, tables, columns, choices)
    draft, case = _with_forecasts_that_fit(draft, path)
    draft = _scaled(draft, case)
    draft = replace(draft, remarks=(*draft.remarks, *_unused_notes(draft, columns)))
    return case_file(path, draft.text, tables, grid), draft.notes


def _at_nameplates(source: Source, tables: Tables, columns: Columns, choices: Choices) -> Draft:
    """All loads and all plants, each group with a forecast."""
    grid = read_grid(source, leave_out=choices.leave_out)
    if not grid.loads.p_mw.any():
        raise PLMPError(f"{source.path} has no load with any power. Add the grid's loads to it.")
    choices = choices.spelt_as_in(columns)
    no_loads = {choices.pv_column, choices.price_column, choices.real_time_column}
    groups = load_groups(
        grid.loads, columns.without(no_loads - {choices.load_column}), choices.load_column
    )
    if not groups:
        known = f" among {shortlist(map(repr, columns.cells))}" if columns.cells else ""
        raise PLMPError(
            f"{tables.entries[0]['file'][0].path} has no column of numbers that looks like a "
            f"load{known}. Name one with --load-column, or add a table with another --profiles."
        )
    remarks = list(_constant_notes("loads", grid.loads, groups))

    plants = grid.static_generators
    if plants.p_mw.any():
        generation = plant_groups(plants, columns, choices.pv_column, columns_of(groups))
        remarks += _constant_notes("plants", plants, generation)
        groups += generation
    if choices.pv_column and not has_pv(groups):
        remarks.append("The grid has no PV for --pv-column. The file's example would add a plant.")
    if tables.are_shipped:  # Its solar profile is a share of rated power already.
        groups = [replace(group, normalize=group.kind == "load") for group in groups]

    storage = sum(row.table == "storage" for row in grid.fixed.row)
    if storage and "storage" not in choices.leave_out:
        choices = replace(choices, leave_out={**choices.leave_out, "storage": "all"})
        remarks.append(
            f"The grid's storage ({storage:,} in all) is left out, as it would keep one power all "
            "year."
        )
    return Draft(
        grid=source,
        tables=tables,
        choices=choices,
        voltage_pu=voltage_limits(grid.feeder),
        groups=tuple(groups),
        solar_column=choices.pv_column or columns.for_source("PV"),
        remarks=tuple(remarks),
    )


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
    used = {draft.choices.price_column, draft.choices.real_time_column}
    for group in draft.groups:
        used.update(group.columns, group.forecast_columns if group.forecast else ())
    if unused := [repr(name) for name in columns.cells if name not in used]:
        yield (
            f"These columns are left unused: {shortlist(unused)}. To choose others, give "
            "--load-column, --pv-column or --price-column, or edit the file."
        )


def _with_forecasts_that_fit(draft: Draft, path: Path) -> tuple[Draft, Case]:
    """A group keeps its forecast if it has errors to fit, and test days are left to score on."""
    forecasting = [group for group in draft.groups if group.forecast]
    certain = []
    try:
        case = assemble(case_file(path, draft.text, draft.tables, draft.grid))
        if case.has_test_days or not forecasting:
            return draft, case
    except CaseError as error:
        certain = [group for name, group in draft.named if f"forecast in {name}" in error.keys]
        if not (certain or "forecast" in error.keys):
            raise
    # History takes days from all groups, so those go first.
    from_history = [group for group in forecasting if group.forecast == HISTORY]
    dropped = certain or from_history or forecasting
    cause = "has no errors to fit" if certain else "has too few days for a `forecast`"
    subjects = " and the ".join(dict.fromkeys(group.subject for group in dropped))
    remark = f"The profile of the {subjects} {cause}, so its uncertainty is a placeholder."
    groups = tuple(replace(g, forecast=None) if g in dropped else g for g in draft.groups)
    draft = replace(draft, groups=groups, remarks=(*draft.remarks, remark))
    return _with_forecasts_that_fit(draft, path)


def _scaled(draft: Draft, case: Case) -> Draft:
    """With as much power as the grid carries, and a `base_mva` to match."""
    load_scale, plant_scale = fitting_scales(case)
    is_load = np.char.startswith(case.demand.names, "load")
    nameplate_mw = is_load * np.abs(case.demand.p_mw).sum(axis=1)
    peak_mw = np.abs(case.demand.weights.mean(slice(None)) @ nameplate_mw).max()
    base_mva = float(f"{1.5 * load_scale * peak_mw:.2g}")
    groups = tuple(
        replace(group, scale=load_scale if group.kind == "load" else plant_scale)
        for group in draft.groups
    )
    return replace(draft, groups=groups, base_mva=base_mva or 1, example_bus=case.default_bus)
