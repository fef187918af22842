"""Topology, ratings, changes and refusals."""

import contextlib
import math
import tomllib

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from plmp_gym.errors import PLMPError
from plmp_gym.readers.grids import cells
from plmp_gym.readers.grids.grid import read_grid
from plmp_gym.readers.grids.opening import open_grid
from tests.readers.grids.nets import (
    add_line,
    add_transformer,
    assert_matches_runpp,
    assert_same_grid,
    net_demand,
    runpp,
    small_net,
)

LARGER_GRIDS = ["cigre_lv", "case33bw", "kerber_dorfnetz", "oberrhein"]
LINE_MVA = math.sqrt(3) * 20 * 0.2


@pytest.mark.parametrize(
    "name", ["cigre_mv", *(pytest.param(name, marks=pytest.mark.slow) for name in LARGER_GRIDS)]
)
def test_linear_voltages_match_runpp_at_light_load(name):
    net = open_grid(name)
    net.load.scaling /= 10
    net.line.c_nf_per_km = net.trafo.pfe_kw = net.trafo.i0_percent = 0.0
    grid = read_grid(net)
    feeder, flow = grid.feeder, grid.feeder.sum_behind(net_demand(grid))
    drop = 2 * (feeder.resistance * flow.real + feeder.reactance * flow.imag)
    squared = feeder.slack_voltage_pu**2
    for node in np.flatnonzero(feeder.parent >= 0):
        squared[node] = squared[feeder.parent[node]] / feeder.ratio[node] ** 2 - drop[node]
    expected = runpp(net).res_bus.vm_pu[feeder.buses]
    np.testing.assert_allclose(np.sqrt(squared[feeder.bus_node]), expected, atol=1e-3)
    assert grid.notes == ()


def test_feeder_speaks_in_the_users_buses():
    grid = read_grid(small_net())
    feeder = grid.feeder
    assert feeder.buses.tolist() == [0, 10, 20, 30, 40]
    assert feeder.parent.tolist() == [-1, 0, 1, 2, 2]
    assert list(feeder.branch_name[1:]) == [
        "transformer 0-10",
        "line 10-20",
        "line 20-30",
        "line 20-40",
    ]
    assert feeder.rating_mva == pytest.approx([math.inf, 25, LINE_MVA, LINE_MVA, LINE_MVA])
    assert feeder.coordinates[0].tolist() == [3, 4]
    assert np.isnan(feeder.coordinates[1:]).all()
    [plant] = grid.static_generators
    assert (plant.bus, plant.nameplate, plant.scaling) == (40, 0.8 + 0.1j, 0.5)


def test_switches_and_elements_out_of_service():
    net = small_net()
    pp.create_buses(net, 3, 20, index=[5, 50, 60], in_service=[True, True, False])
    pp.create_switch(net, 30, 5, "b")
    pp.create_switch(net, 40, 50, "b", z_ohm=0.5, in_ka=0.1)
    pp.create_switch(net, 5, 50, "b", closed=False)
    pp.create_switch(net, 40, add_line(net, 30, 40, 9.0), "l", closed=False)
    pp.create_switch(net, 0, add_transformer(net, 0, 30), "t", closed=False)
    add_line(net, 10, 40, in_service=False)
    add_line(net, 60, 10, 7.0)
    pp.create_loads(net, [5, 50, 10], p_mw=0.5, in_service=[True, True, False])
    grid = assert_matches_runpp(net)
    assert grid.feeder.node(5) == grid.feeder.node(30)
    assert grid.feeder.rating_mva[grid.feeder.node(50)] == pytest.approx(LINE_MVA / 2)
    assert grid.notes == ()


def test_unsupplied_buses_and_their_elements_are_named():
    net = small_net()
    pp.create_switch(net, 20, 2, "l", closed=False)
    buses, elements = assert_matches_runpp(net).notes
    assert "bus 40: left out" in buses
    assert "load 2, sgen 0: left out" in elements


