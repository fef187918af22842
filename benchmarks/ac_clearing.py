"""Clearing under AC power flow, against the linear model and against pandapower's `runopp`.

Run with `python benchmarks/ac_clearing.py`.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pandapower as pp
from timing import report, side_by_side

import plmp_gym
from plmp_gym import Case
from plmp_gym.arrays import Array
from plmp_gym.readers.case_file.document import DATA_FOLDER

NUMBA = find_spec("numba") is not None


def year(case: Case) -> Callable[[], Array]:
    return lambda: plmp_gym.clear(case, cache=False).active_price


def one_step_for_runopp(case: Case, step: int) -> pp.pandapowerNet:
    """The case's grid at a step's mean demand. It has no uncertainty and no flow limit to keep."""
    net, feeder = pp.from_json(str(DATA_FOLDER / "oberrhein.json")), case.feeder
    net.load, net.sgen = net.load.iloc[:0], net.sgen.iloc[:0]
    weights = case.demand.weights.mean(np.array([step]))[0]
    buses = feeder.buses[np.unique(feeder.bus_node, return_index=True)[1]]
    pp.create_loads(net, buses, weights @ case.demand.p_mw, weights @ case.demand.q_mvar)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = case.voltage_pu
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1e6
    net.ext_grid[["min_p_mw", "min_q_mvar", "max_p_mw", "max_q_mvar"]] = [-99, -99, 99, 99]
    for index in net.ext_grid.index:
        pp.create_poly_cost(net, index, "ext_grid", case.slack.linear.flat[step])
    for each in case.generators:
        ends = dict(zip(["min_p_mw", "max_p_mw"], each.p_mw, strict=True))
        ends |= dict(zip(["min_q_mvar", "max_q_mvar"], each.q_mvar, strict=True))
        index = pp.create_sgen(net, each.bus, 0.0, controllable=True, **ends)
        curved = each.quadratic / case.base_mva
        pp.create_poly_cost(net, index, "sgen", each.linear, cp2_eur_per_mw2=curved)
    return net


def main() -> None:
    linear = plmp_gym.load_case("oberrhein")
    net = one_step_for_runopp(linear, linear.example_day * linear.steps + 12)
    work = {
        "linear": year(linear),
        "ac": year(replace(linear, network="ac")),
        "runopp": lambda: pp.runopp(net, numba=NUMBA, init="pf", calculate_voltage_angles=False),
    }
    with warnings.catch_warnings(action="ignore"):
        lossless, ac, runopp = side_by_side(work, rounds=3).values()
    detail = f"{ac:.2f} s against {lossless:.2f} s, from the loaded case to the price array"
    report("The oberrhein year under AC over the linear one", ac / lossless, "30 or less", detail)
    step = ac / (linear.days * linear.steps)
    detail = f"{1e3 * runopp:.0f} ms against {1e3 * step:.2f} ms a step"
    report("A step of runopp over one of ours under AC", runopp / step, "100 or more", detail)


if __name__ == "__main__":
    main()
