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

from plmp_gym.case.bounds import MAX_BUSES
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


def to_tables(fields: Mapping[str, Any], origin: str) -> dict[str, pd.DataFrame]:
    bus = _table(fields, "bus", origin)
    gen = _table(fields, "gen", origin)
    branch = _table(fields, "branch", origin)
    base_mva = fields.get("baseMVA")
    if not (isinstance(base_mva, int | float | np.number) and 0 < base_mva < math.inf):
        raise PLMPError(f"{origin}: baseMVA is {base_mva!r:.40}. It must be a number above 0.")
    if np.size(fields.get("dcline", ())):
        raise PLMPError(f"{origin}: a dcline cannot be read. Give its ends as loads instead.")
    _check_buses(bus, {"gen": gen[["bus"]], "branch": branch[["start", "end"]]}, origin)
    bus.index = pd.Index(bus.number.to_numpy(int))
    bus["kv"] = bus.kv.where(bus.kv != 0, 1)  # Per unit, any voltage will do.
    names = np.ravel(np.array(fields.get("bus_name", ()), object))
    bus["label"] = [str(name).strip() for name in (names if len(names) == len(bus) else bus.index)]

    net = pp.create_empty_network(f_hz=50)
    create_buses = partial(pp.create_buses, nr_buses=len(bus))
    _create(create_buses, net, bus, vn_kv=bus.kv, name=bus.label, in_service=bus.type != _ISOLATED)
    _add_loads(net, bus[(bus.p_mw != 0) | (bus.q_mvar != 0)])
    _add_generators(net, bus, gen)
    # MATPOWER drops the branches of an isolated bus, where pandapower would keep them charged.
    isolated = bus.index[bus.type == _ISOLATED]
    branch.loc[branch.start.isin(isolated) | branch.end.isin(isolated), "status"] = 0
    shunts = _add_branches(net, bus.kv, branch, float(base_mva))
    _add_shunts(net, bus, shunts)
    return {
        name: table for name, table in net.items() if isinstance(table, pd.DataFrame) and len(table)
    }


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


def _check_buses(bus: pd.DataFrame, references: Mapping[str, pd.DataFrame], origin: str) -> None:
    if len(bus) > MAX_BUSES:
        raise PLMPError(f"{origin}: {len(bus):,} buses are above the limit of {MAX_BUSES:,}.")
    is_whole = (bus.number % 1 == 0) & bus.number.between(0, 2**31 - 1)
    faults = {
        "needs a whole number of its own in column 1": ~is_whole | bus.number.duplicated(),
        "needs a type from 1 to 4 in column 2": ~bus.type.isin([_PQ, _PV, _REFERENCE, _ISOLATED]),
        "has a negative baseKV in column 10": bus.kv < 0,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise PLMPError(f"{origin}: row {rows.idxmax()} of bus {fault}. Correct it.")
    if not (bus.type == _REFERENCE).any():
        raise PLMPError(f"{origin}: there is no reference bus. Give the substation's bus type 3.")
    for name, numbers in references.items():
        for row, column in np.argwhere(~np.isin(numbers, bus.number))[:1]:
            raise PLMPError(
                f"{origin}: row {row + 1} of {name} names bus {numbers.iat[row, column]:g}, which "
                "is not in the bus matrix. Correct it."
            )


def _add_loads(net: pp.pandapowerNet, bus: pd.DataFrame) -> None:
    _create(
        pp.create_loads, net, bus, buses=bus.index, p_mw=bus.p_mw, q_mvar=bus.q_mvar, name=bus.label
    )


def _add_generators(net: pp.pandapowerNet, bus: pd.DataFrame, gen: pd.DataFrame) -> None:
    """Those at a reference bus are the external grid. At a PQ bus, Q is given too."""
    gen = gen.assign(bus=gen.bus.astype(int), on=gen.status > 0)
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


def _add_branches(
    net: pp.pandapowerNet, kv: "pd.Series[float]", branch: pd.DataFrame, base_mva: float
) -> "pd.Series[float]":
    """Returns the transformers' charging in Mvar by bus, as their table has no place for it."""
    branch = branch.astype({"start": int, "end": int})
    branch = branch.assign(
        start_kv=kv[branch.start].to_numpy(),
        end_kv=kv[branch.end].to_numpy(),
        tap=branch.tap.where(branch.tap != 0, 1),
        on=branch.status > 0,
    )
    is_line = (branch.start_kv == branch.end_kv) & (branch.tap == 1) & (branch.shift_degree == 0)
    _add_lines(net, branch[is_line], base_mva)
    _add_transformers(net, branch[~is_line], base_mva)
    live = branch[~is_line & branch.on]
    half = live.b * base_mva / 2
    ends = pd.concat([(half / live.tap**2).set_axis(live.start), half.set_axis(live.end)])
    return ends.groupby(level=0).sum()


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


def _add_shunts(net: pp.pandapowerNet, bus: pd.DataFrame, charging: "pd.Series[float]") -> None:
    bus = bus.assign(b_mvar=bus.b_mvar + charging.reindex(bus.index, fill_value=0))
    own = bus[(bus.g_mw != 0) | (bus.b_mvar != 0)]
    _create(
        pp.create_shunts, net, own, buses=own.index, q_mvar=-own.b_mvar, p_mw=own.g_mw, vn_kv=own.kv
    )


def _create(
    create: Callable[..., object], net: pp.pandapowerNet, rows: pd.DataFrame, **columns: Any
) -> None:
    """An element for each row, under the row's index."""
    if len(rows):
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        create(net, index=rows.index.to_numpy(), **arrays)
