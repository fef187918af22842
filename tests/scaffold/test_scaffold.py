import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from baselines import compare
from plmp_gym import PLMPError, PLMPWarning, clear, load_case
from plmp_gym.readers.case_file.document import DATA_FOLDER
from plmp_gym.scaffold.folder import new_case
from plmp_gym.scaffold.scales import SCALES
from tests import DATA

PLAIN = DATA / "reference/plain"
GRID, PROFILES = str(PLAIN / "grid.json"), PLAIN / "profiles.csv"
LARGER_GRIDS = [
    *("cigre_lv", "case33bw", "kerber_dorfnetz", "mv_oberrhein", "ieee_european_lv_asymmetric")
]
pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def settings(new):
    return tomllib.loads(new.path.read_text(encoding="utf-8"))


def comments(new):
    return " ".join(re.findall("^# (.*)", new.path.read_text(encoding="utf-8"), re.MULTILINE))


def lossless_import(new):
    return clear(load_case(new.path, network="linear")).mean("slack_import")["slack"]


@pytest.fixture(scope="module")
def net():
    """One 20 kV line of 4 Ω, with a load and a PV plant at its end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 4, 0.1, 0, 10)
    pp.create_load(net, 1, 1)
    pp.create_sgen(net, 1, 0)
    return net


@pytest.fixture
def new_for_line(net, tmp_path):
    def new(load_mw=1, pv_mw=0, vm_pu=1.0, profiles=PROFILES):
        net.load["p_mw"], net.sgen["p_mw"], net.ext_grid["vm_pu"] = load_mw, pv_mw, vm_pu
        pp.to_json(net, tmp_path / "line.json")
        return new_case(tmp_path / "new", grid=str(tmp_path / "line.json"), profiles=profiles)

    return new


@pytest.mark.parametrize(
    "grid", ["cigre_mv", *(pytest.param(name, marks=pytest.mark.slow) for name in LARGER_GRIDS)]
)
def test_from_new_to_compare(tmp_path, grid):
    new = new_case(tmp_path / "new", grid=grid)
    assert set(contents(new.path.parent)) == {
        "case.toml",
        f"{grid}.json",
        "profiles.csv",
        "NOTICE.md",
    }
    market = clear(new.path)
    said = " ".join([comments(new), *market.case.notes])  # These name a file by its whole path.
    assert [note for note in new.notes if note not in said and "is large" not in note] == []
    assert (market.case.network, market.case.has_test_days) == ("ac", True)
    assert market.measured_germ.shape[0] == 366 - 14
    assert market.relaxed().index.nunique() < 0.05 * 366 * 24
    assert 0.3 < market.coefficients("slack_import")[..., 0].max() / market.case.base_mva < 1
    profit = compare(episodes=200, seed=0, case=market, baselines=["dp"]).profit
    assert profit["hindsight"].mean() > profit["dp"].mean() > 0


def test_of_a_large_case_only_the_hardest_days_are_cleared(new_for_line, tmp_path, monkeypatch):
    monkeypatch.setattr("plmp_gym.scaffold.folder._MOST_TRIED", 100)
    load = np.tile(pd.read_csv(PROFILES).homes, 7)
    load[100] = 2 * load.max()
    times = pd.date_range("2025-06-02", periods=168, freq="h")
    pd.Series(load, times, name="load").to_csv(tmp_path / "week.csv")
    with pytest.warns(PLMPWarning, match="at 1 of its 24 steps.*2025-06-06 04:00"):
        new = new_for_line(7, profiles=tmp_path / "week.csv")
    assert "only its days of most and least demand" in new.notes[-1]


def test_a_load_that_the_grid_carries_is_not_scaled(new_for_line):
    new = new_for_line(load_mw=1)
    assert settings(new)["load"][0]["scale"] == 1
    assert new.notes[0] == "The load follows the column 'homes'."
    assert "left unused: 'shops', 'solar'" in new.notes[-1]


@pytest.mark.parametrize("load_mw", [10, 10_000])
def test_too_much_load_is_scaled_to_the_largest_round_number_that_fits(new_for_line, load_mw):
    new = new_for_line(load_mw)
    homes = np.sort(pd.read_csv(PROFILES).homes)  # One hour of the 24 may be over the limit.
    most_mw = (1 - 0.95**2) / (2 * 4 / 20**2) / (1 + 1.645 * 0.1) * homes[-1] / homes[-2]
    expected = max(scale for scale in SCALES if scale * load_mw <= most_mw)
    assert settings(new)["load"][0]["scale"] == expected
    assert f"the load is scaled to {100 * expected:g}%" in comments(new)
    assert bool(re.search("MW, not kW.*ohms", comments(new))) == (load_mw == 10_000)


def test_a_few_overloaded_hours_are_relaxed_and_cost_no_load(new_for_line, tmp_path):
    load = np.tile(pd.read_csv(PROFILES).homes, 7)
    load[[30, 31, 100]] = 2 * load.max()
    pd.Series(load, pd.date_range("2025-06-02", periods=168, freq="h"), name="load").to_csv(
        tmp_path / "week.csv"
    )
    new = new_for_line(7, profiles=tmp_path / "week.csv")
    relaxed = clear(new.path).relaxed()
    assert settings(new)["load"][0]["scale"] == 1
    assert (24 * relaxed.day + relaxed.step).tolist() == [30, 31, 100]


def test_too_much_pv_is_scaled_and_the_load_is_not(new_for_line):
    new = new_for_line(pv_mw=20)
    (load,), (pv,) = settings(new)["load"], settings(new)["pv"]
    assert load["scale"] == 1 and f"the PV is scaled to {100 * pv['scale']:g}%" in comments(new)
    linear = {"network": "linear", "back_off": 0.002}
    more = load_case(new.path, pv=[pv | {"scale": pv["scale"] + 0.05}], **linear)
    assert len(clear(load_case(new.path, **linear)).relaxed()) <= 1 < len(clear(more).relaxed())


def test_a_capacitor_widens_the_limits_and_carries_load(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 8, 0, 10)
    pp.create_load(net, 1, 1, 4)  # It alone would lower the voltage by 0.08 p.u.
    pp.create_shunt(net, 1, q_mvar=-4)  # It alone raises it to 1 / (1 - 8 * 4 / 20**2) = 1.087.
    pp.to_json(net, tmp_path / "line.json")
    new = new_case(tmp_path / "new", grid=str(tmp_path / "line.json"), profiles=PROFILES)
    assert (settings(new)["voltage_pu"], settings(new)["load"][0]["scale"]) == ([0.95, 1.11], 1)
    assert clear(new.path).relaxed().empty


def test_profiles_in_kw_with_odd_names(new_for_line, tmp_path):
    clean = pd.read_csv(PROFILES, index_col="time")
    meter, roof = 'Zähler "7" \\ {kW}', "Dach-PV [kW]"
    odd = pd.DataFrame({"Preis": 80, roof: 30 * clean.solar, meter: 900 * clean.homes})
    odd.to_csv(tmp_path / "Bob's meter.csv")
    new = new_for_line(pv_mw=0.5, profiles=tmp_path / "Bob's meter.csv")
    expected_mw = clean.homes / clean.homes.max() - 0.5 * clean.solar / clean.solar.max()
    np.testing.assert_allclose(lossless_import(new), expected_mw)


def test_pv_is_off_where_no_column_is_solar(new_for_line, tmp_path):
    pd.read_csv(PROFILES).drop(columns="solar").to_csv(tmp_path / "loads.csv", index=False)
    new = new_for_line(pv_mw=20, profiles=tmp_path / "loads.csv")
    assert "the PV is off" in comments(new)
    assert lossless_import(new).max() == pytest.approx(1)


def test_how_to_read_the_profiles_is_asked_for_and_written_down(tmp_path):
    spring = DATA / "inputs/clock_change_spring.csv"
    with pytest.raises(PLMPError, match="timezone"):
        new_case(tmp_path / "new", grid=GRID, profiles=spring)
    assert contents(tmp_path) == {}
    reading = {"timezone": "Europe/Zurich", "time_format": "%Y-%m-%d %H:%M", "fill_gaps": 2}
    new = new_case(tmp_path / "new", grid=GRID, profiles=spring, **reading)
    assert reading.items() <= settings(new).items()
    assert load_case(new.path).days == 3


def test_the_commented_generator_works(new_for_line):
    path = new_for_line().path
    start, heading, example = path.read_text("utf-8").partition("# [[generator]]")
    path.write_text(start + (heading + example).replace("# ", ""), "utf-8")
    assert len(clear(path).case.generators) == 1


def test_a_built_in_case_is_copied_with_its_notice(tmp_path):
    new_case(tmp_path, template="congestion")
    names = {"case.toml": "congestion.toml"}
    copies = contents(tmp_path)
    assert set(copies) == {"case.toml", "cigre_mv.json", "profiles.csv", "NOTICE.md"}
    assert all(
        copies[name] == (DATA_FOLDER / names.get(name, name)).read_bytes() for name in copies
    )


def test_a_copy_of_a_linear_case_says_when_it_is_far_from_ac(new_for_line, net, tmp_path):
    path = new_for_line().path
    assert not any("AC power" in note for note in new_case(tmp_path / "a", template=path).notes)
    grid = pp.from_json(path.parent / "line.json")
    pp.create_shunt(grid, 1, q_mvar=0, p_mw=2)
    pp.to_json(grid, path.parent / "line.json")
    path.write_text(
        path.read_text("utf-8").replace('network = "ac"', 'network = "linear"'), "utf-8"
    )
    assert '`network = "ac"`' in new_case(tmp_path / "b", template=path).notes[-1]


def test_a_copy_gathers_files_from_other_folders(tmp_path):
    table = pd.read_csv(PROFILES, index_col="time")
    for folder, columns in (("a", ["solar"]), ("b", ["homes", "shops"])):
        (tmp_path / folder).mkdir()
        table[columns].to_csv(tmp_path / folder / "data.csv")
    text = (PLAIN / "case.toml").read_text().replace('"grid.json"', f"'{GRID}'")
    (tmp_path / "a/old.toml").write_text(
        text.replace('"profiles.csv"', r'["data.csv", "..\b\data.csv"]')
    )
    new = new_case(tmp_path / "new", template=str(tmp_path / "a/old.toml"))
    assert (settings(new)["grid"], settings(new)["profiles"]) == (
        "grid.json",
        ["data.csv", "data-2.csv"],
    )
    np.testing.assert_allclose(clear(new.path).active_price, clear(PLAIN).active_price)


def test_no_file_of_the_users_is_replaced(tmp_path):
    shutil.copy(GRID, tmp_path)
    (tmp_path / "profiles.csv").write_text("my notes")
    before = contents(tmp_path)
    new = new_case(tmp_path, grid=str(tmp_path / "grid.json"), profiles=PROFILES)
    assert (settings(new)["grid"], settings(new)["profiles"]) == ("grid.json", "profiles-2.csv")
    after = contents(tmp_path)
    assert before.items() < after.items()
    with pytest.raises(PLMPError, match="exists already"):
        new_case(tmp_path, template="balancing")
    assert contents(tmp_path) == after


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    really_open = Path.open

    def open_until_full(path, mode="r", *args, **kwargs):
        if mode == "xb" and path.name == "case.toml":
            raise OSError(28, "No space left on device")
        return really_open(path, mode, *args, **kwargs)

    monkeypatch.setattr(Path, "open", open_until_full)
    with pytest.raises(PLMPError, match="No space left"):
        new_case(tmp_path / "deep/new", template=str(PLAIN))
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": "case9"}, "loop"),
        ({"grid": "missing.json"}, "no such file"),
        ({"grid": GRID, "profiles": Path("missing.csv")}, "no such file"),
        ({"grid": GRID, "template": "balancing"}, "Give it alone"),
        ({"profiles": PROFILES}, "Give a --grid, or"),
        ({"load_column": "urban"}, "Give a --grid, or --profiles"),
        ({"grid": GRID, "pv_column": "sola"}, "--pv-column.*Did you mean 'solar'"),
        ({"grid": GRID, "profiles": PROFILES, "stamps": "middle"}, "stamps.*'start' or 'end'"),
        ({"grid": GRID, "timezone": "UTC"}, "for reading your --profiles"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, arguments, message):
    with pytest.raises(PLMPError, match=message):
        new_case(tmp_path / "new", **arguments)
    assert contents(tmp_path) == {}
