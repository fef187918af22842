import gc
import threading
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import plmp_gym
from baselines import Comparison, FullDynamicProgramming, Pretrained, Wrapped, compare
from baselines.evaluation.intervals import over_groups, over_seeds_and
from plmp_gym import PLMPError
from tests import DATA
from tests.baselines.evaluation.helpers import greedy, measured

CASES = ["balancing", "congestion", "voltage", "oberrhein"]


def profits(policy, episodes=49, **arguments):
    return compare({"mine": policy}, episodes, baselines=[], **arguments).profit["mine"]


@pytest.fixture(scope="module")
def result():
    return compare(episodes=3000)


def test_regret_is_ordered_on_test_days(result):
    table = result.table(over="days")
    assert (result.day // 7 % 5 == 4).all()
    assert table["regret"]["dp"] > table["regret_ci95"]["dp"]
    assert table["minus_dp"]["rule"] < -table["minus_dp_ci95"]["rule"]
    assert all((regret >= -1e-9).all() for regret in result.regret.values())


def test_the_table_and_the_curves_agree_with_the_episodes(result):
    table = result.table()
    paired = stats.ttest_rel(result.profit["rule"], result.profit["dp"]).confidence_interval()
    mean, width = table.loc["rule", ["minus_dp", "minus_dp_ci95"]]
    assert (mean - width, mean + width) == pytest.approx(tuple(paired))
    for name in result.profit:
        assert result.cumulative_regret[name][-1] == pytest.approx(table["regret"][name], abs=1e-9)
        assert_allclose(result.state_of_charge[name][[0, -1]], 0.5)
        assert f"{table['profit'][name]:.3f}" in str(result)


def test_intervals_over_days_and_seeds_cover_as_they_claim():
    rng, day = np.random.default_rng(0), np.arange(600) % 30
    covered = []
    for _ in range(400):
        values = rng.normal(size=30)[day] + rng.normal(size=600)
        seeded = values + 0.3 * rng.normal(size=(5, 1))
        estimates = (
            over_groups(values, day),
            over_seeds_and(partial(over_groups, group=day), seeded),
        )
        covered.append([abs(mean) < width for mean, width in estimates])
    assert_allclose(np.mean(covered, axis=0), [0.95, 0.965], atol=0.03)


def test_results_save_and_load(result, tmp_path):
    result.save(tmp_path / "results.npz")
    loaded = Comparison.load(tmp_path / "results.npz")
    assert (str(loaded), loaded.settings) == (str(result), result.settings)
    assert loaded.table().equals(result.table())


def test_every_kind_of_policy_plays_alike():
    class Bare:
        def predict(self, observation):
            return -np.sign(observation[..., 2])

    class Discrete:
        action_space = gym.spaces.Discrete(3)

        def predict(self, observation, deterministic=False):
            assert deterministic
            return 2 * (observation[:, 2] < 0), None

    # 49 episodes of 49 features are where a row could pass for a column.
    expected = profits(lambda batch: -np.sign(batch[:, 2:3]))
    for policy in (
        lambda one: -np.sign(one[2]),
        lambda one: [1.0 if one[2] < 0 else -1.0],
        Bare(),
        Discrete(),
    ):
        assert_array_equal(profits(policy), expected)
    assert_array_equal(profits(lambda one: 2 if one[2] < 0 else 0, discrete=True), expected)
    with pytest.raises(PLMPError, match="discrete=True"):
        profits(lambda one: 2 if one[2] < 0 else 0)


def test_policies_with_a_memory_stay_in_step():
    """Each trades against the price of the step before."""

    class Told:
        def begin_episodes(self, days):
            self.last = np.zeros(len(days))

        def predict(self, observations):
            action, self.last = -np.sign(self.last), observations[:, 2]
            return action

    class Recurrent:
        def predict(self, observations, state=None, episode_start=None):
            return -np.sign(
                np.where(episode_start, 0, 0 if state is None else state)
            ), observations[:, 2]

    class OneByOne:
        last = 0.0

        def predict(self, observation):
            action = 0.0 if observation[1] == -1 else -np.sign(self.last)
            self.last = observation[2]
            return action

    class Counting:
        calls = 0

        def predict(self, observations):
            assert observations[0, 1] == pytest.approx(self.calls % 24 / 12 - 1, abs=1e-6)
            self.calls += 1
            return np.zeros(len(observations))

    assert not profits(Counting()).any()
    expected = profits(Told(), correlation=0.8)
    assert expected.mean() > 0
    assert_array_equal(profits(Recurrent(), correlation=0.8), expected)
    assert_array_equal(profits(OneByOne(), correlation=0.8), expected)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen: np.full(seen.shape[:-1], np.nan), "NaN"),
        (lambda seen: np.where(seen[..., 1] > 0, np.nan, 0), "NaN"),
        (lambda seen: np.zeros((*seen.shape[:-1], 2)), "shape"),
        (lambda seen: 1 / 0, "ZeroDivisionError"),
        (3, "Give an SB3 model"),
    ],
)
def test_a_faulty_policy_is_named(policy, message):
    with pytest.raises(PLMPError, match=f"'mine'.*{message}"):
        profits(policy)


