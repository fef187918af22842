"""Go from `new` to `compare` on three large public grids, and check the linear model on each.

SimBench is large and no dependency, so unpack it beside the environment:

    pip install --no-deps --target build/simbench simbench==1.6.3
    PYTHONPATH=build/simbench python scripts/try_grids.py
"""

import copy
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandapower as pp
import simbench

from baselines import compare
from plmp_gym import PLMPWarning, clear, load_case
from plmp_gym.readers.grids.opening import open_grid
from plmp_gym.scaffold.folder import new_case


def grids() -> Iterator[tuple[str, pp.pandapowerNet]]:
    for code in ("1-MV-rural--0-sw", "1-MV-urban--0-sw"):
        yield code, simbench.get_simbench_net(code)
    yield "schutterwald", open_grid("schutterwald")  # By name, its one ring comes opened.


def lightly_loaded(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A tenth of the load and generation, and none of the shunts that the linear model omits."""
    light = copy.deepcopy(net)
    light.load["scaling"] *= 0.1
    light.sgen["scaling"] *= 0.1
    light.line[["c_nf_per_km", "g_us_per_km"]] = 0.0
    light.trafo[["pfe_kw", "i0_percent"]] = 0.0
    light.shunt["in_service"] = False
    return light


def voltage_error_pu(case_file: Path, net: pp.pandapowerNet) -> float:
    """The largest difference from `runpp`, with every element constant."""
    case = load_case(case_file, grid=net, load=[], pv=[], voltage_pu=(0.5, 1.5))
    market = clear(case.select_days(0, 1), cache=False)
    pp.runpp(net, numba=False)
    linear = np.sqrt(market.squared_voltage[0, 0, :, 0])
    return float(np.abs(linear - net.res_bus.vm_pu[market.buses].to_numpy()).max())


def try_grid(name: str, net: pp.pandapowerNet, folder: Path) -> None:
    pp.to_json(net, folder / f"{name}.json")
    new = new_case(folder / name, grid=str(folder / f"{name}.json"))
    print(f"\n{name}: {len(net.bus):,} buses", *new.notes, sep="\n  ")
    print(f"  Largest voltage error: {voltage_error_pu(new.path, lightly_loaded(net)):.1e} p.u.")
    print(compare(episodes=1000, seed=0, case=load_case(new.path)))


def main() -> None:
    warnings.simplefilter("ignore", PLMPWarning)  # They are among the notes that are printed.
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        for name, net in grids():
            try_grid(name, net, Path(folder))


if __name__ == "__main__":
    main()
