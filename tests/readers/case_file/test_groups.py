"""Which elements a group takes, which columns they follow, and what else follows a column."""

import tracemalloc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from plmp_gym import PLMPError, PLMPWarning, load_case
from tests import DATA
from tests.readers.grids.nets import small_net

RAMP = np.arange(48) / 47
COLUMNS = {"h0_p": 2, "g0_p": 3, "h0_q": -5, "g0_q": 7, "Bakery": 11, "0": 13, "1": 17, "2": 19}
PROFILES = pd.DataFrame(
    {name: factor * RAMP for name, factor in COLUMNS.items()},
    index=pd.date_range("2025-06-02", periods=48, freq="h"),
)
BY_PROFILE = {"profile_by": "profile", "profile": "{}_p"}


def grid():
    """Loads 0 and 2 share bus 20, and load 1 is at bus 30. The only plant is off."""
    net = small_net()
    net.load = net.load.assign(bus=[20, 30, 20], profile=["h0", "g0", "g0"])
    net.load["name"] = ["bakery", None, "school"]
    net.sgen["in_service"] = False
    return net


def load(net=None, **overrides):
    keys = {"grid": net or grid(), "profiles": PROFILES, "load": [], "pv": []}
    return load_case(DATA / "reference/plain", **keys | overrides)


def at_buses(case, *buses, k=0):
    """P + jQ at the last step."""
    power = (case.demand.p_mw + 1j * case.demand.q_mvar)[:, [*map(case.feeder.node, buses)]]
    return case.demand.weights.dense(slice(47, 48))[0, :, k] @ power


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ([{"elements": [2], "profile": "h0_p"}], [4 + 1.1j, 2 + 0.5j]),
        ([{"profile": "g0_p"}, {"elements": [2], "profile": "h0_p"}], [6 + 1.7j, 6 + 1.5j]),
        ([{"elements": [0, 2], "profile": "h0_p", "p_mw": 1.5}], [6 + 1.7j, 2 + 0.5j]),
        ([BY_PROFILE], [6.5 + 1.8j, 6 + 1.5j]),
        ([BY_PROFILE | {"q_profile": "{}_q"}], [6.5 + 1.3j, 6 + 3.5j]),
        ([BY_PROFILE | {"q_profile": "{}_q", "p_mw": 0.1}], [0.5 + 0.2j, 0.3 + 0.7j]),
        ([BY_PROFILE | {"q_profile": "{}_q", "normalize": True}], [2.5 + 0.1j, 2 + 0.5j]),
        ([{"profile": "h0_p", "q_profile": "g0_q", "buses": [30]}], [2.5 + 0.7j, 4 + 3.5j]),
        (
            [{"profile": "h0_p", "q_profile": "g0_q", "buses": [30], "p_mw": 1, "normalize": True}],
            [2.5 + 0.7j, 1 + 3.5j],
        ),
        ([{"profile_by": "index"}], [41.5 + 11.5j, 34 + 8.5j]),
        ([{"profile_by": "name", "elements": [0]}], [12.5 + 3.7j, 2 + 0.5j]),
    ],
)
def test_each_element_follows_its_own_columns(groups, expected):
    case = load(load=groups)
    assert_allclose(at_buses(case, 20, 30), expected)
    assert len(set(case.demand.names)) == len(case.demand.names) and case.notes == ()


def test_p_and_q_share_the_groups_germ():
    case = load(load=[BY_PROFILE | {"q_profile": "{}_q", "germ": "demand", "spread": 0.1}])
    assert_allclose(at_buses(case, 20, 30, k=2), 0.1 * at_buses(case, 20, 30))


@pytest.mark.filterwarnings("ignore:.*asymmetric_sgen")
def test_asymmetric_elements_follow_a_profile_when_asked_to():
    net = grid()
    pp.create_asymmetric_load(net, 40, p_a_mw=0.1, p_c_mw=0.2, q_b_mvar=0.1, scaling=2)
    pp.create_asymmetric_sgen(net, 10, p_b_mw=0.4)
    group = {"profile": "h0_p"}
    with pytest.warns(PLMPWarning, match="asymmetric_load 0: taken as constant.*asymmetric = true"):
        assert_allclose(at_buses(load(net, load=[group]), 40, 10), [0.6 + 0.2j, -0.4])
    with pytest.warns(PLMPWarning, match="balanced over the three phases"):
        case = load(net, load=[group | {"asymmetric": True}], pv=[group | {"asymmetric": True}])
    assert_allclose(at_buses(case, 40, 10, 30), [1.2 + 0.4j, -0.8, 4 + 1j])
    assert len(case.notes) == 1


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([{"elements": [7], "profile": "0"}], "elements in load 1: .*no load 7.*from 0, 1, 2"),
        ([{"elements": [0], "buses": [20], "profile": "0"}], "in place of `buses`"),
        ([{"elements": [0, 1], "profile": "0"}] * 2, "load 2: the grid's load 0 is in load 1 too"),
        (
            [{"elements": [2], "profile": "0"}, {"buses": [20], "profile": "1"}],
            "buses in load 2: the grid's load 2 is in load 1 too",
        ),
        ([{}], "load 1: `profile` is missing"),
        ([{"profile_by": "profil"}], "has no column 'profil'. Did you mean 'profile'"),
        ([{"profile_by": "name"}], "profile_by in load 1: the grid's load 1 has an empty 'name'"),
        ([{"profile_by": "name", "elements": [2]}], "no column 'school'"),
        ([BY_PROFILE | {"q_profile": "{}_var"}], "no column 'h0_var'"),
        ([BY_PROFILE | {"profile": "h0_p"}], "load 1: with `profile_by`, .* are patterns"),
        ([BY_PROFILE | {"forecast": "h0_q"}], "load 1: with `profile_by`"),
        ([{"profile": "{}_p"}], "no column '{}_p'"),
        ([{"profile": "0", "curtailment_cost": {}}], "curtailment_cost in load 1: unknown key"),
    ],
)
def test_mistakes_in_a_group(groups, message):
    with pytest.raises(PLMPError, match=message):
        load(load=groups)