def test_a_policy_that_counts_its_calls_is_not_shifted_by_being_tried_on_a_batch():
    calls = []

    def closure(observation):
        calls.append(observation)
        return float(len(calls) % 24 in (1, 2))

    class Schedule:
        calls = 0

        def predict(self, observation):
            self.calls += 1
            return float(self.calls % 24 in (1, 2))

    closure.batched = False
    result = compare({"object": Schedule(), "closure": closure}, 3, baselines=[])
    for name in "object", "closure":
        assert_allclose(result.state_of_charge[name][:4], [0.5, 0.75, 1, 1])


def test_the_users_object_sees_the_real_episodes_alone_and_keeps_what_it_learns():
    class Logging:
        def __init__(self):
            self.times = []

        def act(self, observation):
            self.times.append(observation[..., 1].tolist())
            return float(observation[2] < 0)

    policy = Logging()
    times = policy.times
    profits(policy.act, 2)
    assert policy.times is times
    assert_allclose(times, 2 * list(np.arange(24) / 12 - 1), atol=1e-6)


def test_an_object_that_cannot_be_copied_is_tried_as_it_is():
    class Locked:
        def __init__(self):
            self.lock = threading.Lock()

        def predict(self, observation):
            return [1.0 if observation[2] < 0 else -1.0]

    assert_array_equal(profits(Locked(), 3), profits(greedy, 3))


def test_a_single_episode_does_not_pass_for_a_batch():
    """On a batch of one, this function would sum over no entries and rest."""
    assert profits(lambda one: -np.sign(np.sum(one[2:3])), 1) == profits(greedy, 1) != 0


def test_the_gap_and_the_score_stand_beside_the_regret(result):
    table = result.table()
    assert list(table)[::2] == ["profit", "regret", "minus_dp", "gap", "score"]
    best = table["profit"]["full-dp"]
    policies = table.drop("hindsight")
    assert_allclose(policies["gap"], best - policies["profit"], atol=1e-9)
    assert_allclose(policies["score"], 100 * policies["profit"] / best)
    assert str(result).splitlines()[1].split() == ["policy", "profit", "regret", "gap", "score"]
    assert table.loc["hindsight", ["gap", "score"]].isna().all()
    for not_optimal in {"correlation": 0.8}, {"price_delay": 1}, {"days": 2}, {"limits": "observe"}:
        assert "score" not in compare(episodes=2, baselines=["full-dp"], **not_optimal).table()


@pytest.mark.parametrize("name", ["hindsight", "bound", "dp", "full-dp", "safe-dp", 3])
def test_a_policy_may_not_be_named_like_a_row_that_others_are_measured_against(name):
    with pytest.raises(PLMPError, match="another name"):
        compare({name: greedy}, 2)