def test_each_supply_has_its_own_tree_and_voltage():
    net = small_net()
    net.line.loc[2, "in_service"] = False
    pp.create_gen(net, 40, p_mw=9, vm_pu=0.98, slack=True)
    feeder = assert_matches_runpp(net).feeder
    assert feeder.slack_voltage_pu.tolist() == [1.02] * 4 + [0.98]
    assert read_grid(net, slack_voltage_pu=1.01).feeder.slack_voltage_pu.tolist() == [1.01] * 5


def test_external_grids_on_one_bus_must_agree():
    net = small_net()
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    assert_same_grid(read_grid(net), read_grid(small_net()))
    net.ext_grid.loc[1, "vm_pu"] = 1.0
    with pytest.raises(PLMPError, match="ext_grid 1: its vm_pu differs from ext_grid 0"):
        read_grid(net)


def test_a_path_between_external_grids_is_refused():
    net = small_net()
    pp.create_ext_grid(net, 30)
    with pytest.raises(PLMPError, match=r"two external grids.*Open line [01] "):
        read_grid(net)


@pytest.mark.parametrize(("name", "loops"), [("case9", 1), ("cigre_mv", 3), ("case33bw", 5)])
def test_opening_the_named_lines_cures_the_loops(name, loops):
    net = open_grid(name)
    net.switch.closed = net.line.in_service = True
    with pytest.raises(PLMPError, match="loop") as refusal:
        read_grid(net)
    lines = tomllib.loads(str(refusal.value).splitlines()[-1])["leave_out"]["line"]
    assert len(lines) == loops
    assert len(read_grid(net, leave_out={"line": lines}).feeder.buses) == len(net.bus)
    with pytest.raises(PLMPError, match="loop") as refusal:
        read_grid(net, leave_out={"line": lines[1:], "storage": "all"})
    cure = tomllib.loads(str(refusal.value).splitlines()[-1])["leave_out"]
    assert cure == {"line": lines, "storage": "all"}


def test_leave_out_is_as_if_out_of_service_and_leaves_the_net_alone():
    net, expected = small_net(), small_net()
    pp.create_storage(net, 20, p_mw=-0.4, max_e_mwh=1)
    pp.create_switch(net, 30, 40, "b")
    expected.load.loc[1, "in_service"] = False
    grid = read_grid(net, leave_out={"storage": "all", "switch": [0], "load": [1]})
    assert_same_grid(grid, read_grid(expected))
    assert grid.notes == () and net.load.in_service.all() and net.switch.closed.all()
    with pytest.raises(PLMPError, match=r"`leave_out` names lines.*Did you mean 'line'"):
        read_grid(net, leave_out={"lines": [0]})
    with pytest.raises(PLMPError, match=r"`leave_out` names line 7, .*has 0, 1, 2"):
        read_grid(net, leave_out={"line": [7]})


def test_what_runpp_solves_is_accepted():
    net = small_net()
    net.line.loc[1, ["x_ohm_per_km", "max_i_ka"]] = -0.2, 0
    net.trafo.vk_percent = -3.0
    net["customers"] = pd.DataFrame({"bus": [20, 30], "in_service": "yes"}, index=["a", "a"])
    grid = assert_matches_runpp(net)
    assert grid.feeder.rating_mva[grid.feeder.node(30)] == math.inf
    assert "line 1: no rating" in grid.notes[0] and "customers a" in grid.notes[1]


def test_where_runpp_may_differ_there_is_a_note():
    net = small_net()
    pp.create_switch(net, 30, pp.create_bus(net, 20, index=50), "b", z_ohm=math.nan)
    pp.set_user_pf_options(net, enforce_p_lims=True, enforce_q_lims=False)
    option, switch = (grid := read_grid(net)).notes
    assert "enforce_p_lims: this power flow option is ignored" in option
    assert "switch 0: z_ohm is empty" in switch and grid.feeder.node(50) == grid.feeder.node(30)


def test_a_bypassed_line_is_named():
    net = small_net()
    pp.create_switch(net, 20, 30, "b")
    assert "line 1: left out" in read_grid(net).notes[0]


