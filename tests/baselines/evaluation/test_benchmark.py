import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from baselines import Benchmark, FullDynamicProgramming, RuleBased, benchmark
from baselines.evaluation.benchmark import task_ids
from baselines.evaluation.intervals import within_groups
from plmp_gym import PLMPError
from plmp_gym.envs.tasks import TASKS
from tests import DATA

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


def test_an_interval_on_fixed_days_covers_as_it_claims():
    rng, day = np.random.default_rng(0), np.arange(60) % 20
    level = 10 * rng.normal(size=20)
    estimates = [within_groups(level[day] + rng.normal(size=60), day) for _ in range(500)]
    covered = [abs(mean - level.mean()) < width for mean, width in estimates]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


@pytest.mark.slow
def test_a_safe_score_counts_only_if_every_seed_keeps_the_cost():
    result = benchmark({"mixed": {SAFE: [idle] * 40 + [greedy]}, "idle": idle}, [SAFE], episodes=70)
    table = result.table().loc[SAFE]
    assert table["counts"][["idle", "full-dp", "mixed", "dp"]].tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert table["cost"]["full-dp"] == 0
    assert "does not count" in str(result)


def test_the_file_is_small_and_opens_again(paper, tmp_path):
    paper.save(path := tmp_path / "scores.json")
    assert Benchmark.load(path) == paper
    assert path.stat().st_size < 5000
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 3}))
    with pytest.raises(PLMPError, match="Upgrade"):
        Benchmark.load(path)
    text = (DATA / "formats" / "2" / "scores.json").read_text(encoding="utf-8")
    for edited in (
        "[]",
        text.replace('"score": 100.0', '"score": null'),
        text.replace("100.0", "NaN"),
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
    assert "(162.98 ± 1.38)" in str(kept)
    assert kept.tasks["PLMP-Measured-v0"].reference == "markov-dp"
    assert kept.tasks[PAPER].episodes == 2100


@pytest.mark.slow
def test_the_protocol_gives_the_scores_that_it_gave():
    kept, now = Benchmark.load(DATA / "formats" / "1" / "scores.json").table(), benchmark().table()
    fixed = [key for key in kept.index if key[1] in ("rule", "dp", "full-dp")]
    assert_allclose(now["score"][fixed], kept["score"][fixed], atol=0.1)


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
