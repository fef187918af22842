"""`new` for one home's meter."""

import shlex
import tomllib
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from plmp_gym import PLMPError, PLMPWarning, Tariff, clear, load_case
from plmp_gym.cli.app import app
from plmp_gym.scaffold.folder import new_case

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
HISTORY = 14 * 48


def home(days=50):
    """Half hours in kW. On a test day the PV has a reading at night, as real ones do."""
    times = pd.date_range("2025-05-05", periods=48 * days, freq="30min", name="time")
    rng = np.random.default_rng(0)
    sun = np.sin((times.hour - 6) / 12 * np.pi).to_numpy().clip(0).round(3)
    table = pd.DataFrame({"load": rng.gamma(2, 0.3, len(times))}, times)
    table["pv"] = 4 * sun * rng.uniform(0.2, 1, len(times))
    table.loc[times == "2025-06-17 01:00", "pv"] = 0.02
    return table.round(3)


HOME = home()
NET = HOME.load - HOME.pv


@pytest.fixture
def new(tmp_path):
    def new(columns, **options):
        pd.DataFrame(columns).to_csv(tmp_path / "meter.csv")
        return new_case(tmp_path / "home", profiles=tmp_path / "meter.csv", **options)

    return new


def measured_kw(case):
    """[step] The load and the PV that the case holds."""
    weight = case.measurements.weight.reshape(-1, len(case.demand.names))
    power = 1000 * weight * case.demand.p_mw[:, 0]
    is_pv = np.char.startswith(case.demand.names, "pv")
    return power[:, ~is_pv].sum(axis=1), -power[:, is_pv].sum(axis=1)


def test_a_replay_bills_exactly_what_the_meter_read(new):
    made = new({"load_kw": HOME.load, "pv_kw": HOME.pv}, load_column="load_kw", pv_column="pv_kw")
    market = clear(made.path)
    case = market.case
    assert (case.step_minutes, case.days, case.has_grid, case.has_prices) == (30, 36, False, False)
    own = {"load_share": 1, "pv_share": 1, "tariff": Tariff(0, import_fee=1000)}
    env = gym.make("PLMP-ESS-v0", case=market, errors="measured", split="all", days=1, **own)
    bills = []
    for day in range(case.days):
        env.reset(seed=0, options={"day": day})
        bills += [env.step(np.zeros(1, np.float32))[4]["bill"] for _ in range(48)]
    assert_allclose(bills, NET[HISTORY:].clip(0) / 2, atol=1e-9)


@pytest.mark.parametrize(
    ("columns", "options", "unit"),
    [
        ({"Load [W]": 1000 * HOME.load, "PV (MW)": HOME.pv / 1000}, ("load", "pv"), "in W"),
        ({"UsageKwh": HOME.load / 2, "pv_Wh": 500 * HOME.pv}, ("load", "pv"), "kWh per interval"),
        ({"load kWh/h": HOME.load, "4 kWp roof, kW": -HOME.pv}, ("load", "pv"), "sign turned"),
        ({"grid_kwh": NET / 2, "pv_w": 1000 * HOME.pv}, ("net", "pv"), "positive for imports"),
        (
            {"in_kwh": NET.clip(0) / 2, "out_kwh": (-NET).clip(0) / 2, "pv_kwh": HOME.pv / 2},
            ("import", "export", "pv"),
            "in kWh",
        ),
    ],
)
def test_each_kind_of_meter_gives_the_same_load_and_pv(new, columns, options, unit):
    made = new(
        columns, **{f"{role}_column": name for role, name in zip(options, columns, strict=True)}
    )
    assert_allclose(measured_kw(load_case(made.path)), HOME[HISTORY:].T, atol=1e-9)
    assert unit in " ".join(made.notes)


@pytest.mark.parametrize("sign", [1, -1])
def test_imports_and_exports_alone_are_a_load_that_may_be_negative(new, sign):
    columns = {"in": NET.clip(0), "out": sign * (-NET).clip(0)}
    with pytest.raises(PLMPError, match=r"'in': its name does not tell its unit.*--unit"):
        new(columns, import_column="in", export_column="out")
    made = new(columns, import_column="in", export_column="out", unit="kw")
    assert_allclose(measured_kw(load_case(made.path))[0], NET[HISTORY:], atol=1e-9)


def test_imports_may_be_the_sum_of_two_tariffs(tmp_path):
    is_day = NET.index.hour.isin(range(7, 22))
    bought = NET.clip(0) / 2
    table = pd.DataFrame({"T1": bought[is_day], "T2": bought[~is_day], "out": (-NET).clip(0) / 2})
    table.to_csv(tmp_path / "meter.csv")
    entry = {"file": tmp_path / "meter.csv", "derive": {"total": {"T1": 1, "T2": 1}}}
    columns = {"import_column": "total", "export_column": "out", "unit": "kWh"}
    made = new_case(tmp_path / "home", profiles=entry, **columns)
    assert_allclose(measured_kw(load_case(made.path))[0], NET[HISTORY:], atol=1e-9)


