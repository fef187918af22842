"""No command replaces or mixes with another's results, or dies on what it prints."""

import io
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from baselines import Comparison
from plmp_gym import Market
from plmp_gym.cli import main
from plmp_gym.files import folder_name
from tests import DATA

CONGESTED, PLAIN = (DATA / "reference" / name / "case.toml" for name in ("congested", "plain"))
TINY = ["--steps", 400, "--set", "num_envs=8", "--set", "checkpoints=2"]
FEW = ["--episodes", 9]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def quick_report(monkeypatch):
    """Figures take seconds to draw, and only their names matter here."""

    def write(folder, sections, case, **content):
        names = [*(name for name, *_ in sections["policies"] if "episode" not in name), *extra]
        (folder / "figures").mkdir(exist_ok=True)
        for name in names:
            (folder / "figures" / f"{name}.svg").write_text(case.name)
        (folder / "report.html").write_text(" ".join(f"figures/{name}.svg" for name in names))

    extra = []
    monkeypatch.setattr("plmp_gym.plots.report.write_page", write)
    return extra


@pytest.mark.parametrize(
    "other", [[PLAIN], [CONGESTED, "-o", "wear_cost=1"], [CONGESTED, "-k", "risk=0.2"]], ids=str
)
def test_another_settings_results_are_moved_aside(cli, tmp_path, other):
    out = tmp_path / "out"
    for _ in range(2):
        cli("compare", CONGESTED, *FEW, "--out", out)
    first = contents(out)
    assert first.keys() == {"results.npz", "results.csv"}
    cli("compare", *other, *FEW, "--out", out)
    assert contents(out / "earlier" / "1-congested") == first
    assert str(out / "earlier" / "1-congested") in cli.said
    cli("compare", CONGESTED, *FEW, "--out", out)
    assert len(list((out / "earlier").iterdir())) == 2


def test_the_table_names_its_setting(cli, tmp_path):
    cli("compare", CONGESTED, "--bus", 4, "-o", "wear_cost=1", *FEW, "--out", "out")
    row = pd.read_csv(tmp_path / "out" / "results.csv", index_col=0).loc["dp"]
    assert row[["case", "bus", "wear_cost", "episodes"]].tolist() == ["congested", 4, 1, 9]
    assert row["command"].startswith("plmp-gym compare")


def test_a_policy_and_its_results_stay_or_go_together(cli, tmp_path, quick_report):
    out = tmp_path / "out"
    (out / "figures").mkdir(parents=True)
    (out / "figures" / "mine.svg").write_text("the user's own")
    cli("run", CONGESTED, *TINY, *FEW, "--samples", 9, "--out", out)
    run = contents(out)
    del run["figures/mine.svg"]

    cli("train", CONGESTED, "--set", "epoch=1", "--out", out, status=1)
    assert not (out / "earlier").exists()
    cli("train", CONGESTED, *TINY, "--seed", 1, "--out", out)
    assert contents(out / "earlier" / "1-congested") == run
    kept = {name for name in contents(out) if not name.startswith("earlier")}
    assert kept == {"policy.npz", "model.zip", "curve.csv", "figures/mine.svg"}

    cli("compare", CONGESTED, *FEW, "--out", out)
    cli("compare", PLAIN, "-p", out / "model.zip", *FEW, "--out", out)
    assert (out / "model.zip").exists()
    cli("compare", PLAIN, *FEW, "--out", out)
    assert (out / "earlier" / "3-congested" / "model.zip").exists()


def test_a_run_with_a_bill_learns_for_the_single_days_that_it_compares_on(cli, quick_report):
    flags = ["-o", "device=battery", "--split", "0,7", "--episodes", 2, "--samples", 9, "--json"]
    data = cli("run", *flags, *TINY)
    assert data["settings"]["days"] == 1
    assert "trained" in data["policies"]


