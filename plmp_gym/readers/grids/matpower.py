"""A MATPOWER case as pandapower's tables, with the file's own numbers as their indices.

Buses, loads and shunts have their bus's number. Branches and generators have their row's, from 1.
pandapower's converter is not used: it puts a tap on the side of the higher voltage, where MATPOWER
has it at the `from` bus.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from plmp_gym.errors import PLMPError
from plmp_gym.readers.grids.transformers import UNRATED

_COLUMNS = {
    "bus": "number type p_mw q_mvar g_mw b_mvar area vm_pu va_degree kv",
    "gen": "bus p_mw q_mvar max_q min_q vm_pu base_mva status",
    "branch": "start end r x b rating_mva rating_b rating_c tap shift_degree status",
}
"""The leading columns of each matrix."""
_UNREAD = ["area", "max_q", "min_q", "base_mva", "rating_b", "rating_c"]
_PQ = 1
_PV = 2
_REFERENCE = 3
_ISOLATED = 4


def to_tables(fields: Mapping[str, Any], origin: str) -> dict[str, Any]:
    bus, gen, branch = (_table(fields, name, origin) for name in _COLUMNS)
    base_mva = fields.get("baseMVA")
    if not (isinstance(base_mva, int | float | np.number) and 0 < base_mva < math.inf):
        raise PLMPError(f"{origin}: baseMVA is {base_mva!r:.40}. It must be a number above 0.")
    if np.size(fields.get("dcline", ())):
        raise PLMPError(f"{origin}: a dcline cannot be read. Give its ends as loads instead.")
    _check_buses(bus, gen, branch, origin)
    bus.index = pd.Index(bus.number.to_numpy(int))
    bus["kv"] = bus.kv.where(bus.kv != 0, 1)  # Per unit, any voltage will do.
    names = np.ravel(np.array(fields.get("bus_name", ()), object))
    bus["label"] = [str(name).strip() for name in (names if len(names) == len(bus) else bus.index)]

    net = pp.create_empty_network(f_hz=50)
    is_live = bus.type != _ISOLATED
    create_buses = partial(pp.create_buses, nr_buses=len(bus))
    _create(create_buses, net, bus, vn_kv=bus.kv, name=bus.label, in_service=is_live)
    loads = bus[(bus.p_mw != 0) | (bus.q_mvar != 0)]
    power = {"p_mw": loads.p_mw, "q_mvar": loads.q_mvar}
    _create(pp.create_loads, net, loads, buses=loads.index, name=loads.label, **power)
    _add_generators(net, bus, gen.assign(bus=gen.bus.astype(int), on=gen.status > 0))

    branch = branch.astype({"start": int, "end": int})
    branch["start_kv"] = branch.start.map(bus.kv)
    branch["end_kv"] = branch.end.map(bus.kv)
    branch["tap"] = branch.tap.replace(0, 1)
    # MATPOWER drops the branches of an isolated bus, where pandapower would keep them charged.
    branch["on"] = (branch.status > 0) & branch.start.map(is_live) & branch.end.map(is_live)
    is_line = (branch.start_kv == branch.end_kv) & (branch.tap == 1) & (branch.shift_degree == 0)
    _add_lines(net, branch[is_line], float(base_mva))
    _add_transformers(net, branch[~is_line], float(base_mva))
    _add_shunts(net, bus, branch[~is_line & branch.on], float(base_mva))
    return dict(net)


def _table(fields: Mapping[str, Any], name: str, origin: str) -> pd.DataFrame:
    columns = _COLUMNS[name].split()
    if name not in fields:
        raise PLMPError(f"{origin}: this is no MATPOWER case, as it sets no matrix {name!r}.")
    values = np.atleast_2d(
        np.asarray(fields[name], None if hasattr(fields[name], "shape") else object)
    )
    if values.size == 0 and name != "bus":
        values = np.zeros((0, len(columns)))
    if values.ndim != 2 or values.dtype.kind not in "fiu" or values.shape[1] < len(columns):
        raise PLMPError(f"{origin}: {name} must be a matrix of {len(columns)} or more columns.")
    table = pd.DataFrame(values[:, : len(columns)], range(1, len(values) + 1), columns, float)
    for row, column in np.argwhere(~np.isfinite(table) & ~table.columns.isin(_UNREAD))[:1]:
        raise PLMPError(
            f"{origin}: row {row + 1} of {name} has {table.iat[row, column]} in column "
            f"{column + 1}. Give a number."
        )
    return table


def _check_buses(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, origin: str) -> None:
    is_whole = (bus.number % 1 == 0) & bus.number.between(0, 2**31 - 1)
    has_ends = branch.start.isin(bus.number) & branch.end.isin(bus.number)
    faults = {
        "bus needs a whole number of its own in column 1": ~is_whole | bus.number.duplicated(),
        "bus needs a type from 1 to 4 in column 2": ~bus.type.isin(range(_PQ, _ISOLATED + 1)),
        "bus has a negative baseKV in column 10": bus.kv < 0,
        "gen names a bus that is not in the bus matrix": ~gen.bus.isin(bus.number),
        "branch names a bus that is not in the bus matrix": ~has_ends,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise PLMPError(f"{origin}: row {rows.idxmax()} of {fault}. Correct it.")
    if not (bus.type == _REFERENCE).any():
        raise PLMPError(f"{origin}: there is no reference bus. Give the substation's bus type 3.")


def _add_generators(net: pp.pandapowerNet, bus: pd.DataFrame, gen: pd.DataFrame) -> None:
    """Those at a reference bus are the external grid. At a PQ bus, Q is given too."""
    for number in bus.index[bus.type == _REFERENCE]:
        set_points = gen.vm_pu[gen.on & (gen.bus == number)]
        pp.create_ext_grid(net, number, next(iter(set_points), bus.vm_pu[number]))
    kind = bus.type[gen.bus].to_numpy()
    for create, own, fixed in (
        (pp.create_gens, gen[kind == _PV], "vm_pu"),
        (pp.create_sgens, gen[kind == _PQ], "q_mvar"),
    ):
        given = {"p_mw": own.p_mw, fixed: own[fixed]}
        _create(create, net, own, buses=own.bus, in_service=own.on, **given)


def _add_lines(net: pp.pandapowerNet, line: pd.DataFrame, base_mva: float) -> None:
    """Each is 1 km long. A rating of 0 is none."""
    ohm = line.end_kv**2 / base_mva
    _create(
        pp.create_lines_from_parameters,
        net,
        line,
        from_buses=line.start,
        to_buses=line.end,
        length_km=np.ones(len(line)),
        r_ohm_per_km=line.r * ohm,
        x_ohm_per_km=line.x * ohm,
        c_nf_per_km=line.b / ohm / (2 * math.pi * net.f_hz) * 1e9,
        max_i_ka=line.rating_mva.where(line.rating_mva != 0) / (math.sqrt(3) * line.end_kv),
        in_service=line.on,
    )


def _add_transformers(net: pp.pandapowerNet, trafo: pd.DataFrame, base_mva: float) -> None:
    """The `from` bus is the hv side, whatever its voltage, and the tap is in its rated voltage."""
    sn_mva = trafo.rating_mva.where(trafo.rating_mva != 0, base_mva)
    percent = 100 * sn_mva / base_mva
    _create(
        pp.create_transformers_from_parameters,
        net,
        trafo,
        hv_buses=trafo.start,
        lv_buses=trafo.end,
        sn_mva=sn_mva,
        vn_hv_kv=trafo.tap * trafo.start_kv,
        vn_lv_kv=trafo.end_kv,
        vkr_percent=trafo.r * percent,
        vk_percent=np.copysign(np.maximum(np.hypot(trafo.r, trafo.x) * percent, 1e-9), trafo.x),
        pfe_kw=np.zeros(len(trafo)),
        i0_percent=np.zeros(len(trafo)),
        shift_degree=trafo.shift_degree,
        in_service=trafo.on,
    )
    net.trafo[UNRATED] = trafo.rating_mva == 0


def _add_shunts(
    net: pp.pandapowerNet, bus: pd.DataFrame, trafo: pd.DataFrame, base_mva: float
) -> None:
    """They take the transformers' charging too, as that table has no place for it."""
    half = trafo.b * base_mva / 2
    ends = pd.concat([(half / trafo.tap**2).set_axis(trafo.start), half.set_axis(trafo.end)])
    charging = ends.groupby(level=0).sum().reindex(bus.index, fill_value=0)
    bus = bus.assign(b_mvar=bus.b_mvar + charging)
    own = bus[(bus.g_mw != 0) | (bus.b_mvar != 0)]
    power = {"p_mw": own.g_mw, "q_mvar": -own.b_mvar}
    _create(pp.create_shunts, net, own, buses=own.index, vn_kv=own.kv, **power)


def _create(
    create: Callable[..., object], net: pp.pandapowerNet, rows: pd.DataFrame, **columns: Any
) -> None:
    """An element for each row, under the row's index."""
    if len(rows):
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        create(net, index=rows.index.to_numpy(), **arrays)
