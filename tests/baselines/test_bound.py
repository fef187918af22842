"""`markov-dp` and the bound, against brute force and against each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from baselines import FullDynamicProgramming, MarkovDynamicProgramming, ModelPredictive, bound
from plmp_gym import PLMPError
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import (
    BETA,
    NORMAL,
    draw,
    error,
    in_hindsight,
    market_of,
    penalised,
    played,
    profit,
)

CONGESTED_DAY = 71


def assessed(fleet, episodes, *kinds):
    """The bound, and each policy's profit less its penalty."""
    records = [played(kind, fleet, episodes) for kind in kinds]
    most, *paid = penalised(fleet, episodes, *(each.energy_mwh for each in records))
    return most, *(profit(each) - own for each, own in zip(records, paid, strict=True))


@pytest.fixture(scope="module")
def short():
    """Four steps, each of which can move half the capacity at a c_rate of 1/12."""
    return market_of({"weather": NORMAL, "demand": BETA}, steps=4)


def brute_force(market, correlation):
    """The optimum of `short`, on a Markov chain of 201 × 201 cells of the two scores."""
    score = np.linspace(-5, 5, 201)
    edges = np.concatenate([[-np.inf], (score[1:] + score[:-1]) / 2, [np.inf]])
    first, second = (
        np.diff(ndtr((edges - rho * score[:, None]) / np.sqrt(1 - rho**2))) for rho in correlation
    )
    raw = np.meshgrid(*(v.quantile(ndtr(score)) for v in market.case.germ.variables), indexing="ij")
    germ = np.stack(raw, axis=-1)[:, :, None].repeat(4, axis=2)
    price = market.real_time(germ)[..., -1] - market.day_ahead[0, :, -1]
    value = {0.5: np.zeros((201, 201))}
    for step in (3, 2, 1, 0):
        later = {state: first @ each @ second.T for state, each in value.items()}
        value = {
            state: np.max(
                [
                    later[to] - (to - state) * price[..., step]
                    for to in later
                    if abs(to - state) < 1
                ],
                axis=0,
            )
            for state in (0, 0.5, 1)
        }
    start = np.diff(ndtr(edges))
    return start @ value[0.5] @ start


@pytest.mark.parametrize("correlation", [[0, 0], [0.8, 0.8], [0.95, -0.4]], ids=str)
def test_on_a_short_day_the_policy_and_the_bound_equal_brute_force(short, correlation):
    options = {"c_rate": 1 / 12, "correlation": correlation, "forecast": "updated"}
    fleet = EnvironmentSpec.of_one(short, None, False, **options)
    best = brute_force(short, correlation)
    for found in assessed(fleet, draw(fleet, 1000), MarkovDynamicProgramming):
        assert found.mean() == pytest.approx(best, rel=2e-3)
    if not any(correlation):
        assert FullDynamicProgramming(fleet).expected_profit(0) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("scale", [0, 0.3, 3])
def test_a_poor_value_function_still_gives_a_bound(short, monkeypatch, scale):
    def spoilt(*arguments, solve=bound.GermValue, **keywords):
        value, rng = solve(*arguments, **keywords), np.random.default_rng(0)
        value.values = [scale * each * rng.uniform(0, 2, each.shape) for each in value.values]
        return value

    fleet = EnvironmentSpec.of_one(short, None, False, c_rate=1 / 12, correlation=0.8)
    episodes = draw(fleet, 4000)
    record = played(ModelPredictive, fleet, episodes)
    monkeypatch.setattr(bound, "GermValue", spoilt)
    most, paid = penalised(fleet, episodes, record.energy_mwh)
    assert most.mean() - error(most) > brute_force(short, [0.8, 0.8])
    assert abs(paid.mean()) <= error(paid)
    if scale == 0:
        assert_allclose(most, profit(in_hindsight(fleet, episodes)))


