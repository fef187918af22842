import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest

import plmp_gym
from baselines import Benchmark, Comparison, diagnose
from baselines.weights.policy_file import Network
from tests import DATA
from tests.readers.case_file.builders import prices, write_case

CONGESTED = DATA / "reference" / "congested" / "case.toml"
OVERVOLTAGE = DATA / "reference" / "overvoltage" / "case.toml"
COMMANDS = ["run", "clear", "train", "compare", "validate", "report", "sweep", "new", "cache"]
COMMANDS += ["benchmark", "diagnose"]
TINY = ["--steps", 400, "--set", "num_envs=8", "--set", "checkpoints=2"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_json(cli, command):
    text = cli(command, "--help")
    assert f"Example: plmp-gym {command}" in text
    assert "--json" in text


def test_run_trains_compares_and_ends_by_naming_the_report(cli, tmp_path):
    text = cli("run", CONGESTED, *TINY, "--episodes", 20, "--samples", 20)
    folder = tmp_path / "runs" / "congested"
    assert (tmp_path / text.split()[-1]) == folder / "report.html"
    assert str(Comparison.load(folder / "results.npz")) in text
    again = cli(
        "compare",
        CONGESTED,
        "-p",
        folder / "policy.npz",
        "-p",
        f"zip={folder / 'model.zip'}",
        "--episodes",
        20,
        "--json",
    )
    expected = Comparison.load(folder / "results.npz").profit["trained"].mean()
    assert [again["policies"][name]["profit"] for name in ("policy", "zip")] == pytest.approx(
        [expected] * 2, abs=1e-3
    )


def test_train_records_its_command_and_options(cli):
    from baselines import Pretrained

    data = cli(
        "train", CONGESTED, "--discrete", "-o", "c_rate=.5", *TINY, "--out", "here", "--json"
    )
    policy = Pretrained(
        gym.make("PLMP-ESS-Discrete-v0", case=CONGESTED, c_rate=0.5), data["policy"]
    )
    assert policy.command.startswith("plmp-gym train")
    assert len(data["curve"]) == 2


def test_compare_takes_a_function_or_class_from_a_module(cli, tmp_path):
    (tmp_path / "my_policies.py").write_text(
        "from baselines import RuleBased\n"
        "def idle(observation): return 0.0\n"
        "class Lazy:\n"
        "    def predict(self, observation): return 0.0\n"
    )
    specs = [
        part for name in ("idle", "Lazy", "RuleBased") for part in ("-p", f"my_policies:{name}")
    ]
    rows = cli(
        "compare", *specs, "-p", "=1+1=my_policies:idle", "--episodes", 9, "--out", "out", "--json"
    )["policies"]
    assert rows["idle"]["profit"] == rows["Lazy"]["profit"] == 0
    assert rows["RuleBased"] == rows["rule"]
    assert "\n'=1+1,0," in (tmp_path / "out" / "results.csv").read_text()


def test_clear_reports_saves_and_exports(cli, tmp_path):
    data = cli("clear", CONGESTED, "--save", "market.npz", "--csv", "tables", "--json")
    market = plmp_gym.Market.load(tmp_path / "market.npz")
    assert sum(row["steps"] for row in data["binding"]) == len(market.binding())
    assert (tmp_path / "tables" / "voltage_mean.csv").exists()
    assert "line 2-3, P downstream: binds" in cli("clear", CONGESTED)


def test_clear_switches_keys_and_says_what_the_model_hides(cli, tmp_path):
    heavy = [OVERVOLTAGE, "-k", "voltage_pu=[0.999, 1.001]", "-k", "infeasible=relax"]
    assert "relax" in cli("clear", *heavy[:3], status=1)
    text = cli("clear", *heavy, "--csv", "tables")
    relaxed = plmp_gym.clear(
        plmp_gym.load_case(OVERVOLTAGE, voltage_pu=[0.999, 1.001], infeasible="relax")
    ).relaxed()
    assert text.count("relaxed at") == len(relaxed.groupby(["element", "limit"])) > 0
    assert (tmp_path / "tables" / "settlement.csv").exists()


def test_clear_warns_of_the_gap_to_ac_and_the_cure_works(cli, monkeypatch):
    monkeypatch.setattr("plmp_gym.market.ac_gap.NOTABLE_GAP_PU", 1e-6)
    linear = cli("clear", OVERVOLTAGE, "--json")
    assert linear["ac_gap"] in cli.said
    assert "--network ac" in cli.said
    ac = cli("clear", OVERVOLTAGE, "--network", "ac", "--json")
    assert not cli.said
    assert ac["day_ahead"] != linear["day_ahead"]


def test_benchmark_takes_a_policy_for_each_task_and_seed(cli, tmp_path):
    (tmp_path / "by_seed.py").write_text(
        "from baselines import DynamicProgramming as seed0, RuleBased as seed1"
    )
    quick = ["benchmark", "-t", "paper", "--episodes", 70]
    data = cli(*quick, "-p", "by_seed:seed{seed}", "--seeds", 2, "--json")
    rows = data["tasks"]["PLMP-Paper-v0"]["rows"]
    assert rows["yours"]["by_seed"] == pytest.approx([rows["dp"]["score"], rows["rule"]["score"]])
    first = Benchmark.load(data["file"])
    assert "PLMP-Paper-v0.npz" in cli(*quick, "-p", "{task}.npz", status=1)
    assert "full-dp" in cli(*quick)
    assert Benchmark.load(tmp_path / "runs/benchmark/earlier/1-benchmark/scores.json") == first


def test_a_tasks_id_stands_for_its_case_and_options(cli):
    settings = cli("compare", "PLMP-Safe-v0", "-b", "rule", "--episodes", 2, "--json")["settings"]
    assert (settings["case"], settings["limits"]) == ("congestion", "observe")


@pytest.mark.slow
def test_run_on_measurements_gives_two_tables(cli, tmp_path):
    text = cli("run", "measured", *TINY, "--episodes", 20, "--samples", 20)
    folder = tmp_path / "runs" / "measured"
    drawn = Comparison.load(folder / "results.npz")
    measured = drawn.replay
    assert str(drawn) in text
    assert (drawn.settings["errors"], measured.settings["errors"]) == ("drawn", "measured")
    table = pd.read_csv(folder / "results-measured.csv", index_col=0)
    assert table.profit["trained"] == pytest.approx(measured.profit["trained"].mean())
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "One measured episode under trained" in page
    assert "figures/diagnosis-1.svg" in page


@pytest.mark.slow
@pytest.mark.parametrize("task", ["PLMP-Household-v0", "PLMP-Garage-v0", "PLMP-Peak-v0"])
def test_a_site_task_trains_and_its_policy_is_scored(cli, task):
    policy = cli("train", task, *TINY, "--json")["policy"]
    rows = cli("compare", task, "-p", policy, "-b", "rule", "--episodes", 2, "--json")["policies"]
    assert rows["policy"]["peak_kw"] > 0
    assert rows["policy"]["profit"] < rows["hindsight"]["profit"]


def test_benchmark_runs_the_suite_unless_tasks_are_named(cli, monkeypatch):
    def refuse(policies, tasks, **options):
        raise plmp_gym.PLMPError(" ".join(tasks))

    monkeypatch.setattr("baselines.benchmark", refuse)
    names = "Paper Envelope Safe MoverJumps Memory Household Garage Peak"
    assert cli("benchmark", status=1).split()[1:] == [f"PLMP-{x}-v0" for x in names.split()]


def test_validate_prints_rates_beside_epsilon(cli):
    assert "ε = 5.00%" in cli("validate", CONGESTED, "--samples", 50)
    data = cli("validate", CONGESTED, "--samples", 50, "--no-prosumers", "--json")
    assert data["rates"][0].keys() == {"element", "limit", "step", "binds", "linear", "ac"}


def test_sweep_reads_lists_of_options(cli, monkeypatch):
    monkeypatch.setattr("plmp_gym.cli.learning.LocalProcesses", ThreadPoolExecutor)
    data = cli(
        "sweep", CONGESTED, "--bus", 4, "-o", "correlation=0,0.8", *TINY, "--episodes", 9, "--json"
    )
    assert {row["setting"] for row in data["table"]} == {
        f"congested bus 4 correlation={rho}" for rho in (0, 0.8)
    }


@pytest.mark.slow
def test_new_then_report(cli, tmp_path):
    case = cli("new", "mine", "--from", CONGESTED, "--json")["case"]
    data = cli("report", case, "--episodes", 9, "--samples", 20, "--out", "page", "--json")
    assert "line 2-3" in (tmp_path / data["reports"][0]).read_text(encoding="utf-8")


def test_cache_lists_and_clears_only_its_own_files(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PLMP_GYM_CACHE", str(tmp_path))
    cli("clear", CONGESTED, "--save", "mine.npz")
    listed = {name.split(".")[0] for name in cli("cache", "--json")["bytes"]}
    assert listed == {"congested", "congested-ac-gap"}
    cli("cache", "--clear")
    assert [path.name for path in tmp_path.iterdir()] == ["mine.npz"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["clear", "nowhere.toml"], "nowhere.toml"),
        (["clear", "--save", CONGESTED / "market.npz"], "Cannot write"),
        (["compare", "--bus", 99], "no supplied bus 99"),
        (["compare", "-o", "correlation"], "KEY=VALUE"),
        (["compare", "-o", "seed=1"], "no option 'seed'"),
        (["compare", "--episodes", 0], "episodes"),
        (["compare", "--episodes", 10**12], "limit of 10,000,000"),
        (["run", "--episodes", 10**12], "limit of 10,000,000"),
        (["compare", "-k", "risc=0.1"], "'risk'"),
        (["compare", "--network", "dc"], "network"),
        (["compare", "--frame-stack", 2], "--policy"),
        (["compare", "-p", "math:cos", "--frame-stack", "two"], "whole number"),
        (["compare", "-p", "missing.npz"], "no such file"),
        (["compare", "-p", "missing.zip"], "Stable-Baselines3"),
        (["compare", "-p", "missing:Policy"], "working directory"),
        (["train", "--set", "epoch=1"], "'epochs'"),
        (["train", *TINY, "--set", "log_std=100"], "diverged"),
        (["train", "--tensorboard", "--out", CONGESTED], "Cannot write"),
        (["compare", "market.npz"], "Market.load"),
        (["train", "--seed", -1], "seed"),
        (["train", "--split", "3,400"], "400"),
        (["compare", "-o", "device={name=ev}"], "single quotes"),
        (["compare", "-o", "missing.toml"], "no file of options 'missing.toml'"),
        (["train", "-o", "days=all"], "a number of days"),
        (["diagnose", "PLMP-Household-v0", "-b", "rule"], "several devices"),
        (["diagnose"], "Name one policy"),
        (["diagnose", "-b", "rul"], "'rule'"),
        (["diagnose", "PLMP-Safe-v0", "-b", "rule"], "not known here"),
        (["train", "--set", "num_envs=2000000"], "Lower num_envs"),
        (["train", "--set", "twins=100000"], "Lower num_envs"),
        (["train", "--set", "layers=[100000]"], "Lower num_envs"),
        (["train", "--set", "layers=[50000,50000]"], "or layers"),
        (["validate", "--day", 400], "no day 400"),
        (["sweep", "balancing", "-o", "bus=1"], "no option 'bus'"),
        (["new", "mine", "--grid", "case33"], "case33bw"),
    ],
    ids=str,
)
def test_a_mistake_is_a_short_message(cli, arguments, message):
    text = cli(*arguments, status=1)
    assert text.startswith("Error: ")
    assert message in text
    assert text.count("\n") <= 3


