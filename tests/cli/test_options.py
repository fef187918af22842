"""Options from a file, from pairs and from a stored policy."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import plmp_gym
from baselines import compare
from tests import DATA

PLAIN = DATA / "reference" / "plain" / "case.toml"
TINY = ["--steps", 400, "--set", "num_envs=8", "--set", "checkpoints=2"]
QUICK = ["-b", "rule", "--episodes", 2, "--json"]
SITE = """
days = 2

[site]
load_share = 0.005
import_limit_kw = 4
devices.store = { name = "battery", capacity_kwh = 6 }
devices.tank = "water-heater"

[tariff]
price = 300
export_price = 50
peak_price = 4000
"""


def write(text, name="options.toml", encoding="utf-8"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding=encoding)
    return name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_gives_what_the_same_objects_give_in_python(cli, encoding):
    rows = cli("compare", "-o", write(SITE, encoding=encoding), *QUICK)["policies"]
    devices = {"store": plmp_gym.Battery(capacity_kwh=6), "tank": plmp_gym.WaterHeater()}
    site = plmp_gym.Site(devices, load_share=0.005, import_limit_kw=4)
    tariff = plmp_gym.Tariff(300, export_price=50, peak_price=4000)
    wanted = compare(episodes=2, baselines=["rule"], site=site, tariff=tariff, days=2).table()
    for column in "bill", "peak_kw":
        assert rows["rule"][column] == pytest.approx(wanted.loc["rule", column])


def test_a_pair_overrides_a_file_and_a_file_the_one_before(cli):
    first = write("wear_cost = 1\nc_rate = 0.5\nefficiency = 0.8", "a=b.toml")
    second = write("c_rate = 1\nefficiency = 0.7")
    settings = cli("compare", PLAIN, "-o", "efficiency=0.9", "-o", first, "-o", second, *QUICK)
    assert [settings["settings"][key] for key in ("wear_cost", "c_rate", "efficiency")] == [
        1,
        1,
        0.9,
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# days = 7", ["no options", "days = 7"]),
        (PLAIN.read_text(encoding="utf-8"), ["is a case file", "plmp-gym compare "]),
        ("day = 7", ["'day'", "Did you mean 'days'"]),
        ("days = 7,5", ["line 1", "decimal points"]),
        ('device = { name = "battery", capacity = 5 }', ["'capacity'", "'capacity_kwh'"]),
        ('[site.devices.mine]\nname = "battery"\npower_kw = -1', ["'mine'", "power_kw", "above 0"]),
        ("[tariff]\nimport_fee = 9\ndays = 7", ["`days`", "above the first [table]"]),
        ("[tariff]\nprice = [1, 2, 3]\nexport_price = 0", ["price has shape (3,)", "24 steps"]),
        ("[tariff]\nprice = 300", ["export_price"]),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cure(cli, text, words):
    said = cli("compare", PLAIN, "-o", write(text, "my/own.toml"), status=1)
    assert [word for word in ["own.toml", *words] if word not in said] == []


def test_a_log_is_found_beside_the_file_that_names_it(cli):
    write("in,out,kwh\n2025-06-02 08:00,2025-06-02 17:00,19\n", "my/log.csv")
    sessions = '{ file = "log.csv", plug_in = "in", plug_out = "out", energy_kwh = "kwh" }'
    text = f'tariff = {{ price = 100 }}\ndays = 1\n[device]\nname = "ev"\nsessions = {sessions}'
    rows = cli("compare", PLAIN, "-o", write(text, "my/car.toml"), *QUICK)["policies"]
    assert rows["rule"]["bill"] == pytest.approx(1.9)


def test_all_days_make_each_run_one_episode(cli):
    flags = ["-o", "days=all", "--split", "3,4,5,9", "-p", "baselines:RuleBased", "--out", "out"]
    data = cli("compare", *flags, *QUICK)
    wanted = compare(episodes=2, baselines=["rule"], split=[3, 4, 5, 9], days="all")
    assert sorted(wanted.days) == [1, 3]
    profit = np.average(wanted.profit["rule"], weights=wanted.days)
    assert data["policies"]["RuleBased"]["profit"] == pytest.approx(profit)
    assert pd.read_csv("out/results.csv", index_col=0).profit["rule"] == pytest.approx(profit)


def test_a_diagnosis_of_several_days_is_per_day(cli):
    data = cli("diagnose", "-o", "days=3", *QUICK)
    assert len(data["by_step"]) == 24
    assert sum(row["loss"] for row in data["by_step"].values()) == pytest.approx(data["loss"])


def test_a_stored_policy_brings_its_bus_and_the_options_that_were_not_given(cli):
    policy = cli("train", PLAIN, "--bus", 2, "-o", "c_rate=0.5", *TINY, "--json")["policy"]
    settings = cli("compare", PLAIN, "-p", policy, *QUICK)["settings"]
    assert (settings["bus"], settings["c_rate"]) == (2, 0.5)
    assert f"Taking c_rate from {policy}" in cli.said
    refusals = {"c_rate=1": "c_rate 0.5, not 1.0", "device=battery": "device None, not 'battery'"}
    for option, reason in refusals.items():
        assert reason in cli("compare", PLAIN, "--bus", 2, "-p", policy, "-o", option, status=1)
    assert "c_rate 0.5, not 0.25" in cli("compare", "PLMP-Paper-v0", "-p", policy, status=1)


def test_a_sites_policy_needs_no_file_of_options_again(cli):
    policy = cli("train", "-o", write(SITE), *TINY, "--json")["policy"]
    given = cli("compare", "-p", policy, "-o", "options.toml", *QUICK)
    assert cli("compare", "-p", policy, "-o", "days=2", *QUICK) == given


def test_a_sweep_keeps_a_files_options_and_tries_those_of_a_pair(cli, monkeypatch):
    monkeypatch.setattr("plmp_gym.cli.learning.LocalProcesses", ThreadPoolExecutor)
    fixed = write("[tariff]\nprice = 100\nexport_price = 20")
    sizes = 'device={name="battery", capacity_kwh=5},battery'
    flags = ["-o", fixed, "-o", sizes, "--episodes", 2, "--workers", 1, "--json"]
    settings = {row["setting"] for row in cli("sweep", PLAIN, *flags, *TINY)["table"]}
    assert len(settings) == 2
    assert all("'export_price': 20" in setting for setting in settings)


def test_a_meters_file_leads_to_its_bill_with_the_replay_the_gap_and_the_score(cli):
    time = pd.date_range("2024-01-01", periods=50 * 24, freq="h")
    load_kw = np.random.default_rng(0).uniform(0.2, 1.5, len(time))
    pd.DataFrame({"time": time, "load_kw": load_kw}).to_csv("meter.csv", index=False)
    said = cli("new", "home", "--profiles", "meter.csv", "--load-column", "load_kw")
    (command,) = [line.split()[2:] for line in said.splitlines() if line.startswith("Next:")]
    data = cli(*command, "--split", "0,1", "-b", "bound", *QUICK)
    assert data["policies"]["rule"].keys() >= {"gap", "score"}
    rule = data["replay"]["policies"]["rule"]
    price = np.repeat([150, 300, 400, 300, 150], [7, 9, 5, 1, 2]) / 1000
    wanted = (load_kw[14 * 24 : 16 * 24].reshape(2, 24) @ price).mean()
    assert rule["bill"] + rule["saving"] == pytest.approx(wanted)
    assert cli.said.count("Warning") <= 1