def test_registers_are_not_taken_for_energy_per_interval(new):
    counts = (HOME.load / 2).cumsum().shift(fill_value=0)
    made = new({"kWh": counts}, load_column="kWh", cumulative=["kWh"])
    assert_allclose(measured_kw(load_case(made.path))[0], HOME.load[HISTORY:-48], atol=1e-9)


def test_the_days_of_history_are_told_once_and_never_warned_of(new):
    with warnings.catch_warnings(action="error", category=PLMPWarning):
        made = new({"kW": HOME.load}, load_column="kW")
        cold, warm = (clear(made.path).case for _ in range(2))
    [note] = [note for note in made.notes if "The first 14 days" in note]
    assert cold.notes == warm.notes == (note,)


def test_a_few_days_are_all_kept_and_count_as_known(new):
    made = new({"kW": home(3).load}, load_column="kW")
    case = load_case(made.path)
    kw = 1000 * case.demand.weights.mean(slice(None)) @ case.demand.p_mw[:, 0]
    assert_allclose(kw, home(3).load)
    assert "known in advance" in " ".join(made.notes)


def test_with_a_price_column_the_tariff_follows_it(new):
    made = new({"kW": HOME.load, "spot": 50 + NET}, load_column="kW", price_column="spot")
    assert_allclose(load_case(made.path).slack.linear.ravel(), 50 + NET[HISTORY:])
    assert tomllib.loads(made.options.read_text("utf-8"))["tariff"]["price"] == "real-time"


@pytest.mark.parametrize("folder", ["my home", "measured"])
def test_the_printed_command_names_the_case_and_its_options(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    home(3).add_suffix("_kw").to_csv("meter.csv")
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "options.toml").write_text("mine")
    arguments = ["new", folder, "--profiles", "meter.csv", "--load-column", "load_kw"]
    printed = CliRunner().invoke(app, arguments).stdout.partition("Next: ")[2].splitlines()[0]
    _, command, case, flag, options = shlex.split(printed)
    assert (command, flag, load_case(case).days) == ("compare", "-o", 3)
    keys = tomllib.loads((tmp_path / options).read_text("utf-8"))
    assert (keys["device"]["name"], len(keys["tariff"]["price"])) == ("battery", 24)
    assert (tmp_path / folder / "options.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load_column": "kW", "net_column": "kW"}, "Give one of"),
        ({"load_column": "kW", "export_column": "kW"}, "Give one of"),
        ({"load_column": "kW", "unit": "hp"}, "no unit 'hp'"),
        ({"net_column": "kW", "grid": "case33bw"}, "With a --grid"),
    ],
)
def test_a_refusal_writes_nothing(new, tmp_path, options, message):
    with pytest.raises(PLMPError, match=message):
        new({"kW": home(1).load}, **options)
    assert not (tmp_path / "home").exists()


def test_a_lost_count_beside_a_price_makes_no_spike(new):
    counts = pd.Series(np.arange(3 * 48 + 1) / 2, home(4).index[: 3 * 48 + 1])
    counts.iloc[50:54] = np.nan
    columns = {"kWh": counts, "spot": 50 + counts.ffill() % 7}
    made = new(columns, load_column="kWh", cumulative=["kWh"], price_column="spot")
    case = load_case(made.path)
    assert_allclose(1000 * case.demand.weights.mean(slice(None)) @ case.demand.p_mw[:, 0], 1)


def test_a_meters_own_table_is_not_filled_as_its_prices_are(tmp_path):
    load = pd.Series(np.arange(96.0) % 48, home(2).index, name="kW")
    load.drop(load.index[10:13]).to_csv(tmp_path / "meter.csv")
    load.rename("spot").drop(load.index[20]).to_csv(tmp_path / "prices.csv")
    tables = [tmp_path / "meter.csv", tmp_path / "prices.csv"]
    made = new_case(tmp_path / "home", profiles=tables, load_column="kW", price_column="spot")
    case = load_case(made.path)
    assert_allclose(1000 * case.demand.weights.mean(slice(None)) @ case.demand.p_mw[:, 0], load)
    assert case.slack.linear[0, 19:22].tolist() == [19, 19, 21]


def test_the_hours_of_a_short_peak_tariff_are_not_filled_in(new):
    load = home(3).load
    is_peak = load.index.hour.isin(range(16, 19))
    with pytest.raises(PLMPError, match="`derive = "):
        new({"off kW": load[~is_peak], "peak kW": load[is_peak]}, load_column="off kW")
