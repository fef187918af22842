"""What is connected to what, given the switches, and the tree that grows from each supply."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.grids import branches, transformers
from plmp_gym.readers.grids.branches import Branch
from plmp_gym.readers.grids.cells import GridTables, Row

SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_ENDS = ("from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


@dataclass(frozen=True)
class Node:
    parent: int
    """-1 at a root."""
    branches: list[Branch]
    """The parallel ones from the parent, each starting there. A root has one from bus to bus."""
    slack_voltage_pu: float


@dataclass(frozen=True)
class Topology:
    """The supplied part of the grid."""

    nodes: list[Node]
    """In depth-first order."""
    node_of: dict[int, int]
    """The node of each supplied bus and star point."""
    stubs: list[Branch]
    """Branches that are supplied at their start and open at their end."""


Links = dict[int, dict[int, list[Branch]]]
"""The branches from one busbar to another. A busbar is known by the lowest index of its buses."""


def trace(tables: GridTables, slack_voltage_pu: float | None) -> Topology:
    """Follow the closed branches from the external grids. Refuse a grid that is not radial."""
    closed, stubs = _connections(tables)
    busbar = _busbars(tables, closed)
    roots = _roots(tables, busbar, slack_voltage_pu)
    links = _links(tables, closed, busbar)
    children = _spanning_trees(tables, links, sorted(roots))

    nodes: list[Node] = []
    position: dict[int, int] = {}
    stack = sorted(roots.items(), reverse=True)
    while stack:
        here, node = stack.pop()
        position[here] = len(nodes)
        nodes.append(node)
        for child in sorted(children[here], reverse=True):
            stack.append((child, Node(position[here], links[here][child], node.slack_voltage_pu)))

    node_of = {point: position[bar] for point, bar in busbar.items() if bar in position}
    for bus in tables.in_service("bus"):
        if bus.index not in node_of:
            tables.note(bus, "left out, as no closed path leads to an external grid.")
    return Topology(nodes, node_of, [stub for stub in stubs if stub.start in node_of])


def _connections(tables: GridTables) -> tuple[list[Branch], list[Branch]]:
    """The branches that are connected at both ends, and those connected at their start only."""
    dead = {index for index, bus in tables.rows("bus").items() if not bus.flag("in_service")}
    opened = set(_open_ends(tables))
    closed = []
    stubs = []
    for branch in _branches(tables):
        ends = (branch.start, branch.end)
        # runpp keeps a line to a bus out of service charged, and nothing else.
        if branch.row.table != "line" and dead.intersection(ends):
            continue
        live = [end not in dead and (str(branch.row), end) not in opened for end in ends]
        if all(live):
            closed.append(branch)
        elif any(live):
            stubs.append(branch if live[0] else branch.reversed())
    return closed, stubs


def _branches(tables: GridTables) -> Iterator[Branch]:
    for row in tables.in_service("line"):
        yield branches.line(tables, row)
    for row in tables.in_service("trafo"):
        yield transformers.two_winding(tables, row)
    for row in tables.in_service("trafo3w"):
        yield from transformers.three_winding(tables, row)
    for row in tables.in_service("impedance"):
        yield branches.impedance(tables, row)
    for row in tables.rows("switch").values():
        if not _switched_table(row) and row.flag("closed"):
            yield branches.bus_switch(tables, row)
    for row in tables.in_service("tcsc"):
        raise row.error("a series compensator cannot be modelled. Replace it with an impedance.")


def _open_ends(tables: GridTables) -> Iterator[tuple[str, int]]:
    """The element and the bus of each open switch at a line or transformer."""
    for switch in tables.rows("switch").values():
        if (table := _switched_table(switch)) and not switch.flag("closed"):
            element = tables.referred(switch, "element", table)
            bus = switch.whole("bus")
            if bus not in [element.whole(column) for column in _ENDS if element.has(column)]:
                raise switch.error(f"bus {bus} is no end of {element}. Correct bus or element.")
            yield str(element), bus


def _switched_table(switch: Row) -> str | None:
    """None for a switch between two buses."""
    kind = switch.label("et").lower()
    if kind not in ("b", *SWITCHED_TABLES):
        raise switch.misfit("et", "b, l, t or t3")
    return SWITCHED_TABLES.get(kind)


def _busbars(tables: GridTables, closed: list[Branch]) -> dict[int, int]:
    """For each bus and star point, the lowest of those that closed switches join it to."""
    coupled = defaultdict(list)
    for branch in closed:
        if branch.row.table == "switch" and branch.impedance == 0:
            coupled[branch.start].append(branch.end)
            coupled[branch.end].append(branch.start)
    points = {bus.index for bus in tables.in_service("bus")} | {branch.end for branch in closed}
    busbar: dict[int, int] = {}
    for lowest in sorted(points):
        stack = [lowest]
        while stack:
            if (point := stack.pop()) not in busbar:
                busbar[point] = lowest
                stack += coupled[point]
    return busbar


def _roots(tables: GridTables, busbar: dict[int, int], stated_pu: float | None) -> dict[int, Node]:
    """By busbar, the nodes of the external grids and slack generators."""
    slack_generators = [row for row in tables.in_service("gen") if row.flag("slack", default=False)]
    roots: dict[int, Node] = {}
    for row in [*tables.in_service("ext_grid"), *slack_generators]:
        if (bus := tables.referred(row, "bus").index) not in busbar:
            tables.note(row, "left out, as the bus is not supplied.")
            continue
        voltage_pu = stated_pu or row.number("vm_pu", low=0.5, high=1.5)
        root = roots.setdefault(busbar[bus], Node(-1, [Branch(row, bus, bus, 0)], voltage_pu))
        if not math.isclose(voltage_pu, root.slack_voltage_pu):
            first = root.branches[0].row
            raise row.error(f"its vm_pu differs from {first}'s on the same busbar. Make it equal.")
    if not roots:
        raise PLMPError(
            f"{tables.origin}: no external grid is in service on a bus in service. "
            "Add one at the substation with pandapower's `create_ext_grid`."
        )
    return roots


def _links(tables: GridTables, closed: list[Branch], busbar: dict[int, int]) -> Links:
    links: Links = defaultdict(lambda: defaultdict(list))
    for branch in sorted(closed, key=lambda branch: sorted(branch.buses)):
        start = busbar[branch.start]
        end = busbar[branch.end]
        if start != end:
            links[start][end].append(branch)
            links[end][start].append(branch.reversed())
        elif branch.row.table != "switch":
            tables.note(branch.row, "left out, as both ends are on the same busbar.")
    return links


def _spanning_trees(tables: GridTables, links: Links, roots: list[int]) -> dict[int, list[int]]:
    """Each supplied busbar's children.

    The trees take lines last and near ones first, so that a loop is closed by a far line: the one
    that an operator would open.
    """
    parent: dict[int, int | None] = {}
    children = defaultdict(list)
    surplus: dict[str, Branch] = {}
    queue: list[tuple[bool, int, int, int | None]] = [(False, 0, root, None) for root in roots]
    while queue:
        _, depth, here, above = heapq.heappop(queue)
        if above is not None and here in parent:
            surplus |= {str(branch.row): branch for branch in links[above][here]}
            continue
        parent[here] = above
        if above is not None:
            children[above].append(here)
        for there, parallel in links[here].items():
            if there != above:
                heapq.heappush(queue, (parallel[0].row.table == "line", depth + 1, there, here))
    if surplus:
        raise PLMPError(
            f"{tables.origin}: there is a loop, or a path between two external grids, and "
            f"only radial grids can be cleared. Open {shortlist(surplus.values())}, in the grid "
            "or with this line above the first table of the case file:\n"
            f"{tables.leave_out_line(branch.row for branch in surplus.values())}"
        )
    return children