def test_the_case_may_be_a_task_or_an_environment():
    task = "PLMP-Envelope-v0"
    expected = compare({"mine": greedy}, 5, case="congestion", limits="enforce", split=[30])
    for case in task, gym.make(task), gym.make_vec(task, 2), gym.make_vec(task, 2, "sync"):
        assert str(compare({"mine": greedy}, 5, case=case, split=[30])) == str(expected)
    assert_array_equal(
        profits(greedy, case=task, limits="ignore"), profits(greedy, case="congestion")
    )


@pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=2)])
def test_an_environment_brings_the_options_that_it_was_given_and_not_its_defaults(make):
    market = measured()
    own = {"load_share": 0.005, "tariff": plmp_gym.Tariff(import_fee=100, peak_price=4000)}
    rest = {"device": "battery", "errors": "measured", "split": "all", "baselines": []}
    expected = compare(case=market, **own, **rest)
    assert expected.days.tolist() == [25, 17]  # Calendar months, since no `days` are given.
    assert str(compare(case=make("PLMP-ESS-v0", case=market, **own), **rest)) == str(expected)
    assert str(compare(case=make("PLMP-ESS-v0", case=market), **own, **rest)) == str(expected)
    assert compare(case=make("PLMP-ESS-v0", case=market, days=7, **own), **rest).days.max() == 7


def test_the_plain_environments_id_stands_for_the_default_case():
    assert str(compare(episodes=3, case="PLMP-ESS-v0")) == str(compare(episodes=3))


@pytest.mark.parametrize("make", [str, gym.make])
def test_the_safe_task_is_scored_against_safe_dp(make):
    table = compare({"mine": greedy}, 20, case=make("PLMP-Safe-v0"), split=[30]).table()
    assert table["score"]["safe-dp"] == 100 > table["score"]["full-dp"]
    assert table["cost"]["mine"] > 0.1
    assert np.isnan(table["score"]["mine"])


def test_a_case_that_cannot_be_played_as_it_is_given_is_refused():
    env = gym.make("PLMP-ESS-v0")
    for case, message in (
        ("PLMP-Papr-v0", "Did you mean 'PLMP-Paper-v0'"),
        ("PLMP-ESS-Discrete-v0", "`discrete` actions"),
        (gym.make("Pendulum-v1"), "environment of plmp-gym"),
        (plmp_gym.parallel_env(buses=[9, 10]), "compare_fleet"),
        (gym.wrappers.NormalizeObservation(env), "Wrapped"),
    ):
        with pytest.raises(PLMPError, match=message):
            compare(episodes=2, case=case)
    with pytest.raises(PLMPError, match="goes to `case`"):
        compare("PLMP-Paper-v0")
    doubled = gym.wrappers.TransformReward(env, lambda reward: 2 * reward)
    assert "changed by TransformReward" in str(compare(episodes=2, case=doubled, baselines=[]))


@pytest.mark.parametrize(
    "options",
    [{"device": "water-heater"}, {"site": {"devices": {"a": "battery", "b": "water-heater"}}}],
    ids=["heater", "site"],
)
def test_no_array_outlives_a_comparison_and_nothing_is_printed(options, capfd):
    """What hangs in a cycle stays for long, since large arrays do not hasten a collection."""

    def hold(observation):
        return np.zeros(2 if "site" in options else 1)

    def bytes_held_after_a_run():
        policies = {"single": hold, "wrapped": Wrapped(hold, gym.wrappers.ClipAction)}
        compare(policies, 3, case=measured(), split=[28, 29], **options)
        held = gc.get_referents(*gc.get_objects())
        return sum({id(x): x.nbytes for x in held if type(x) is np.ndarray}.values())

    bytes_held_after_a_run()
    gc.disable()
    try:
        assert bytes_held_after_a_run() == bytes_held_after_a_run()
    finally:
        gc.enable()
    assert not capfd.readouterr().out


