"""Choosing a first case for a grid and its profiles: groups, forecasts, limits and scales."""

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.progress import progress
from plmp_gym.readers.grids.grid import Grid, read_grid
from plmp_gym.scaffold.columns import Columns
from plmp_gym.scaffold.draft import Draft
from plmp_gym.scaffold.inputs import SHIPPED_PROFILES
from plmp_gym.scaffold.matching import columns_of, load_groups, plant_groups
from plmp_gym.scaffold.scales import USUAL_VOLTAGE_PU, fitting_scales, voltage_limits

SUSPICIOUS_SCALE = 0.1
"""A grid that carries less of its own load than this probably has a wrong unit."""

_RULES = {"network": "ac", "infeasible": "relax", "risk": 0.05, "margin": "gaussian"}
_GENERATOR_EXAMPLE = """
# A generator can relieve a limit, so that prices differ from bus to bus.
# [[generator]]
# bus = {bus}
# p_mw = [0, {p_mw:.2g}]
# cost = {{ linear = 100, quadratic = 15, variance = 20 }}
"""


def complete_for_grid(draft: Draft, columns: Columns, name: str) -> None:
    leave_out = draft.keys.get("leave_out", {})
    with progress("Reading the grid and the profiles", 2) as advance:
        grid = read_grid(draft.grid, leave_out=leave_out)
        _choose_groups(draft, grid, columns)
        storage = sum(each.row.table == "storage" for each in grid.fixed)
        if storage and "storage" not in leave_out:
            draft.keys["leave_out"] = {**leave_out, "storage": "all"}
            reason = "as it would keep one power all year"
            draft.remarks.append(f"The grid's storage ({storage:,} in all) is left out, {reason}.")
        low, high = voltage_limits(grid.feeder)
        if (low, high) != USUAL_VOLTAGE_PU:
            reason = "The set point, taps and shunts leave little room within the usual limits"
            draft.remarks.append(f"{reason}, so `voltage_pu` is {low:g} to {high:g}.")
        draft.keys |= {"base_mva": 1, **_RULES, "voltage_pu": [low, high]}
        advance(1)
        case = draft.settle_forecasts(name)
    _scale(draft, case)

    p_mw = draft.keys["base_mva"] / 10
    draft.example = _GENERATOR_EXAMPLE.format(bus=case.default_bus, p_mw=p_mw)
    used = {draft.chosen.get("price"), draft.chosen.get("real_time"), *columns_of(draft.groups)}
    used.update(*(group.forecast_columns for group in draft.groups if group.keys["forecast"]))
    if unused := shortlist(map(repr, columns.without(used).cells)):
        cure = "To choose others, give --load-column, --pv-column or --price-column."
        draft.remarks.append(f"These columns are left unused: {unused}. {cure}")


def _choose_groups(draft: Draft, grid: Grid, columns: Columns) -> None:
    """All loads and all plants at their nameplates, each group with a forecast."""
    if not any(each.nameplate.real for each in grid.loads):
        raise PLMPError("The --grid has no load with any power. Add its loads to it.")
    load_column = draft.chosen.get("load")
    for_loads = columns.without(set(draft.chosen.values()) - {load_column})
    draft.groups, constant = load_groups(grid.loads, for_loads, load_column)
    if not draft.groups:
        raise PLMPError(
            f"No column of numbers in --profiles ({shortlist(map(repr, columns.cells))}) looks "
            "like a load. Name one with --load-column, or add a table with another --profiles."
        )
    if any(each.nameplate.real for each in grid.static_generators):
        taken = columns_of(draft.groups)
        plants, rest = plant_groups(grid.static_generators, columns, draft.chosen.get("pv"), taken)
        if draft.entries[0]["file"][0].path == SHIPPED_PROFILES:
            for group in plants:  # Its solar profile is a share of rated power.
                group.keys["normalize"] = None
        draft.groups += plants
        constant += rest
    if rows := [each.row for each in constant if each.nameplate.real]:
        draft.remarks.append(
            f"Some loads or plants have no column, so they stay at the grid's power: "
            f"{shortlist(rows, 6)}. Give them a group, or name them in `leave_out`."
        )


def _scale(draft: Draft, case: Case) -> None:
    """To as much power as the grid carries, with a `base_mva` to match."""
    load_scale, plant_scale = fitting_scales(case)
    is_load = np.char.startswith(case.demand.names, "load")
    nameplate_mw = is_load * np.abs(case.demand.p_mw).sum(axis=1)
    peak_mw = np.abs(case.demand.weights.mean(slice(None)) @ nameplate_mw).max()
    draft.keys["base_mva"] = float(f"{1.5 * load_scale * peak_mw:.2g}") or 1
    scales = {}
    for group in (group for group in draft.groups if group.columns):
        group.keys["scale"] = load_scale if group.kind == "load" else plant_scale
        scales[group.subject] = group.keys["scale"]
    for subject in (subject for subject in scales if scales[subject] < 1):
        share = f"{100 * scales[subject]:g}%"
        draft.remarks.append(f"To keep the grid's limits, the {subject} is scaled to {share}.")
    if min(scales.values()) < SUSPICIOUS_SCALE:
        draft.remarks.append(
            "Warning: that is very little. Check the grid's units: power must be in MW, not kW, "
            "and impedances in ohms per km, or in per unit in a MATPOWER case."
        )
