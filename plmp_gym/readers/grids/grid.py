"""From a pandapower grid to the radial feeder that the market clears on."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from plmp_gym.case.feeder import Feeder
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.grids import elements
from plmp_gym.readers.grids.branches import Branch, line, merge_parallel
from plmp_gym.readers.grids.cells import GridTables, LeaveOut, Row
from plmp_gym.readers.grids.elements import Elements
from plmp_gym.readers.grids.opening import OPENED_RING, describe, newer_version, open_grid
from plmp_gym.readers.grids.topology import Node, Topology, trace
from plmp_gym.readers.source import Source

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__ = ["BranchChange", "Elements", "Grid", "read_grid"]

SLACK_VOLTAGE_PU = (0.5, 1.5)
"""Outside this range, a set point is in another unit."""

_UNRATED = "no rating (max_i_ka or rateA), so no limit on the flow. A [[branch]] can set one."

MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches"),
    *("consider_line_temperature", "tdpf", "enforce_p_lims", "enforce_q_lims", "distributed_slack"),
)
"""The options of `runpp` that change a grid's circuit or its elements' power."""


@dataclass(frozen=True)
class BranchChange:
    """New values for the branch between two buses, in either order."""

    between: tuple[int, int]
    rating_mva: float | None = None
    """At nominal voltage, for all parallel branches together."""
    max_i_ka: float | None = None
    """For each line, before `df` and `parallel`."""
    length_km: float | None = None
    """For each line."""


@dataclass(frozen=True)
class Grid:
    """A feeder and what is connected to it."""

    feeder: Feeder
    loads: Elements
    """With the asymmetric ones, each summed over its phases."""
    static_generators: Elements
    """Likewise. Generation is positive."""
    fixed: Elements
    """Storage, motors, wards and all else that is taken as constant. Demand is positive."""
    notes: tuple[str, ...]
    """What was left out or approximated, by name."""


def read_grid(
    grid: "Source | str | pandapowerNet",
    *,
    changes: Sequence[BranchChange] = (),
    slack_voltage_pu: float | None = None,
    leave_out: LeaveOut | None = None,
) -> Grid:
    """Read a grid as `runpp` sees it. `slack_voltage_pu` replaces every external grid's own."""
    tables = _open_tables(grid, leave_out or {})
    topology = trace(tables)
    feeder = _feeder(tables, topology, changes, slack_voltage_pu)
    loads = Elements.of(elements.loads(tables, topology))
    static_generators = Elements.of(elements.static_generators(tables, topology))
    fixed = Elements.of(elements.fixed_demand(tables, topology))
    elements.note_unread(tables)
    return Grid(feeder, loads, static_generators, fixed, tables.notes)


def _open_tables(grid: "Source | str | pandapowerNet", leave_out: LeaveOut) -> GridTables:
    net = open_grid(grid)
    version = newer_version(net)
    tables = GridTables(net, describe(grid) + (f" (from pandapower {version})" if version else ""))
    if version:
        tables.note("its version", "newer than the installed one, and read as if it were the same.")
    tables.leave_out(leave_out)
    for row in tables.rows("line").values():
        if row.flag(OPENED_RING, default=False):
            tables.note(row, "opened, as it closes a ring in pandapower's network.")
    for option in MODEL_OPTIONS:
        if net.get("user_pf_options", {}).get(option, False) is not False:
            tables.note(option, "this power flow option is ignored, and the default applies.")
    return tables


def _feeder(
    tables: GridTables,
    topology: Topology,
    changes: Sequence[BranchChange],
    slack_voltage_pu: float | None,
) -> Feeder:
    nodes = topology.nodes
    node_of = topology.node_of
    change_at = _locate_changes(tables, topology, changes)
    impedance = np.zeros(len(nodes), complex)
    shunt = np.zeros(len(nodes), complex)
    ratio = np.ones(len(nodes))
    rating_mva = np.full(len(nodes), math.inf)
    names = [""] * len(nodes)
    for at, node in enumerate(nodes):
        if node.parent < 0:
            names[at] = f"external grid at bus {node.supplies[0].whole('bus')}"
            continue
        branch = _single_branch(tables, node, change_at.get(at))
        impedance[at] = branch.impedance
        ratio[at] = abs(branch.ratio)
        rating_mva[at] = branch.rating_mva
        names[at] = branch.name
        shunt[node.parent] += branch.start_shunt
        shunt[at] += branch.end_shunt
    for stub in topology.stubs:
        shunt[node_of[stub.start]] += stub.no_load_admittance
    for bus, admittance in elements.shunts(tables, topology):
        shunt[node_of[bus]] += admittance

    buses = sorted(point for point in node_of if point >= 0)
    return Feeder(
        buses=np.array(buses),
        bus_node=np.array([node_of[bus] for bus in buses]),
        coordinates=np.array([_coordinates(tables.rows("bus")[bus]) for bus in buses]),
        parent=np.array([node.parent for node in nodes]),
        resistance=impedance.real.copy(),
        reactance=impedance.imag.copy(),
        ratio=ratio,
        rating_mva=rating_mva,
        branch_name=np.array(names),
        shunt=shunt,
        slack_voltage_pu=np.array([_slack_voltage(node, slack_voltage_pu) for node in nodes]),
    )


