"""Choosing a first case for a grid and its profiles: groups, forecasts, limits and scales."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.progress import progress
from plmp_gym.readers.grids.grid import Elements, read_grid
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.sheet import toml_value
from plmp_gym.scaffold.columns import Columns
from plmp_gym.scaffold.draft import Draft, DraftGroup, with_forecasts_that_fit
from plmp_gym.scaffold.inputs import SHIPPED_PROFILES, Choices, Tables
from plmp_gym.scaffold.matching import columns_of, elements_of, load_groups, plant_groups
from plmp_gym.scaffold.scales import USUAL_VOLTAGE_PU, fitting_scales, voltage_limits

SUSPICIOUS_SCALE = 0.1
"""A grid that carries less of its own load than this probably has a wrong unit."""

_PV_EXAMPLE = """
# The grid has no PV. This would add a plant.
# [[pv]]
# buses = [{bus}]
# p_mw = {p_mw:.2g}
# profile = {column}
# normalize = true
"""
_GENERATOR_EXAMPLE = """
# A generator can relieve a limit, so that prices differ from bus to bus.
# [[generator]]
# bus = {bus}
# p_mw = [0, {p_mw:.2g}]
# cost = {{ linear = 100, quadratic = 15, variance = 20 }}
"""


def grid_case(name: str, grid: Source, tables: Tables, choices: Choices) -> Draft:
    columns = tables.columns()
    with progress("Reading the grid and the profiles", 2) as advance:
        draft = _at_nameplates(grid, tables, columns, choices.spelt_as_in(columns))
        advance(1)
        draft, case = with_forecasts_that_fit(draft, name)
    draft = _scaled(draft, case)
    has_pv = any(group.subject == "PV" for group in draft.groups)
    examples = _GENERATOR_EXAMPLE if has_pv else _PV_EXAMPLE + _GENERATOR_EXAMPLE
    solar = toml_value(draft.choices.pv_column or columns.for_source("PV") or "solar")
    examples = examples.format(bus=case.default_bus, p_mw=draft.keys["base_mva"] / 10, column=solar)
    return replace(
        draft, examples=examples, remarks=(*draft.remarks, *_unused_notes(draft, columns))
    )


def _at_nameplates(source: Source, tables: Tables, columns: Columns, choices: Choices) -> Draft:
    """All loads and all plants, each group with a forecast."""
    grid = read_grid(source, leave_out=choices.leave_out)
    if not grid.loads.p_mw.any():
        raise PLMPError(f"{source.path} has no load with any power. Add the grid's loads to it.")
    no_loads = {choices.pv_column, choices.price_column, choices.real_time_column}
    groups = load_groups(
        grid.loads, columns.without(no_loads - {choices.load_column}), choices.load_column
    )
    if not groups:
        known = f" among {shortlist(map(repr, columns.cells))}" if columns.cells else ""
        raise PLMPError(
            f"{tables.files[0].path} has no column of numbers that looks like a "
            f"load{known}. Name one with --load-column, or add a table with another --profiles."
        )
    remarks = list(_constant_notes("loads", grid.loads, groups))

    plants = grid.static_generators
    if plants.p_mw.any():
        generation = plant_groups(plants, columns, choices.pv_column, columns_of(groups))
        remarks += _constant_notes("plants", plants, generation)
        groups += generation
    if choices.pv_column and all(group.subject != "PV" for group in groups):
        remarks.append("The grid has no PV for --pv-column. The file's example would add a plant.")
    if tables.files[0].path == SHIPPED_PROFILES:  # Its solar profile is a share of rated power.
        groups = [g.with_keys(normalize=None) if g.kind == "pv" else g for g in groups]

    storage = sum(row.table == "storage" for row in grid.fixed.row)
    if storage and "storage" not in choices.leave_out:
        choices = replace(choices, leave_out={**choices.leave_out, "storage": "all"})
        remarks.append(
            f"The grid's storage ({storage:,} in all) is left out, as it would keep one power all "
            "year."
        )
    low, high = voltage_limits(grid.feeder)
    if (low, high) != USUAL_VOLTAGE_PU:
        remarks.append(
            "The grid's set point, taps and shunts leave little or no room within the usual "
            f"voltage limits, so the limits are {low:g} to {high:g}."
        )
    keys = {
        "base_mva": 1,
        "network": "ac",
        "infeasible": "relax",
        "risk": 0.05,
        "margin": "gaussian",
        "voltage_pu": [low, high],
    }
    return Draft(tables, choices, tuple(groups), tuple(remarks), source, keys)


def _constant_notes(what: str, elements: Elements, groups: list[DraftGroup]) -> Iterator[str]:
    taken = elements_of(groups, elements)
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
        used.update(group.columns, group.forecast_columns if group.keys["forecast"] else ())
    if unused := [repr(name) for name in columns.cells if name not in used]:
        yield (
            f"These columns are left unused: {shortlist(unused)}. To choose others, give "
            "--load-column, --pv-column or --price-column, or edit the file."
        )


def _scaled(draft: Draft, case: Case) -> Draft:
    """With as much power as the grid carries, and a `base_mva` to match."""
    load_scale, plant_scale = fitting_scales(case)
    is_load = np.char.startswith(case.demand.names, "load")
    nameplate_mw = is_load * np.abs(case.demand.p_mw).sum(axis=1)
    peak_mw = np.abs(case.demand.weights.mean(slice(None)) @ nameplate_mw).max()
    base_mva = float(f"{1.5 * load_scale * peak_mw:.2g}")
    scales = {"load": load_scale, "pv": plant_scale}
    groups = tuple(g.with_keys(scale=scales[g.kind]) if g.columns else g for g in draft.groups)
    remarks = list(draft.remarks)
    for kind, scale in scales.items():
        subjects = {group.subject for group in groups if group.kind == kind and group.columns}
        subject = "generation" if len(subjects) > 1 else "".join(subjects)
        if subject and scale < 1:
            remarks.append(
                f"The grid cannot carry all of its {subject} within the limits, so the {subject} "
                f"is scaled to {100 * scale:g}%."
            )
        if subject and scale < SUSPICIOUS_SCALE:
            remarks.append(
                f"Warning: that is very little. Check the grid's units: its {subject} must be in "
                "MW, not kW, and impedances in ohms per km, or in per unit in a MATPOWER case."
            )
    keys = {**draft.keys, "base_mva": base_mva or 1}
    return replace(draft, groups=groups, remarks=tuple(remarks), keys=keys)
