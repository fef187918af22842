from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import plmp_gym
from baselines import Comparison, FullDynamicProgramming, Pretrained, compare
from baselines.evaluation.intervals import over_groups, over_seeds_and_days
from plmp_gym import PLMPError
from tests import DATA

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
        estimates = over_groups(values, day), over_seeds_and_days(seeded, day)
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