@pytest.mark.parametrize(
    "options",
    [
        {"correlation": 0.95},
        {"correlation": [0.95, 0.6, 0.9], "c_rate": 0.3},
        {"correlation": 0.95, "limits": "enforce"},
        {"correlation": 0.9, "efficiency": 0.9, "wear_cost": 1},
        {"correlation": 0.95, "efficiency": 0.8, "limits": "enforce"},
    ],
    ids=str,
)
def test_on_the_germ_the_policy_is_within_a_percent_of_the_bound(options):
    fleet = EnvironmentSpec.of_one("congestion", None, False, forecast="updated", **options)
    episodes = draw(fleet, 100, CONGESTED_DAY)
    most, optimal, planned = assessed(fleet, episodes, MarkovDynamicProgramming, ModelPredictive)
    assert (np.maximum(optimal, planned) <= most + 1e-6).all()
    assert optimal.mean() > 0.99 * most.mean()
    assert optimal.mean() > planned.mean() > 0.8 * most.mean()


@pytest.mark.parametrize("limits", ["ignore", "enforce"])
def test_without_correlation_all_three_agree(limits):
    fleet = EnvironmentSpec.of_one("congestion", None, False, limits=limits)
    episodes = draw(fleet, 200, CONGESTED_DAY)
    most, full, markov = assessed(fleet, episodes, FullDynamicProgramming, MarkovDynamicProgramming)
    value = FullDynamicProgramming(fleet).expected_profit(CONGESTED_DAY)
    assert_array_equal(markov, full)
    assert_allclose([most.mean(), full.mean()], value, rtol=1e-3 if limits == "ignore" else 1e-2)


def test_with_one_variable_the_price_tells_all():
    fleet = EnvironmentSpec.of_one(market_of({"demand": BETA}), None, False, correlation=0.9)
    most, markov, mpc = assessed(fleet, draw(fleet, 300), MarkovDynamicProgramming, ModelPredictive)
    assert markov.mean() > 0.995 * most.mean() > mpc.mean()


def test_six_variables_still_give_a_close_bound():
    market = market_of({name: [NORMAL, BETA][i % 2] for i, name in enumerate("abcdef")})
    correlation = [0.9, 0.6, 0.8, 0.95, 0, 0.85]
    fleet = EnvironmentSpec.of_one(market, None, False, correlation=correlation, forecast="updated")
    most, markov, mpc = assessed(fleet, draw(fleet, 300), MarkovDynamicProgramming, ModelPredictive)
    assert markov.mean() > max(0.97 * most.mean(), mpc.mean())


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_the_penalty_has_no_mean_although_samples_hide_the_scores(tmp_path, correlation):
    (tmp_path / "few.csv").write_text("x\n" + "0\n0\n0\n1\n5\n" * 20)
    few = {"distribution": "samples", "file": str(tmp_path / "few.csv"), "column": "x"}
    market = market_of({"few": few}, steps=4)
    fleet = EnvironmentSpec.of_one(market, None, False, c_rate=1 / 12, correlation=correlation)
    episodes = draw(fleet, 20_000)
    energy = played(ModelPredictive, fleet, episodes).energy_mwh
    _, penalty = penalised(fleet, episodes, energy, with_bound=False)
    assert abs(penalty.mean()) < error(penalty)


def test_an_episodes_bound_does_not_depend_on_the_others(short):
    fleet = EnvironmentSpec.of_one(short, None, False, correlation=0.5)
    episodes = draw(fleet, 9)
    whole = penalised(fleet, episodes)[0]
    assert_allclose(penalised(fleet, episodes[np.array([7, 2])])[0], whole[[7, 2]])


def test_what_has_no_bound_is_refused_with_the_reason(short):
    stuck = EnvironmentSpec.of_one(short, None, False, correlation=[1, 0.5])
    with pytest.raises(PLMPError, match="without the ends"):
        MarkovDynamicProgramming(stuck)
    assert "without the ends" in bound.unsupported_reason(stuck)
    moving = EnvironmentSpec.of_one(short, None, False, price_impact=True)
    assert "price taker" in bound.unsupported_reason(moving)