def _locate_changes(
    tables: GridTables, topology: Topology, changes: Sequence[BranchChange]
) -> dict[int, BranchChange]:
    """Each change, by the node whose branch it concerns."""
    located: dict[int, BranchChange] = {}
    fault: str | None
    for change in changes:
        above, at = sorted(topology.node_of.get(bus, -1) for bus in change.between)
        if min(above, *change.between) < 0 or topology.nodes[at].parent != above:
            fault = f"no closed branch joins them. {_neighbours(topology, change.between)}"
        elif at in located:
            fault = "it is changed twice. Keep one change."
        else:
            fault = _unfit(change, topology.nodes[at])
        if fault:
            first, second = change.between
            raise PLMPError(f"{tables.origin}: branch between buses {first} and {second}: {fault}")
        located[at] = change
    return located


def _neighbours(topology: Topology, buses: tuple[int, int]) -> str:
    near = {topology.node_of.get(bus) for bus in buses}
    names = [
        node.branches[0].name
        for at, node in enumerate(topology.nodes)
        if node.branches and near & {at, node.parent}
    ]
    return f"At these buses are {shortlist(names)}." if names else "Choose two supplied buses."


def _unfit(change: BranchChange, node: Node) -> str | None:
    """Why a change cannot be made to a node's branches, if so."""
    values = (change.rating_mva, change.max_i_ka, change.length_km)
    if not all(value is None or value > 0 for value in values):
        return "a rating or a length must be above 0."
    if change.rating_mva and change.max_i_ka:
        return "give rating_mva or max_i_ka, not both."
    others = [branch.row for branch in node.branches if branch.row.table != "line"]
    if others and (change.max_i_ka or change.length_km):
        return f"max_i_ka and length_km are for lines. Give {others[0]} a rating_mva."
    return None


def _single_branch(tables: GridTables, node: Node, change: BranchChange | None) -> Branch:
    """All that joins a node to its parent, changed and merged."""
    parallel = [_changed(tables, branch, change) if change else branch for branch in node.branches]
    merged = merge_parallel(tables, parallel)
    if change and change.rating_mva:
        return replace(merged, rating_mva=change.rating_mva)
    for branch in parallel:
        if branch.row.table in ("line", "trafo") and branch.rating_mva == math.inf:
            tables.note(branch.row, _UNRATED)
        if branch.row.number("max_loading_percent", 100) != 100:
            tables.note(branch.row, "max_loading_percent is ignored. To derate a branch, set df.")
    return merged


def _changed(tables: GridTables, branch: Branch, change: BranchChange) -> Branch:
    wanted = {"max_i_ka": change.max_i_ka, "length_km": change.length_km}
    if not (cells := {column: value for column, value in wanted.items() if value}):
        return branch
    changed = line(tables, replace(branch.row, cells={**branch.row.cells, **cells}))
    return changed if changed.start == branch.start else changed.reversed()


def _slack_voltage(node: Node, override: float | None) -> float:
    low, high = SLACK_VOLTAGE_PU
    if override is not None:
        if not low <= override <= high:
            raise PLMPError(f"The slack's voltage is {override}. Give it per unit, near 1.")
        return override
    first, *others = node.supplies
    voltage = first.number("vm_pu", low=low, high=high)
    for other in others:
        if not math.isclose(other.number("vm_pu"), voltage):
            raise other.error(
                f"its vm_pu differs from {first}'s on the same busbar. Make it equal."
            )
    return voltage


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
