"""Where germs come from, and what the updated forecast says of them."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import plmp_gym
from plmp_gym.envs.copula import LEVELS, germ_at, level_of, score_at
from plmp_gym.envs.scenarios import normal_scores
from tests.envs.helpers import price_scale
from tests.envs.test_limits import random_market

pytestmark = pytest.mark.filterwarnings("ignore:The first 14 days")
LAWS = stats.norm(), stats.beta(5, 2), stats.beta(4, 2)


def draw(count, **options):
    env = gym.make("PLMP-ESS-v0", **options).unwrapped
    return env.market, env._sampler.draw(np.random.default_rng(0), count)


def test_the_quick_level_is_that_of_the_normal_distribution_function():
    score = np.r_[np.random.default_rng(0).standard_normal(500_000), np.linspace(-9, 9, 20_000)]
    assert_array_equal(level_of(score), np.minimum(special.ndtr(score) * LEVELS // 1, LEVELS - 1))


def test_each_variable_has_its_own_correlation():
    correlation = np.array([0.9, 0, -0.5])
    germ = draw(20_000, correlation=correlation)[1].germ
    for variable, law in enumerate(LAWS):
        score = stats.norm.ppf(law.cdf(germ[:, 10:13, variable]))
        assert_allclose(np.corrcoef(score.T)[0], correlation[variable] ** np.arange(3), atol=0.025)
        assert stats.kstest(score[:, 2], "norm").pvalue > 1e-3


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_a_list_of_equal_correlations_is_that_number(correlation):
    listed, number = (draw(3, correlation=each)[1] for each in ([correlation] * 3, correlation))
    assert_array_equal(listed.germ, number.germ)


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_scores_and_germs_map_to_each_other(correlation):
    market, episodes = draw(50, correlation=correlation)
    score = normal_scores(market, episodes[np.arange(50)])
    assert_array_equal(germ_at(market, score), episodes.germ)
    exact = [stats.norm.ppf(law.cdf(episodes.germ[..., i])) for i, law in enumerate(LAWS)]
    assert_allclose(score_at(market, episodes.germ), np.stack(exact, axis=-1), atol=1e-6)


@pytest.mark.parametrize("correlation", [0.9, [1, -0.7, 0], [0.3, 0.999, -1]], ids=str)
def test_the_updated_forecast_is_the_mean_of_the_days_that_may_follow(correlation):
    """On polynomials of degree 3 in skewed variables, by quadrature over the noise."""
    market = random_market(0, lambda c: c if len(c.germ.terms) == 20 else None)
    env = gym.make("PLMP-ESS-v0", case=market, correlation=correlation, forecast="updated")
    layout, score = env.unwrapped._spec.layout, np.array([1.3, -2.1, 0.4])
    laws = stats.norm(), stats.beta(5, 2), stats.gamma(3)

    def raw(score):
        return np.stack([law.ppf(special.ndtr(score[..., i])) for i, law in enumerate(laws)], -1)

    env.reset(options={"germ": raw(np.tile(score, (6, 1)))})
    seen = env.step([0])[0]
    noise, weight = np.polynomial.hermite_e.hermegauss(14)
    kept = np.full(3, correlation, float) ** np.arange(-1, 5).clip(0)[:, None]
    later = raw(kept * score + np.sqrt(1 - kept**2) * noise[:, None, None])
    price = (market.real_time(later) - market.day_ahead[0])[..., -1]
    assert_allclose(seen[layout["score"]], score, atol=1e-4)
    expected = weight @ price[:, 2:] / weight.sum() / price_scale(market, market.buses[-1])
    assert_allclose(seen[layout["expected"]], [*expected, 0], atol=3e-3)
    assert abs(expected).max() > 0.3


def test_the_updated_forecast_adds_to_the_summary_and_survives_a_replay():
    plain = gym.make("PLMP-ESS-v0", case="congestion", correlation=0.9).reset(seed=0)[0]
    env = gym.make("PLMP-Persistent-v0")
    seen, info = env.reset(seed=0)
    assert_array_equal(seen[:49], plain)
    germ = env.unwrapped._simulator.episodes.germ[0]
    assert_array_equal(env.reset(options={"day": info["day"], "germ": germ})[0], seen)


def test_independent_steps_say_nothing_of_each_other():
    seen = gym.make("PLMP-ESS-v0", forecast="updated").reset(seed=0)[0]
    assert seen[49:52].all()
    assert not seen[52:].any()


def test_a_delayed_price_is_not_given_away():
    options = {"forecast": "updated", "correlation": [0.9, 0.5, 0.7], "price_impact": "redispatch"}
    germ, rows = np.random.default_rng(0).uniform(0.3, 0.9, (24, 3)), []
    for delay in 0, 2:
        env = plmp_gym.parallel_env("congestion", [5, 10, 5], price_delay=delay, **options)
        seen = [env.reset(options={"day": 71, "germ": germ})[0]]
        seen += [env.step(dict.fromkeys(env.agents, 0.0))[0] for _ in range(23)]
        rows.append(np.array([list(each.values()) for each in seen]))
    (prompt, late), layout = rows, env._spec.layout
    live = np.setdiff1d(np.arange(1, layout.features), layout.published)
    now = live[live < layout["expected"].start]
    assert not late[:2, :, live].any()
    assert_allclose(late[2:, :, now], prompt[:-2, :, now], atol=1e-6)
    expected = layout["expected"]
    assert_allclose(late[2:, :, expected][..., :-2], prompt[:-2, :, expected][..., 1:], atol=1e-6)
    assert not np.allclose(prompt[8, 0, expected], prompt[8, 1, expected])


def test_measured_episodes_replay_their_day():
    market = plmp_gym.clear("measured")
    envs = gym.make_vec("PLMP-Measured-v0", 5, errors="measured", split="test")
    seen, info = envs.reset(seed=0)
    assert np.isin(info["day"], market.case.split_days("test")).all()
    price = np.array([envs.step(np.zeros((5, 1)))[4]["delta_price"] for _ in range(24)])
    drawn = gym.make("PLMP-Measured-v0")
    for i, day in enumerate(info["day"].tolist()):
        germ = market.measured_germ[day]
        assert_allclose(price[:, i], (market.real_time(germ, day) - market.day_ahead[day])[:, 10])
        assert_array_equal(seen[i], drawn.reset(options={"day": day, "germ": germ})[0])
    assert_array_equal(envs._sampler.each_day()[0].day, market.case.split_days("test"))


def test_ar1_is_the_fitted_persistence():
    market, episodes = draw(10_000, case="measured", correlation="ar1")
    score = stats.norm.ppf(stats.rankdata(episodes.germ, axis=0) / 10_001)
    found = [np.corrcoef(score[:, 5, i], score[:, 6, i])[0, 1] for i in range(score.shape[2])]
    assert_allclose(found, market.case.measurements.persistence, atol=0.03)
    assert min(found) > 0.3
