"""Every kind of transformer, held to pandapower's power flow."""

import pandapower as pp
import pandas as pd
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.grids.grid import read_grid
from tests.readers.grids.nets import add_transformer, assert_matches_runpp, small_net

TAP = {"tap_neutral": 1, "tap_pos": -2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
TABLE = {"tap_pos": -2, "tap_dependency_table": True, "id_characteristic_table": 4}
SECOND_TAP = {key.replace("tap", "tap2"): value for key, value in TAP.items()} | {"tap2_side": "lv"}


def with_transformer(**options):
    net = small_net()
    net.trafo = net.trafo.drop(0)
    add_transformer(net, 0, 10, **options)
    return net


def characteristic(**impedances):
    steps = {"id_characteristic": [3, 4, 4], "step": [-2, -2, 0], "angle_deg": [0, 2.0, 0]}
    return pd.DataFrame(steps | {"voltage_ratio": [0.9, 0.96, 1.0]} | impedances)


@pytest.mark.parametrize("fed_from", [0, 30])
@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    "options",
    [
        TAP | {"shift_degree": 150, "parallel": 2},
        TAP | SECOND_TAP | {"tap_step_degree": 60, "tap2_step_degree": 0},
        TAP | {"tap_step_degree": 90, "tap_changer_type": "Symmetrical"},
        TAP | {"tap_changer_type": "Ideal", "leakage_reactance_ratio_hv": 0.2},
        TABLE | {"tap_changer_type": "Tabular"},
    ],
    ids=["ratio", "two changers", "symmetrical", "ideal", "table"],
)
def test_taps(options, side, fed_from):
    net = with_transformer(tap_side=side, **options)
    net["trafo_characteristic_table"] = characteristic(vk_percent=[9, 14.0, 12], vkr_percent=0.6)
    net.ext_grid.bus = fed_from
    net.load.loc[0, "bus"] = 0
    assert assert_matches_runpp(net).notes == ()


@pytest.mark.parametrize("unset", ["tap_changer_type", "tap_side", "tap_neutral"])
def test_a_tap_that_pandapower_ignores_is_named(unset):
    net = with_transformer(tap_side="hv", **TAP)
    net.trafo.loc[0, unset] = None
    (note,) = assert_matches_runpp(net).notes
    assert f"trafo 0: tap_pos is ignored, as in pandapower. Set or correct {unset}." in note


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        (TAP | {"tap_side": "HV"}, "tap_side"),
        (TAP | {"tap_side": "lv", "tap_changer_type": "ratio"}, "tap_changer_type"),
        (TABLE | {"tap_side": "LV", "tap_changer_type": "Tabular"}, "tap_side"),
    ],
)
def test_a_tap_in_a_spelling_that_pandapower_ignores_is_named(options, cure):
    net = with_transformer(**options)
    net["trafo_characteristic_table"] = characteristic(vk_percent=12, vkr_percent=0.6)
    (note,) = assert_matches_runpp(net).notes
    assert "tap_pos is ignored, as in pandapower" in note and cure in note


def test_a_step_missing_from_the_table_is_refused():
    net = with_transformer(tap_side="hv", **TABLE | {"tap_pos": 5})
    net["trafo_characteristic_table"] = characteristic(vk_percent=12, vkr_percent=0.6)
    with pytest.raises(PLMPError, match=r"trafo 0: .* no step 5 for id_characteristic 4"):
        read_grid(net)


def test_parallel_transformers_share_by_their_impedances():
    net = with_transformer(parallel=2, df=0.9)
    add_transformer(net, 0, 10, sn_mva=50)
    grid = assert_matches_runpp(net)
    assert grid.feeder.rating_mva[1] == pytest.approx(2 * 0.9 * 50)
    assert grid.notes == ()


def test_parallel_transformers_at_different_taps():
    net = small_net()
    add_transformer(net, 0, 10, sn_mva=40, vkr_percent=1.5, tap_side="lv", **TAP)
    (note,) = assert_matches_runpp(net).notes
    assert "trafo 0, trafo 1: in parallel at different ratios" in note
    net.trafo.loc[1, "shift_degree"] = 30
    with pytest.raises(PLMPError, match=r"trafo 0, trafo 1 .* shift the phase differently"):
        read_grid(net)


def with_three_windings(**options):
    net = small_net()
    net.trafo = net.trafo.drop(0)
    pp.create_load(net, pp.create_bus(net, 10, index=50), p_mw=3, q_mvar=1)
    kv, mva, vk, vkr = (115, 21, 10.2), (40, 25, 15), (10, 11, 14), (0.3, 0.35, 0.4)
    pp.create_transformer3w_from_parameters(
        net, 0, 10, 50, *kv, *mva, *vk, *vkr, pfe_kw=30, i0_percent=0.6, **options
    )
    return net


@pytest.mark.parametrize("at_star_point", [False, True])
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_three_windings(side, at_star_point):
    net = with_three_windings(
        tap_side=side, tap_at_star_point=at_star_point, tap_step_degree=0, **TAP
    )
    net.trafo3w["loss_side"] = side
    feeder = assert_matches_runpp(net).feeder
    assert feeder.rating_mva[[1, feeder.node(10), feeder.node(50)]].tolist() == [40, 25, 15]
    assert feeder.branch_name[feeder.node(50)] == "transformer 0-10-50, winding at bus 50"


def test_three_windings_with_a_table_fed_from_the_middle():
    net = with_three_windings(tap_side="lv", tap_changer_type="Tabular", **TABLE)
    percents = {"vk_hv": 9, "vk_mv": 12, "vk_lv": 13, "vkr_hv": 0.2, "vkr_mv": 0.3, "vkr_lv": 0.5}
    net["trafo_characteristic_table"] = characteristic(
        **{f"{name}_percent": float(value) for name, value in percents.items()}
    )
    net.ext_grid.bus = 10
    assert_matches_runpp(net)


def test_a_tap_at_the_star_point_without_an_angle_is_named():
    net = with_three_windings(tap_side="mv", tap_at_star_point=True, **TAP)
    assert "correct tap_step_degree" in assert_matches_runpp(net).notes[0]


def test_three_windings_with_one_open():
    net = with_three_windings()
    pp.create_switch(net, 50, 0, "t3", closed=False)
    assert 50 not in assert_matches_runpp(net).feeder.buses


@pytest.mark.parametrize("loss_side", ["star", "HV", None])
def test_iron_losses_on_no_winding_are_dropped_as_in_runpp(loss_side):
    net = with_three_windings()
    net.trafo3w["loss_side"] = loss_side
    assert "set loss_side" in assert_matches_runpp(net).notes[0]
