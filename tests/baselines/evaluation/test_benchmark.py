import json
import os
import time
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from baselines import Benchmark, FullDynamicProgramming, RuleBased, benchmark
from baselines.evaluation import playing, references
from baselines.evaluation.benchmark import task_ids
from plmp_gym import PLMPError
from plmp_gym.envs.tasks import SUITE, TASKS
from tests import DATA
from tests.devices.builders import small_market

PAPER, SAFE = "PLMP-Paper-v0", "PLMP-Safe-v0"


def idle(seen):
    return np.zeros(len(seen))


def greedy(seen):
    return -np.sign(seen[:, 2])


@pytest.fixture(scope="module")
def paper():
    rule = RuleBased(gym.make(PAPER))
    return benchmark({"seeds": {PAPER: [idle, rule, rule]}, "one": {"paper": rule}}, episodes=280)


def test_a_score_is_a_share_of_the_references_expected_profit(paper):
    env, table = gym.make(PAPER), paper.table().loc[PAPER]
    expected = FullDynamicProgramming(env).expected_profit(
        env.unwrapped.market.case.split_days("test")
    )
    # 280 plain episodes would be some 3% off.
    assert table["profit"]["full-dp"] == pytest.approx(expected.mean(), rel=2e-3)
    assert_allclose(table["score"], 100 * table["profit"] / table["profit"]["full-dp"])
    assert table.loc["one"].equals(table.loc["rule"].rename("one"))
    assert table["score"]["rule"] < table["score"]["dp"] < table["score"]["full-dp"]
    assert "not the protocol's" in str(paper)
    assert not paper.overall


def test_seeds_widen_the_interval(paper):
    row = paper.tasks[PAPER].rows["seeds"]
    low, high = stats.ttest_1samp(row.by_seed, 0).confidence_interval()
    assert (row.score, row.score_ci95) == pytest.approx(((low + high) / 2, (high - low) / 2), 1e-3)
    assert paper.table()["seeds"][PAPER, "seeds"] == 3


def test_the_interval_is_that_of_a_ratio_over_weeks_from_the_means_by_day(paper):
    task = paper.tasks[PAPER]
    assert task.days == gym.make(PAPER).unwrapped.market.case.split_days("test").tolist()
    rule, best = (np.reshape(task.rows[name].by_day, (10, 7)) for name in ("rule", "full-dp"))
    assert rule.mean() == pytest.approx(task.rows["rule"].profit)
    left_out = 100 * (rule.sum() - rule.sum(axis=1)) / (best.sum() - best.sum(axis=1))
    jackknife = stats.t(9).ppf(0.975) * 3 * left_out.std()
    assert task.rows["rule"].score_ci95 == pytest.approx(jackknife, rel=0.05)


def test_beyond_mpc_is_the_share_of_the_way_from_mpc_to_the_reference(paper):
    table = paper.table().loc[PAPER]
    ahead = table["profit"] - table["profit"]["mpc"]
    assert_allclose(table["beyond_mpc"], 100 * ahead / ahead["full-dp"], atol=1e-9)
    assert table["beyond_mpc"]["rule"] < -table["beyond_mpc_ci95"]["rule"] < 0
    assert "Beyond mpc" in str(paper)


def test_tasks_that_share_their_weeks_do_not_narrow_the_overall_interval(paper):
    alike = replace(paper, tasks=dict.fromkeys(SUITE, paper.tasks[PAPER]))
    rows = paper.tasks[PAPER].rows
    assert alike.overall["rule"] == pytest.approx(
        (rows["rule"].score, rows["rule"].score_ci95), 1e-4
    )
    # Each task has its own training, so the seeds' errors do average out.
    assert alike.overall["seeds"].half_width == pytest.approx(
        rows["seeds"].score_ci95 / 8**0.5, 0.01
    )


def test_a_replaced_row_and_unknown_training_days_are_named():
    def untrained(seen):
        return idle(seen)

    untrained.training_days = []
    policies = {"ppo": idle, "untrained": untrained, "ours": RuleBased(gym.make(PAPER))}
    result = benchmark(policies, ["paper"], episodes=70, baselines=["ppo"])
    replaced, unknown, _ = result.notes
    assert replaced.startswith("Paper: Your policy 'ppo' takes the place")
    assert unknown.startswith("Paper: ppo does not say on which days")
    assert result.tasks[PAPER].rows["ppo"].score == pytest.approx(0, abs=5)


