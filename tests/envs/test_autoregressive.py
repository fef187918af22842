"""`correlation="autoregressive"`: its draws, its forecast, and that it shows nothing too early."""

from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import plmp_gym
from baselines import Wrapped, compare
from plmp_gym.envs.copula import germ_at, score_at
from plmp_gym.envs.pricing import delta_prices
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from tests.envs.helpers import price_scale
from tests.readers.case_file.builders import prices, write_case

pytestmark = pytest.mark.filterwarnings("ignore:The first 14 days")
MEMORY = {"correlation": "autoregressive", "forecast": "updated"}
HOME = {"load_share": 0.1, "days": 1}


@cache
def measured(first=0, stop=None):
    market = plmp_gym.clear("measured")
    return market if stop is None else plmp_gym.clear(market.case.select_days(first, stop))


def spec_of(market, **options):
    return EnvironmentSpec.of_one(market, None, False, **MEMORY | options)


def observations(spec, episodes):
    """[step, episode, feature] Of a device at rest."""
    simulator = Simulator(spec, episodes)
    seen = []
    while not simulator.over:
        seen.append(simulator.observe()[:, 0])
        simulator.act(np.zeros((len(episodes), len(spec))))
    return np.array(seen)


def continued(model, past, count, length):
    """[path, step, variable] The literal recursion, from scores [step, variable]."""
    lags = model.coefficients.shape[1]
    noise = np.random.default_rng(0).standard_normal((length, count // 2, past.shape[1]))
    paths = list(np.broadcast_to(past[-lags:, None], (lags, count, past.shape[1])))
    for half in noise * model.impulse_response(0)[:, 0]:
        mean = np.einsum("lpv,vl->pv", paths[: -lags - 1 : -1], model.coefficients)
        paths.append(mean + np.vstack([half, -half]))
    return np.stack(paths[lags:], axis=1)


def test_draws_are_stationary_and_keep_each_steps_distribution():
    market = measured()
    episodes = spec_of(market).sampler("train").draw(np.random.default_rng(0), 20_000)
    long_run = continued(market.case.autoregression, np.zeros((26, 3)), 4000, 100)[:, -24:]
    for i, variable in enumerate(market.case.germ.variables):
        drawn = np.cov(score_at(market, episodes.germ)[..., i].T)
        assert_allclose(drawn.diagonal(), 1, atol=0.04)
        assert_allclose(drawn, np.cov(long_run[..., i].T), atol=0.12)
        for step in 0, 23:
            assert stats.ks_2samp(episodes.germ[:, step, i], variable.parameters).statistic < 0.015


@pytest.mark.parametrize(("delay", "step"), [(0, 0), (0, 9), (1, 0), (1, 9), (3, 2), (3, 9)])
def test_the_forecast_is_the_mean_of_the_days_that_may_follow_the_real_past(delay, step):
    market = measured(150, 153)
    spec = spec_of(market, errors="measured", price_delay=delay, **HOME)
    seen = observations(spec, spec.sampler([2]).each_day()[0])[step, 0]
    known = step + 1 - delay
    past = measured().case.measured_scores.reshape(-1, 3)[: 152 * 24 + known]
    later = continued(market.case.autoregression, past, 20_000, 24 - known)
    germ = germ_at(market, np.pad(later, [(0, 0), (known, 0), (0, 0)]))
    futures = Episodes(np.full(len(germ), 2), germ)
    truths = {
        "expected": delta_prices(spec, futures) / spec.prosumers[0].prices.scale,
        "expected_own_load": spec.own_loads(futures)[0] / spec.power_mw,
    }
    for name, truth in truths.items():
        mean = truth[step + (delay == 0) :, :, 0].mean(axis=1)
        shown = seen[spec.layout[name]]
        assert_allclose(shown[: len(mean)], mean, atol=0.02 * truth.std(axis=1).max())
        assert np.abs(mean).max() > 0.1 * truth.std(axis=1).max()
        assert not shown[len(mean) :].any()


@pytest.mark.parametrize("delay", [0, 1, 2, 30])
def test_no_later_measurement_changes_an_observation(delay):
    market = measured(56, 70)
    whole = measured().case
    day, step = 65, 11
    assert day in whole.split_days("test")

    # Training days stay, as the model is fitted to them: on test days, they are the past.
    germ = whole.measurements.germ.copy()
    germ.reshape(-1, 3)[day * 24 + step + 1 : 70 * 24] += 1
    changed = replace(whole, measurements=replace(whole.measurements, germ=germ))
    seen = []
    for each in market, plmp_gym.clear(changed.select_days(56, 70), cache=False):
        spec = spec_of(each, errors="measured", price_delay=delay, **HOME)
        days = observations(spec, spec.sampler("all").each_day()[0])
        seen.append(days.swapaxes(0, 1).reshape(14 * 24, -1))
    first_change = (day - 56) * 24 + step + 1 + delay
    assert_array_equal(seen[0][:first_change], seen[1][:first_change])
    assert delay > 24 or (seen[0][first_change] != seen[1][first_change]).any()


def test_the_three_environments_agree_and_a_given_germ_follows_a_median_past():
    market = measured(150, 153)
    options = {"case": market, "errors": "measured", **MEMORY}
    single = gym.make("PLMP-ESS-v0", **options)
    batch = gym.make_vec("PLMP-ESS-v0", 700, **options)
    fleet = plmp_gym.parallel_env(buses=[10, 5], price_impact=False, **options)
    first = []
    for replay in {"day": 1}, {"day": 1, "germ": market.measured_germ[1]}:
        seen = [env.reset(options=replay)[0] for env in (single, batch, fleet)]
        first.append(seen[0])
        for _ in range(24):
            assert_allclose(seen[1][699], seen[0], atol=1e-4)
            assert_allclose(seen[2]["prosumer_0"], seen[0], atol=1e-4)
            rest = dict.fromkeys(fleet.agents, 0.0)
            seen = [single.step([0])[0], batch.step(np.zeros((700, 1)))[0], fleet.step(rest)[0]]
    assert np.abs(first[0] - first[1]).max() > 0.05

    past = np.vstack([np.zeros((26, 3)), score_at(market, market.measured_germ[1, :1])])
    later = continued(market.case.autoregression, past, 20_000, 23)
    germ = germ_at(market, np.pad(later, [(0, 0), (1, 0), (0, 0)]))
    spec = single.unwrapped._spec
    mean = delta_prices(spec, Episodes(np.ones(len(germ), int), germ)).mean(axis=(1, 2))
    assert_allclose(first[1][spec.layout["expected"]], mean[1:] / price_scale(market), atol=0.03)


@pytest.mark.parametrize("errors", ["drawn", "measured"])
def test_a_wrapped_policy_is_scored_after_the_same_past(errors):
    market = measured(150, 153)
    entries = spec_of(market).layout["expected"]

    def policy(seen):
        return np.tanh(seen[:, entries].sum(axis=1))

    policies = {"bare": policy, "wrapped": Wrapped(policy, gym.wrappers.RecordEpisodeStatistics)}
    profit = compare(
        policies, case=market, errors=errors, episodes=3, baselines=[], **MEMORY
    ).profit
    # A replay takes each score from its germ, which is one of finitely many samples.
    assert_allclose(profit["wrapped"], profit["bare"], rtol=0.01)


def test_the_fit_and_the_past_survive_selecting_days_and_saving(tmp_path):
    twice = measured(150, 153).case.select_days(1, 3)
    plmp_gym.clear(twice, cache=False).save(tmp_path / "market.npz")
    loaded = plmp_gym.Market.load(tmp_path / "market.npz")
    whole, cut = (spec_of(each, errors="measured").sampler("all") for each in (measured(), loaded))
    assert_allclose(cut.each_day()[0].prior, whole.each_day()[0].prior[151:153], atol=1e-12)
    assert cut.each_day()[0].prior[0].any()


def test_a_few_days_stored_with_no_fit_get_one_and_a_note(tmp_path):
    """As in the files of format 2."""
    case = replace(measured(150, 153).case, inherited_autoregression=None)
    plmp_gym.clear(case, cache=False).save(tmp_path / "market.npz")
    market = plmp_gym.Market.load(tmp_path / "market.npz")
    with pytest.warns(plmp_gym.PLMPWarning, match="autoregression looks back"):
        env = gym.make("PLMP-ESS-v0", case=market, **MEMORY)
    assert env.reset(seed=0)[0][env.unwrapped._spec.layout["expected"]].any()


@pytest.mark.filterwarnings("ignore:.*Only the whole days")
def test_a_measured_price_of_quarter_hours_is_forecast(tmp_path):
    table = prices(30, 96)
    table.real_time += 40 * np.sin(np.arange(len(table)) * 2 * np.pi / 96)
    case = plmp_gym.load_case(write_case(tmp_path, table), step_minutes=15, day_starts=6)
    spec = spec_of(plmp_gym.clear(case, cache=False), errors="measured", price_delay=1)
    episodes = spec.sampler("all").each_day()[0][1:-1]
    at_start = observations(spec, episodes)[0][:, spec.layout["expected"]]
    assert np.corrcoef(at_start.ravel(), delta_prices(spec, episodes)[..., 0].T.ravel())[0, 1] > 0.4


def test_a_case_without_measurements_is_told_the_cure():
    with pytest.raises(plmp_gym.PLMPError, match=r"'balancing' has none.*correlation=0\.9"):
        gym.make("PLMP-ESS-v0", correlation="autoregressive")
    with pytest.raises(plmp_gym.PLMPError, match='"autoregressive" or "ar1"'):
        gym.make("PLMP-ESS-v0", correlation="auto")
