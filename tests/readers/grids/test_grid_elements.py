"""Each element is represented, refused or reported by name."""

import pandapower as pp
import pandas as pd
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.grids.grid import read_grid
from tests.readers.grids.nets import assert_matches_runpp, runpp, small_net


def named(grid):
    return [note.split(": ")[1] for note in grid.notes]


def test_constant_elements_and_shunts_match_runpp():
    net = small_net()
    pp.create_storage(net, 20, p_mw=-0.4, max_e_mwh=1, q_mvar=0.1, scaling=0.5)
    pp.create_motor(net, 30, 0.3, 0.85, efficiency_percent=90, loading_percent=70, scaling=2)
    pp.create_ward(net, 40, ps_mw=0.2, qs_mvar=0.1, pz_mw=0.3, qz_mvar=-0.2)
    pp.create_asymmetric_load(net, 20, p_a_mw=0.1, p_c_mw=0.2, q_b_mvar=0.1, scaling=0.7)
    pp.create_asymmetric_sgen(net, 30, p_b_mw=0.4, q_c_mvar=0.05)
    pp.create_shunt(net, 10, q_mvar=-0.5, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    assert named(assert_matches_runpp(net)) == [
        "shunt 0, ward 0",
        "asymmetric_load 0, asymmetric_sgen 0",
        "storage 0",
        "motor 0",
    ]


def test_a_shunt_with_a_table():
    net = small_net()
    pp.create_shunt(
        net, 30, 1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.3, -0.8], "p_mw": [0.0, 0.01]}
    )
    assert_matches_runpp(net)


@pytest.mark.parametrize("sent_mw", [0.5, -0.5])
def test_voltage_controlling_elements_keep_their_active_power(sent_mw):
    net = small_net()
    pp.create_gen(net, 20, p_mw=0.6, scaling=0.5)
    pp.create_dcline(net, 30, 40, sent_mw, loss_percent=2, loss_mw=0.01, vm_from_pu=1, vm_to_pu=1)
    grid, solved = read_grid(net), runpp(net)
    expected = [-solved.res_gen.p_mw[0], *solved.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]]
    assert [each.bus for each in grid.fixed] == [20, 30, 40]
    assert [each.nameplate * each.scaling for each in grid.fixed] == pytest.approx(expected)
    assert named(grid) == ["gen 0", "dcline 0"]


def test_what_is_left_out_or_approximated_is_named():
    net = small_net()
    net.load.loc[1, "const_z_p_percent"] = 40
    pp.create_xward(net, 30, 0.1, 0, 0, 0, r_ohm=1, x_ohm=5, vm_pu=1)
    pp.create_svc(net, 20, 1, -10, 1.0, 140)
    pp.create_ssc(net, 20, 0, 5, in_service=False)
    pp.create_vsc(net, 40, pp.create_bus_dc(net, 20), 0.1, 5, 0.1)
    net["heat_pump"] = pd.DataFrame({"bus": [20], "p_mw": [0.1]}, index=[7])
    pp.set_user_pf_options(net, trafo_model="pi", max_iteration=50)
    expected = ["trafo_model", "load 1", "xward 0", "svc 0, vsc 0, heat_pump 7"]
    assert named(read_grid(net)) == expected


def test_a_series_compensator_is_refused():
    net = small_net()
    pp.create_tcsc(net, 30, 40, 1, -10, 0.1, 140)
    with pytest.raises(PLMPError, match=r"tcsc 0: .* Replace it with an impedance"):
        read_grid(net)


def test_a_scaling_of_zero_is_kept_apart_from_the_nameplate():
    generators = read_grid("oberrhein").static_generators
    assert len(generators) == 153
    assert all(each.scaling == 0 < each.nameplate.real for each in generators)