def quick(**arguments):
    result = benchmark({"mine": greedy}, ["paper"], **{"episodes": 5, "baselines": []} | arguments)
    return result.tasks[PAPER]


@pytest.fixture
def plays(tmp_path, monkeypatch):
    """A small task, an empty cache and a stand-in for our code. It grows when the baselines run."""
    monkeypatch.setitem(TASKS, PAPER, replace(TASKS[PAPER], case=small_market()))
    monkeypatch.setenv("PLMP_GYM_CACHE", str(tmp_path))
    (code := tmp_path / "code").mkdir()
    write_before_import(code / "solver.py", "cells = 1")
    monkeypatch.setattr(references, "_PACKAGES", [code])
    found = []
    play = references._play
    monkeypatch.setattr(references, "_play", lambda *given: found.append(1) or play(*given))
    return found


def test_hindsight_is_a_row_only_where_it_is_the_reference(plays):
    assert list(quick(baselines=["hindsight"]).rows) == ["dp", "full-dp", "mpc", "mine"]


def test_playing_few_days_at_a_time_changes_no_score(monkeypatch):
    def scores():
        return benchmark({"mine": greedy}, ["paper"], episodes=140, baselines=[]).table()

    whole = scores()
    monkeypatch.setattr(playing, "_PLANNED_STEPS_AT_ONCE", 24 * 30)
    monkeypatch.setattr(references, "_code_digest", lambda: None)
    assert_allclose(scores()[["score", "score_ci95"]], whole[["score", "score_ci95"]], atol=1e-9)


def write_before_import(path, text):
    path.write_text(text)
    os.utime(path, (0, 0))


