"""What draws or feeds power at a bus: loads, generators, shunts and their relatives."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.readers.grids.cells import SMALLEST, GridTables, Row
from plmp_gym.readers.grids.topology import Topology

READ_TABLES = {
    *("bus", "switch", "ext_grid", "line", "trafo", "trafo3w", "impedance", "tcsc", "dcline"),
    *("load", "sgen", "gen", "storage", "motor", "shunt", "ward", "xward"),
    *("asymmetric_load", "asymmetric_sgen"),
}

IGNORED_SHUNT = 'the linear model ignores shunt admittances. With network = "ac" they count.'

Injection = tuple[Row, int, complex, float]
"""An element, its bus, its P + jQ and its scaling."""


@dataclass(frozen=True)
class Elements:
    """[element] Those in service on a supplied bus. Powers are nameplate, without `scaling`."""

    row: Array
    """The `Row` of each, with its table, index and cells."""
    bus: IntArray
    p_mw: FloatArray
    q_mvar: FloatArray
    scaling: FloatArray

    @classmethod
    def of(cls, entries: Iterable[Injection]) -> "Elements":
        columns = [("row", object), ("bus", int), ("power", complex), ("scaling", float)]
        table = np.array(list(entries), columns)
        power = table["power"]
        return cls(table["row"], table["bus"], power.real, power.imag, table["scaling"])

    @property
    def nameplate(self) -> Array:
        """P + jQ in MVA."""
        return self.p_mw + 1j * self.q_mvar

    @cached_property
    def is_asymmetric(self) -> BoolArray:
        return np.array([row.table.startswith("asymmetric") for row in self.row], bool)

    def select(self, chosen: BoolArray | IntArray) -> "Elements":
        return Elements(*(getattr(self, each.name)[chosen] for each in fields(self)))


def loads(tables: GridTables, topology: Topology) -> Iterator[Injection]:
    shares = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]
    for row, bus in _supplied(tables, topology, "load"):
        if any(row.number(share, 0) for share in shares):
            tables.note(row, "taken as constant power, whatever the voltage.")
        yield row, bus, _power(row), row.number("scaling")
    yield from _asymmetric(tables, topology, "asymmetric_load")


def static_generators(tables: GridTables, topology: Topology) -> Iterator[Injection]:
    for row, bus in _supplied(tables, topology, "sgen"):
        yield row, bus, _power(row), row.number("scaling")
    yield from _asymmetric(tables, topology, "asymmetric_sgen")


def _asymmetric(tables: GridTables, topology: Topology, table: str) -> Iterator[Injection]:
    for row, bus in _supplied(tables, topology, table):
        tables.note(row, "taken as balanced over the three phases.")
        power = sum(_power(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
        yield row, bus, power, row.number("scaling")


def fixed_demand(tables: GridTables, topology: Topology) -> Iterator[Injection]:
    """Every other element with a set power, demand positive."""
    for row, bus in _supplied(tables, topology, "storage"):
        tables.note(row, "held at its p_mw and q_mvar in every step, unless `leave_out` names it.")
        yield row, bus, _power(row), row.number("scaling")
    for row, bus in _supplied(tables, topology, "motor"):
        tables.note(row, "taken as a constant load.")
        yield row, bus, _motor_power(row), row.number("scaling")
    for row, bus in _supplied(tables, topology, "ward", "xward"):
        if row.table == "xward":
            tables.note(row, "taken as a ward, without its voltage source.")
        yield row, bus, _power(row, "ps_mw", "qs_mvar"), 1
    yield from _generators(tables, topology)
    yield from _dc_line_ends(tables, topology)


def shunts(tables: GridTables, topology: Topology) -> Iterator[tuple[int, complex]]:
    """The bus and the admittance, per unit on 1 MVA, of each constant impedance."""
    for row, bus in _supplied(tables, topology, "shunt", "ward", "xward"):
        power = (
            _shunt_power(tables, row) if row.table == "shunt" else _power(row, "pz_mw", "qz_mvar")
        )
        if power:
            tables.note(row, IGNORED_SHUNT)
            yield bus, power.conjugate()


def note_unread(tables: GridTables) -> None:
    """Name the elements of every other table that is tied to a bus, those yet to come included."""
    for name, table in tables.net.items():
        if name in READ_TABLES or name.startswith(("res_", "_")) or name == "measurement":
            continue
        columns = getattr(table, "columns", ())
        if name == "controller":
            remark = "not run. Taps and set points stay as they were saved."
        elif any("bus" in str(column).split("_") for column in columns):
            remark = "left out, as the model has no such element."
        else:
            continue
        try:
            noted = [
                row for row in tables.rows(name).values() if row.flag("in_service", default=True)
            ]
        except PLMPError:  # A user's own table need not keep to pandapower's form.
            tables.note(f"table {name}", remark)
            continue
        for row in noted:
            tables.note(row, remark)


def _generators(tables: GridTables, topology: Topology) -> Iterator[Injection]:
    held = [
        pair
        for pair in _supplied(tables, topology, "gen")
        if not pair[0].flag("slack", default=False)
    ]
    remark = (
        "held at its p_mw, with no reactive power and no voltage control. To have it dispatched, "
        "add a [[generator]] to the case, and leave the gen out so that it does not count twice: "
        + tables.leave_out_line(row for row, _ in held)
    )
    for row, bus in held:
        tables.note(row, remark)
        yield row, bus, -row.number("p_mw"), row.number("scaling")


def _supplied(
    tables: GridTables, topology: Topology, *names: str, column: str = "bus"
) -> Iterator[tuple[Row, int]]:
    for name in names:
        for row in tables.in_service(name):
            if (bus := tables.referred(row, column).index) in topology.node_of:
                yield row, bus
            else:
                tables.note(row, "left out, as the bus is not supplied.")


def _power(row: Row, p_mw: str = "p_mw", q_mvar: str = "q_mvar") -> complex:
    return complex(row.number(p_mw), row.number(q_mvar))


def _motor_power(row: Row) -> complex:
    shaft_mw = row.number("pn_mech_mw") * row.number("loading_percent") / 100
    p_mw = shaft_mw / (row.positive("efficiency_percent") / 100)
    return complex(
        p_mw, abs(p_mw) * math.tan(math.acos(row.number("cos_phi", low=SMALLEST, high=1)))
    )


def _shunt_power(tables: GridTables, row: Row) -> complex:
    """What it draws at its bus's nominal voltage."""
    if row.flag("step_dependency_table", default=False):
        power = _power(tables.characteristic(row, "shunt_characteristic_table", "step"))
    else:
        power = _power(row) * row.number("step")
    bus_kv = tables.referred(row, "bus").positive("vn_kv")
    return power * (bus_kv / row.positive("vn_kv", bus_kv)) ** 2


def _dc_line_ends(tables: GridTables, topology: Topology) -> Iterator[Injection]:
    for column, direction in (("from_bus", 1), ("to_bus", -1)):
        for row, bus in _supplied(tables, topology, "dcline", column=column):
            tables.note(row, "held at its p_mw, with no reactive power and no voltage control.")
            sent_mw = abs(row.number("p_mw"))
            received_mw = sent_mw * (1 - row.number("loss_percent") / 100) - row.number("loss_mw")
            sends = (row.number("p_mw") > 0) == (direction > 0)
            yield row, bus, sent_mw if sends else -received_mw, 1