def test_the_usual_conventions(cli):
    assert cli("--version") == f"plmp-gym {metadata.version('plmp-gym')}\n"
    assert cli("-h") == cli("--help")
    assert cli("clear", "-h") == cli("clear", "--help")
    module = subprocess.check_output([sys.executable, "-m", "plmp_gym", "-h"], text=True)
    assert module.startswith("Usage: plmp-gym ")


def test_a_tasks_id_stands_for_its_case_in_every_command(cli, monkeypatch):
    monkeypatch.setattr("plmp_gym.cli.learning.LocalProcesses", ThreadPoolExecutor)
    assert cli("clear", "PLMP-Safe-v0", "--json")["case"] == "congestion"
    validation = cli("validate", "PLMP-Safe-v0", "--samples", 9, "--no-prosumers", "--json")
    assert validation["settings"]["case"] == "congestion"
    cli("new", "copy", "--from", "PLMP-Safe-v0")
    assert "rating_mva = 0.5" in Path("copy/case.toml").read_text(encoding="utf-8")
    tasks = ["PLMP-Safe-v0", "PLMP-Envelope-v0"]
    lines = cli("sweep", *tasks, *TINY, "--episodes", 9, "--workers", 1).splitlines()
    assert "congestion bus 10 limits=observe, 1 seed:" in lines
    assert "congestion bus 10 limits=enforce, 1 seed:" in lines
    assert any("violation" in line for line in lines)
    assert max(map(len, lines)) <= 80