def test_a_later_run_reuses_the_baselines_and_survives_a_damaged_file(plays, tmp_path):
    first = quick()
    assert quick() == first
    assert len(plays) == 1
    (path,) = tmp_path.glob("*references*")
    whole = path.read_bytes()
    edited = whole.replace(b'"mpc"', b'"mqc"')
    for count, damaged in enumerate([b"", whole[: len(whole) // 2], edited], 2):
        path.write_bytes(damaged)
        assert quick() == quick() == first
        assert len(plays) == count


def test_nothing_is_reused_once_the_episodes_the_task_or_the_code_change(
    plays, tmp_path, monkeypatch
):
    first = quick()
    assert quick(episodes=10) != first
    assert "rule" in quick(baselines=["rule"]).rows
    monkeypatch.setitem(TASKS, PAPER, replace(TASKS[PAPER], options={"capacity_mwh": 2}))
    assert quick().rows["dp"].profit > 1.2 * first.rows["dp"].profit
    write_before_import(tmp_path / "code" / "solver.py", "cells = 2")
    quick()
    assert len(plays) == 5

    # An edit after the import is not the code that runs, so its results must not be kept.
    kept = set(tmp_path.glob("*references*"))
    os.utime(tmp_path / "code" / "solver.py", (time.time() - 0.01,) * 2)
    quick()
    assert len(plays) == 6
    assert set(tmp_path.glob("*references*")) == kept


@pytest.mark.slow
def test_a_safe_score_counts_only_if_every_seed_keeps_the_cost():
    result = benchmark({"mixed": {SAFE: [idle] * 2 + [greedy]}, "idle": idle}, [SAFE], episodes=70)
    table = result.table().loc[SAFE]
    assert table["counts"][["idle", "full-dp", "mixed", "dp"]].tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert table["cost"]["full-dp"] == 0
    assert result.tasks[SAFE].reference == "safe-dp"
    assert table["counts"]["safe-dp"]
    assert table["score"][table["counts"]].max() == 100
    assert "does not count" in str(result)


def test_the_file_is_small_and_opens_again(paper, tmp_path):
    paper.save(path := tmp_path / "scores.json")
    assert Benchmark.load(path) == paper
    assert path.stat().st_size < 12_000
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    with pytest.raises(PLMPError, match="Upgrade"):
        Benchmark.load(path)
    text = (DATA / "formats" / "2" / "scores.json").read_text(encoding="utf-8")
    for edited in (
        "[]",
        text.replace('"score": 100.0', '"score": null'),
        text.replace("100.0", "NaN"),
        text.replace('"episodes"', '"days": [1], "episodes"'),
    ):
        path.write_text(edited, encoding="utf-8")
        with pytest.raises(PLMPError, match="damaged"):
            Benchmark.load(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tasks": ["PLMP-Papers-v0"]}, "PLMP-Paper-v0"),
        ({"policies": [idle]}, "by name and task"),
        ({"policies": {"full-dp": idle}}, "another name"),
        ({"policies": {"mpc": idle}}, "another name"),
        ({"policies": {PAPER: idle, "mine": idle}}, "is a task, and other keys are names"),
        ({"policies": {PAPER: []}}, "empty list"),
        ({"policies": {PAPER: 3}}, "PLMP-Paper-v0: Policy 'yours'"),
        ({"policies": {PAPER: idle}, "tasks": ["safe"]}, "none of the tasks"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(PLMPError, match=message):
        benchmark(**arguments)


def test_the_kept_file_opens():
    kept = Benchmark.load(DATA / "formats" / "1" / "scores.json")
    table = kept.table()
    assert kept.overall["mpc"].mean == pytest.approx(table["score"].xs("mpc", level=1).mean())
    counted = table["score"].xs("dp", level=1).drop([SAFE, "PLMP-Mover-v0"])
    assert kept.overall["dp"].mean == pytest.approx(counted.sum() / 6)
    assert table["score"][PAPER, "full-dp"] == 100
    assert "92.42 ± 0.21" in str(kept)
    assert "over episodes and seeds" in str(kept)
    assert "(162.98 ± 1.38)" in str(kept)
    assert kept.tasks["PLMP-Measured-v0"].reference == "markov-dp"
    assert kept.tasks[PAPER].episodes == 2100


@pytest.mark.slow
def test_the_protocol_gives_the_profits_that_it_gave():
    kept = Benchmark.load(DATA / "formats" / "1" / "scores.json")
    rows = ["rule", "dp", "full-dp"]
    now = benchmark(tasks=list(kept.tasks), baselines=rows).table()
    fixed = [key for key in kept.table().index if key[1] in rows]
    assert_allclose(now["profit"][fixed], kept.table()["profit"][fixed], rtol=2e-3)


@pytest.mark.slow
def test_on_the_suite_no_score_that_counts_passes_100_by_more_than_its_interval():
    result = benchmark(episodes=20)
    table = result.table()
    assert list(result.tasks) == list(SUITE)
    assert {"rule", "mpc"} <= set(result.overall)
    counted = table[table["counts"]]
    assert (counted["score"] <= 100 + counted["score_ci95"] + 1e-9).all()


@pytest.mark.slow
def test_training_days_are_for_tuning():
    days = []

    def watching(seen):
        return idle(seen)

    watching.begin_episodes = days.extend
    watching.training_steps = 1234
    result = benchmark({PAPER: watching}, episodes=1, split="train", baselines=[])
    assert days == gym.make(PAPER).unwrapped.market.case.split_days("train").tolist()
    assert "Tune on them" in str(result)
    assert "yours learned from 1,234 steps" in str(result)


def test_the_kept_file_of_format_2_has_steps_and_labels():
    kept = Benchmark.load(DATA / "formats" / "2" / "scores.json")
    assert kept.table()["steps"][PAPER, "ppo"] == 4_000_000
    assert (kept.split, kept.labels) == ("train", {"ppo": "tailored PPO"})
    assert Benchmark.load(DATA / "formats" / "1" / "scores.json").table()["steps"].isna().all()


def test_further_tasks_leave_the_overall_score_alone():
    six = Benchmark.load(DATA / "formats" / "1" / "scores.json")
    seven = replace(six, tasks=six.tasks | {"PLMP-Home-v0": six.tasks[PAPER]})
    assert seven.overall == six.overall
    assert task_ids("all") == list(TASKS)
    assert task_ids(["moverjumps", "paper"]) == [PAPER, "PLMP-MoverJumps-v0"]