def test_a_generator_follows_columns_through_select_days():
    generator = {"bus": 30, "p_mw": ["h0_q", "g0_p"], "cost": {"linear": "Bakery"}}
    case = load(generator=[generator, {"bus": 20, "p_mw": [0, "0"], "cost": {"linear": 4}}])
    day = case.select_days(1, 2)
    values = [value for each in day.generators for value in (*each.p_mw, each.linear)]
    expected = np.outer(RAMP[26:29], [-5, 3, 11, 0, 13, 0]) + np.eye(6)[5] * 4
    assert_allclose(day.at_steps(values, slice(2, 5)), expected)
    with pytest.raises(PLMPError, match=r"generator 1: 1\.0 is above 'h0_p' at 24 steps, first at"):
        load(generator=[generator | {"p_mw": [1, "h0_p"]}])


def test_a_generator_at_the_bus_of_a_gen_is_told_how_to_count_once():
    net = grid()
    pp.create_gens(net, [20, 30], [0.5, 0.25])
    generator = [{"bus": 30, "p_mw": [0, 1], "cost": {}}]
    with pytest.warns(PLMPWarning, match="gen"):
        twice = load(net, generator=generator)
        once = load(net, generator=generator, leave_out={"gen": [1]})
    assert "gen 1 and a [[generator]] at its bus both count" in twice.notes[-1]
    assert_allclose(at_buses(once, 20, 30) - at_buses(twice, 20, 30), [0, 0.25], atol=1e-12)
    assert not any("both count" in note for note in once.notes)


def test_shunts_are_warned_of_in_the_linear_model_alone():
    net = grid()
    pp.create_shunt(net, 30, -0.5)
    with pytest.warns(PLMPWarning, match='shunt 0: .*network = "ac"'):
        load(net)
    assert load(net, network="ac").notes == ()


def test_each_plant_of_a_group_with_a_curtailment_cost_is_listed():
    net = grid()
    pp.create_sgens(net, [20, 20, 30, 40], [1, 2, 0, 4], [0.1, 0.2, 0, 0.4], scaling=0.5)
    cost = {"linear": "Bakery", "quadratic": 3}
    curtailed = {"buses": [20, 30], "profile": "0", "q_profile": "1", "curtailment_cost": cost}
    case = load(net, pv=[{"profile": "2"}, curtailed])
    plants = [(p.bus, p.p_mw, p.q_mvar, p.group, p.q_group, p.quadratic) for p in case.curtailable]
    assert plants == [(20, 0.5, 0.05, 1, 2, 3), (20, 1, 0.1, 1, 2, 3)]
    assert case.demand.names == ("pv 1", "pv 2", "pv 2 (Q)", "constant")
    assert_allclose(case.select_days(1, 2).curtailable[0].linear[0], 11 * RAMP[24:])


def test_memory_follows_the_coefficients_that_are_not_zero():
    net = grid()
    net.load = net.load.iloc[[0] * 100].reset_index(drop=True)
    germ = {f"x{i}": {"distribution": "normal"} for i in range(100)}
    groups = [{"elements": [i], "profile": "a", "germ": f"x{i}", "spread": 0.1} for i in range(100)]
    year = pd.DataFrame({"a": 1.0}, pd.date_range("2025-01-01", periods=365, freq="D"))
    tracemalloc.start()
    with pytest.warns(PLMPWarning, match="each value is held"):
        case = load(net, profiles=year, step_minutes=15, germ=germ, load=groups)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert case.days * case.steps == 35_040 and peak_bytes < 20e6
    assert_allclose(case.demand.weights.dense(slice(-1, None))[0, :100, 1:], 0.1 * np.eye(100))


def test_a_negative_plant_or_load_in_a_group_is_warned_of():
    net = grid()
    pp.create_sgen(net, 30, p_mw=-0.2, index=7)
    with pytest.warns(PLMPWarning, match=r"pv 1 takes .* negative p_mw \(sgen 7\)"):
        load(net, pv=[{"profile": "h0_p"}])
    assert load(net).notes == load(net, pv=[{"profile": "h0_p", "p_mw": 0.2}]).notes == ()
    net.load.loc[1, "p_mw"] = -2
    with pytest.warns(PLMPWarning, match=r"load 1 takes .* negative p_mw \(load 1\b"):
        load(net, load=[{"profile": "h0_p"}])
