"""What draws or feeds power at a bus: loads, generators, shunts and their relatives."""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass

from plmp_gym.readers.grids.cells import SMALLEST, GridTables, Row

LOADS = ("load", "asymmetric_load")
STATIC_GENERATORS = ("sgen", "asymmetric_sgen")
FIXED = ("storage", "motor", "ward", "xward", "gen", "dcline")
"""The tables of all else that has a set power."""
_READ_TABLES = {
    *("bus", "switch", "ext_grid", "line", "trafo", "trafo3w", "impedance", "tcsc", "shunt"),
    *(*LOADS, *STATIC_GENERATORS, *FIXED),
}

IGNORED_SHUNT = 'the linear model ignores shunt admittances. With network = "ac" they count.'
_HELD = "held at its p_mw, with no reactive power and no voltage control."
_REMARKS = {
    "asymmetric_load": "taken as balanced over the three phases.",
    "asymmetric_sgen": "taken as balanced over the three phases.",
    "storage": "held at its p_mw and q_mvar in every step, unless `leave_out` names it.",
    "motor": "taken as a constant load.",
    "xward": "taken as a ward, without its voltage source.",
    "gen": f"{_HELD} To have it dispatched, name it in `leave_out` and add a [[generator]].",
    "dcline": _HELD,
}
_VOLTAGE_DEPENDENCE = [f"const_{kind}_{power}_percent" for kind in "zi" for power in "pq"]


@dataclass(frozen=True, eq=False)
class Element:
    """One that is in service on a supplied bus."""

    row: Row
    bus: int
    nameplate: complex
    """P + jQ in MVA, without `scaling`. A static generator's is generation, any other's demand."""
    scaling: float

    @property
    def is_asymmetric(self) -> bool:
        return self.row.table.startswith("asymmetric")


def read_elements(
    tables: GridTables, supplied: Container[int], names: tuple[str, ...]
) -> Iterator[Element]:
    """Those of the tables with these names. A DC line counts at each end."""
    for row, column, bus in _supplied(tables, supplied, names):
        if row.table == "gen" and row.flag("slack", default=False):
            continue
        if row.table in _REMARKS:
            tables.note(row, _REMARKS[row.table])
        if any(row.number(share, 0) for share in _VOLTAGE_DEPENDENCE):
            tables.note(row, "taken as constant power, whatever the voltage.")
        scaling = 1 if row.table in ("ward", "xward", "dcline") else row.number("scaling")
        yield Element(row, bus, _nameplate(row, column), scaling)


def shunts(tables: GridTables, supplied: Container[int]) -> Iterator[tuple[int, complex]]:
    """The bus and the admittance, per unit on 1 MVA, of each constant impedance."""
    for row, _, bus in _supplied(tables, supplied, ("shunt", "ward", "xward")):
        is_shunt = row.table == "shunt"
        if power := _shunt_power(tables, row) if is_shunt else _power(row, "pz_mw", "qz_mvar"):
            tables.note(row, IGNORED_SHUNT)
            yield bus, power.conjugate()


def note_unread(tables: GridTables) -> None:
    """Name the elements of every other table that is tied to a bus, those yet to come included."""
    for name, table in tables.net.items():
        if name in _READ_TABLES or name.startswith(("res_", "_")) or name == "measurement":
            continue
        if name == "controller":
            remark = "not run. Taps and set points stay as they were saved."
        elif any("bus" in str(column).split("_") for column in getattr(table, "columns", ())):
            remark = "left out, as the model has no such element."
        else:
            continue
        for index, cells in table.iterrows():
            if str(cells.get("in_service")) != "False":
                tables.note(f"{name} {index}", remark)


def _supplied(
    tables: GridTables, supplied: Container[int], names: tuple[str, ...]
) -> Iterator[tuple[Row, str, int]]:
    """Each element in service on a supplied bus, the column that names that bus, and the bus."""
    for name in names:
        for column in ("from_bus", "to_bus") if name == "dcline" else ("bus",):
            for row in tables.in_service(name):
                if (bus := tables.referred(row, column).index) in supplied:
                    yield row, column, bus
                else:
                    tables.note(row, "left out, as the bus is not supplied.")


def _nameplate(row: Row, bus_column: str) -> complex:
    match row.table:
        case "asymmetric_load" | "asymmetric_sgen":
            return sum(_power(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
        case "motor":
            shaft_mw = row.number("pn_mech_mw") * row.number("loading_percent") / 100
            p_mw = shaft_mw / (row.positive("efficiency_percent") / 100)
            angle = math.acos(row.number("cos_phi", low=SMALLEST, high=1))
            return complex(p_mw, abs(p_mw) * math.tan(angle))
        case "ward" | "xward":
            return _power(row, "ps_mw", "qs_mvar")
        case "gen":
            return complex(-row.number("p_mw"))
        case "dcline":
            sent_mw = abs(row.number("p_mw"))
            received_mw = sent_mw * (1 - row.number("loss_percent") / 100) - row.number("loss_mw")
            sends = (row.number("p_mw") > 0) == (bus_column == "from_bus")
            return complex(sent_mw if sends else -received_mw)
    return _power(row)


def _power(row: Row, p_mw: str = "p_mw", q_mvar: str = "q_mvar") -> complex:
    return complex(row.number(p_mw), row.number(q_mvar))


def _shunt_power(tables: GridTables, row: Row) -> complex:
    """What it draws at its bus's nominal voltage."""
    if row.flag("step_dependency_table", default=False):
        power = _power(tables.characteristic(row, "shunt_characteristic_table", "step"))
    else:
        power = _power(row) * row.number("step")
    bus_kv = tables.referred(row, "bus").positive("vn_kv")
    return power * (bus_kv / row.positive("vn_kv", bus_kv)) ** 2
