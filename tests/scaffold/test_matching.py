"""What `new` has each load and plant follow."""

import copy
import json
import tomllib

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

from plmp_gym import PLMPError, load_case
from plmp_gym.cli.app import app
from plmp_gym.scaffold.columns import Columns
from plmp_gym.scaffold.folder import new_case

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")


def columns(*names, **cells):
    return Columns(cells | {name: ["0.5", "0.7", "0.2"] for name in names})


@pytest.mark.parametrize(
    ("names", "load", "pv"),
    [
        (["Residuallast [MWh] Originalauflösungen", "Netzlast [MWh] Originalauflösungen"], 1, None),
        (["Day-ahead Total Load Forecast [MW]", "Actual Total Load [MW]"], 1, None),
        (["pnode_id", "total_lmp_da", "MeterID", "RRP", "Valeur"], 4, None),
        (["load_price", "SpotPriceEUR", "Load kvar", "temperature", "wind"], None, None),
        (["pv_forecast", "solar_capacity", "Sunday", "rooftopPV", "house"], 4, 3),
        (["Export T1 kWh", "Import T1 kWh", "G(h)"], 1, 2),
    ],
)
def test_columns_by_their_names(names, load, pv):
    chosen = columns(*names).for_load(), columns(*names).for_source("PV")
    assert chosen == tuple(None if index is None else names[index] for index in (load, pv))


@pytest.mark.parametrize(
    "cells", [range(48), [7] * 48, [11, 12] * 24, [10**12 + i * i for i in range(48)]]
)
def test_a_column_of_ids_is_no_load_whatever_its_name(cells):
    assert columns("b", a=list(cells)).for_load() == "b"


@pytest.mark.parametrize(
    ("name", "forecast"),
    [
        ("load", "load_forecast"),
        ("Actual Total Load [MW] - BZN|XA", "Day-ahead Total Load Forecast [MW] - BZN|XA"),
        ("XA_solar_actual", "XA_solar_forecast"),
        ("Netzlast", "Prognostizierte Netzlast"),
        ("HomeLoad", "HomeLoadForecast"),
    ],
)
def test_a_forecast_goes_with_its_own_column(name, forecast):
    assert columns("wind_forecast", forecast, name).forecast_of(name) == forecast
    assert columns("wind_forecast", name).forecast_of(name) is None


@pytest.fixture(scope="module")
def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    for bus in (1, 2, 3):
        pp.create_line_from_parameters(net, bus - 1, bus, 1, 0.2, 0.1, 0, 1)
    for bus, name in ((1, "Mill"), (2, "School"), (3, "Farm")):
        pp.create_load(net, bus, bus / 10, bus / 50, name=name)
    return net


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def table(*names, days=2, start="2025-06-02"):
    index = pd.date_range(start, periods=24 * days, freq="h", name="time")
    values = np.random.default_rng(days).uniform(0.2, 1, (len(index), len(names))).round(4)
    return pd.DataFrame(values, index, list(names))


@pytest.fixture
def new(net, tmp_path):
    """The case's keys, its notes as one text, and its mean demand [step, bus] in MVA."""

    def made(frame=None, **options):
        pp.to_json(net, tmp_path / "grid.json")
        if frame is not None:
            frame.to_csv(options.setdefault("profiles", tmp_path / "table.csv"))
        result = new_case(tmp_path / "new", grid=str(tmp_path / "grid.json"), **options)
        case = load_case(result.path)
        power = (case.demand.p_mw + 1j * case.demand.q_mvar)[:, case.feeder.bus_node]
        keys = tomllib.loads(result.path.read_text("utf-8"))
        return keys, " ".join(result.notes), case.demand.weights.mean(slice(None)) @ power

    return made


def peaked(frame, *names):
    return (frame / frame.max())[list(names)].to_numpy()


@pytest.mark.parametrize(
    "names",
    [
        ["mill", "School", "Farm"],
        pytest.param(["Mill [kW]", "School [kW]", "Farm [kW]"], marks=pytest.mark.slow),
        ["load_0", "load_1", "load_2"],
        pytest.param(["bus 1", "bus 2", "bus 3"], marks=pytest.mark.slow),
    ],
)
def test_each_load_follows_its_own_column(new, names):
    frame = 50 * table("total load", *names[::-1])
    _, notes, demand = new(frame)
    np.testing.assert_allclose(demand.real[:, 1:], peaked(frame, *names) * [0.1, 0.2, 0.3])
    assert "left unused: 'total load'" in notes


def test_loads_without_a_column_share_one(new):
    frame = table("Farm", "demand")
    expected = peaked(frame, "demand", "demand", "Farm") * [0.1, 0.2, 0.3]
    np.testing.assert_allclose(new(frame)[2].real[:, 1:], expected)


def test_stated_columns_overrule_the_names(new, net):
    pp.create_sgen(net, 3, 0.5)
    frame = table("Farm", "solar", "a", "b", "c")
    keys, notes, demand = new(frame, load_column="A", pv_column="b", price_column="c")
    np.testing.assert_allclose(demand.real[:, 3], peaked(frame, "a", "b") @ [0.3, -0.5])
    assert keys["slack"]["cost"]["linear"] == "c"
    assert "left unused: 'Farm', 'solar'." in notes


