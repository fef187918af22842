"""Go from `new` to `compare` on large public grids, and check each one's voltages by `runpp`.

SimBench is large and no dependency, so unpack it beside the environment:

    pip install --no-deps --target build/simbench simbench==1.6.3
    PYTHONPATH=build/simbench python scripts/try_grids.py

With `--matpower FOLDER`, it tries the cases in MATPOWER's `data` folder instead, and lists those
that are refused, as the meshed ones are. It fails on any other refusal, and on a wrong voltage.
"""

import argparse
import copy
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandapower as pp

from baselines import compare
from plmp_gym import PLMPError, PLMPWarning, clear, load_case
from plmp_gym.readers.grids.opening import open_grid
from plmp_gym.readers.source import Source
from plmp_gym.scaffold.folder import new_case

SIMBENCH = ("1-LV-rural1--2-sw", "1-MV-rural--2-sw", "1-MV-urban--0-sw")
"""Each brings its own profiles. Scenario 2 has storage, and the rural ones have most plants."""
BUNDLED = ("schutterwald", "ieee_european_lv_asymmetric")
LARGEST_FEEDER_BYTES = 300_000
"""MATPOWER's larger cases are meshed transmission grids."""
LINEAR_TOLERANCE_PU, AC_TOLERANCE_PU = 1e-3, 1e-6


def public_grids(folder: Path) -> Iterator[str]:
    import simbench

    for code in SIMBENCH:
        pp.to_json(simbench.get_simbench_net(code), folder / f"{code}.json")
        yield str(folder / f"{code}.json")
    yield from BUNDLED


def matpower_cases(data: Path) -> list[str]:
    paths = sorted(data.glob("case*.m"))
    return [str(path) for path in paths if path.stat().st_size <= LARGEST_FEEDER_BYTES]


def lightly_loaded(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A tenth of the load and generation, and none of the shunts that the linear model omits."""
    light = copy.deepcopy(net)
    for table in ("load", "sgen", "asymmetric_load", "storage"):
        light[table]["scaling"] *= 0.1
    light.line[["c_nf_per_km", "g_us_per_km"]] = 0.0
    light.trafo[["pfe_kw", "i0_percent"]] = 0.0
    light.shunt["in_service"] = False
    return light


def voltage_error_pu(net: pp.pandapowerNet, network: str) -> float:
    """The largest difference from `runpp`, with every element constant."""
    net = copy.deepcopy(net)
    net.gen["in_service"] &= net.gen.slack  # Voltage control is no part of the model.
    keys = {"load": [], "pv": [], "germ": None, "default_bus": None, "voltage_pu": (0.5, 1.5)}
    case = load_case("balancing", grid=net, network=network, infeasible="relax", **keys)
    market = clear(case.select_days(0, 1), cache=False)
    pp.runpp(net, numba=False)
    ours = np.sqrt(market.squared_voltage[0, 0, :, 0])
    return float(np.abs(ours - net.res_bus.vm_pu[market.buses].to_numpy()).max())


def check_voltages(net: pp.pandapowerNet) -> None:
    try:
        linear, ac = voltage_error_pu(lightly_loaded(net), "linear"), voltage_error_pu(net, "ac")
    except pp.LoadflowNotConverged:  # As on case16am, which has a line of almost no impedance.
        print("  The voltages are not checked, as `runpp` does not converge.")
        return
    print(f"  Largest voltage error: {linear:.1e} p.u. linear at light load, {ac:.1e} under AC")
    if not (linear <= LINEAR_TOLERANCE_PU and ac <= AC_TOLERANCE_PU):
        raise SystemExit(f"The tolerances are {LINEAR_TOLERANCE_PU:g} and {AC_TOLERANCE_PU:g}.")


def try_grid(grid: str, folder: Path) -> None:
    new = new_case(folder / Path(grid).stem, grid=grid)
    if grid.endswith(".json"):
        net = pp.from_json(grid)
    else:
        net = open_grid(grid if grid in BUNDLED else Source.read(Path(grid)))
    print(f"\n{Path(grid).stem}: {len(net.bus):,} buses", *new.notes, sep="\n  ")
    check_voltages(net)
    print(compare(episodes=1000, seed=0, case=load_case(new.path), baselines=["rule", "dp"]))


def main() -> None:
    parser = argparse.ArgumentParser(description="Try `new` and `compare` on public grids.")
    parser.add_argument("--matpower", type=Path, metavar="FOLDER", help="MATPOWER's case files")
    data = parser.parse_args().matpower
    warnings.simplefilter("ignore", PLMPWarning)  # They are among the notes that are printed.
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        for grid in matpower_cases(data) if data else public_grids(Path(name)):
            try:
                try_grid(grid, Path(name))
            except PLMPError as error:
                if not data:
                    raise
                print(f"\n{Path(grid).stem} is refused: {str(error)[:200]}")


if __name__ == "__main__":
    main()
