"""Make the two grid files in `plmp_gym/data` from pandapower's networks.

They ship as files so that the built-in cases do not move with pandapower's versions:

    python scripts/make_grids.py
"""

import pandapower as pp
import pandapower.networks
from pandapower.toolbox import clear_result_tables

from plmp_gym.files import write_text
from plmp_gym.readers.case_file.document import DATA_FOLDER


def cigre_mv() -> pp.pandapowerNet:
    """CIGRE's medium-voltage benchmark with its eight PV plants, but not its wind turbine."""
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.sgen = net.sgen[net.sgen.name.str.startswith("PV")]
    return net


def oberrhein() -> pp.pandapowerNet:
    """Oberrhein at its nameplates, with neutral taps and without the routes of its lines."""
    net = pandapower.networks.mv_oberrhein()
    net.trafo["tap_pos"] = net.trafo.tap_neutral
    net.load["scaling"] = net.sgen["scaling"] = 1.0
    net.line["geo"] = None
    return net


def main() -> None:
    for make in (cigre_mv, oberrhein):
        net = make()
        net.ext_grid["vm_pu"] = 1.0
        clear_result_tables(net)
        write_text(DATA_FOLDER / f"{make.__name__}.json", pp.to_json(net))


if __name__ == "__main__":
    main()