@pytest.mark.parametrize("kind", [Pretrained, FullDynamicProgramming])
def test_a_policy_made_for_another_market_is_refused(kind):
    policy = kind(gym.make("PLMP-ESS-v0", case="congestion"))
    assert profits(policy, case="congestion").mean() > 0
    with pytest.raises(PLMPError, match=r"'mine'.*congestion"):
        profits(policy)


def test_dp_reads_day_ahead_prices_that_dwarf_the_spread(reference_market):
    case = reference_market("plain", base_mva=10_000).case
    wholesale = np.where(np.arange(24) % 2, -40.0, 400)[None]
    case = replace(case, slack=replace(case.slack, linear=wholesale))
    profit = compare(episodes=3, case=case, efficiency=0.8, baselines=[]).table()["profit"]
    assert profit["dp"] == pytest.approx(profit["hindsight"], rel=1e-3)


def test_the_forecast_changes_neither_episodes_nor_baselines():
    usual, raw = (
        compare(episodes=50, forecast=forecast) for forecast in ("summary", "coefficients")
    )
    assert usual.table().equals(raw.table())


def test_a_short_case_says_that_it_has_no_test_days(reference_market):
    text = str(compare(episodes=10, case=reference_market("plain")))
    assert "too short to hold out days" in text
    assert "no ppo row" in text


@pytest.mark.parametrize(
    "options",
    [
        {"efficiency": 0.9},
        pytest.param({"price_impact": True}, marks=pytest.mark.slow),
        {"correlation": 0.8},
    ],
    ids=str,
)
def test_no_policy_beats_hindsight_at_quarter_hours(options):
    case = plmp_gym.load_case(
        DATA / "reference/plain/case.toml",
        profiles=DATA / "inputs/quarter_hours.csv",
        step_minutes=15,
    )
    result = compare(episodes=30, case=case, **options)
    assert min(regret.min() for regret in result.regret.values()) > -1e-6
    assert result.profit["full-dp"].mean() > result.profit["rule"].mean()


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_shipped_policies_are_near_the_optimum(case, discrete):
    profit = compare(None, 5000, 1, case, discrete=discrete, baselines=["full-dp", "ppo"]).table()[
        "profit"
    ]
    assert profit["ppo"] > 0.98 * profit["full-dp"]


@pytest.mark.slow
def test_the_shipped_policies_beat_dp_where_its_assumptions_fail():
    row = compare(episodes=20_000, baselines=["ppo"], correlation=0.8).table().loc["ppo"]
    assert row["minus_dp"] > row["minus_dp_ci95"]
    profit = compare(
        episodes=1000, baselines=["full-dp", "ppo"], price_impact=True, capacity_mwh=2
    ).table()["profit"]
    assert profit["dp"] < 0.8 * profit["full-dp"]
    assert profit["ppo"] > 0.98 * profit["full-dp"]


def test_a_trained_policy_refuses_an_environment_that_it_does_not_fit(tmp_path):
    policy, path = Pretrained(gym.make("PLMP-ESS-v0", capacity_mwh=3)), tmp_path / "policy.npz"
    assert policy.command.startswith("plmp-gym train balancing")
    policy.save(path)
    for arguments, message in (
        ({"c_rate": 0.5}, "c_rate 0.25, not 0.5"),
        ({"case": "congestion"}, "spread"),
    ):
        env = gym.make("PLMP-ESS-v0", **arguments)
        with pytest.raises(PLMPError, match=message):
            Pretrained(env, path)
        assert Pretrained(env, path, strict=False).predict(env.reset()[0])[0] in env.action_space
    with pytest.raises(PLMPError, match="features"):
        Pretrained(gym.make("PLMP-ESS-v0", efficiency=0.9), path, strict=False)
    with pytest.raises(PLMPError, match="No shipped policy fits"):
        Pretrained(gym.make("PLMP-ESS-v0", bus=3))