def test_a_table_of_prices_gives_no_load(new):
    with pytest.raises(PLMPError, match=r"looks like a load.*--load-column"):
        new(table("Day-ahead Price (EUR/MWh)"))


def test_only_pv_follows_the_sun_and_storage_is_left_out(new, net):
    pp.create_sgen(net, 1, 0.4, type="PV", name="Windmill Lane")
    pp.create_sgen(net, 2, 0.5, type="WP")
    pp.create_sgen(net, 3, 0.6, name="Biogas 1")
    pp.create_storage(net, 3, -13.8, 1)
    frame = table("load", "solar", "wind")
    keys, notes, demand = new(frame)
    load, solar, wind = peaked(frame, *frame).T
    expected = [0.1 * load - 0.4 * solar, 0.2 * load - 0.5 * wind, 0.3 * load - 0.6]
    np.testing.assert_allclose(demand.real[:, 1:].T, expected, atol=1e-12)
    assert keys["leave_out"] == {"storage": "all"}
    assert "storage (1 in all) is left out" in notes and "grid's power: sgen 2" in notes


def test_asymmetric_loads_follow_the_profile(new, net):
    pp.create_asymmetric_load(net, 1, 0.01, 0.02, 0.03)
    frame = table("load")
    np.testing.assert_allclose(new(frame)[2].real[:, [1]], 0.16 * peaked(frame, "load"))


def test_a_grid_saved_by_simbench_brings_its_profiles(new, net):
    net.load["profile"] = ["H0-A", "lv_rural1", "H0-A"]
    pp.create_sgens(net, [1, 2], 0.5, type=["lv_RES", "Wind_MV"], profile=["lv_rural1", "WP4"])
    names = [f"{name}_{part}load" for name in ("H0-A", "lv_rural1") for part in "pq"]
    loads, plants = table(*names), table("WP4", "lv_rural1")
    time = loads.index.strftime("%d.%m.%Y %H:%M")
    net["profiles"] = {
        name: frame.reset_index().assign(time=time)
        for name, frame in (("load", loads), ("renewables", plants), ("powerplants", loads[[]]))
    }
    demand = new()[2]
    first = 0.1 * loads["H0-A_pload"] + 0.02j * loads["H0-A_qload"] - 0.5 * plants.lv_rural1
    second = 0.2 * loads.lv_rural1_pload + 0.04j * loads.lv_rural1_qload - 0.5 * plants.WP4
    np.testing.assert_allclose(demand[:, 1:3].T, [first, second], atol=1e-12)


@pytest.mark.parametrize(
    ("days", "load", "pv"),
    [(28, None, None), (29, "load_forecast", None), (43, "load_forecast", "history")],
)
def test_forecasts_are_written_once_there_are_test_days(new, net, days, load, pv):
    pp.create_sgen(net, 3, 0.5)
    keys = new(table("load_forecast", "load", "pv", days=days))[0]
    assert [keys[kind][0].get("forecast") for kind in ("load", "pv")] == [load, pv]


def test_a_profile_without_errors_gets_a_germ(new, net):
    pp.create_sgen(net, 3, 0.5)
    keys, notes, _ = new(table("load", "pv", days=50).assign(load=np.tile(np.arange(24) + 0.5, 50)))
    assert (keys["load"][0]["germ"], keys["pv"][0]["forecast"]) == ("demand", "history")
    assert "load has no errors to fit" in notes


def test_the_command_takes_the_table_keys_and_several_files(net, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.create_line_from_parameters(net, 0, 3, 1, 0.2, 0.1, 0, 1)
    pp.to_json(net, "ring.json")
    meters = table("kWh", start="2025-06-02 01:00")
    for name, part in (("a.csv", meters[:24]), ("b.csv", meters[24:])):
        pd.concat([part.assign(meter="A"), 2 * part.assign(meter="B")]).to_csv(name)
    table("spot").to_csv("prices.csv")
    arguments = ["new", "case", "--grid", "ring.json", "--json", "--price-column", "spot"]
    arguments += ["--profiles", "a.csv", "--profiles", "b.csv", "--stamps", "end"]
    arguments += ["--profiles", '{ file = "prices.csv", stamps = "start", where = {} }']
    refusal = CliRunner().invoke(app, [*arguments, "--leave-out", "storage=all"]).exception
    assert '{ storage = "all", line = [2] }' in str(refusal) and "--leave-out" in str(refusal)
    arguments += ["--leave-out", "line=2"]
    refusal = CliRunner().invoke(app, arguments).exception
    assert 'where = { meter = "A" }' in str(refusal) and "--where" in str(refusal)
    arguments += ["--where", "meter=A"]
    case = load_case(json.loads(CliRunner().invoke(app, arguments).stdout)["case"])
    np.testing.assert_allclose(case.demand.weights.mean(slice(None))[:, :1], peaked(meters, "kWh"))
    np.testing.assert_allclose(case.slack.linear.ravel(), table("spot").spot)


def test_an_element_named_like_the_column_for_all_does_not_take_it_alone(new, net):
    net.load.loc[0, "name"] = "Load"
    pp.create_sgens(net, [2, 3], [0.05, 0.1], name=["PV", "roof 7"])
    frame = table("load", "pv")
    expected = peaked(frame, "load", "pv") @ [[0.1, 0.2, 0.3], [0, -0.05, -0.1]]
    np.testing.assert_allclose(new(frame)[2].real[:, 1:], expected)
