"""Two- and three-winding transformers as branches, by the conventions of pandapower's `runpp`."""

import cmath
import math

from plmp_gym.readers.grids.branches import Branch
from plmp_gym.readers.grids.cells import SMALLEST, GridTables, Row

SIDES = ("hv", "mv", "lv")
UNRATED = "unrated"
"""The column that marks a transformer whose sn_mva is only the base of its impedance."""
_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")
_Terminal = tuple[int, complex]
"""A bus or a star point, and the winding's voltage at its tap over the nominal one there."""


def two_winding(tables: GridTables, row: Row) -> Branch:
    parallel = row.whole("parallel", low=1)
    sn_mva = row.positive("sn_mva") * parallel
    taps = {side: _tap(tables, row, side) * _tap(tables, row, side, "tap2") for side in SIDES}
    if taps["mv"] != 1:
        raise row.error("tap_side is 'mv'. It must be hv or lv.")
    return _branch(
        row,
        _terminal(tables, row, "hv", taps["hv"]),
        _terminal(tables, row, "lv", taps["lv"] / _turn(row.number("shift_degree", 0))),
        leakage=_short_circuit_voltage(tables, row, "") / sn_mva,
        magnetising=_magnetising(row, row.positive("sn_mva")) * parallel,
        rating_mva=math.inf if row.flag(UNRATED, default=False) else sn_mva * row.positive("df"),
    )


def three_winding(tables: GridTables, row: Row) -> list[Branch]:
    """A branch from each side to the star point."""
    sn_mva = {side: row.positive(f"sn_{side}_mva") for side in SIDES}
    # vk_hv is measured between hv and mv, vk_mv between mv and lv, and vk_lv between lv and hv.
    pairs = {
        (side, other): _short_circuit_voltage(tables, row, f"_{side}")
        / min(sn_mva[side], sn_mva[other])
        for side, other in zip(SIDES, ("mv", "lv", "hv"), strict=True)
    }
    _, star_rated = _terminal(tables, row, "hv", 1)
    loss_side = row.cells.get("loss_side", "hv")
    if loss_side not in SIDES and _magnetising(row, sn_mva["hv"]):
        tables.note(row, "pfe_kw and i0_percent are ignored, unless you set loss_side to a side.")
    is_at_star = row.flag("tap_at_star_point", default=False)
    branches = []
    for side in SIDES:
        tap = _tap(tables, row, side)
        branch = _branch(
            row,
            _terminal(tables, row, side, 1 if is_at_star else tap),
            (-1 - row.index, star_rated / tap if is_at_star else star_rated),
            leakage=sum(z if side in pair else -z for pair, z in pairs.items()) / 2,
            magnetising=_magnetising(row, sn_mva[side]) if side == loss_side else 0,
            rating_mva=sn_mva[side],
        )
        branches.append(branch)
    return branches


def _branch(
    row: Row, *ends: _Terminal, leakage: complex, magnetising: complex, rating_mva: float
) -> Branch:
    """The T circuit, given per unit on 1 MVA and the windings' voltages, as its equivalent π."""
    (start, start_rated), (end, end_rated) = ends
    leakage = leakage or SMALLEST
    near = complex(
        leakage.real * row.number("leakage_resistance_ratio_hv", 0.5, low=0, high=1),
        leakage.imag * row.number("leakage_reactance_ratio_hv", 0.5, low=0, high=1),
    )
    far = leakage - near
    series = leakage + near * far * magnetising
    return Branch(
        row,
        start,
        end,
        impedance=series * abs(end_rated) ** 2,
        ratio=start_rated / end_rated,
        start_shunt=magnetising * far / series / abs(start_rated) ** 2,
        end_shunt=magnetising * near / series / abs(end_rated) ** 2,
        rating_mva=rating_mva,
    )


def _terminal(tables: GridTables, row: Row, side: str, tap: complex) -> _Terminal:
    bus = tables.referred(row, f"{side}_bus")
    winding_kv = row.positive(f"vn_{side}_kv")
    bus_kv = bus.positive("vn_kv")
    if not 0.5 <= winding_kv / bus_kv <= 2:
        raise row.error(
            f"vn_{side}_kv is {winding_kv:g}, but its {side}_bus, {bus}, is at {bus_kv:g} kV. "
            "Correct one of them, or check that the sides are not swapped."
        )
    return bus.index, tap * winding_kv / bus_kv


def _short_circuit_voltage(tables: GridTables, row: Row, side: str) -> complex:
    if row.flag("tap_dependency_table", default=False):
        row = tables.characteristic(row, "trafo_characteristic_table", "tap_pos")
    elif row.flag("tap_dependent_impedance", default=False):
        tables.note(row, "tap_dependent_impedance is ignored. Use a trafo_characteristic_table.")
    # A negative total stands for a negative reactance.
    total = row.number(f"vk{side}_percent") or row.positive(f"vk{side}_percent")
    resistive = row.number(f"vkr{side}_percent", low=0, high=abs(total))
    return complex(resistive, math.copysign(math.sqrt(total**2 - resistive**2), total)) / 100


def _magnetising(row: Row, sn_mva: float) -> complex:
    iron_mw = row.number("pfe_kw", low=0) / 1000
    no_load_mva = row.number("i0_percent") / 100 * sn_mva
    return complex(iron_mw, -math.sqrt(max(no_load_mva**2 - iron_mw**2, 0)))


def _tap(tables: GridTables, row: Row, side: str, changer: str = "tap") -> complex:
    """The factor by which a tap changer multiplies the rated voltage of one side."""
    tapped_side = row.cells.get(f"{changer}_side")
    if not row.has(f"{changer}_pos") or (tapped_side in SIDES and tapped_side != side):
        return 1
    if row.flag(f"{changer}_dependency_table", default=False) and tapped_side == side:
        entry = tables.characteristic(row, "trafo_characteristic_table", f"{changer}_pos")
        factor = entry.positive("voltage_ratio") * _turn(entry.number("angle_deg", 0))
    else:
        factor = _stepped_tap(tables, row, changer)
    if not 0.5 <= abs(factor) <= 2:
        raise row.error(
            f"its tap multiplies the voltage by {abs(factor):.3g}. "
            f"Check {changer}_pos, {changer}_neutral and {changer}_step_percent."
        )
    return factor


def _stepped_tap(tables: GridTables, row: Row, changer: str) -> complex:
    steps = row.number(f"{changer}_pos") - row.number(f"{changer}_neutral", 0)
    if steps == 0:
        return 1
    kind = row.cells.get(f"{changer}_changer_type")
    change = steps * row.number(f"{changer}_step_percent", 0) / 100
    degrees = row.number(f"{changer}_step_degree", 0)
    is_at_star = row.flag("tap_at_star_point", default=False)
    is_usable = {
        "side": row.cells.get(f"{changer}_side") in SIDES,
        "neutral": row.has(f"{changer}_neutral"),
        "changer_type": kind in _CHANGER_TYPES,
        "step_percent": kind == "Ideal" or row.has(f"{changer}_step_percent"),
        "step_degree": row.has(f"{changer}_step_degree") or not is_at_star,
    }
    if faulty := ", ".join(f"{changer}_{column}" for column in is_usable if not is_usable[column]):
        tables.note(row, f"{changer}_pos is ignored, as in pandapower. Set or correct {faulty}.")
        return 1
    if kind != "Ideal":
        return 1 + change * _turn(degrees)
    return _turn(steps * degrees) if degrees else cmath.exp(2j * cmath.asin(change / 2))


def _turn(degrees: float) -> complex:
    return cmath.rect(1, math.radians(degrees))
