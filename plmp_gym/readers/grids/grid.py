"""From a pandapower grid to the radial feeder that the market clears on."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plmp_gym.case.feeder import Feeder
from plmp_gym.errors import PLMPError
from plmp_gym.readers.grids import elements
from plmp_gym.readers.grids.branches import Branch, line, merge_parallel
from plmp_gym.readers.grids.cells import GridTables, LeaveOut, Row
from plmp_gym.readers.grids.elements import Element
from plmp_gym.readers.grids.topology import Node, Topology, trace

Change = Mapping[str, Any]
"""The keys that a `[[branch]]` sets."""

_UNRATED = "no rating (max_i_ka or rateA), so no limit on the flow. A [[branch]] can set one."
_SINGLE_BUS = {
    "bus": pd.DataFrame({"in_service": [True]}),
    "ext_grid": pd.DataFrame({"in_service": [True], "bus": 0, "vm_pu": 1.0}),
}


@dataclass(frozen=True)
class Grid:
    """A feeder and what is connected to it."""

    feeder: Feeder
    loads: list[Element]
    """With the asymmetric ones, each summed over its phases."""
    static_generators: list[Element]
    """Likewise."""
    fixed: list[Element]
    """Storage, motors, wards and all else that is taken as constant."""
    notes: tuple[str, ...]
    """What was left out or approximated, by name."""


def read_grid(
    grid: Any,
    *,
    changes: Sequence[Change] = (),
    slack_voltage_pu: float | None = None,
    leave_out: LeaveOut | None = None,
) -> Grid:
    """Read what `open_grid` takes as `runpp` sees it. None is bus 0, with nothing connected.

    `slack_voltage_pu` replaces every external grid's own.
    """
    if grid is None:
        tables = GridTables(_SINGLE_BUS, "The case")
    else:
        from plmp_gym.readers.grids.opening import open_tables  # pandapower is slow to import.

        tables = open_tables(grid)
    tables.leave_out(leave_out or {})
    topology = trace(tables, slack_voltage_pu)
    feeder = _feeder(tables, topology, _locate_changes(tables, topology, changes))
    loads, static_generators, fixed = (
        list(elements.read_elements(tables, topology.node_of, names))
        for names in (elements.LOADS, elements.STATIC_GENERATORS, elements.FIXED)
    )
    elements.note_unread(tables)
    return Grid(feeder, loads, static_generators, fixed, tables.notes)


def _feeder(tables: GridTables, topology: Topology, changes: Mapping[int, Change]) -> Feeder:
    nodes = topology.nodes
    node_of = topology.node_of
    branches = [_single_branch(tables, node, changes.get(at, {})) for at, node in enumerate(nodes)]
    shunt = np.zeros(len(nodes), complex)
    for at, branch in enumerate(branches):
        shunt[node_of[branch.start]] += branch.start_shunt
        shunt[at] += branch.end_shunt
    for stub in topology.stubs:
        shunt[node_of[stub.start]] += stub.no_load_admittance
    for bus, admittance in elements.shunts(tables, node_of):
        shunt[node_of[bus]] += admittance

    buses = sorted(point for point in node_of if point >= 0)
    return Feeder(
        buses=np.array(buses),
        bus_node=np.array([node_of[bus] for bus in buses]),
        coordinates=np.array([_coordinates(tables.rows("bus")[bus]) for bus in buses]),
        parent=np.array([node.parent for node in nodes]),
        resistance=np.array([branch.impedance.real for branch in branches], float),
        reactance=np.array([branch.impedance.imag for branch in branches], float),
        ratio=np.array([abs(branch.ratio) for branch in branches], float),
        rating_mva=np.array([branch.rating_mva for branch in branches]),
        branch_name=np.array([branch.name for branch in branches]),
        shunt=shunt,
        slack_voltage_pu=np.array([node.slack_voltage_pu for node in nodes]),
    )


def _locate_changes(
    tables: GridTables, topology: Topology, changes: Sequence[Change]
) -> dict[int, Change]:
    """Each change, by the node whose branch it concerns."""
    located: dict[int, Change] = {}
    for change in changes:
        first, second = change["between"]
        above, at = sorted(topology.node_of.get(bus, -1) for bus in (first, second))
        place = f"{tables.origin}: branch between buses {first} and {second}"
        if min(above, first, second) < 0 or topology.nodes[at].parent != above:
            raise PLMPError(f"{place}: no closed branch joins them. Give the two ends of one.")
        if at in located:
            raise PLMPError(f"{place}: it is changed twice. Keep one change.")
        located[at] = change
    return located


def _single_branch(tables: GridTables, node: Node, change: Change) -> Branch:
    """All that joins a node to its parent, changed and merged."""
    parallel = [_changed(tables, branch, change) for branch in node.branches]
    merged = merge_parallel(tables, parallel)
    if "rating_mva" in change:
        return replace(merged, rating_mva=change["rating_mva"])
    for branch in parallel:
        if branch.row.table in ("line", "trafo") and branch.rating_mva == math.inf:
            tables.note(branch.row, _UNRATED)
        if branch.row.number("max_loading_percent", 100) != 100:
            tables.note(branch.row, "max_loading_percent is ignored. To derate a branch, set df.")
    return merged


def _changed(tables: GridTables, branch: Branch, change: Change) -> Branch:
    if change.keys().isdisjoint(["max_i_ka", "length_km"]):
        return branch
    if branch.row.table != "line":
        raise branch.row.error("max_i_ka and length_km are for lines. Give it a rating_mva.")
    changed = line(tables, branch.row.with_cells(**change))
    return changed if changed.start == branch.start else changed.reversed()


def _coordinates(bus: Row) -> tuple[float, float]:
    """The GeoJSON point in `geo`. It is only for drawing, so a bad one counts as none."""
    try:
        point = bus.cells["geo"]
        while isinstance(point, str):  # An Excel file has it encoded twice.
            point = json.loads(point)
        x, y = map(float, point["coordinates"][:2])
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        return math.nan, math.nan
    return (x, y) if math.isfinite(x + y) else (math.nan, math.nan)
