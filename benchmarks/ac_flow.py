"""Batched AC power flows against a loop over pandapower's `runpp`, on the same random loads.

Run with `python benchmarks/ac_flow.py`.
"""

from importlib.util import find_spec
from time import perf_counter

import numpy as np
import pandapower as pp

from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.readers.grids.grid import read_grid
from plmp_gym.readers.grids.opening import open_grid

GRIDS = ("cigre_mv", "cigre_lv", "case33bw", "kerber_dorfnetz", "oberrhein", "schutterwald")
BATCHED_SAMPLES = 2000
LOOPED_SAMPLES = 20
NUMBA = find_spec("numba") is not None


def measure(name: str) -> tuple[int, float, float, float]:
    """Buses, seconds per flow batched and looped, and the largest difference in voltage."""
    net = open_grid(name)
    net.sgen = net.sgen.iloc[:0]
    net.load = net.load.sort_index()
    grid = read_grid(net)
    feeder, loads = grid.feeder, grid.loads
    spread = np.random.default_rng(0).uniform(0.2, 1.2, (len(loads), BATCHED_SAMPLES))
    scaling = np.array([[load.scaling] for load in loads]) * spread
    demand = np.zeros((len(feeder), BATCHED_SAMPLES), complex)
    nodes = [feeder.node(load.bus) for load in loads]
    np.add.at(demand, nodes, np.array([[load.nameplate] for load in loads]) * scaling)

    start = perf_counter()
    flow = power_flow(feeder, demand.real, demand.imag)
    batched = (perf_counter() - start) / BATCHED_SAMPLES

    pp.runpp(net, numba=NUMBA)  # The first call pays for imports and compilation.
    voltages = []
    start = perf_counter()
    for sample in range(LOOPED_SAMPLES):
        net.load["scaling"] = scaling[:, sample]
        pp.runpp(net, numba=NUMBA)
        voltages.append(net.res_bus.vm_pu[feeder.buses].to_numpy())
    looped = (perf_counter() - start) / LOOPED_SAMPLES

    difference = flow.voltage_pu[feeder.bus_node, :LOOPED_SAMPLES].T - voltages
    return len(feeder.buses), batched, looped, np.abs(difference).max()


def main() -> None:
    print(f"Time per flow. runpp {'with' if NUMBA else 'without'} numba. The target ratio is 50.")
    print(
        f"{'grid':<16}{'buses':>6}{'batched µs':>12}{'runpp ms':>10}{'ratio':>8}{'|ΔV| p.u.':>11}"
    )
    for name in GRIDS:
        buses, batched, looped, difference = measure(name)
        print(
            f"{name:<16}{buses:>6}{batched * 1e6:>12.1f}{looped * 1e3:>10.1f}"
            f"{looped / batched:>8.0f}{difference:>11.0e}"
        )


if __name__ == "__main__":
    main()