def test_no_figure_is_left_stale(cli, tmp_path, quick_report):
    quick_report.append("ac-voltage")
    cli("report", CONGESTED, *FEW, "--samples", 9, "--out", "out")
    quick_report.clear()
    cli("report", CONGESTED, *FEW, "--samples", 9, "--out", "out")
    assert contents(tmp_path / "out" / "figures").keys() == {"regret.svg"}


def test_the_releases_results_and_unreadable_ones_are_kept(cli, tmp_path):
    for number, old in enumerate([(DATA / "formats/1/comparison.npz").read_bytes(), b"?"], 1):
        (tmp_path / "results.npz").write_bytes(old)
        cli("compare", PLAIN, *FEW, "--out", ".")
        assert next(tmp_path.glob(f"earlier/{number}-*/results.npz")).read_bytes() == old
    assert Comparison.load(tmp_path / "results.npz").settings["case"] == "plain"


def test_names_in_any_alphabet_have_their_own_folders(cli, tmp_path):
    names = ["Север", "Восток", "北", "南", "कि", "का"]
    assert [folder_name(name) for name in names] == names
    assert folder_name("../my case/v-2") == "_my_case_v-2"
    cli("train", PLAIN, "-k", "name=Север", *TINY)
    assert (tmp_path / "runs" / "Север" / "policy.npz").exists()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_survives_a_narrow_encoding(encoding, monkeypatch):
    arguments = ["validate", str(CONGESTED), "--samples", "9", "-k", "name=Север"]
    monkeypatch.setattr(sys, "argv", ["plmp-gym", *arguments])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding))
    with pytest.raises(SystemExit, match="0"):
        main()
    text = written.getvalue().decode("utf-8")
    assert "Север" in text
    assert "ε = 5.00%" in text


def test_one_episode_has_no_interval(cli):
    text = cli("compare", PLAIN, "--episodes", 1)
    assert "hindsight" in text
    assert "nan" not in text
    assert "±" not in text


def test_a_second_training_in_one_folder_is_refused_at_its_start(cli, tmp_path):
    holder = (
        "from pathlib import Path; from plmp_gym.files import locked\n"
        "with locked(Path('out'), 'training'): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder], **pipes) as other:
        other.stdout.readline()
        assert "Another training" in cli("train", PLAIN, *TINY, "--out", "out", status=1)
        other.kill()
    cli("train", PLAIN, *TINY, "--out", "out")
    assert contents(tmp_path / "out").keys() == {"policy.npz", "model.zip", "curve.csv"}


def test_a_training_that_is_refused_or_fails_moves_nothing(cli, tmp_path):
    out = tmp_path / "out"
    cli("train", PLAIN, *TINY, "--out", out)
    first = contents(out)
    for mistake in ["--seed", 2**31], ["--set", "log_std=100"]:
        cli("train", PLAIN, *TINY, *mistake, "--out", out, status=1)
        assert contents(out) == first
    shutil.copy(DATA / "formats" / "2" / "checkpoint.npz", out)
    assert "unfinished" in cli("train", CONGESTED, *TINY, "--tensorboard", "--out", out, status=1)
    assert contents(out).keys() - first.keys() == {"checkpoint.npz"}


def test_clear_moves_another_cases_files_aside(cli, tmp_path):
    out = tmp_path / "out"
    flags = ["--save", out / "market.npz", "--csv", out]
    for _ in range(2):
        cli("clear", CONGESTED, "-k", "infeasible=relax", *flags)
    first = contents(out)
    assert "relaxed.csv" in first
    assert not (out / "earlier").exists()
    (out / "mine.csv").write_text("the user's own")
    cli("clear", PLAIN, *flags, "--day", 999, status=1)
    assert not (out / "earlier").exists()

    cli("clear", PLAIN, *flags)
    assert contents(out / "earlier" / "1-tables") | contents(out / "earlier" / "2-market") == first
    assert Market.load(out / "market.npz").case.name == "plain"
    assert (out / "mine.csv").exists()
    assert not (out / "relaxed.csv").exists()
