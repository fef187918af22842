"""Small grids for the tests, and the comparison of a feeder with pandapower's power flow."""

import copy
import dataclasses
import warnings
from functools import cache

import numpy as np
import pandapower as pp

from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.readers.grids.grid import read_grid


def add_line(net, start, end, length_km=2.0, **options):
    return pp.create_line_from_parameters(net, start, end, length_km, 0.4, 0.3, 250, 0.2, **options)


def add_transformer(net, hv_bus, lv_bus, **options):
    plate = {"sn_mva": 25, "vn_hv_kv": 115, "vn_lv_kv": 21, "vkr_percent": 0.4, "vk_percent": 12}
    losses = {"pfe_kw": 20, "i0_percent": 0.5}
    return pp.create_transformer_from_parameters(net, hv_bus, lv_bus, **plate | losses | options)


def small_net():
    """110 kV bus 0, trafo 0 to bus 10, then lines 0 to 2: 10-20, 20-30 and 40-20."""
    return copy.deepcopy(_small_net())


@cache
def _small_net():
    net = pp.create_empty_network(sn_mva=7)
    pp.create_bus(net, 110, index=0, geodata=(3.0, 4.0))
    pp.create_buses(net, 4, 20, index=[10, 20, 30, 40])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    add_transformer(net, 0, 10)
    for start, end, length_km in [(10, 20, 2.0), (20, 30, 3.0), (40, 20, 1.5)]:
        add_line(net, start, end, length_km)
    pp.create_loads(net, [20, 30, 40], p_mw=[1.0, 2.0, 1.5], q_mvar=[0.3, 0.5, 0.4])
    pp.create_sgen(net, 40, p_mw=0.8, q_mvar=0.1, scaling=0.5)
    return net


def runpp(net):
    """The net, with its results."""
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, tolerance_mva=1e-9, calculate_voltage_angles=True, init="dc")
    return net


def net_demand(grid):
    """[node] P + jQ."""
    demand = np.zeros(len(grid.feeder), complex)
    for elements, sign in [(grid.loads, 1), (grid.fixed, 1), (grid.static_generators, -1)]:
        for each in elements:
            demand[grid.feeder.node(each.bus)] += sign * each.nameplate * each.scaling
    return demand


def assert_matches_runpp(net, tolerance=1e-7):
    """The same buses are supplied, at the same voltages, for the same import. Returns the grid."""
    grid, solved = read_grid(net), runpp(net)
    feeder, demand = grid.feeder, net_demand(grid)[:, None]
    flow = power_flow(feeder, demand.real, demand.imag)
    expected = solved.res_bus.vm_pu.dropna().sort_index()
    assert feeder.buses.tolist() == expected.index.tolist()
    np.testing.assert_allclose(
        flow.voltage_pu[feeder.bus_node, 0], expected, atol=tolerance, rtol=0
    )
    for ours, column in [(flow.p_mw, "p_mw"), (flow.q_mvar, "q_mvar")]:
        imported = solved.res_ext_grid[column].sum() + solved.res_gen[column].sum()
        np.testing.assert_allclose(ours[feeder.parent < 0].sum(), imported, atol=10 * tolerance)
    return grid


def assert_same_grid(grid, expected):
    for field in dataclasses.fields(expected.feeder):
        ours, theirs = (getattr(one.feeder, field.name) for one in (grid, expected))
        if theirs.dtype.kind == "U":
            assert ours.tolist() == theirs.tolist()
        else:
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-14, err_msg=field.name)
    for part in ("loads", "static_generators", "fixed"):
        for ours, theirs in zip(getattr(grid, part), getattr(expected, part), strict=True):
            assert (str(ours.row), ours.bus) == (str(theirs.row), theirs.bus)
            np.testing.assert_allclose(
                [ours.nameplate, ours.scaling], [theirs.nameplate, theirs.scaling], rtol=1e-9
            )
