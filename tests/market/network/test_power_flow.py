import numpy as np
import pytest

from plmp_gym.market.network import power_flow as sweeps
from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.readers.grids.grid import read_grid
from plmp_gym.readers.grids.opening import open_grid
from tests.readers.grids.nets import assert_matches_runpp, net_demand, runpp, small_net


@pytest.mark.parametrize(
    "name", ["cigre_mv", "cigre_lv", "case33bw", "kerber_dorfnetz", "oberrhein"]
)
def test_bundled_networks_match_runpp(name):
    assert_matches_runpp(open_grid(name))


def test_reverse_flow_matches_runpp():
    net = open_grid("oberrhein")
    net.load.scaling, net.sgen.scaling = 0.1, 1.0
    assert_matches_runpp(net)


def test_flows_are_taken_at_the_upstream_end():
    net = small_net()
    net.line.c_nf_per_km = net.trafo.pfe_kw = net.trafo.i0_percent = 0.0
    grid, solved = read_grid(net), runpp(net)
    demand = net_demand(grid)[:, None]
    flow = power_flow(grid.feeder, demand.real, demand.imag)
    for ours, column in [(flow.p_mw, "p_{}_mw"), (flow.q_mvar, "q_{}_mvar")]:
        expected = [
            solved.res_trafo.at[0, column.format("hv")],
            *solved.res_line.loc[[0, 1], column.format("from")],
            solved.res_line.at[2, column.format("to")],
        ]
        assert ours[1:, 0] == pytest.approx(expected, abs=1e-7)


def test_samples_are_independent_across_chunks_and_failures(monkeypatch):
    monkeypatch.setattr(sweeps, "CHUNK_VALUES", 15)
    monkeypatch.setattr(sweeps, "MIN_CHUNK_SAMPLES", 1)
    net = small_net()
    net.sgen.scaling = 0.0
    grid = read_grid(net)
    scales = np.array([0.5, 1000, 6, -2, np.nan, 0, 1])
    demand = np.outer(net_demand(grid), scales)
    flow = power_flow(grid.feeder, demand.real, demand.imag)
    assert flow.converged.tolist() == [True, False, True, True, False, True, True]
    assert np.isnan([flow.voltage_pu, flow.p_mw, flow.q_mvar])[..., ~flow.converged].all()
    for sample in np.flatnonzero(flow.converged):
        net.load.scaling = scales[sample]
        assert flow.voltage_pu[:, sample] == pytest.approx(
            runpp(net).res_bus.vm_pu.tolist(), abs=1e-7
        )