def test_parallel_lines_carry_what_they_can_until_one_is_full():
    net = small_net()
    net.line.loc[1, ["parallel", "df"]] = 2, 0.8
    pp.create_line_from_parameters(net, 30, 20, 3.0, 0.1, 0.4, 200, 0.1)
    feeder = assert_matches_runpp(net).feeder
    net.line.c_nf_per_km = 0.0
    solved = runpp(net)
    carried = math.hypot(*net.load.loc[1, ["p_mw", "q_mvar"]]) / solved.res_bus.vm_pu[30]
    fullest = solved.res_line.loading_percent[[1, 3]].max() / 100
    assert feeder.rating_mva[feeder.node(30)] == pytest.approx(carried / fullest)


def test_impedance_elements():
    net = small_net()
    net.line = net.line.drop(1)
    pp.create_impedance(net, 30, 20, 0.02, 0.05, sn_mva=10, gf_pu=0.001, bf_pu=0.01, bt_pu=0.03)
    assert_matches_runpp(net)
    net.impedance.rtf_pu = 0.03
    with pytest.raises(PLMPError, match=r"impedance 0: .* direction"):
        read_grid(net)


def reverse_lines(net, rng):
    flipped = rng.random(len(net.line)) < 0.5
    ends = net.line.loc[flipped, ["to_bus", "from_bus"]].to_numpy()
    net.line.loc[flipped, ["from_bus", "to_bus"]] = ends


def shuffle_rows(net, rng):
    pp.toolbox.reindex_elements(net, "line", rng.permutation(len(net.line)))
    for table in ("bus", "line", "trafo", "switch", "load"):
        net[table] = net[table].sample(frac=1, random_state=rng)


def split_a_line(net, rng):
    index = rng.integers(12)
    net.line.loc[index, ["r_ohm_per_km", "x_ohm_per_km"]] *= 2
    net.line.loc[index, ["c_nf_per_km", "max_i_ka"]] /= 2
    net.line.loc[99] = net.line.loc[index]


def add_an_open_tie(net, rng):
    ends = rng.choice(np.arange(1, 15), 2, replace=False)
    tie = add_line(net, *ends)
    pp.create_switches(net, ends, [tie, tie], "l", closed=False)


@pytest.mark.parametrize("rewrite", [reverse_lines, shuffle_rows, split_a_line, add_an_open_tie])
@pytest.mark.parametrize("seed", range(2))
def test_the_same_grid_written_differently_is_the_same_feeder(rewrite, seed):
    net = open_grid("cigre_mv")
    rewrite(net, np.random.default_rng(seed))
    assert_same_grid(read_grid(net), read_grid("cigre_mv"))


def test_renumbering_buses_only_renames_them():
    net, before = open_grid("cigre_lv"), read_grid("cigre_lv")
    numbers = np.random.default_rng(0).choice(10**6, len(net.bus), replace=False)
    pp.toolbox.reindex_buses(net, dict(enumerate(numbers)))
    after = read_grid(net)

    def by_bus(grid, buses):
        feeder = grid.feeder
        impedance = feeder.sum_along_path(feeder.resistance + 1j * feeder.reactance)
        behind = feeder.sum_behind(net_demand(grid) + feeder.shunt)
        values = np.stack([impedance, behind, feeder.gain, 1 / feeder.rating_mva])
        return values[:, [feeder.node(bus) for bus in buses]]

    np.testing.assert_allclose(
        by_bus(after, numbers), by_bus(before, range(len(numbers))), atol=1e-12
    )


def change(between, **keys):
    return {"between": between, **keys}