@pytest.mark.slow
def test_run_on_measured_prices_with_no_grid(cli, tmp_path):
    cli("run", write_case(tmp_path, prices(40)), *TINY, "--episodes", 20, "--out", "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "measured upstream price" in page
    assert 'id="violations"' not in page


def test_diagnose_prints_what_the_function_finds_and_keeps_an_earlier_figure(cli, tmp_path):
    (tmp_path / "loss.svg").write_text("another policy's")
    flags = ["--episodes", 20, "--figure", "loss.svg", "--json"]
    data = cli("diagnose", CONGESTED, "-b", "rule", *flags)
    expected = diagnose("rule", 20, case=CONGESTED).loss.sum(axis=1).mean()
    assert sum(row["loss"] for row in data["by_mistake"].values()) == pytest.approx(expected)
    assert (tmp_path / "earlier" / "1-diagnosis" / "loss.svg").read_text() == "another policy's"


def test_a_sweep_takes_tables_and_gives_the_policy_that_train_does(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("plmp_gym.cli.learning.LocalProcesses", ThreadPoolExecutor)
    device = "device={capacity_mwh=2, power_mw=0.5, power_min=0, demand_mw=0.1}"
    tariffs = 'tariff=day-ahead,{price="real-time", import_fee=20}'
    flags = ["-o", device, "-o", tariffs, "--train-split", "0", "--episodes", 9, "--workers", 1]
    table = cli("sweep", CONGESTED, *flags, *TINY, "--json")["table"]
    assert len({row["setting"] for row in table}) == 2
    assert all(row["saving"] == pytest.approx(row["profit"]) for row in table)

    policies = map(Network.load, tmp_path.glob("runs/sweep/*/policy.npz"))
    (swept,) = [each for each in policies if each.environment["tariff"].get("import_fee")]
    flags = ["-o", device, "-o", 'tariff={price="real-time", import_fee=20}', "--split", "0"]
    again = Network.load(cli("train", CONGESTED, *flags, *TINY, "--json")["policy"])
    assert again.environment == swept.environment
    assert (again.layers[0][0] == swept.layers[0][0]).all()