def test_changes_equal_editing_the_grid_and_leave_the_net_alone():
    net, edited = small_net(), small_net()
    edited.line.loc[2, ["length_km", "max_i_ka"]] = 6.0, 0.05
    edited.trafo.df = 0.4
    changes = [
        change((20, 40), max_i_ka=0.05, length_km=6),
        change((10, 0), rating_mva=10),
    ]
    assert_same_grid(read_grid(net, changes=changes), read_grid(edited))
    assert pp.toolbox.nets_equal(net, small_net())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([change((30, 40), rating_mva=1)], "buses 30 and 40: no closed branch"),
        ([change((7, 0), rating_mva=1)], "buses 7 and 0: no closed branch"),
        ([change((0, 10), length_km=1)], "trafo 0: .* for lines. Give it a rating_mva"),
        ([change((10, 20), length_km=1), change((20, 10), length_km=2)], "twice"),
    ],
)
def test_unfit_changes_are_refused(changes, message):
    with pytest.raises(PLMPError, match=message):
        read_grid(small_net(), changes=changes)


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("line", 1, "r_ohm_per_km", math.nan, "line 1: r_ohm_per_km is empty"),
        ("line", 1, "length_km", -2, "line 1: length_km is -2. It must be at least 0"),
        ("line", 1, "length_km", "1,5", "line 1: length_km is '1,5'. It must be a number"),
        ("line", 2, "max_i_ka", -1, "line 2: max_i_ka is -1. It must be at least 0"),
        ("line", 0, "parallel", 1.5, "whole number"),
        ("line", 0, "to_bus", 21, "line 0: to_bus is 21, but the grid has no bus 21"),
        ("line", 0, "in_service", None, "line 0: in_service is empty"),
        ("load", 1, "bus", 3, "load 1: bus is 3, but the grid has no bus 3"),
        ("load", 1, "p_mw", math.inf, "load 1: p_mw is inf"),
        ("bus", 30, "vn_kv", 10, "line 1: it joins bus 20 at 20 kV to bus 30 at 10 kV"),
        ("trafo", 0, "vkr_percent", 13, "trafo 0: vkr_percent is 13. It must be at most 12"),
        ("trafo", 0, "hv_bus", 20, "trafo 0: vn_hv_kv is 115, .* swapped"),
        ("ext_grid", 0, "vm_pu", 110, "ext_grid 0: vm_pu is 110"),
        ("ext_grid", 0, "in_service", False, "no external grid"),
    ],
)
def test_bad_values_are_named(table, index, column, value, message):
    net = small_net()
    net[table] = net[table].astype(object)
    net[table].loc[index, column] = value
    with pytest.raises(PLMPError, match=message):
        read_grid(net)


def test_bad_tables_are_named():
    net = small_net()
    net.load = net.load.drop(columns="scaling")
    with pytest.raises(PLMPError, match="load table has no column 'scaling'"):
        read_grid(net)
    net.line.index = [0, 1, 1]
    with pytest.raises(PLMPError, match="line table has a row with the index 1"):
        read_grid(net)


def test_an_open_switch_must_be_at_an_end_of_its_line():
    net = small_net()
    pp.create_switch(net, 20, 1, "l", closed=False)
    net.switch.bus = 10
    with pytest.raises(PLMPError, match="switch 0: bus 10 is no end of line 1"):
        read_grid(net)


def test_limits_that_do_not_apply_are_named():
    net = small_net()
    net.line.loc[1, "max_i_ka"] = math.nan
    net.trafo["max_loading_percent"] = 50.0
    grid = read_grid(net)
    assert grid.feeder.rating_mva[[1, 3]].tolist() == [25, math.inf]
    assert "trafo 0: max_loading_percent" in grid.notes[0]
    assert "line 1: no rating" in grid.notes[1]


def test_too_many_buses_are_refused():
    net = small_net()
    net.bus = pd.DataFrame(index=range(cells.MAX_BUSES + 1))
    with pytest.raises(PLMPError, match="50,001 buses are above the limit"):
        read_grid(net)


def test_any_cell_gives_a_sound_feeder_or_a_message():
    rng = np.random.default_rng(0)
    oddities = [None, -1, 0, 1, 20, 1e-300, 1e300, math.inf, 10**400, "", "l", "hv", True, [1], {}]
    net = small_net()
    pp.create_switch(net, 20, add_line(net, 20, 10), "l", closed=False)
    add_transformer(net, 0, 10, tap_side="hv", tap_pos=1, tap_neutral=0, tap_changer_type="Ratio")
    for name in rng.choice(["bus", "line", "trafo", "switch", "load", "ext_grid"], 100):
        sound, net[name] = net[name], net[name].astype(object)
        cell = tuple(rng.integers(sound.shape))
        net[name].iat[cell] = oddities[rng.integers(len(oddities))]
        with contextlib.suppress(PLMPError):
            feeder = read_grid(net).feeder
            assert np.isfinite(
                [feeder.resistance, feeder.reactance, feeder.shunt, feeder.gain]
            ).all()
            assert (feeder.rating_mva > 0).all()
        net[name] = sound
